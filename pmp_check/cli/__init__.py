"""The `sampled-pmp` command."""

import gc
import os
import sys

from .interrupt import exit_on_signals


def main() -> None:
    """Set up the process, run the command in `sys.argv`, and exit with its code."""
    exit_on_signals()
    # Figures go only to files. A notebook passes on a backend that may not be installed here, and
    # Matplotlib would then refuse to be imported.
    os.environ.pop("MPLBACKEND", None)
    gc.set_threshold(100_000)  # Imports make many objects and no garbage.
    from .commands import dispatch  # The slow imports come after Ctrl-C is taken care of.

    code = dispatch(sys.argv[1:])
    gc.freeze()  # Spares a search for garbage at the exit.
    sys.exit(code)

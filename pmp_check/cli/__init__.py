"""The `sampled-pmp` command."""

import gc
import sys

from .interrupt import exit_on_interrupt


def main() -> None:
    exit_on_interrupt()
    gc.set_threshold(100_000)  # Imports make many objects and no garbage.
    from .commands import dispatch  # The slow imports come after Ctrl-C is taken care of.

    code = dispatch(sys.argv[1:])
    gc.freeze()  # Nor is there need to look for it on the way out.
    sys.exit(code)

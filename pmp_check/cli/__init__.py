"""The `sampled-pmp` command."""

import sys

from .interrupt import exit_on_interrupt


def main() -> None:
    exit_on_interrupt()
    from .commands import dispatch  # The slow imports come after Ctrl-C is taken care of.

    sys.exit(dispatch(sys.argv[1:]))

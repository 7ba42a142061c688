"""`python -m pmp_check` is the `sampled-pmp` command."""

from .cli import main

if __name__ == "__main__":
    main()

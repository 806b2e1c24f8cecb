"""`python -m akmlib` is the `akmlib` command."""

import sys

from akmlib.cli import main

if __name__ == "__main__":
    sys.exit(main())

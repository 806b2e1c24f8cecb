"""`python -m akmlib` is the `akmlib` command."""

from akmlib.cli import run

if __name__ == "__main__":
    run()

"""`python -m ndmd_fast` is the `ndmd` command."""

from ndmd_fast.cli import program

if __name__ == "__main__":
    program()

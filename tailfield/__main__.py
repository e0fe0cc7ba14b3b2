"""``python -m tailfield`` is the command ``tailfield``."""

from tailfield.cli import main

if __name__ == "__main__":
    main(prog_name="tailfield")

"""`python -m validation` is the `mesmodel` command."""

from validation.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

"""`python -m fastdot` is the `fastdot` command."""

from fastdot.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

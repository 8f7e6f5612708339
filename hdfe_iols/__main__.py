"""`python -m hdfe_iols` is the `hdfe-iols` command."""

from hdfe_iols._cli import main

if __name__ == "__main__":
    raise SystemExit(main())

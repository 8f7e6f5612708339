"""The `hdfe-iols` command: flags and a file in, a summary or a table out."""

from hdfe_iols._cli.run import main

__all__ = ["main"]

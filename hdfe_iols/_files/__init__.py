"""Reading the columns a model uses from a CSV, TSV, Parquet or Stata file."""

from hdfe_iols._files.options import TextOptions
from hdfe_iols._files.table import read_table

__all__ = ["TextOptions", "read_table"]

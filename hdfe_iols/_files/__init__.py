"""Reading the columns a model uses from a CSV, TSV, Parquet or Stata file, or a Parquet folder."""

from hdfe_iols._files.folder import read_lazily, require_dask
from hdfe_iols._files.header import Wanted
from hdfe_iols._files.options import TextOptions
from hdfe_iols._files.table import read_table

__all__ = ["TextOptions", "Wanted", "read_lazily", "read_table", "require_dask"]

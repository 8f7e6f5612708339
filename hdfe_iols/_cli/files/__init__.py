"""Reading the columns that a model uses from a user's file, or from a folder of Parquet files.

    path → unpack → formats (columns as stored) → values (numbers and labels) → data frame

`table.py` runs these steps. `folder.py` is the way to a Dask data frame.
"""

from hdfe_iols._cli.files.folder import read_lazily, require_dask
from hdfe_iols._cli.files.header import Wanted
from hdfe_iols._cli.files.options import ReadOptions
from hdfe_iols._cli.files.table import read_table

__all__ = ["ReadOptions", "Wanted", "read_lazily", "read_table", "require_dask"]

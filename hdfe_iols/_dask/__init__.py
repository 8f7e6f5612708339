"""The sample stage for a Dask data frame. Every later stage runs unchanged on its blocks.

    partitions → scan → shuffle by the largest dimension → prune → blocks, kept on the workers

Importing this package imports Dask.
"""

from hdfe_iols._dask.backend import DaskBackend
from hdfe_iols._dask.series import map_rows
from hdfe_iols._dask.support import check_terms

__all__ = ["DaskBackend", "check_terms", "map_rows"]

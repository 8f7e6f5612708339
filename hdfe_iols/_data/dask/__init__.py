"""The sample stage for a Dask data frame. Every later stage runs unchanged on its blocks.

    partitions → scan → shuffle by the largest dimension → prune → blocks, kept on the workers

Importing this package imports Dask.
"""

from hdfe_iols._data.dask.backend import DaskBackend
from hdfe_iols._data.dask.series import map_rows

__all__ = ["DaskBackend", "map_rows"]

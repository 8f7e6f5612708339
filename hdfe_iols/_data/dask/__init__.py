"""Builds a `Sample` from a Dask data frame. Every later stage runs unchanged on its blocks.

    partitions → scan → shuffle by the largest dimension → prune → blocks, kept on the workers

A bucket is the rows that one task handles: whole groups of the primary dimension or, without fixed
effects, one partition. Importing this package imports Dask.
"""

from hdfe_iols._data.dask.backend import DaskBackend
from hdfe_iols._data.dask.series import map_rows

__all__ = ["DaskBackend", "map_rows"]

"""A lazy series that Dask knows to be aligned, row for row, with the frame that it describes.

Dask joins a series of separate origin to a frame by the index. Where the index repeats, as when
each file numbers its rows from 0, that gives rows each other's values. So the series has to derive
from the frame in Dask's own eyes. `map_partitions` would do that, but cannot fetch values from the
workers that hold the fit.

Dask's optimiser is then free to merge the frame's partitions, to select some, or to move a filter
past the series. The values must therefore be found from what a row holds, never from its position.
"""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable
from typing import Any

import dask.dataframe as dd
import pandas as pd
from dask.dataframe.dask_expr._expr import Blockwise, Expr
from dask.task_spec import Task, TaskRef

from hdfe_iols._data.dask.graph import Parts, named_after
from hdfe_iols._runtime.blocks import itself

# From a frame's partitions to one series for each of them.
Lookup = Callable[[Parts], Parts]


def aligned_series(frame: Any, lookup: Lookup, kind: type) -> Any:
    """The series, of type `kind`, that `lookup` makes of the partitions of `frame`."""
    return dd.Series(_Aligned(frame.expr, _Opaque(lookup), kind))


class _Opaque:
    """Keeps Dask from hashing a lookup, which holds the fit's tasks and effects."""

    def __init__(self, lookup: Lookup) -> None:
        self.lookup, self.token = lookup, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token


class _Series(Expr):
    """What the two forms below share: the index and the partitions of `frame`."""

    _parameters = ["frame", "opaque", "kind"]  # noqa: RUF012

    @functools.cached_property
    def _meta(self) -> pd.Series:
        return pd.Series(index=self.frame._meta.index, dtype=self.kind)

    @property
    def _projection_columns(self) -> list[Any]:
        return list(self.frame.columns)

    def _divisions(self) -> tuple[Any, ...]:
        return self.frame.divisions


class _Aligned(_Series, Blockwise):
    """The series as the optimiser sees it: a function of each partition."""

    def _lower(self) -> _LookedUp:
        return _LookedUp(*self.operands)


class _LookedUp(_Series):
    """The series as it is computed, once the optimiser has settled the partitions."""

    def _layer(self) -> dict[Any, Any]:
        partitions = [TaskRef((self.frame._name, at)) for at in range(self.npartitions)]
        with named_after(self._name):
            series = self.opaque.lookup(Parts({}, partitions))
        keys = [(self._name, at) for at in range(self.npartitions)]
        outputs = {
            key: Task(key, itself, item) for key, item in zip(keys, series.items, strict=True)
        }
        return series.graph | outputs

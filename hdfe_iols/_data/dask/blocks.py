"""The passes of `Blocks`, run on Dask workers.

Only the rows are stored. A mapped value is a recipe that each pass works out again, block by block
in the cache: that costs less than spilling it, and makes a pass one task for each bucket.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._data.dask.graph import Columns, Parts, Scheduler, addressed, fold, joined, shuffle
from hdfe_iols._runtime.blocks import Blocks, KeyedRows, Outcome, Value, add, add_rows

# Sums by key are split into parts of about this size, which one task can hold.
_BYTES_IN_A_PART = 1 << 25


class Bucket:
    """The values of the blocks that one task handles."""

    def __init__(self, items: Sequence[Any]) -> None:
        self.items = items

    def __sizeof__(self) -> int:
        """Dask reads this to decide when to spill to disk."""
        return _bytes(self.items)


@dataclass(frozen=True, eq=False)
class _Recipe:
    """How to get one block's value."""

    function: Callable[..., Any] | None = None  # None for a value that is stored.
    arguments: tuple[Any, ...] = ()  # Constants, and other recipes.

    def result(self, known: dict[_Recipe, Any]) -> Any:
        """`known` starts with the block's stored values, and gains each one that is worked out."""
        if self.function is not None and self not in known:
            values = [a.result(known) if isinstance(a, _Recipe) else a for a in self.arguments]
            known[self] = self.function(*values)
        return known[self]


@dataclass(frozen=True)
class DaskBlocks(Blocks[Value]):
    """The passes of `Blocks`, each run as one task for each bucket."""

    scheduler: Scheduler
    recipe: _Recipe
    stores: dict[_Recipe, Parts]  # The buckets behind each stored value that the recipe uses.

    def map(self, function: Callable[..., Outcome], *arguments: Any) -> DaskBlocks[Outcome]:
        stores, ingredients = dict(self.stores), []
        for argument in (self, *arguments):
            if isinstance(argument, DaskBlocks):
                stores |= argument.stores
                ingredients.append(argument.recipe)
            else:
                ingredients.append(argument)
        return DaskBlocks(self.scheduler, _Recipe(function, tuple(ingredients)), stores)

    def gather(self, function: Callable[..., Outcome], *arguments: Any) -> list[Outcome]:
        lists = self.scheduler.fetch(self.map(function, *arguments).by_bucket(list))
        return [result for results in lists for result in results]

    def sum(self, function: Callable[..., Outcome], *arguments: Any) -> Outcome:
        return self.scheduler.total(self.map(function, *arguments).by_bucket(_added))

    def sum_by_key(self, function: Callable[..., KeyedRows], *arguments: Any) -> Blocks[KeyedRows]:
        [sums] = self.scheduler.keep(self.map(function, *arguments).by_bucket(_keyed_sums))
        count = self.scheduler.total(sums.map(_bytes)) // _BYTES_IN_A_PART + 1
        parts = shuffle(sums.map(addressed, "keys", count), count)
        return stored(self.scheduler, parts.map(_as_bucket))

    def as_columns(self: DaskBlocks[Any]) -> Parts:
        """For each bucket, the `Columns` of its blocks as one."""
        return self.by_bucket(lambda pieces: joined(*pieces))

    def by_bucket(self, collect: Callable[[Iterator[Value]], Any]) -> Parts:
        """For each bucket, what `collect` makes of its blocks' values."""
        first, *others = self.stores.values()
        return first.map(functools.partial(_run, collect, self.recipe, [*self.stores]), *others)


def stored(scheduler: Scheduler, buckets: Parts) -> DaskBlocks[Any]:
    """The blocks in these `Bucket`s. Unless already kept, they are computed for each pass."""
    leaf = _Recipe()
    return DaskBlocks(scheduler, leaf, {leaf: buckets})


def _run(
    collect: Callable[[Iterator[Any]], Any],
    recipe: _Recipe,
    leaves: list[_Recipe],
    *buckets: Bucket,
) -> Any:
    by_block = zip(*(bucket.items for bucket in buckets), strict=True)
    return collect(recipe.result(dict(zip(leaves, items, strict=True))) for items in by_block)


def _added(results: Iterator[Any]) -> Any:
    return functools.reduce(functools.partial(fold, add), results, None)


def _keyed_sums(results: Iterator[KeyedRows]) -> Columns:
    return _merged(joined(*(_merged({"keys": keys, "sums": rows}) for keys, rows in results)))


def _merged(columns: Columns) -> Columns:
    """One row of sums for each distinct key."""
    if columns is None:
        return None
    codes, keys = pd.factorize(columns["keys"])
    sums = np.zeros((len(keys), columns["sums"].shape[1]))
    add_rows(codes.astype(np.int64), np.ascontiguousarray(columns["sums"]), sums)
    return {"keys": keys, "sums": sums}


def _as_bucket(columns: Columns) -> Bucket:
    merged = _merged(columns)
    return Bucket([] if merged is None else [(merged["keys"], merged["sums"])])


def _bytes(value: Any) -> int:
    """The size of the arrays inside a value, at any depth."""
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return sum(map(_bytes, value))
    return getattr(value, "nbytes", 0)

"""From whatever the caller passes as `models` to a flat list of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, ValuesView
from dataclasses import replace
from typing import Any

import pandas as pd

from hdfe_iols._errors import InputError
from hdfe_iols._report.tables.foreign import foreign_model
from hdfe_iols._report.tables.shown import Columns, Shown, _Showable, maketables_columns

__all__ = ["Columns", "Shown", "gather"]


def gather(models: Any) -> list[Shown]:
    """From one model, a collection, or a list or dict of either."""
    found = list(_walk(models))
    if not found:
        raise InputError("There are no models to show. Pass a fit or a list of fits.")
    return found


def _walk(models: Any) -> Iterator[Shown]:
    if isinstance(models, _Showable):
        yield from models._shown()
    elif isinstance(models, Mapping):
        for name, model in models.items():
            yield from (replace(one, name=str(name), head=str(name)) for one in _walk(model))
    elif isinstance(models, list | tuple | ValuesView | Iterator):
        for model in models:
            yield from _walk(model)
    elif isinstance(models, pd.DataFrame):
        yield Shown(models, "Estimates", maketables_columns(models), "", (), (), lambda key: None)
    elif hasattr(models, "all_fitted_models"):
        yield from _walk(models.to_list())
    else:
        yield foreign_model(models)

"""A model of pyfixest, or of another package that maketables knows."""

from __future__ import annotations

import functools
from typing import Any

from hdfe_iols._errors import InputError
from hdfe_iols._report.tables.shown import Columns, Shown, one_or_joined


def foreign_model(model: Any) -> Shown:
    """maketables has the readers; pyfixest offers the rest only as private attributes."""
    from maketables import get_extractor

    try:
        reader = get_extractor(model)
    except TypeError as error:
        raise InputError(
            f"A {type(model).__name__} is not a fitted model. Pass results of feiols, fepois, "
            "feols, compare or pyfixest; several go in one list."
        ) from error
    outcome = str(reader.depvar(model))
    clusters = reader.vcov_info(model).get("clustervar") or []
    clusters = [clusters] if isinstance(clusters, str) else clusters
    split = getattr(model, "_sample_split_var", None)
    return Shown(
        model,
        str(getattr(model, "_model_name", outcome)),
        reader.coef_table(model),
        outcome,
        _columns((reader.fixef_string(model) or "").split("+")),
        _columns(clusters),
        functools.partial(_foreign_stat, reader, model, len(clusters)),
        None if split is None else (split, model._sample_split_value),
        cluster_kind=getattr(model, "_vcov_type_detail", "CRV1"),
    )


def _columns(names: list[str]) -> tuple[Columns, ...]:
    return tuple(tuple(n.strip().split("^")) for n in names if n.strip() not in ("", "0"))


def _foreign_stat(reader: Any, model: Any, ways: int, key: str) -> Any:
    """maketables' answer, with pyfixest's put in the words of our own columns."""
    value = reader.stat(model, "ll" if key == "loglik" else key)
    if not type(model).__module__.startswith("pyfixest."):
        return value
    if key == "method":
        name = {"feols": "OLS", "fepois": "PPML"}.get(model._method, model._method)
        return "2SLS" if model._is_iv else name
    if key == "zeros":
        y = getattr(model, "_data", {}).get(model._depvar)
        return f"{(y == 0).mean():.1%}" if y is not None and len(y) == model._N else None
    if key == "n_clusters":
        return one_or_joined([int(n) for n in model._G[:ways]]) if ways else None
    if key == "se_type" and value == "hetero":
        return "robust" if model._vcov_type_detail in ("hetero", "HC1") else model._vcov_type_detail
    return f"{value:,.1f}" if key == "f_statistic" and value is not None else value

"""Newey-West and Driscoll-Kraay: Σ_l (1 − l/(L + 1)) (Γ_l + Γ_l'), with Γ_l = Σ_t s_t s'_{t−l}.

As in pyfixest, a lag counts the observed periods of a unit, so a gap in time is not a lag.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hdfe_iols._data.sample import Sample
from hdfe_iols._errors import InputError, check_choice, check_whole, counted
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance, Spec, Ssc, named_dimensions
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import add_rows, itself


def serial_spec(kind: str, keywords: Mapping[str, Any], columns: Container[str]) -> Spec:
    """Read `vcov_kwargs` for either kind."""
    for key in keywords:
        check_choice("A key of vcov_kwargs", key, ("time_id", "panel_id", "lag"))
    if keywords.get("time_id") is None:
        raise InputError(
            f"vcov={kind!r} needs vcov_kwargs={{'time_id': 'year', 'panel_id': 'firm', 'lag': 2}}; "
            "only time_id is required."
        )
    lag = None if keywords.get("lag") is None else check_whole("lag", keywords["lag"], 0)
    named = {}
    for key in ("time_id", "panel_id"):
        if keywords.get(key) is not None:
            named[key], *more = named_dimensions(keywords[key], columns, key)
            if more:
                raise InputError(f"{key}={keywords[key]!r} must name one column, or 'a^b'.")
    return Spec(kind, time=named["time_id"], panel=named.get("panel_id"), lag=lag)


def newey_west(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """Newey and West's covariance: s_t is a row's score, and lags stay within a unit."""
    sample = scores.sample
    rows, periods, count = _scores_in_time(scores, spec)
    units = np.zeros_like(periods) if spec.panel is None else _keys(sample, spec.panel)
    order = np.argsort(units * count + periods)
    _refuse_repeats(spec, sample, units[order] * count + periods[order])
    return _bartlett(spec, ssc, "Newey-West", rows[order], units[order], count)


def driscoll_kraay(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """Driscoll and Kraay's covariance: s_t is the sum of all scores in a period."""
    rows, periods, count = _scores_in_time(scores, spec)
    series = np.zeros((count, rows.shape[1]))
    add_rows(periods, rows, series)
    return _bartlett(spec, ssc, "Driscoll-Kraay", series, np.zeros(count, np.int64), count)


def _scores_in_time(scores: Scores, spec: Spec) -> tuple[Floats, Ints, int]:
    """The scores (rows × coefficients), the rank of each row's period, and the periods' number."""
    assert spec.time is not None
    periods = scores.sample.backend.time_order(scores.sample, spec.time)
    count = int(periods.max()) + 1
    if count < 2:
        raise InputError(f"{spec.time.name!r} has one period, and {spec.kind} needs several.")
    rows = scores.by_row().gather(itself)
    return np.concatenate(rows), periods, count


def _bartlett(
    spec: Spec, ssc: Ssc, name: str, series: Floats, units: Ints, periods: int
) -> Covariance:
    """The weighted sum of the autocovariances of `series`, which is sorted by unit and period.

    The default lag is pyfixest's: the fourth root of the number of periods.
    """
    assert spec.time is not None
    lag = int(periods**0.25) if spec.lag is None else spec.lag
    meat = series.T @ series
    for distance in range(1, min(lag, periods - 1) + 1):
        same_unit = units[distance:] == units[:-distance]
        lagged = (series[distance:] * same_unit[:, None]).T @ series[:-distance]
        meat += (1 - distance / (lag + 1)) * (lagged + lagged.T)
    if ssc.G_adj:
        meat *= periods / (periods - 1)
    description = f"{name} over {spec.time.name}, {counted(lag, 'lag')}"
    return Covariance(replace(spec, lag=lag), meat, periods - 1, description)


def _keys(sample: Sample, dimension: Dimension) -> Ints:
    return np.concatenate(sample.backend.keys(sample, dimension).gather(itself))


def _refuse_repeats(spec: Spec, sample: Sample, cells: Ints) -> None:
    names = " and ".join(repr(dimension.name) for dimension in spec.labels)
    if count := np.count_nonzero(np.diff(cells) == 0) + sample.nobs - len(cells):
        raise InputError(
            f"Newey-West errors need one row for each unit and period, but {names} repeat in "
            f"{counted(count, 'row')}. Give a panel_id that tells them apart, or use vcov='DK'."
        )

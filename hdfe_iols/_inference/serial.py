"""Newey-West and Driscoll-Kraay: Σ_l (1 − l/(L + 1)) (Γ_l + Γ_l'), with Γ_l = Σ_t s_t s'_{t−l}.

As in pyfixest, a lag counts the observed periods of a unit, so a gap in time is not a lag.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hdfe_iols._data.sample import Sample
from hdfe_iols._errors import InputError, check_choice, check_whole, counted
from hdfe_iols._inference.scores import Scores, summed_scores
from hdfe_iols._inference.spec import Covariance, Spec, Ssc, named_dimensions
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import itself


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
    periods, count = _periods(sample, spec)
    units = np.zeros_like(periods)
    if spec.panel is not None:
        units = np.concatenate(sample.backend.keys(sample, spec.panel).gather(itself))
    order = np.argsort(units * count + periods)
    _refuse_repeats(spec, sample, units[order] * count + periods[order])
    if not scores.is_sparse:
        series = np.concatenate(scores.by_row().gather(itself))[order]
        return _bartlett(spec, ssc, "Newey-West", series, units[order], count)
    # Each row's r stands alone in a column, so that the sums give the weight of each pair of rows.
    resid = sparse.diags_array(np.concatenate(scores.weighted_resid.gather(itself)), format="csr")
    return _bartlett(spec, ssc, "Newey-West", resid[order], units[order], count, scores.sandwich)


def driscoll_kraay(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """Driscoll and Kraay's covariance: s_t is the sum of all scores in a period."""
    periods, count = _periods(scores.sample, spec)
    series = summed_scores(scores, periods)
    return _bartlett(spec, ssc, "Driscoll-Kraay", series, np.zeros(count, np.int64), count)


def _periods(sample: Sample, spec: Spec) -> tuple[Ints, int]:
    """The rank of each row's period, and the periods' number."""
    assert spec.time is not None
    periods = sample.backend.time_order(sample, spec.time)
    count = int(periods.max()) + 1
    if count < 2:
        raise InputError(f"{spec.time.name!r} has one period, and {spec.kind} needs several.")
    return periods, count


def _bartlett(
    spec: Spec, ssc: Ssc, name: str, series: Any, units: Ints, periods: int,
    finish: Callable[[Any], Floats] = itself,
) -> Covariance:  # fmt: skip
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
    meat = finish(meat)
    if ssc.G_adj:
        meat *= periods / (periods - 1)
    description = f"{name} over {spec.time.name}, {counted(lag, 'lag')}"
    return Covariance(replace(spec, lag=lag), meat, periods - 1, description)


def _refuse_repeats(spec: Spec, sample: Sample, cells: Ints) -> None:
    names = " and ".join(repr(dimension.name) for dimension in spec.labels)
    if count := np.count_nonzero(np.diff(cells) == 0) + sample.nobs - len(cells):
        raise InputError(
            f"Newey-West errors need one row for each unit and period, but {names} repeat in "
            f"{counted(count, 'row')}. Give a panel_id that tells them apart, or use vcov='DK'."
        )

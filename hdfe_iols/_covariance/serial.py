"""Newey-West and Driscoll-Kraay: Σ_l (1 − l/(L + 1)) (Γ_l + Γ_l'), with Γ_l = Σ_t s_t s'_{t−l}.

As in pyfixest, a lag counts the observed periods of a unit, so a gap in time is not a lag.
"""

from __future__ import annotations

import numpy as np

from hdfe_iols._covariance.scores import SandwichParts, row_scores
from hdfe_iols._covariance.spec import Spec
from hdfe_iols._errors import InputError, counted, not_on_dask
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import add_rows, itself
from hdfe_iols._sample.local import MemoryBackend
from hdfe_iols._sample.sample import Sample


def serial_meat(fit: SandwichParts, spec: Spec, mix: Floats) -> tuple[Floats, int, int]:
    """The matrix, the number of periods, and the lag."""
    sample = fit.sample
    assert spec.time is not None
    if not isinstance(sample.backend, MemoryBackend):
        raise serial_refusal(spec)
    periods = sample.backend.time_order(sample, spec.time)
    count = int(periods.max()) + 1
    if count < 2:
        raise InputError(f"{spec.time.name!r} has one period, and {spec.kind} needs several.")
    scores = np.concatenate(fit.weighted.blocks.gather(row_scores, *fit.arguments, mix))
    if spec.kind == "DK":
        series, units = np.zeros((count, scores.shape[1])), np.zeros(count, np.int64)
        add_rows(periods, scores, series)
    else:
        units = np.zeros_like(periods) if spec.panel is None else _keys(sample, spec.panel)
        order = np.argsort(units * count + periods)
        series, units = scores[order], units[order]
        _refuse_repeats(spec, sample, units * count + periods[order])
    lag = int(count**0.25) if spec.lag is None else spec.lag
    meat = series.T @ series
    for distance in range(1, min(lag, count - 1) + 1):
        same_unit = units[distance:] == units[:-distance]
        lagged = (series[distance:] * same_unit[:, None]).T @ series[:-distance]
        meat += (1 - distance / (lag + 1)) * (lagged + lagged.T)
    return meat, count, lag


def serial_refusal(spec: Spec) -> InputError:
    return not_on_dask(f"vcov={spec.kind!r}", "Cluster by unit, by period, or by both.")


def _keys(sample: Sample, dimension: Dimension) -> Ints:
    return np.concatenate(sample.backend.keys(sample, dimension).gather(itself))


def _refuse_repeats(spec: Spec, sample: Sample, cells: Ints) -> None:
    names = " and ".join(repr(dimension.name) for dimension in spec.labels)
    if count := np.count_nonzero(np.diff(cells) == 0) + sample.nobs - len(cells):
        raise InputError(
            f"Newey-West errors need one row for each unit and period, but {names} repeat in "
            f"{counted(count, 'row')}. Give a panel_id that tells them apart, or use vcov='DK'."
        )

"""How time and memory grow with rows and with regressors."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.designs import DESIGNS
from benchmarks.markdown import table
from benchmarks.speed.measure import Settings, isolated, medians, peak_above, ratio
from benchmarks.speed.options import FEIOLS
from benchmarks.speed.peers import fitter

_MULTIPLES = (0.01, 0.1, 1, 10)
_REGRESSORS = (5, 20, 50)


def rows(settings: Settings) -> list[str]:
    sizes = [int(settings.rows * multiple) for multiple in _MULTIPLES]
    curves, lines = {}, []
    for name in DESIGNS:
        ours = isolated(_times, FEIOLS, name, sizes, settings.repeats)
        theirs = isolated(_times, "fereg.fepois", name, sizes, 1, limit=3 * settings.limit)
        memory = [f"{isolated(_memory, name, size):.2f}" for size in sizes[2:]]
        curves[name] = {"feiols": ours, "fereg.fepois": theirs}
        against = ratio(theirs[3], ours[3]) if theirs else "no result"
        lines.append([f"`{name}`", f"{ours[3]:.3g}", ratio(ours[3], ours[2]), against, *memory])
    _plot(sizes, curves, settings.out / "scaling.png")
    small, large = (f"{size / 1e6:g}M" for size in sizes[2:])
    header = ["Design", f"{large} rows, s", f"{large} / {small}", f"fereg / `feiols` at {large}"]
    return [table("Rows", [*header, f"Memory at {small}", f"Memory at {large}"], lines)]


def regressors(settings: Settings) -> list[str]:
    lines = []
    for name in DESIGNS:
        first, *more = isolated(_by_regressors, name, settings).values()
        lines.append([f"`{name}`", *(ratio(time, first) for time in more)])
    header = ["Design", *(f"{count} regressors" for count in _REGRESSORS[1:])]
    return [table(f"Regressors, over the time with {_REGRESSORS[0]}", header, lines)]


def _times(estimator: str, design: str, sizes: list[int], repeats: int) -> list[float]:
    calls = {str(size): fitter(estimator, DESIGNS[design](size)) for size in sizes}
    return list(medians(calls, repeats).values())


def _memory(design: str, size: int) -> float:
    """The peak above the frame, over the bytes of its columns, all of which are used."""
    fitter(FEIOLS, DESIGNS[design](200_000))()
    problem = DESIGNS[design](size)
    return peak_above(fitter(FEIOLS, problem)) / problem[0].memory_usage().sum()


def _by_regressors(design: str, settings: Settings) -> dict[str, float]:
    data, formula, cluster = DESIGNS[design](settings.rows)
    names = [f"x{k + 1}" for k in range(max(_REGRESSORS))]
    noise = np.random.default_rng(1).normal(size=(len(names) - 5, len(data)))
    data = pd.concat([data, pd.DataFrame(dict(zip(names[5:], noise, strict=True)))], axis=1)
    formulas = [f"y ~ {' + '.join(names[:k])} | {formula.split(' | ')[1]}" for k in _REGRESSORS]
    return medians({f: fitter(FEIOLS, (data, f, cluster)) for f in formulas}, settings.repeats)


def _plot(sizes: list[int], curves: dict[str, dict[str, list[float] | None]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.5, 3.1), layout="constrained")
    panels = figure.subplots(1, len(curves), sharex=True, sharey=True)
    for panel, (design, times) in zip(panels, curves.items(), strict=True):
        for (label, own), style in zip(times.items(), ("#0072B2 o", "#D55E00 ^"), strict=True):
            colour, marker = style.split()
            if own:
                panel.loglog(sizes, own, color=colour, marker=marker, markersize=4, label=label)
        panel.set(title=design, xlabel="Rows")
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Seconds")
    panels[0].legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=160)

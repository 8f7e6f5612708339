"""Design 1 in one figure: bias above, coverage below."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.simulations.paper_cells import COUNTRIES
from benchmarks.simulations.tables import column

TITLES = {
    "I": "I: constant variance",
    "II": "II: Poisson variance",
    "III": "III: log-homoskedastic",
    "IV": "IV: quadratic",
}
# Okabe and Ito's colours, with shapes that survive printing in grey.
STYLES = {
    "fd": ("iOLS-FD", "#000000", "o"),
    "default": ("Default (within)", "#0072B2", "s"),
    "jackknife": ("Default with jackknife", "#009E73", "D"),
    "PPML": ("PPML", "#D55E00", "^"),
}


def gravity(cells: Mapping[tuple[str, int], pd.DataFrame], path: Path) -> None:
    """Bars are 95% intervals for the simulation's own error."""
    figure = Figure(figsize=(9.5, 5.2), layout="constrained")
    axes = figure.subplots(2, len(TITLES), sharex=True, sharey="row")
    places = np.arange(len(COUNTRIES))
    for (dgp, title), (above, below) in zip(TITLES.items(), axes.T, strict=True):
        for panel, name, target in ((above, "x", 1), (below, "x covered", 0.95)):
            panel.axhline(target, color="0.6", linewidth=0.8, linestyle="--")
            panel.spines[["top", "right"]].set_visible(False)
            for at, (estimator, (label, colour, marker)) in enumerate(STYLES.items()):
                draws = [column(cells[dgp, countries], estimator, name) for countries in COUNTRIES]
                panel.errorbar(
                    places + 0.1 * (at - 1.5),
                    [values.mean() for values in draws],
                    [1.96 * values.sem() for values in draws],
                    label=label, color=colour, marker=marker, markersize=4, linewidth=1,
                )  # fmt: skip
        above.set_title(title, fontsize=10)
        below.set_xticks(places, map(str, COUNTRIES))
        below.set_xlabel("Countries, N")
    axes[0, 0].set_ylabel("Mean estimate of β = 1")
    axes[1, 0].set_ylabel("Coverage of 95% intervals")
    figure.align_ylabels()
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=len(STYLES), frameon=False)
    figure.savefig(path, dpi=160)

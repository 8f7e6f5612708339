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
    ("feiols", "x"): ("iOLS (within), CRV1", "#56B4E9", "o"),
    ("feiols", "debiased x"): ("iOLS debiased, CRV3", "#0072B2", "s"),
    ("fepois", "x"): ("PPML, CRV1", "#E69F00", "v"),
    ("fepois", "debiased x"): ("PPML debiased, CRV3", "#D55E00", "^"),
}


def gravity(cells: Mapping[tuple[str, int], pd.DataFrame], path: Path) -> None:
    """Bars are 95% intervals for the simulation's own error."""
    figure = Figure(figsize=(9.5, 5.2), layout="constrained")
    axes = figure.subplots(2, len(TITLES), sharex=True, sharey="row")
    places = np.arange(len(COUNTRIES))
    for (dgp, title), (above, below) in zip(TITLES.items(), axes.T, strict=True):
        for panel, suffix, target in ((above, "", 1), (below, " covered", 0.95)):
            panel.axhline(target, color="0.6", linewidth=0.8, linestyle="--")
            panel.spines[["top", "right"]].set_visible(False)
            for at, ((estimator, term), (label, colour, marker)) in enumerate(STYLES.items()):
                draws = [column(cells[dgp, n], estimator, term + suffix) for n in COUNTRIES]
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

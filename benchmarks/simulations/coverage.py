"""The study "coverage": do the default's intervals cover, and do its tests hold their size?"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from benchmarks.markdown import table
from benchmarks.simulations import tables
from benchmarks.simulations.estimators import Model, slopes
from benchmarks.simulations.panel_data import PANEL_SLOPES, firm_panel
from benchmarks.simulations.runner import Cell, Runner

FORMULAS = {
    False: "y ~ x + treated | firm + year",
    True: "y ~ treated | firm + year | x ~ z1 + z2 + z3",
}
# The sd of the firm effects, and the number of states if errors are clustered by state.
PANELS = ((1, None), (2, None), (1, 20), (1, 10))
BOOTSTRAP_REPS = 999


def inference(fit: Any, truth: Mapping[str, float], cluster: str) -> dict[str, float]:
    """P-values of true nulls under the fit's CRV1, and the same under CRV3."""
    figures = {"effective groups": fit.effective_groups}
    for kind, each in {"CRV1": fit, "CRV3": fit.with_vcov({"CRV3": cluster})}.items():
        figures |= {f"{kind} {name}": value for name, value in slopes(each, truth).items()}
        figures[f"{kind} Wald"] = each.wald_test(list(truth), list(truth.values()))["pvalue"]
    if fit.first_stage is not None:
        figures["overid"] = fit.overid_test()["pvalue"]
    for term, value in truth.items():
        drawn = fit.bootstrap(term, BOOTSTRAP_REPS, null=value)
        figures[f"{term} bootstrap"] = drawn.loc[term, "Pr(>|t|)"]
    return figures


def panel_cell(effect_sd: int, states: int | None, endogenous: bool) -> Cell:
    options = {"vcov": {"CRV1": "state"}} if states else {}
    tests = partial(inference, cluster="state" if states else "firm")
    return Cell(
        f"panel, sd {effect_sd}, {states or 'no'} states, {'i2SLS' if endogenous else 'iOLS'}",
        partial(firm_panel, effect_sd=effect_sd, endogenous=endogenous, states=states),
        {"default": Model(FORMULAS[endogenous], PANEL_SLOPES, options, tests=tests)},
    )


def study(run: Runner) -> list[str]:
    done, intervals, tests = {}, [], []
    for effect_sd, states in PANELS:
        for endogenous in (False, True):
            cell = panel_cell(effect_sd, states, endogenous)
            done[cell.name] = records = run(cell)
            clusters = f"{states} states" if states else "firms"
            label = [effect_sd, clusters, "i2SLS" if endogenous else "iOLS"]
            groups = tables.column(records, "default", "effective groups").median()
            row = [*label, f"{groups:.0f}"]
            for term in PANEL_SLOPES:
                row.append(tables.moments(records, "default", term))
                row += [
                    tables.coverage(records, "default", f"{k} {term}") for k in ("CRV1", "CRV3")
                ]
            intervals.append(row)
            names = ["CRV1 Wald", "CRV3 Wald", "x bootstrap", "treated bootstrap", "overid"]
            rates = [tables.rejection(records, "default", n) if n in records else "" for n in names]
            tests.append([*label, *rates])
    labels = ["Effects' sd", "Clusters", "Estimator"]
    by_term = [name for t, b in PANEL_SLOPES.items() for name in (f"`{t}` = {b}", "CRV1", "CRV3")]
    by_test = ["Wald, CRV1", "Wald, CRV3", "Bootstrap, `x`", "Bootstrap, `treated`", "Over-id."]
    return [
        table("Coverage of 95% intervals", [*labels, "Effective firms", *by_term], intervals),
        table("Rejection of a true null at 5%", [*labels, *by_test], tests),
        tables.failures(done),
    ]

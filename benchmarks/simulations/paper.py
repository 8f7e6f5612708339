"""The study "paper": its two designs, beside the values it prints."""

from __future__ import annotations

from benchmarks.markdown import table
from benchmarks.simulations import printed, tables
from benchmarks.simulations.paper_cells import gravity_cell, two_way_cell
from benchmarks.simulations.paper_data import TWO_WAY_DGPS, VARIANTS
from benchmarks.simulations.runner import Runner


def study(run: Runner) -> list[str]:
    done: tables.Records = {}
    report = [*_gravity(run, done), *_two_way(run, done), _two_way_coverage(run, done)]
    return [*report, tables.failures(done)]


def _gravity(run: Runner, done: tables.Records) -> list[str]:
    means, intervals = [], []
    for dgp, countries in printed.GRAVITY:
        cell = gravity_cell(dgp, countries)
        done[cell.name] = records = run(cell)
        iols, ppml = (tables.mean_and_spread(*each) for each in printed.GRAVITY[dgp, countries])
        ours = [tables.moments(records, name, "x") for name in cell.estimators]
        means.append([dgp, countries, iols, *ours, ppml])
        intervals.append(
            [dgp, countries, *(tables.coverage(records, e, "x") for e in cell.estimators)]
        )
    names = ['`"fd"`', "Default", "Default, jackknife", "PPML"]
    return [
        table("Design 1: β = 1", ["DGP", "N", "Printed iOLS", *names, "Printed PPML"], means),
        table("Design 1: coverage", ["DGP", "N", *names], intervals),
    ]


def _two_way(run: Runner, done: tables.Records) -> list[str]:
    first, second = [], []
    for (variant, dgp), (one, two, ppml) in printed.TWO_WAY.items():
        cell = two_way_cell(dgp, variant, mean_one=False)
        done[cell.name] = records = run(cell)
        for rows, term, theirs in ((first, "x1", one), (second, "x2", two)):
            ours = [tables.moments(records, name, term) for name in _estimators(variant)]
            rows.append([variant, dgp, tables.mean_and_spread(*theirs), *ours])
        first[-1].append(tables.mean_and_spread(*ppml) if ppml else "")
    header = ["Variant", "DGP", "Printed iOLS", '`"fd"`', "Default", "PPML"]
    return [
        table("Design 2: β₁ = 1", [*header, "Printed PPML"], first),
        table("Design 2: β₂ = 0", header, second),
    ]


def _two_way_coverage(run: Runner, done: tables.Records) -> str:
    rows = []
    for dgp in TWO_WAY_DGPS:
        rows.append([dgp])
        for variant in VARIANTS:
            cell = two_way_cell(dgp, variant, mean_one=True)
            done[cell.name] = records = run(cell)
            rows[-1].append(" / ".join(tables.coverage(records, e, "x1") for e in cell.estimators))
    header = [
        "DGP",
        "baseline: iOLS / PPML",
        *(f'{v}: `"fd"` / default / PPML' for v in VARIANTS[1:]),
    ]
    return table("Design 2: coverage of β₁", header, rows)


def _estimators(variant: str) -> tuple[str, str, str]:
    """Without fixed effects, the paper's estimator is the default."""
    return "default" if variant == "baseline" else "fd", "default", "PPML"

"""`hdfe-iols demo`: a fit of a million simulated rows, beside the truth."""

from __future__ import annotations

import time

import hdfe_iols as hi
from hdfe_iols._cli.output import summary
from hdfe_iols._cli.streams import show

_FORMULA = "patents ~ treated + log(rd) | firm + year"
_FIRMS = 107_000  # Firms enter late, so these make just over a million rows.


def run_demo(threads: int | None) -> None:
    def fit_to(data: object) -> hi.Fit:
        return hi.feiols(_FORMULA, data, {"CRV1": "firm"}, threads=threads, context={})

    data = hi.datasets.firm_panel(_FIRMS)
    show(f"Simulated {len(data):,} rows: the patents of {_FIRMS:,} firms over 10 years.")
    # A small fit first, so that the time shown leaves out loading or compiling the kernels.
    fit_to(hi.datasets.firm_panel())
    started = time.perf_counter()
    fit = fit_to(data)
    seconds = time.perf_counter() - started
    truth = ", ".join(f"{term} = {data.attrs['truth'][term]}" for term in fit.coef().index)
    show(
        f"\n{summary(fit)}\nTrue values: {truth}\n"
        f"Time: {seconds:.2f} seconds, from data frame to clustered errors"
    )

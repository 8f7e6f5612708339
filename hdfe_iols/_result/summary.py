"""A fit described in text and in HTML."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass

import pandas as pd

from hdfe_iols._covariance import Covariance
from hdfe_iols._errors import counted
from hdfe_iols._estimators import GAMMA
from hdfe_iols._result.estimate import Estimate

_WIDTH = 96


@dataclass(frozen=True)
class Summary:
    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    notes: list[str]

    def text(self, digits: int) -> str:
        width = max(map(len, self.facts)) + 2
        lines = [self.title, ""]
        for label, fact in self.facts.items():
            lines += _wrapped(fact, f"{label}:".ljust(width))
        table = self._cells(digits).to_string() if len(self.table) else "No coefficients."
        notes = [line for note in self.notes for line in _wrapped(note, "Note: ")]
        return "\n".join([*lines, "", table, *[""] * bool(notes), *notes])

    def html(self) -> str:
        facts = "".join(
            f"<tr>{_cell('th', label, 'left')}{_cell('td', fact, 'left')}</tr>"
            for label, fact in self.facts.items()
        )
        cells = self._cells(4)
        head = "".join(_cell("th", name, "right") for name in ["", *cells.columns])
        body = "".join(
            f"<tr>{_cell('th', term, 'left')}{''.join(_cell('td', x, 'right') for x in row)}</tr>"
            for term, *row in cells.itertuples()
        )
        rule = 'style="border-top: 1px solid; border-bottom: 1px solid"'
        table = '<table style="border-collapse: collapse; margin: 0.6em 0">'
        notes = "".join(f"<p><small>Note: {html.escape(note)}</small></p>" for note in self.notes)
        # The classes keep a notebook from reading "$" as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{html.escape(self.title)}'
            f"</strong></p>{table}{facts}</table>{table}<thead {rule}><tr>{head}</tr></thead>"
            f"<tbody {rule}>{body}</tbody></table>{notes}</div>"
        )

    def _cells(self, digits: int) -> pd.DataFrame:
        cells = self.table.map(lambda value: number(value, digits))
        cells["t value"] = self.table["t value"].map(lambda t: number(t, 2))
        cells["Pr(>|t|)"] = self.table["Pr(>|t|)"].map(lambda p: f"{p:.{digits}f}")
        return cells.rename_axis(None)


def number(value: float, digits: int) -> str:
    """Fixed point, unless that would show fewer than two significant digits or very many."""
    is_plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e9 or digits < 3 > abs(value)
    return f"{value:.{digits}f}" if is_plain else f"{value:.{max(digits - 2, 1)}e}"


def describe_errors(vcov: Covariance) -> str:
    spec = vcov.spec
    if spec.clusters:
        ways = " and ".join(f"{name} ({count:,})" for name, count in vcov.clusters.items())
        return f"clustered ({spec.kind}) by {ways}"
    if spec.time is not None:
        name = "Newey-West" if spec.kind == "NW" else "Driscoll-Kraay"
        return f"{name} over {spec.time.name}, {counted(spec.lag or 0, 'lag')}"
    return "iid" if spec.kind == "iid" else "heteroskedasticity-robust"


def facts_of(
    estimate: Estimate, vcov: Covariance, first_stage: pd.DataFrame | None
) -> dict[str, str]:
    problem, solution = estimate.problem, estimate.solution
    sample, inputs = problem.sample, problem.sample.inputs
    facts = {"Method": estimate.method if problem.family == GAMMA else estimate.estimator}
    if problem.scheme.short:
        facts["Method"] += f", differencing {', '.join(d.name for d in problem.scheme.short)}"
        facts["Method"] += f" ({estimate.effective_groups:,.0f} effective groups)"
    elif sample.levels:
        facts["Method"] += ", estimating every fixed effect"
    if estimate.splits:
        facts["Jackknife"] = counted(estimate.splits, "split")
    facts["Observations"] = f"{sample.nobs:,} ({sample.totals.zeros / sample.nobs:.1%} zeros)"
    if sample.levels:
        sizes = (f"{d.name} ({sample.levels[d]:,})" for d in inputs.model.dimensions)
        facts["Fixed effects"] = ", ".join(sizes)
    if inputs.weights is not None:
        kind = "frequency" if inputs.counts_copies else "analytic"
        facts["Weights"] = f"{inputs.weights} ({kind})"
    if inputs.offset is not None:
        facts["Offset"] = inputs.offset
    if sample.dropped:
        facts["Dropped rows"] = ", ".join(f"{n:,} {reason}" for reason, n in sample.dropped.items())
    if lost := problem.checked.lost:
        facts["Dropped terms"] = ", ".join(f"{name} ({reason})" for name, reason in lost.items())
    if first_stage is not None and problem.first_stage is not None:
        facts["Instruments"] = ", ".join(sample.design.names(problem.first_stage.excluded))
        label = "First-stage F" if len(first_stage) == 1 else "Conditional F"
        facts[label] = ", ".join(f"{f:,.1f} ({name})" for name, f in first_stage["F"].items())
    facts["Standard errors"] = describe_errors(vcov)
    steps = counted(max(len(solution.history) - 1, 1), "iteration")
    solver = estimate.controls.solver
    facts["Converged"] = f"in {steps} ({solver}); the equations hold to {solution.criterion:.0e}"
    return facts


def _cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} style="text-align: {side}; padding: 0.15em 0.6em">{html.escape(text)}</{tag}>'


def _wrapped(text: str, lead: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead),
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip

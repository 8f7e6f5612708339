"""The summary of a fit, as text and as HTML."""

from __future__ import annotations

import html
import math
import textwrap
from dataclasses import dataclass

import pandas as pd

from hdfe_iols._errors import counted, one_line
from hdfe_iols._report.description import Description, tidy

_WIDTH = 96
# Shorter than in a table, to fit one line, and in ASCII, which every terminal can print.
_STATISTICS = {
    "rmse": "RMSE",
    "r2": "R2",
    "adj_r2": "adj. R2",
    "r2_within": "within R2",
    "pseudo_r2": "pseudo R2",
}


@dataclass(frozen=True)
class Summary:
    """The parts of a summary, with any control characters from the data spelled out."""

    title: str
    facts: dict[str, str]  # The lines above the table, by their heads.
    table: pd.DataFrame  # As from `tidy()`.
    notes: list[str]

    def text(self, digits: int) -> str:
        width = max(map(len, self.facts)) + 2
        lines = [self.title, ""]
        for label, fact in self.facts.items():
            lead = f"{label}:".ljust(width)
            lines += [lead + fact] if label == "Call" else _wrapped(fact, lead)  # It is code.
        table = self._cells(digits).to_string() if len(self.table) else "No coefficients."
        lines += ["", table]
        if self.notes:
            lines += ["", *(line for note in self.notes for line in _wrapped(note, "Note: "))]
        return "\n".join(lines)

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
        cells = self.table.map(lambda value: number_text(value, digits))
        cells["t value"] = self.table["t value"].map(lambda t: number_text(t, 2))
        cells["Pr(>|t|)"] = self.table["Pr(>|t|)"].map(lambda p: f"{p:.{digits}f}")
        return cells.rename_axis(None)


def number_text(value: float, digits: int) -> str:
    """The value to `digits` decimals, or with an exponent if that shows too few or many figures."""
    size = abs(value)
    is_rounded_on_purpose = digits < 3 and size < 1e9
    if size == 0 or is_rounded_on_purpose or 10.0 ** (1 - digits) <= size < 1e9:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 2, 1)}e}"


def summarise(fit: Description) -> Summary:
    return Summary(
        one_line(f"{fit.estimator}: {' '.join(fit.formula.splitlines())}"),
        {head: one_line(fact) for head, fact in _facts(fit).items()},
        tidy(fit, 0.05).rename(index=one_line),
        [one_line(note) for note in (*fit.warnings, *fit.notes)],
    )


def _facts(fit: Description) -> dict[str, str]:
    """The lines above the table: the method, then the sample, then inference and convergence."""
    # An estimator with a single method, such as PPML and its "ppml", is shown by its own name.
    method = fit.estimator if fit.estimator == fit.method.upper() else fit.method
    if fit.short:
        method += f", differencing {', '.join(fit.short)}"
        method += f" ({fit.effective_groups:,.0f} effective groups)"
    elif fit.fixed_effects:
        method += ", estimating every fixed effect"
    facts = {"Method": method}
    if fit.weighting:
        facts["Row weights"] = fit.weighting
    if fit.jackknife_splits:
        facts["Jackknife"] = counted(fit.jackknife_splits, "split")

    facts["Observations"] = f"{fit.nobs:,} ({fit.zero_share:.1%} zeros)"
    if fit.split is not None:
        facts["Subsample"] = "{} = {}".format(*fit.split)
    if fit.fixed_effects:
        facts["Fixed effects"] = ", ".join(f"{d.name} ({d.count:,})" for d in fit.fixed_effects)
    if fit.weights is not None:
        kind = "frequency" if fit.weights_are_frequencies else "analytic"
        facts["Weights"] = f"{fit.weights} ({kind})"
    if fit.offset is not None:
        facts["Offset"] = fit.offset
    if fit.dropped_rows:
        facts["Dropped rows"] = ", ".join(f"{n:,} {why}" for why, n in fit.dropped_rows.items())
    if fit.dropped_terms:
        facts["Dropped terms"] = ", ".join(f"{t} ({why})" for t, why in fit.dropped_terms.items())
    if fit.variable_labels:
        facts["Variables"] = "; ".join(f"{n}: {label}" for n, label in fit.variable_labels.items())

    if fit.first_stage:
        facts["Instruments"] = ", ".join(fit.instruments)
        label = "First-stage F" if len(fit.first_stage) == 1 else "Conditional F"
        facts[label] = ", ".join(f"{s.f_statistic:,.1f} ({s.endogenous})" for s in fit.first_stage)
        if not math.isnan(effective := fit.first_stage[0].effective_f):
            facts["Effective F"] = f"{effective:,.1f}"
    facts["Standard errors"] = fit.inference.text
    facts |= fit.inference.checks
    if fit.statistics:
        facts["Fit"] = ", ".join(
            f"{_STATISTICS.get(key, key)} {_statistic(value)}"
            for key, value in fit.statistics.items()
            if math.isfinite(value)
        )
    path = fit.path
    steps = counted(max(len(path.phases) - 1, 1), "iteration")
    facts["Converged"] = f"in {steps} ({path.solver}); the equations hold to {path.criterion:.0e}"
    return facts


def _statistic(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:#.4g}"


def _cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} style="text-align: {side}; padding: 0.15em 0.6em">{html.escape(text)}</{tag}>'


def _wrapped(text: str, lead: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead),
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip

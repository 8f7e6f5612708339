"""The formats that maketables sets: LaTeX, HTML and Word."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from hdfe_iols._errors import InputError, listed, warn
from hdfe_iols._report.tables import latex
from hdfe_iols._report.tables.layout import Layout, Row, spans

Style = Mapping[str, Any] | None

_PREAMBLE = "% Needs \\usepackage{booktabs, makecell, tabularx, threeparttable}\n"
# About how many characters each size fits across a page with one-inch margins.
_SIZES = {95: "", 105: r"\small", 115: r"\footnotesize"}
# Invisible, and so a way to tell equal labels apart.
_JOINER = "\u2060"


def as_frame(layout: Layout) -> pd.DataFrame:
    """The cells as text, indexed by block and label."""
    rows = [(name, row) for name, block in layout.blocks.items() for row in block]
    heads = layout.heads
    return pd.DataFrame(
        [row.cells for _, row in rows],
        pd.MultiIndex.from_arrays([[name for name, _ in rows], [row.label for _, row in rows]]),
        pd.MultiIndex.from_arrays(heads) if len(heads) > 1 else heads[0],
        dtype=object,
    )


def as_latex(layout: Layout, tab_label: str | None, style: Style) -> str:
    """Escaped here, since maketables escapes nothing, and in a font small enough for the page."""
    if tab_label is not None and not re.fullmatch(r"[\w:.+/ -]+", str(tab_label)):
        raise InputError(f"tab_label={tab_label!r} cannot be a LaTeX label. Use one like 'tab:a'.")

    def escaped(rows: list[Row], cell: Callable[[str], str] = latex.escape) -> list[Row]:
        return [Row(latex.escape(row.label), list(map(cell, row.cells))) for row in rows]

    # An empty line would be a \\ with no line to end.
    notes = "\n".join(filter(str.strip, layout.notes.split("\n")))
    written = Layout(
        [list(map(latex.escape, head)) for head in layout.heads],
        escaped(layout.coef, latex.escape_number),
        escaped(layout.fe),
        escaped(layout.stats),
        re.sub(r"(\*+) p \\textless\{\} ", r"$^{\1}p<{}$", latex.escape(notes)),
        layout.caption and latex.escape(" ".join(layout.caption.split())),
    )
    width = _characters(layout)
    own = {
        "tab_width": None,
        "tabcolsep": "8pt" if width <= min(_SIZES) else "4pt",
        "group_intro": next((s for most, s in _SIZES.items() if width <= most), r"\scriptsize"),
        "first_row_addlinespace": None,
        "data_addlinespace": "0.2ex",
    }
    own["notes_intro"] = r"\footnotesize" if width <= max(_SIZES) else r"\scriptsize"
    text = _table(written, tab_label).make("tex", tex_style=own | dict(style or {}))
    text = _mended(text, layout.heads)
    if odd := latex.unprintable(text):
        warn(
            f"The table holds {listed(odd)}, which pdflatex cannot print by default. Compile "
            "with xelatex or lualatex and a font that has them, or replace them with labels=."
        )
    return _PREAMBLE + text + "\n"


def as_gt(layout: Layout, style: Style) -> Any:
    # Great Tables moves columns to bring equal heads together, and refuses a head used twice.
    seen: dict[str, int] = {}
    heads: list[list[str]] = []
    for head in layout.heads:
        heads.append([])
        for label, start, stop in spans(head):
            seen[label] = seen.get(label, -1) + 1
            heads[-1] += [label and label + _JOINER * seen[label]] * (stop - start)
    own = {"source_notes_font_size": "12px", "data_row_padding_horizontal": "12px"}
    table = _table(replace(layout, heads=heads))
    return table.make("gt", gt_style=own | dict(style or {}))


def as_html(layout: Layout, style: Style = None) -> str:
    html = as_gt(layout, style).as_raw_html().replace(_JOINER, "")
    # The classes keep a notebook from reading "$" as mathematics. A fragment cannot declare an
    # encoding, so it is kept to ASCII.
    html = f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>\n'
    return html.encode("ascii", "xmlcharrefreplace").decode()


def as_word(layout: Layout, style: Style) -> Any:
    return _table(layout).make("docx", docx_style=dict(style or {}))


def _table(layout: Layout, tab_label: str | None = None) -> Any:
    from maketables import MTable

    return MTable(
        as_frame(layout), layout.notes, layout.caption, tab_label, "t", rgroup_display=False
    )


def _mended(text: str, heads: list[list[str]]) -> str:
    """maketables' LaTeX, centred on the page and without rules under empty heads."""
    # The group hides the table's width from threeparttable, which then cannot centre it.
    text = text.replace("\\begingroup\n", "", 1).replace("\\endgroup\n", "", 1)
    opening = "\\noindent\\begin{minipage}{\\linewidth}\\smallskip"
    text = text.replace(opening, r"\begin{tablenotes}[para, flushleft]", 1)
    text = text.replace("\\end{minipage}\n", "\n\\end{tablenotes}", 1)
    levels = iter(heads)

    def under_labels(line: re.Match[str]) -> str:
        rules = zip(line[0].split(), spans(next(levels)), strict=True)
        return " ".join(rule for rule, (label, _, _) in rules if label)

    return re.sub(r"(?m)^\\cmidrule.*$", under_labels, text)


def _characters(layout: Layout) -> int:
    """Roughly the table's width."""
    lines = [line for rows in layout.blocks.values() for row in rows for line in row.lines()]
    for head in layout.heads:
        lines.append(
            ("", *(t[: len(t) // (b - a)] for t, a, b in spans(head) for _ in range(a, b)))
        )
    return sum(max(map(len, column)) + 2 for column in zip(*lines, strict=True))

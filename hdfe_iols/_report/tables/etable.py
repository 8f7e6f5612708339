"""etable(): from its arguments to a layout, and on to the screen, a string or a file."""

from __future__ import annotations

import io
import os
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hdfe_iols._errors import UNPRINTABLE, InputError, check_choice, check_whole, listed, one_line
from hdfe_iols._public import OF_ETABLE, public
from hdfe_iols._report.tables import layout as rows
from hdfe_iols._report.tables import plain, typeset
from hdfe_iols._report.tables.cells import cell_format
from hdfe_iols._report.tables.layout import Layout, Row
from hdfe_iols._report.tables.models import gather
from hdfe_iols._report.tables.terms import (
    CAT_TEMPLATE,
    Labeller,
    Patterns,
    as_labels,
    as_texts,
    reference_notes,
    table_terms,
)
from hdfe_iols._report.writing import write_file

_SUFFIXES = {
    ".tex": "tex", ".html": "html", ".htm": "html", ".md": "md", ".docx": "docx", ".csv": "csv",
    ".txt": "text",
}  # fmt: skip
_TYPES = ("text", "md", "html", "tex", "csv", "docx", "df", "gt")


@dataclass(frozen=True, repr=False)
class Table:
    """A table that shows itself as text in a terminal and as HTML in a notebook."""

    _layout: Layout
    _style: typeset.Style = None  # The caller's `gt_style`.

    def __repr__(self) -> str:
        is_terminal = hasattr(sys.stdout, "isatty") and sys.stdout.isatty()
        most = shutil.get_terminal_size().columns if is_terminal else None
        return plain.as_text(self._layout, most)

    def _repr_html_(self) -> str:
        return typeset.as_html(self._layout, self._style)


@public(OF_ETABLE)
def etable(
    models: Any,
    type: str | None = None,
    *,
    file_name: str | os.PathLike[str] | None = None,
    digits: int | None = 3,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    order: Patterns = None,
    labels: Mapping[str, str] | None = None,
    felabels: Mapping[str, str] | None = None,
    cat_template: str | None = None,
    model_heads: Sequence[str] | Sequence[Sequence[str]] | None = None,
    head_order: str = "dh",
    caption: str | None = None,
    tab_label: str | None = None,
    notes: str | Sequence[str] | None = None,
    signif_code: Sequence[float] | None = None,
    coef_fmt: str | None = None,
    custom_stats: Mapping[str, Sequence[Sequence[Any]]] | None = None,
    custom_estimates: Callable[[Any], Any] | Sequence[Any] | None = None,
    show_fe: bool = True,
    fe_present: str = "Yes",
    fe_absent: str = "No",
    model_stats: Sequence[str] | None = None,
    model_stats_labels: Mapping[str, str] | None = None,
    custom_model_stats: Mapping[str, Sequence[Any]] | None = None,
    tex_style: Mapping[str, Any] | None = None,
    gt_style: Mapping[str, Any] | None = None,
    docx_style: Mapping[str, Any] | None = None,
) -> Any:
    """A regression table with a column for each model. Names and labels are always plain text.

    Parameters
    ----------
    models
        A fit, `Fits`, a comparison, a pyfixest result, a table of estimates such as `lincom`
        gives, or a list of these. The keys of a dict become heads.
    type, file_name
        "text", "md", "html", "tex" and "csv" give a string, "df" a data frame, "gt" a Great Table
        and "docx" a Word document. `file_name` also writes it, and its suffix is the default type.
        With neither, the result displays itself in a terminal or a notebook.
    digits
        Decimals. A coefficient whose error would be rounded to zero gets more.
    keep, drop, exact_match, order
        Names of terms or, unless `exact_match`, regular expressions. `order` takes names.
    labels, felabels, cat_template
        New names for variables and terms, for the rows of fixed effects, and for levels of a
        category ("{variable} = {value}").
    model_heads, head_order
        A head for each model, or several such lists. "dh" puts outcomes (d) above heads (h).
    caption, tab_label, notes
        The title, the LaTeX label, and text to replace the note on errors and stars.
    signif_code, coef_fmt, custom_stats
        The p-values for stars, [0.01, 0.05, 0.1] by default; the cell, "b* \\n (se)" by default,
        from b, se, t, p, ci95l and ci95u; and further names for it, with a list for each model.
    custom_estimates
        Further rows below the coefficients: a function from a fit to a table such as `lincom`,
        `nlcom` and `aggregate` give, or a list with such a table or None for each model.
    show_fe, fe_present, fe_absent
        Whether fixed effects have rows, and their marks.
    model_stats, model_stats_labels, custom_model_stats
        The last rows, from "method", "se_type", "n_clusters", "N", "zeros", "f_statistic" and the
        keys of `Fit.stats`; their labels; and rows of your own, with a value for each model.
    tex_style, gt_style, docx_style
        Passed to maketables.
    """
    kind = _kind(type, file_name)
    digits = check_whole("digits", 3 if digits is None else digits, 0)
    shown = gather(models)
    template = CAT_TEMPLATE if cat_template is None else str(cat_template)
    label = Labeller(as_labels("labels", labels), template, shown)
    for option, given in (
        ("custom_stats", custom_stats), ("custom_model_stats", custom_model_stats),
        ("tex_style", tex_style), ("gt_style", gt_style), ("docx_style", docx_style),
    ):  # fmt: skip
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{option}={given!r} must be a dict.")
    # A spreadsheet reads (0.066) as −0.066.
    default_fmt = "b*\n[se]" if kind == "csv" else "b*\n(se)"
    cell = cell_format(coef_fmt or default_fmt, custom_stats or {}, digits, signif_code)

    notes_on_models = [note for model in shown for note in model.notes]
    notes_on_models += reference_notes(shown, label, rows.model_numbers(shown))
    remarks = dict.fromkeys(map(one_line, notes_on_models))
    shown, terms = table_terms(shown, keep, drop, exact_match, order)
    marks = str(fe_present), str(fe_absent)
    keys = None if model_stats is None else as_texts("model_stats", model_stats)
    titles = as_labels("model_stats_labels", model_stats_labels)
    layout = Layout(
        rows.head_rows(shown, model_heads, head_order, label),
        rows.coefficient_rows(shown, terms, cell, custom_stats or {}, label)
        + rows.estimate_rows(shown, custom_estimates, cell),
        rows.effect_rows(shown, marks, label, as_labels("felabels", felabels)) if show_fe else [],
        rows.stat_rows(shown, keys, titles, custom_model_stats or {}, digits, label),
        "\n".join([*(as_texts("notes", notes or None) or [cell.note]), *remarks]),
        None if caption is None else str(caption),
    )
    if not layout.blocks:
        raise InputError("The table has no rows. Keep a coefficient or a statistic.")
    layout = _printable(
        layout,
        _texts_in([labels, felabels, model_heads, model_stats_labels, custom_model_stats, marks]),
    )

    if kind is None:
        return Table(layout, gt_style)
    result = {
        "text": lambda: plain.as_text(layout),
        "md": lambda: plain.as_markdown(layout),
        "csv": lambda: plain.as_csv(layout),
        "df": lambda: typeset.as_frame(layout),
        "tex": lambda: typeset.as_latex(layout, tab_label, tex_style),
        "html": lambda: typeset.as_html(layout, gt_style),
        "gt": lambda: typeset.as_gt(layout, gt_style),
        "docx": lambda: typeset.as_word(layout, docx_style),
    }[kind]()
    if file_name is not None:
        _write(typeset.as_html(layout, gt_style) if kind == "gt" else result, kind, file_name)
    return result


def _kind(given: str | None, file_name: Any) -> str | None:
    """The type of table, from `type` or else from the suffix of the file."""
    if given is not None:
        if not isinstance(given, str):
            raise InputError("type must be text such as 'tex'. Several models go in one list.")
        check_choice("type", given, _TYPES)
    if file_name is None:
        return given
    if not isinstance(file_name, str | os.PathLike):
        raise InputError(f"file_name={file_name!r} must be a path, such as 'table.tex'.")
    if given == "df":
        raise InputError("type='df' cannot be written to a file. Use type='csv'.")
    kind = given or _SUFFIXES.get(Path(file_name).suffix.lower())
    if kind is None:
        raise InputError(
            f"The name {os.fspath(file_name)!r} does not tell the type of table. End it in one "
            f"of {listed(_SUFFIXES, 7)}, or pass type=."
        )
    return kind


def _texts_in(given: Any) -> set[str]:
    """Every text inside nested lists and dicts."""
    if isinstance(given, Mapping):
        return _texts_in(list(given.items()))
    if isinstance(given, list | tuple):
        return {text for entry in given for text in _texts_in(entry)}
    return {given} if isinstance(given, str) else set()


def _printable(layout: Layout, written: set[str]) -> Layout:
    """Line breaks stay only in the texts that the caller has `written`, and never from the data."""

    def lines(text: str) -> str:
        return "\n".join(UNPRINTABLE.sub(" ", line) for line in text.split("\n"))

    def label(text: str) -> str:
        return lines(text) if text in written else one_line(text)

    def cleaned(block: list[Row], cell: Callable[[str], str]) -> list[Row]:
        return [Row(label(row.label), list(map(cell, row.cells))) for row in block]

    return Layout(
        [list(map(label, head)) for head in layout.heads],
        cleaned(layout.coef, lines),
        cleaned(layout.fe, label),
        cleaned(layout.stats, label),
        lines(layout.notes),
        layout.caption and lines(layout.caption),
    )


def _write(result: Any, kind: str, file_name: str | os.PathLike[str]) -> None:
    if kind == "docx":
        result.save(document := io.BytesIO())
        write_file(file_name, document.getvalue())
        return
    # Without a byte-order mark, Excel reads a CSV file in the local code page.
    encoding = "utf-8-sig" if kind == "csv" and not result.isascii() else "utf-8"
    text = result.removesuffix("\n") + "\n"
    write_file(file_name, text.replace("\n", os.linesep).encode(encoding))

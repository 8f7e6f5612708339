"""etable(): from models and options to a grid of text, and on to the screen, a string or a file."""

from __future__ import annotations

import io
import math
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd

from hdfe_iols._errors import (
    UNPRINTABLE,
    InputError,
    check_choice,
    check_whole,
    counted,
    joined,
    listed,
    nearest,
    one_line,
)
from hdfe_iols._public import OF_ETABLE, public
from hdfe_iols._report import formats, typeset
from hdfe_iols._report.formats import Grid, Row
from hdfe_iols._report.models import (
    FIT_STATISTICS,
    STAT_LABELS,
    Columns,
    Shown,
    gather,
    read_estimates,
)
from hdfe_iols._report.terms import (
    Labeller,
    Patterns,
    as_labels,
    as_texts,
    in_rows,
    keyed_by_row,
    select,
)
from hdfe_iols._report.writing import write_file

_SUFFIXES = {
    ".tex": "tex", ".html": "html", ".htm": "html", ".md": "md", ".docx": "docx", ".csv": "csv",
    ".txt": "text",
}  # fmt: skip
_TYPES = ("text", "md", "html", "tex", "csv", "docx", "df", "gt")
# Past this many decimals, zeros are harder to count than an exponent is to read.
_MOST_DECIMALS = 6
_TITLES = {
    "b": "estimate",
    "se": "standard error",
    "t": "t statistic",
    "p": "p-value",
    "ci95l": "lower 95% limit",
    "ci95u": "upper 95% limit",
}
_IN_UNITS = ("b", "se", "ci95l", "ci95u")


@dataclass(frozen=True, repr=False)
class Table:
    """A table that shows itself as text in a terminal and as HTML in a notebook."""

    _grid: Grid
    _style: typeset.Style = None  # The caller's `gt_style`.

    def __repr__(self) -> str:
        is_terminal = hasattr(sys.stdout, "isatty") and sys.stdout.isatty()
        most = shutil.get_terminal_size().columns if is_terminal else None
        return formats.as_text(self._grid, most)

    def _repr_html_(self) -> str:
        return typeset.as_html(self._grid, self._style)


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
    """A regression table with a column for each model. Labels are text, unless given as `Latex`.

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
    kind = table_type(type, file_name)
    digits = check_whole("digits", 3 if digits is None else digits, 0)
    for option, given in (
        ("custom_stats", custom_stats), ("custom_model_stats", custom_model_stats),
        ("tex_style", tex_style), ("gt_style", gt_style), ("docx_style", docx_style),
    ):  # fmt: skip
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{option}={given!r} must be a dict.")
    sources: list[str] = []

    def written(given: Any) -> Any:
        return typeset.with_placeholders(given, sources) if kind == "tex" else given

    shown = gather(written(models))
    label = Labeller(shown, written(labels), cat_template)
    numbers = [f"({number})" for number in range(1, len(shown) + 1)]
    remarks = [note for model in shown for note in model.notes] + label.notes(numbers)
    names = [name for model in shown for name in model.coefficients.index]
    names.sort(key=lambda name: name == "Intercept")
    rows, terms = in_rows(shown, select(names, keep, drop, exact_match, order))
    shown = list(map(keyed_by_row, shown, rows))

    # A spreadsheet reads (0.066) as −0.066.
    default_fmt = "b*\n[se]" if kind == "csv" else "b*\n(se)"
    cell = _CellFormat(coef_fmt or default_fmt, custom_stats or {}, digits, signif_code)
    columns, further = _columns(shown, custom_stats or {}), _further(shown, custom_estimates)
    coef = [cell.row(label.term(term, shown), term, columns) for term in terms]
    for name in dict.fromkeys(name for column in further for name in column):
        coef.append(cell.row(label.labels.get(name, name), name, further))
    marks = str(written(fe_present)), str(written(fe_absent))
    fe = _effect_rows(shown, marks, label, written(felabels)) if show_fe else []
    stats = _stat_rows(
        shown, model_stats, written(model_stats_labels), written(custom_model_stats), digits, label
    )
    blocks = {name: own for name, own in (("coef", coef), ("fe", fe), ("stats", stats)) if own}
    if not blocks:
        raise InputError("The table has no rows. Keep a coefficient or a statistic.")
    foot = as_texts("notes", written(notes) or None) or [cell.note()]
    grid = Grid(
        [*_head_rows(shown, written(model_heads), head_order, label), numbers],
        blocks,
        _printable("\n".join([*foot, *dict.fromkeys(map(one_line, remarks))])),
        None if caption is None else _printable(str(written(caption))),
    )
    own = _texts_in([labels, felabels, model_heads, model_stats_labels, custom_model_stats, marks])
    grid = grid.converted(lambda text: _with_own_breaks(text, own), _printable)
    return rendered(grid, kind, file_name, tab_label, (tex_style, gt_style, docx_style), sources)


def rendered(
    grid: Grid,
    kind: str | None,
    file_name: Any,
    tab_label: str | None,
    styles: Sequence[typeset.Style] = (None, None, None),
    sources: Sequence[str] = (),
) -> Any:
    """The grid as a table of one type, which is also written if there is a `file_name`."""
    tex_style, gt_style, docx_style = styles
    if kind is None:
        return Table(grid, gt_style)
    result = {
        "text": lambda: formats.as_text(grid),
        "md": lambda: formats.as_markdown(grid),
        "csv": lambda: formats.as_csv(grid),
        "df": lambda: typeset.as_frame(grid),
        "tex": lambda: typeset.as_latex(grid, tab_label, tex_style, list(sources)),
        "html": lambda: typeset.as_html(grid, gt_style),
        "gt": lambda: typeset.as_gt(grid, gt_style),
        "docx": lambda: typeset.as_word(grid, docx_style),
    }[kind]()
    if file_name is not None:
        content = typeset.as_html(grid, gt_style) if kind == "gt" else result
        write_file(file_name, _as_bytes(content, kind))
    return result


def table_type(given: str | None, file_name: Any) -> str | None:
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
    """Every text inside nested lists and dicts that has a line break or a control character."""
    if isinstance(given, Mapping):
        return _texts_in(list(given.items()))
    if isinstance(given, list | tuple):
        return {text for entry in given for text in _texts_in(entry)}
    return {given} if isinstance(given, str) and UNPRINTABLE.search(given) else set()


def _with_own_breaks(text: str, own: set[str]) -> str:
    """A line break stays in the caller's `own` texts, and is spelled out if it is the data's."""
    text = one_line(text)
    for label in sorted(own, key=len, reverse=True):
        text = text.replace(one_line(label), _printable(label))
    return text


def _printable(text: str) -> str:
    """The text with a space for each control character other than a line break."""
    return "\n".join(UNPRINTABLE.sub(" ", line) for line in text.split("\n"))


def _as_bytes(result: Any, kind: str) -> bytes:
    if kind == "docx":
        result.save(document := io.BytesIO())
        return document.getvalue()
    # Without a byte-order mark, Excel reads a CSV file in the local code page.
    encoding = "utf-8-sig" if kind == "csv" and not result.isascii() else "utf-8"
    return (result.removesuffix("\n") + "\n").replace("\n", os.linesep).encode(encoding)


class _CellFormat:
    """Writes the cells of coefficients in a format such as "b* (se)", and then their note."""

    def __init__(self, text: Any, custom: Iterable[str], digits: int, signif_code: Any) -> None:
        names = "|".join(map(re.escape, sorted({*_TITLES, *custom}, key=len, reverse=True)))
        spec = r"(?::(\+?,?(?:\.\d+[efg%]|[defg])))?"
        # Its groups are a statistic's name, its format and its star.
        self.token = re.compile(rf"(?<!\w)({names})(?!\w){spec}(?::?(\*))?")
        if not isinstance(text, str) or not self.token.search(text):
            raise InputError(
                f"coef_fmt={text!r} names no statistic. Write it as 'b* \\n (se)' or 'b:.2f [p]', "
                f"from {listed([*_TITLES, *custom], 12)}."
            )
        levels = (0.01, 0.05, 0.1) if signif_code is None else signif_code
        is_numbers = isinstance(levels, list | tuple) and all(isinstance(x, Real) for x in levels)
        if not is_numbers or not all(a < b for a, b in pairwise([0, *levels, 1])):
            raise InputError(
                f"signif_code={signif_code!r} must be rising p-values, such as [0.01, 0.05, 0.1], "
                "or [] for no stars."
            )
        self.text, self.digits, self.levels = re.sub(r" *(?:\n|\\n) *", "\n", text), digits, levels
        self.has_p: set[bool] = set()  # Whether each cell so far with an error had a p-value.

    def row(self, label: str, name: str, columns: Sequence[Mapping[str, Any]]) -> Row:
        """The row `name`, from each model's statistics by row."""
        return Row(label, [self._cell(own[name]) if name in own else "" for own in columns])

    def _cell(self, values: Mapping[str, Any]) -> str:
        b, se, stars = float(values["b"]), float(values.get("se", math.nan)), ""
        if 0 < se < math.inf:
            p = values.get("p", math.nan)
            stars = "*" * sum(p < level for level in self.levels)
            self.has_p.add(not math.isnan(p))
        decimals = _decimals(se if 0 < se < math.inf else b, self.digits)

        def write(match: re.Match[str]) -> str:
            name, spec, value = match[1], match[2], values.get(match[1], math.nan)
            if not isinstance(value, Real):
                text = str(value)
            elif math.isnan(value):
                text = "n/a"
            elif spec and math.isfinite(value):
                text = format(round(value) if spec.endswith("d") else value, spec)
            else:
                text = _number(float(value), self.digits, decimals if name in _IN_UNITS else 0)
            return text + stars if match[3] else text

        return self.token.sub(write, self.text)

    def note(self) -> str:
        titles = self.token.sub(lambda match: _TITLES.get(match[1], match[1]), self.text)
        note = {
            "estimate\n(standard error)": "Standard errors in parentheses.",
            "estimate\n[standard error]": "Standard errors in brackets.",
        }.get(titles, f"Cells show: {' '.join(titles.split())}.")
        is_starred = self.levels and any(match[3] for match in self.token.finditer(self.text))
        if is_starred and self.has_p != {False}:
            levels = enumerate(reversed(self.levels), 1)
            note += f" {', '.join('*' * count + f' p < {level:g}' for count, level in levels)}."
            if False in self.has_p:
                note += " Estimates that came without a p-value have no stars."
        return note


def _decimals(scale: float, digits: int) -> int:
    """The decimals to show: `digits`, or two figures of a `scale` that would round to zero."""
    if not math.isfinite(scale) or scale == 0 or round(scale, digits) != 0:
        return digits
    return 1 - math.floor(math.log10(abs(scale)))


def _number(value: float, digits: int, decimals: int) -> str:
    """The value to `decimals` places, or with an exponent if it is very large or very small."""
    is_too_fine = decimals > max(_MOST_DECIMALS, digits)
    if abs(value) >= 1e9 or (is_too_fine and 0 < abs(value) < 10.0 ** (1 - digits)):
        return f"{value:.{max(digits - 1, 1)}e}"
    return f"{value:z.{digits if is_too_fine else max(digits, decimals)}f}"


def _head_rows(models: list[Shown], given: Any, order: str, label: Labeller) -> list[list[str]]:
    """The lines of outcomes ("d") and of heads ("h") above the columns, in that `order`."""
    check_choice("head_order", order, ("dh", "hd", "d", "h", ""))
    if given is None:
        own = [[label(model.head, model) for model in models], list(map(label.subsample, models))]
    else:
        is_nested = isinstance(given, list | tuple) and given and isinstance(given[0], list | tuple)
        levels = given if is_nested else [given]
        own = [list(map(str, _one_each("model_heads", level, models))) for level in levels]
    rows = {"d": [[label(model.outcome, model) for model in models]], "h": own}
    return [row for key in order for row in rows[key] if any(row)]


def _columns(models: list[Shown], custom: Mapping[str, Any]) -> list[dict[Any, Any]]:
    """For each model, the statistics of each coefficient, with those of `custom_stats`."""
    columns = []
    for at, model in enumerate(models):
        table = model.coefficients.copy()
        for name, lists in custom.items():
            values = _one_each(f"custom_stats[{name!r}]", lists, models)[at]
            if not hasattr(values, "__len__") or len(values) != len(table):
                raise InputError(
                    f"custom_stats[{name!r}][{at}] must list one value for each of the model's "
                    f"{counted(len(table), 'coefficient')}."
                )
            table[name] = list(values)
        columns.append(table.to_dict("index"))
    return columns


def _further(models: list[Shown], given: Any) -> list[dict[Any, Any]]:
    """The same for `custom_estimates`: a function of a fit, or a table or None for each model."""
    if given is None:
        return []
    if callable(given):
        given = [given(model.fit) for model in models]
    elif isinstance(given, pd.DataFrame):
        given = [given]
    tables = _one_each("custom_estimates", given, models)
    return [{} if table is None else read_estimates(table).to_dict("index") for table in tables]


def _effect_rows(
    models: list[Shown], marks: tuple[str, str], label: Labeller, felabels: Any
) -> list[Row]:
    """A row for each fixed effect, with the `marks` for its presence and its absence."""
    titles, (present, absent) = as_labels("felabels", felabels), marks
    # a^b and b^a are one fixed effect.
    found: dict[frozenset[str], Columns] = {}
    for model in models:
        for columns in model.dimensions:
            found.setdefault(frozenset(columns), columns)
    return [
        Row(
            titles.get("^".join(columns), f"{label.dimension(columns)} FE"),
            [present if key in map(frozenset, m.dimensions) else absent for m in models],
        )
        for key, columns in found.items()
    ]


def _stat_rows(
    models: list[Shown], keys: Any, titles: Any, custom: Any, digits: int, label: Labeller
) -> list[Row]:
    """The caller's `custom` rows, then each statistic in `keys` that some model has."""
    rows, known = [], STAT_LABELS | FIT_STATISTICS
    titles = as_labels("model_stats_labels", titles)
    for name, values in (custom or {}).items():
        values = _one_each(f"custom_model_stats[{name!r}]", values, models)
        rows.append(Row(str(name), [_stat_text(value, digits) for value in values]))
    for key in STAT_LABELS if keys is None else as_texts("model_stats", keys):
        cells = [_stat_text(_stat(model, key, label), digits) for model in models]
        if any(cells):
            rows.append(Row(titles.get(key) or known.get(key) or _maketables_title(key), cells))
        elif key in FIT_STATISTICS:
            raise InputError(
                f"No model has the statistic {key!r}: it has no meaning for these estimators. "
                "fit.stats() lists those that do."
            )
        elif key not in STAT_LABELS:
            raise InputError(
                f"No model has the statistic {key!r}.{nearest(key, known)} "
                f"Ours are {listed(known, len(known))}; add others with custom_model_stats."
            )
    return rows


def _one_each(option: str, values: Any, models: Sequence[Shown]) -> list[Any]:
    """The value of `option` as a list with an entry for each model."""
    is_many = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    if not is_many or len(values := list(values)) != len(models):
        raise InputError(
            f"{option} must be a list with one entry for each model, and the table has "
            f"{counted(len(models), 'model')}."
        )
    return values


def _stat(model: Shown, key: str, label: Labeller) -> Any:
    if key == "zeros" and model.zeros is not None:
        return f"{model.zeros:.1%}"
    if key == "se_type" and model.clusters:
        ways = f"by {joined(map(label.dimension, model.clusters))}"
        if model.description and model.description.inference.own_df:
            ways += ", effective df"
        return ways if model.cluster_kind == "CRV1" else f"{model.cluster_kind} {ways}"
    return model.stat(key)


def _maketables_title(key: str) -> str:
    from maketables import ETable

    return ETable.DEFAULT_STAT_LABELS.get(key, key)


def _stat_text(value: Any, digits: int) -> str:
    if isinstance(value, bool) or not isinstance(value, Real):
        return "" if value is None else str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    return "" if math.isnan(value) else f"{float(value):z,.{digits}f}"

"""From text to numbers, under the decimal mark that the file shows, and the marks for missing."""

import string
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from hdfe_iols._cli.files.table import Report
from hdfe_iols._errors import InputError, counted, listed

PADDING = " \t\r\n\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"

# Marks that no one would choose as a label.
MISSING_ANYWHERE = (".", "..", "#N/A", "#NULL!", "<NA>", r"\N", "NaN", "NULL", "N/A", "n/a", "NA")
# A dash is not among them: in accounts it stands for zero.
MISSING_AMONG_NUMBERS = (
    *MISSING_ANYWHERE,
    *("...", "na", "n.a.", "N.A.", "nan", "-nan", "NAN", "null", "Null", "None", "#NA"),
    *(f".{letter}" for letter in string.ascii_lowercase),
)
EXACT_FLOATS = 2**53  # Beyond this, different identifiers can equal the same float.

_OTHER = {".": ",", ",": "."}
_SPACING = "[ '’\xa0\u2009\u202f]"
_CURRENCY = "[$€£¥₹]"
_TRUTH = {"true": True, "True": True, "TRUE": True, "false": False, "False": False, "FALSE": False}
# Percentages, bounds, amounts in brackets and numbers with a unit are not categories.
_NEARLY_NUMBER = r"^[(<>~]?\s*[-+]?[\d.,\s]*\d\s*[%)*-]$|^[-+]?\d+[.,]\d+\s*\D{1,4}$"
# A statistical office's flag, as in "190 p". A few such values alone can be categories, as "5 kg".
_FLAGGED = r"^[-+]?\d[\d.,]*\s+\D{1,4}$"
_MOST_FLAGGED_CATEGORIES = 20
# The first values of a column, which are enough to rule out one decimal mark.
SAMPLE = 1000
# The decimal mark that goes with a delimiter. Tabs and pipes go with either.
_USUAL_MARK: dict[str | None, str] = {",": ".", ";": ","}


class Convention(NamedTuple):
    """What is known of a file's decimal mark before one of its columns is read."""

    given: str | None  # By --decimal.
    used: dict[
        str, str
    ]  # Each mark that a numeric column in use leaves in no doubt, with its name.
    unused: dict[str, str]  # The same for the other columns, which may be codes such as 10.1.
    delimiter: str | None  # That of a text file.


def without(column: pl.Series, marks: Sequence[str], report: Report | None = None) -> pl.Series:
    """The column of text with null in place of each of `marks`, which `report` is told of."""
    found = column.is_in(list(marks)).fill_null(False)
    if report is not None:
        report_missing(column.filter(found), report)
    return column.set(found, None) if found.any() else column


def missing_codes(na: Sequence[str], is_single: bool) -> list[float]:
    """The numbers that --na names, and what they become if stored in single precision.

    A file can hold −99.9 as −99.90000153 after the column has been widened or printed. A whole
    code is rounded only if the column `is_single`, since its neighbours are likely real values.
    """
    codes = pl.Series(na, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
    inexact = codes if is_single else codes.filter(codes % 1 != 0)
    printed = [f"{n:.{digits}g}" for n in inexact.cast(pl.Float32) for digits in range(8, 18)]
    # A SAS variable of length 4 keeps the first four bytes of a double.
    cut = (codes.filter(codes % 1 != 0).to_numpy().view(np.int64) >> 32 << 32).view(np.float64)
    return [*codes, *map(float, printed), *cut.tolist()]


def without_codes(values: pl.Series, na: Sequence[str]) -> pl.Series:
    """The column with null for the numbers and dates that --na names, so -99 covers -99.0."""
    if na and values.dtype.is_numeric():
        found = values.cast(pl.Float64).is_in(missing_codes(na, values.dtype == pl.Float32))
    elif na and values.dtype in (pl.Date, pl.Datetime):
        found = values.dt.to_string("%F").is_in(list(na))
    else:
        return values
    return pl.select(pl.when(~found).then(values)).to_series()


def report_missing(marks: pl.Series, report: Report) -> None:
    if len(marks):
        rows = counted(len(marks), "row")
        report(f"Read {listed(marks.unique().sort())} as missing in {marks.name!r} ({rows}).")


def marks_seen(columns: Iterable[pl.Series]) -> dict[str, str]:
    """Each decimal mark that the first values of a column leave in no doubt, with its name."""
    seen: dict[str, str] = {}
    for column in columns:
        sample = without(column.head(SAMPLE), ("", *MISSING_AMONG_NUMBERS)).drop_nulls()
        if len(marks := _possible_marks(sample)) == 1:
            seen.setdefault(marks[0], column.name)
    return seen


def as_numbers(column: pl.Series, convention: Convention, report: Report) -> pl.Series | None:
    """The column as numbers or truth values, or None if it is text."""
    marks = column.filter(column.is_in(MISSING_AMONG_NUMBERS))
    column = without(column, MISSING_AMONG_NUMBERS) if len(marks) else column
    numbers = _plain_numbers(column, convention, report)
    if numbers is None:
        numbers = _formatted(column, convention, report)
    if numbers is not None:
        report_missing(marks, report)
    return numbers


def _pattern(decimal: str) -> str:
    """Matches a number with this decimal mark, and with thousands grouped or not."""
    group = f"[{_OTHER[decimal]}]"
    whole = (
        rf"[0-9]+|[1-9][0-9]{{0,2}}(({group}[0-9]{{3}})+|({_SPACING}[0-9]{{3}})+)"
        rf"|[1-9][0-9]?({group}[0-9]{{2}})+{group}[0-9]{{3}}"  # Lakhs and crores.
    )
    digits = rf"({whole})([{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"^[-+]?(({digits})([eE][-+]?[0-9]+)?|(?i:inf|infinity))$"


def _possible_marks(values: pl.Series) -> list[str]:
    return [mark for mark in _OTHER if values.str.contains(_pattern(mark)).all()]


def _cast(column: pl.Series, dtype: type[pl.DataType]) -> pl.Series | None:
    numbers = column.cast(dtype, strict=False)
    return numbers if numbers.null_count() == column.null_count() else None


def _plain_numbers(column: pl.Series, convention: Convention, report: Report) -> pl.Series | None:
    """Numbers without separators, or None. This is fast: it matches no pattern on each row."""
    marks = _possible_marks(column.head(SAMPLE).drop_nulls())
    if len(marks) == 2:
        return _cast(column, pl.Int64)
    if marks == ["."] and convention.given != ",":
        return _cast(column, pl.Float64)
    if marks == [","] and convention.given != "." and not column.str.contains(r"\.").any():
        numbers = _cast(column.str.replace(",", ".", literal=True), pl.Float64)
        if numbers is not None and not convention.given:
            report(f"Read {column.name!r} with a decimal comma.")
        return numbers
    return None


def _formatted(column: pl.Series, convention: Convention, report: Report) -> pl.Series | None:
    """Truth values, and numbers with a currency sign or thousands separators."""
    if column.drop_nulls().is_in(list(_TRUTH)).all():
        return column.replace_strict(_TRUTH, default=None, return_dtype=pl.Boolean)
    if not column.str.contains("[0-9]").any():
        return None
    values = column.str.replace("^[−–]", "-").str.replace("−", "-", literal=True)
    currencies = values.filter(values.str.contains(_CURRENCY)).str.extract(f"({_CURRENCY})")
    if currencies.n_unique() == 1:
        values = values.str.replace(rf"^(-?){_CURRENCY}\s*|\s*{_CURRENCY}$", "${1}")
    valid = {mark: values.str.contains(_pattern(mark)) for mark in _OTHER}
    is_number = valid["."] | valid[","]
    if not is_number.all():
        _refuse_if_mostly_numbers(column, values, is_number)
        return None

    decimal = _decimal_mark(values, valid, convention, report)
    if len(currencies):
        report(f"Read {column.name!r} without its currency sign {currencies[0]!r}.")
    separator = f"[{_OTHER[decimal]}]|{_SPACING}"
    grouped = values.filter(values.str.contains(separator))
    if len(grouped) and not convention.given:
        report(f"Read {column.name!r} with thousands separators, as in {grouped[0]!r}.")
    if decimal == "," and values.str.contains(",").any() and not convention.given:
        report(f"Read {column.name!r} with a decimal comma.")
    values = values.str.replace_all(separator, "").str.replace(",", ".", literal=True)
    integers = _cast(values, pl.Int64)
    return values.cast(pl.Float64) if integers is None else integers


def _refuse_if_mostly_numbers(column: pl.Series, values: pl.Series, is_number: pl.Series) -> None:
    """Refuse numbers with a few words among them, which would otherwise become dummies."""
    numeric = values.str.contains("[0-9]") & (
        is_number
        | values.str.contains(_NEARLY_NUMBER)
        | values.str.contains(rf"^-?{_CURRENCY}\s*[-\d.,]+$|^[-\d.,]+\s*{_CURRENCY}$")
    )
    if is_number.any() or values.n_unique() > _MOST_FLAGGED_CATEGORIES:
        numeric |= values.str.contains(_FLAGGED)
    numbers, words = column.filter(numeric), column.filter(~numeric)
    # Counting distinct values catches a column where one word for missing fills most rows.
    if len(numbers) >= len(words) or numbers.n_unique() > words.n_unique():
        stray = column.filter(~is_number)
        raise InputError(
            f"Column {column.name!r} looks numeric, but has {counted(len(stray), 'value')} that "
            f"cannot be read as a number, such as {stray[0][:40]!r}. Write plain numbers, "
            "name a mark for missing values with --na, or put the column in C() for categories."
        )


def _decimal_mark(
    values: pl.Series, valid: dict[str, pl.Series], convention: Convention, report: Report
) -> str:
    """The column's decimal mark. `valid` says, for each mark, which values are numbers under it."""
    possible = [mark for mark in _OTHER if valid[mark].all()]
    if convention.given and convention.given not in possible:
        raise InputError(
            f"Column {values.name!r} holds {values.filter(~valid[convention.given])[0]!r}, "
            f"which is not a number under --decimal {convention.given!r}. Check that flag."
        )
    if not possible:
        point, comma = (values.filter(~valid[mark])[0] for mark in ",.")
        raise InputError(
            f"Column {values.name!r} mixes decimal points and commas, as in {point!r} and "
            f"{comma!r}. Write them all one way."
        )
    if convention.given or len(possible) == 1:
        return convention.given or possible[0]
    doubtful = values.filter(values.str.contains("[.,]"))
    return _settle(values, doubtful[0], convention, report) if len(doubtful) else "."


def _settle(values: pl.Series, example: str, convention: Convention, report: Report) -> str:
    """The decimal mark of a column whose only marks come before three digits, as in `example`.

    The model's other numbers decide. Failing that there are three hints: the delimiter, values
    such as 987 beside 1.234, and the unused columns. They must not disagree.
    """
    shown = "." if "." in example else ","
    hints = [_USUAL_MARK[convention.delimiter]] if convention.delimiter in _USUAL_MARK else []
    if values.str.contains(r"^-?\d{3}$").any():
        hints.append(_OTHER[shown])  # That is how counts look when thousands are grouped.
    if len(convention.used) == 1 and hints.count(_OTHER[mark := min(convention.used)]) < 2:
        return mark

    hints += [*convention.used, *convention.unused]
    if shown == "." and "," not in hints:
        if convention.delimiter in (",", None):
            return "."  # A plain number in a plain file needs no note.
        mark = "."
    # One hint is enough if it is a decimal comma in another column, since codes have none.
    elif len(set(hints)) == 1 and (len(hints) > 1 or "," in convention.unused):
        mark = hints[0]
    else:
        raise InputError(
            f"Column {values.name!r} holds {example!r}, where the mark could separate thousands "
            "or decimals. Name the decimal mark with --decimal '.' or --decimal ','."
        )
    witness = convention.unused.get(mark)
    reason = "" if witness is None else f", as in the unused column {witness!r}"
    report(
        f"Read {example!r} in {values.name!r} with {mark!r} as the decimal mark{reason}; "
        f"--decimal {_OTHER[mark]!r} reads it the other way."
    )
    return mark

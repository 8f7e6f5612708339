"""The text of one coefficient's cell, from a format in maketables' syntax."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

from hdfe_iols._errors import InputError, listed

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


@dataclass(frozen=True)
class CellFormat:
    """Called with one coefficient's statistics by name, it gives the cell."""

    text: str  # Such as "b*\n(se)".
    token: re.Pattern[str]  # Finds a statistic's name, its format and its star.
    digits: int
    levels: tuple[float, ...]  # Rising p-values; each that p is below earns a star.

    def __call__(self, values: Mapping[str, Any]) -> str:
        b, se = float(values["b"]), float(values.get("se", math.nan))
        p = values.get("p", math.nan) if 0 < se < math.inf else math.nan
        stars = "*" * sum(p < level for level in self.levels)
        decimals = _decimals(se if 0 < se < math.inf else b, self.digits)

        def write(match: re.Match[str]) -> str:
            name, spec, value = match[1], match[2], values.get(match[1], math.nan)
            if not isinstance(value, Real):
                text = str(value)
            elif math.isnan(value):
                text = "n/a"
            elif spec:
                text = format(round(value) if spec.endswith("d") else value, spec)
            else:
                text = _number(float(value), self.digits, decimals if name in _IN_UNITS else 0)
            return text + stars if match[3] else text

        return self.token.sub(write, self.text)

    @property
    def note(self) -> str:
        titles = self.token.sub(lambda match: _TITLES.get(match[1], match[1]), self.text)
        note = {
            "estimate\n(standard error)": "Standard errors in parentheses.",
            "estimate\n[standard error]": "Standard errors in brackets.",
        }.get(titles, f"Cells show: {' '.join(titles.split())}.")
        if self.levels and any(match[3] for match in self.token.finditer(self.text)):
            levels = enumerate(reversed(self.levels), 1)
            note += f" {', '.join('*' * count + f' p < {level:g}' for count, level in levels)}."
        return note


def cell_format(
    text: Any, custom: Iterable[str], digits: int, levels: Sequence[float] | None
) -> CellFormat:
    names = sorted({*_TITLES, *custom}, key=len, reverse=True)
    spec = r"(?::(\+?,?(?:\.\d+[efg%]|[defg])))?"
    token = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, names))})(?!\w){spec}(?::?(\*))?")
    if not isinstance(text, str) or not token.search(text):
        raise InputError(
            f"coef_fmt={text!r} names no statistic. Write it as 'b* \\n (se)' or 'b:.2f [p]', "
            f"from {listed([*_TITLES, *custom], 12)}."
        )
    text = re.sub(r" *(?:\n|\\n) *", "\n", text)
    return CellFormat(text, token, digits, _levels(levels))


def _levels(given: Any) -> tuple[float, ...]:
    levels = (0.01, 0.05, 0.1) if given is None else given
    is_numbers = isinstance(levels, list | tuple) and all(isinstance(x, Real) for x in levels)
    if not is_numbers or not all(a < b for a, b in pairwise([0, *levels, 1])):
        raise InputError(
            f"signif_code={given!r} must be rising p-values, such as [0.01, 0.05, 0.1], or [] "
            "for no stars."
        )
    return tuple(levels)


def _decimals(scale: float, digits: int) -> int:
    """`digits`, or enough for two figures of a scale that would be rounded to zero."""
    if not math.isfinite(scale) or scale == 0 or round(scale, digits) != 0:
        return digits
    return 1 - math.floor(math.log10(abs(scale)))


def _number(value: float, digits: int, decimals: int) -> str:
    is_too_fine = decimals > max(_MOST_DECIMALS, digits)
    if abs(value) >= 1e9 or (is_too_fine and 0 < abs(value) < 10.0 ** (1 - digits)):
        return f"{value:.{max(digits - 1, 1)}e}"
    return f"{value:z.{digits if is_too_fine else max(digits, decimals)}f}"

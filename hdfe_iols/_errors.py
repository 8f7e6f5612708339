"""The errors and warnings that users can catch, and helpers for the wording of messages."""

from __future__ import annotations

import difflib
import os
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import SupportsFloat


class HdfeError(Exception):
    """Base of every error this package raises."""


class InputError(HdfeError, ValueError):
    """The formula, the data or an option cannot be used as given."""


class NoSolutionError(HdfeError):
    """The estimate does not exist on this sample. The message is `cause`, then `remedy`."""

    def __init__(self, cause: str = "", remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}" if remedy else cause)
        self.cause, self.remedy = cause, remedy


class ConvergenceError(HdfeError):
    """The solver stopped before the estimating equations held."""


class EstimationWarning(UserWarning):
    """Base of every warning this package gives."""


class BiasWarning(EstimationWarning):
    """The estimated fixed effects bias a slope by enough to matter beside its standard error."""


class InferenceWarning(EstimationWarning):
    """The standard errors are likely too small, so intervals are too narrow."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence naming the closest choice, or nothing when none is close."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value of `option` that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{option}={value!r} is not known.{nearest(str(value), choices)} "
            f"The choices are {listed(choices, most=len(choices))}."
        )


def check_whole(option: str, value: object, least: int) -> int:
    """The value of `option` as an int. It must be whole, and `least` or more."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option}={value!r} must be a whole number, {least} or more.")
    return int(value)


def not_on_dask(feature: str, remedy: str) -> InputError:
    """The error for a feature that needs the data in memory."""
    return InputError(f"{feature} is not supported on a Dask data frame. {remedy}")


def listed(names: Iterable[object], most: int = 6) -> str:
    """The first `most` names in quotes, and the number of the rest."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def joined(texts: Iterable[str]) -> str:
    """The texts as a list in prose: "a", "a and b", "a, b and c"."""
    texts = list(texts)
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def counted(count: SupportsFloat, noun: str) -> str:
    """The count with its noun: "1 row", "2,000 rows"."""
    return f"{float(count):,.0f} {noun}{'' if count == 1 else 's'}"


def warn(message: str | EstimationWarning) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    category = EstimationWarning if isinstance(message, str) else type(message)
    warnings.warn(str(message), category, stacklevel=level)


# Characters that no table may hold: line breaks, which split a cell; control characters, which a
# terminal obeys; marks of direction, which reverse a row; and code points that Word refuses.
UNPRINTABLE = re.compile(r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def one_line(text: str) -> str:
    r"""The text with each line break or control character spelled out, as \n or \x1b."""
    return UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def prefixed(prefix: str, warning: str | EstimationWarning) -> EstimationWarning:
    """The warning, of its own class, after a phrase that says which model it concerns."""
    kind = EstimationWarning if isinstance(warning, str) else type(warning)
    return kind(f"{prefix}{warning}")

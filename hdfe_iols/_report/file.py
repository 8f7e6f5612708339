"""The file of `save` and `load`: descriptions as JSON, under a format version.

    {"format": "hdfe_iols", "version": 2, "sha256": "...", "content": {...}}

Every later release must read every earlier version, and the tests keep a sample of each. Raise
`VERSION` with any change to the records, so that an older release refuses the file by its version.

A file never names a class. The records' type hints alone decide what is built from it, so reading
one runs no code of its choosing.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from hdfe_iols._errors import InputError
from hdfe_iols._report.description import ComparisonFacts, Description
from hdfe_iols._report.writing import FilePath, write_file
from hdfe_iols._runtime.arrays import Floats

FORMAT = "hdfe_iols"
VERSION = 2

# JSON has no such numbers, so they are written as {"float": "inf"} and so on.
_NOT_FINITE = ("nan", "inf", "-inf")
_SCALAR = str | int | float | bool | None

_field_types = functools.cache(get_type_hints)


class MismatchError(ValueError):
    """A value is not of the type that its place calls for."""


def encode(value: Any) -> Any:
    """The value as plain JSON values. A scalar of an unknown type, such as a date, becomes text."""
    if dataclasses.is_dataclass(value):
        return {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        values = value.ravel().tolist()
        for at in np.flatnonzero(~np.isfinite(value)).tolist():
            values[at] = encode(values[at])
        return {"shape": list(value.shape), "values": values}
    if isinstance(value, dict):
        return {str(key): encode(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [encode(entry) for entry in value]
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {"float": str(value)}
    return value if isinstance(value, _SCALAR) else str(value)


def decode(kind: Any, value: Any, place: str) -> Any:
    """`value` as an instance of the type `kind`. `place` says where it is, for a message."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind == Floats:
        return _array(value, place)
    if dataclasses.is_dataclass(kind):
        return _record(kind, value, place)
    if kind is Any:
        return decode(_SCALAR, value, place)
    if isinstance(kind, UnionType) or NoneType in arguments:
        if type(value) in arguments:
            return value
        *others, last = (one for one in arguments if one is not NoneType)
        return decode(float if float in others else last, value, place)
    if origin is dict and isinstance(value, dict):
        return {key: decode(arguments[1], entry, place) for key, entry in value.items()}
    if origin is tuple and isinstance(value, list):
        kinds = [arguments[0]] * len(value) if arguments[-1] is ... else arguments
        if len(kinds) == len(value):
            return tuple(decode(k, entry, place) for k, entry in zip(kinds, value, strict=True))
    if type(value) is kind or (kind is float and type(value) is int):
        return value
    if kind is float and value in [{"float": text} for text in _NOT_FINITE]:
        return float(value["float"])
    raise MismatchError(f"{place} holds a value of the wrong type")


def _record(kind: Any, value: Any, place: str) -> Any:
    if not isinstance(value, dict):
        raise MismatchError(f"{place} is not an object")
    types = _field_types(kind)
    if unknown := value.keys() - types.keys():
        raise MismatchError(f"{place} has the unknown entry {min(unknown)!r}")
    for field in dataclasses.fields(kind):
        is_required = field.default is field.default_factory is dataclasses.MISSING
        if is_required and field.name not in value:
            raise MismatchError(f"{place} lacks {field.name!r}")
    return kind(**{n: decode(types[n], entry, f"{place}.{n}") for n, entry in value.items()})


def _array(value: Any, place: str) -> Floats:
    if not isinstance(value, dict) or value.keys() != {"shape", "values"}:
        raise MismatchError(f"{place} is not an array")
    shape = decode(tuple[int, ...], value["shape"], place)
    if not isinstance(values := value["values"], list):
        raise MismatchError(f"{place} holds a value of the wrong type")
    values = [own if type(own) is float else decode(float, own, place) for own in values]
    if min(shape, default=0) < 0 or math.prod(shape) != len(values):
        raise MismatchError(f"{place} has too many or too few numbers")
    return np.array(values, float).reshape(shape)


@dataclass(frozen=True)
class Content:
    """What one file holds."""

    fits: tuple[Description, ...]
    names: tuple[str, ...] | None = None  # One for each fit of a collection; None for a lone fit.
    comparison: ComparisonFacts | None = None  # Only for a result of `compare`.


def write(path: FilePath, content: Content) -> None:
    """Save the content under the current format version."""
    file, encoded = _as_path(path), encode(content)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "sha256": _digest(encoded),
        "content": encoded,
    }
    write_file(file, (json.dumps(document, allow_nan=False) + "\n").encode("ascii"))


def read(path: FilePath) -> Content:
    """The content of a saved file. One that is damaged, foreign or too new is refused."""
    file = _as_path(path)
    document = _document(file)
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise _damaged(file, "it has no format version")
    if version > VERSION:
        raise InputError(
            f"{str(file)!r} was saved by a later release, in format version {version}, and this "
            f"one reads up to version {VERSION}. Upgrade hdfe_iols."
        )
    try:
        content: Content = decode(Content, document.get("content"), "content")
        _check_sizes(content)
    except (ValueError, OverflowError) as error:
        raise _damaged(file, str(error)) from error
    # A changed digit leaves the structure sound, and would otherwise reach a table.
    if document.get("sha256") != _digest(document["content"]):
        raise _damaged(file, "its content has changed since it was saved")
    return content


def _document(file: Path) -> dict[str, Any]:
    foreign = InputError(f"{str(file)!r} is not a saved fit. load() reads what fit.save() wrote.")
    try:
        with file.open("rb") as stream:
            # Look before reading on: a data file passed by mistake can be very large.
            start = stream.read(64)
            if not start.strip():
                raise _damaged(file, "it is empty")
            if not start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{"):
                raise foreign
            document = json.loads(start + stream.read())
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {str(file)!r}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise _damaged(file, "it is cut short, or is not valid JSON") from error
    if document.get("format") != FORMAT:
        raise foreign
    return document


def _check_sizes(content: Content) -> None:
    names = content.names
    if len(content.fits) != (1 if names is None else len(names)):
        raise MismatchError("the number of fits is wrong")
    if content.comparison and (names is None or not content.comparison.zeros.keys() >= set(names)):
        raise MismatchError("the comparison does not match its fits")
    for fit in content.fits:
        k, path, iterations = len(fit.names), fit.path, len(fit.path.phases)
        arrays = [(fit.coefficients, (k,)), (fit.inference.matrix, (k, k))]
        arrays += [(path.coefficients, (iterations, k))]
        arrays += [(a, (iterations,)) for a in (path.delta, path.rho, path.kappa, path.criteria)]
        if fit.cells is not None:
            m = sum(cell.dropped is None for cell in fit.cells.regressors)
            arrays += [(fit.cells.coefficients, (m,)), (fit.cells.matrix, (m, m))]
            for own in (fit.cells.averages or {}).values():
                arrays.append((own.matrix, own.estimates.shape * 2))
        if fit.inference.own_df is not None and not fit.inference.own_df.keys() >= set(fit.names):
            raise MismatchError("a coefficient lacks its degrees of freedom")
        if any(array.shape != shape for array, shape in arrays):
            raise MismatchError("the sizes of its arrays do not match its coefficients")


def _digest(encoded: Any) -> str:
    """A checksum of the values. One of the bytes would take new line ends for damage."""
    return hashlib.sha256(json.dumps(encoded, sort_keys=True).encode()).hexdigest()


def _as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, such as 'fit.json', not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def _damaged(file: Path, cause: str) -> InputError:
    return InputError(f"{str(file)!r} is damaged: {cause}. Copy it again, or save the fit anew.")

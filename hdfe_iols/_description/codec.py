"""Records to plain JSON values and back, led by the records' own type hints.

A file never names a class. The hints alone decide what is built, so reading one runs no code of
its choosing.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from hdfe_iols._runtime.arrays import Floats

# JSON has no such numbers, so they are written as {"float": "inf"} and so on.
_NOT_FINITE = ("nan", "inf", "-inf")
_SCALAR = str | int | float | bool | None

_field_types = functools.cache(get_type_hints)


class MismatchError(ValueError):
    """A value is not of the type that its place calls for."""


def encode(value: Any) -> Any:
    """Records and dicts become objects, tuples lists, and any unknown scalar its text."""
    if dataclasses.is_dataclass(value):
        return {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        return {"shape": list(value.shape), "values": encode(value.ravel().tolist())}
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
        return _one_of(arguments, value, place)
    if origin is dict and isinstance(value, dict):
        return {key: decode(arguments[1], entry, place) for key, entry in value.items()}
    if origin is tuple and isinstance(value, list):
        kinds = [arguments[0]] * len(value) if arguments[-1] is ... else arguments
        if len(kinds) == len(value):
            return tuple(decode(k, entry, place) for k, entry in zip(kinds, value, strict=True))
    if type(value) is kind:
        return value
    if kind is float and type(value) is int:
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


def _one_of(kinds: tuple[Any, ...], value: Any, place: str) -> Any:
    if type(value) in kinds:
        return value
    *others, last = (kind for kind in kinds if kind is not NoneType)
    if float in others:
        return decode(float, value, place)
    return decode(last, value, place)


def _array(value: Any, place: str) -> Floats:
    if not isinstance(value, dict) or value.keys() != {"shape", "values"}:
        raise MismatchError(f"{place} is not an array")
    shape = decode(tuple[int, ...], value["shape"], place)
    values = decode(tuple[float, ...], value["values"], place)
    if min(shape, default=0) < 0 or math.prod(shape) != len(values):
        raise MismatchError(f"{place} has too many or too few numbers")
    return np.array(values, float).reshape(shape)

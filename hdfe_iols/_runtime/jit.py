"""Serial, cached numba kernels that release the GIL and are compiled on first use."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add only: reordering sums would tie results to the compiler.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def helper(function: Function) -> Function:
    """A function that only kernels call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def kernel(*written: str) -> Callable[[Function], Function]:
    """Compile once, for the types of the first call. Only the arrays named may be written."""

    def decorate(function: Function) -> Function:
        compiled = None

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            nonlocal compiled
            if compiled is None:
                compiled = _compile(function, written, arguments)
            return compiled(*arguments)

        return cast(Function, call)

    return decorate


def _compile(function: Any, written: tuple[str, ...], arguments: tuple[Any, ...]) -> Any:
    signature = []
    for name, argument in zip(inspect.signature(function).parameters, arguments, strict=True):
        kind: Any = numba.typeof(argument)
        if isinstance(kind, numba.types.Array) and name not in written:
            # Frames and Dask hand out read-only or unaligned arrays; one signature serves all.
            kind = numba.types.Array(kind.dtype, kind.ndim, kind.layout, True, aligned=False)
        signature.append(kind)
    with event.install_listener("numba:compile", _Notice()):
        try:
            return numba.njit(tuple(signature), cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # No folder can hold the cache.
            return numba.njit(tuple(signature), **_OPTIONS)(function)


class _Notice(event.Listener):
    given = False

    def on_start(self, _: Any) -> None:
        if not _Notice.given:
            _Notice.given = True
            print(
                "hdfe_iols is compiling its numerical kernels. This takes some seconds, "
                "and later runs reuse them.",
                file=sys.stderr,
            )

    def on_end(self, _: Any) -> None:
        pass

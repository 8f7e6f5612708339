"""Serial, cached numba kernels that release the GIL and are compiled on first use."""

from __future__ import annotations

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import config, event

from hdfe_iols._errors import HdfeError
from hdfe_iols._runtime.kernel_cache import KernelCache, ingredients

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add only: reordering sums would tie results to the compiler.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_HELPER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}


def helper(function: Function) -> Function:
    """A function that only kernels call."""
    ingredients(function)  # Notes the source files as they are at import.
    return cast(Function, numba.njit(**_HELPER_OPTIONS)(function))


def kernel(*written: str) -> Callable[[Function], Function]:
    """Compile for the types of the first call. Only the arrays named may be written.

    An argument that is a tuple stands for its length, which the compiler then knows, so that it
    can unroll the loops over it. Each length is compiled when it is first met.
    """

    def decorate(function: Function) -> Function:
        ingredients(function)  # Notes the source files as they are at import.
        compiled: dict[tuple[int, ...], Any] = {}

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            lengths = tuple([len(argument) for argument in arguments if type(argument) is tuple])
            if lengths not in compiled:
                compiled[lengths] = _compile(function, written, arguments)
            return compiled[lengths](*arguments)

        return cast(Function, call)

    return decorate


def _compile(function: Any, written: tuple[str, ...], arguments: tuple[Any, ...]) -> Any:
    if getattr(config, "DISABLE_JIT", False):
        raise HdfeError(
            "NUMBA_DISABLE_JIT is set, and hdfe_iols cannot run without numba's compiler: its "
            "kernels use vector instructions that Python lacks. Unset NUMBA_DISABLE_JIT (or "
            "disable_jit in .numba_config.yaml) and start Python again."
        )
    signature = []
    for name, argument in zip(inspect.signature(function).parameters, arguments, strict=True):
        kind: Any = numba.typeof(argument)
        if isinstance(kind, numba.types.Array) and name not in written:
            # Frames and Dask hand out read-only or unaligned arrays; one signature serves all.
            kind = numba.types.Array(kind.dtype, kind.ndim, kind.layout, True, aligned=False)
        signature.append(kind)
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):  # No folder can hold the cache.
        dispatcher._cache = KernelCache(function, _HELPER_OPTIONS)
    with event.install_listener("numba:compile", _Notice()):
        dispatcher.compile(tuple(signature))
    dispatcher.disable_compile()
    return dispatcher


class _Notice(event.Listener):
    """Says once why the first fit is slow."""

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

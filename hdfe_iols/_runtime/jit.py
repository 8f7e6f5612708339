"""Serial, cached numba kernels that release the GIL and are compiled on first use.

The compiled kernels on disk, keyed on everything that went into them.

numba's own cache looks only at the file that defines a kernel. Yet the machine code also holds
the helpers, the lane operations and the constants that the kernel takes from other files, so an
upgrade of one of those would leave old code running beside new. This cache keeps numba's folders
and files, and adds the fuller key and a checksum.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core import caching, config, event, serialize

from hdfe_iols._errors import HdfeError

# numba's settings that change the machine code. It keys its cache on the processor itself.
_COMPILER_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DISABLE_INTEL_SVML")
# The kinds of global value that numba copies into the machine code.
_CONSTANTS = (int, float, complex, str, bytes, tuple, type(None), np.generic, np.dtype, np.ndarray)


class KernelCache(caching.FunctionCache):
    """Takes the place of a numba dispatcher's cache. `options` are those of the compilation."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function)
        versions = numba.__version__, llvmlite.__version__, np.__version__
        settings = [repr(getattr(config, name, None)) for name in _COMPILER_SETTINGS]
        program = self._impl.locator.get_source_stamp() if getattr(sys, "frozen", False) else None
        key = versions, settings, options, program, ingredients(function)
        stamp = _digest(repr(key).encode())
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # The disk is full, or the folder has gone.
            super().save_overload(sig, data)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Files that are damaged or cannot be read cost a compilation and no more."""

    def __init__(self, folder: str, name: str, stamp: str) -> None:
        super().__init__(folder, name, stamp)
        self.stamp = stamp

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):  # A damaged pickle can raise an error of any type.
            entry = super().load(key)
            if entry is not None and entry[0] == self._checksum(key, entry[1]):
                return pickle.loads(entry[1])
        return None

    def save(self, key: Any, data: Any) -> None:
        code = serialize.dumps(data)
        entry = self._checksum(key, code), code
        try:
            super().save(key, entry)
        except Exception:  # The list of entries is damaged.
            self.flush()
            super().save(key, entry)

    def _checksum(self, key: Any, code: bytes) -> str:
        """Covers the key too: a process killed between two writes leaves old code in place."""
        return _digest(repr((self.stamp, key)).encode() + code)


def ingredients(function: Callable[..., Any]) -> list[tuple[str, str]]:
    """Names and digests of the source files and constants that `function` uses, at any depth."""
    found: set[tuple[str, str]] = set()
    waiting, seen = [function], {function}
    while waiting:
        current = waiting.pop()
        found.add((current.__module__, _source_digest(current.__module__)))
        for name, value in _values_named_by(current):
            if isinstance(value, _CONSTANTS):
                found.add((f"{current.__module__}.{name}", _constant_digest(value)))
            elif (callee := _compiled_source(value, current)) and callee not in seen:
                seen.add(callee)
                waiting.append(callee)
    return sorted(found)


def _values_named_by(function: Any) -> Iterator[tuple[str, Any]]:
    """Its defaults, the globals that it names, and the attributes that it names of any module."""
    for position, default in enumerate(function.__defaults__ or ()):
        yield f"{function.__name__}.{position}", default
    names = _names_in(function.__code__)
    namespaces, seen = [("", function.__globals__)], set()
    while namespaces:
        prefix, namespace = namespaces.pop()
        for name in sorted(names & namespace.keys()):
            value = namespace[name]
            if not isinstance(value, ModuleType):
                yield prefix + name, value
            elif value not in seen:
                seen.add(value)
                namespaces.append((f"{prefix}{name}.", vars(value)))


def _names_in(code: CodeType) -> set[str]:
    nested = (_names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    return set(code.co_names).union(*nested)


def _compiled_source(value: Any, caller: Any) -> Any:
    """The Python function behind a helper, an intrinsic, or a function of the caller's package.

    Gives None for anything else: NumPy's and numba's functions are covered by their versions.
    """
    if inspect.isfunction(value):
        package = caller.__module__.partition(".")[0]
        return value if value.__module__.partition(".")[0] == package else None
    wrapped = getattr(value, "__wrapped__", None)
    if type(value).__module__.startswith("numba.") and inspect.isfunction(wrapped):
        return wrapped
    return None


def _constant_digest(value: Any) -> str:
    if isinstance(value, tuple):
        return repr([_constant_digest(item) for item in value])
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {_digest(value.tobytes())}"
    return repr(value)


@functools.cache
def _source_digest(module_name: str) -> str:
    """Read once, when a kernel is defined: the file may change under a running session."""
    module: Any = sys.modules.get(module_name)
    try:
        return _digest(module.__loader__.get_data(module.__file__))
    except (AttributeError, OSError):  # A frozen program keeps its modules in its executable.
        return ""


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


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

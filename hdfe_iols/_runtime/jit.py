"""Compiles the numba kernels on first use, and keeps them on disk for later sessions.

Kernels are serial and release the GIL; `blocks.py` runs them on threads. They cannot make arrays,
not even by an expression such as `a * b`, so callers pass in their workspace.

numba's cache watches only the file that defines a kernel, yet the machine code also holds helpers
and constants from other files. Each kernel is therefore cached under a name that includes a digest
of everything that went into it, so an edit recompiles exactly the kernels that it affects.
"""

from __future__ import annotations

import functools
import gc
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import config, event

from hdfe_iols._errors import HdfeError

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add only: reordering sums would tie results to the compiler.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# A wrapper for C callers and the counting of references to arrays would each be slow to compile.
_OPTIONS |= {"no_cfunc_wrapper": True, "_nrt": False}
_HELPER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
# numba's settings that change the machine code.
_COMPILER_SETTINGS = (
    "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DISABLE_INTEL_SVML", "ENABLE_AVX",
    "CPU_NAME", "CPU_FEATURES",
)  # fmt: skip
# The kinds of global value that numba copies into the machine code.
_CONSTANTS = (int, float, complex, str, bytes, tuple, type(None), np.generic, np.dtype, np.ndarray)
_COMPILING = threading.Lock()


def helper(function: Function) -> Function:
    """Decorate a function that only kernels call."""
    ingredients(function)  # Reads the source files now, as they were imported.
    return cast(Function, numba.njit(**_HELPER_OPTIONS)(function))


def kernel(*written: str) -> Callable[[Function], Function]:
    """Compile a function for the types of its first call. It may write only the arrays named.

    An argument that is a tuple stands for its length, which the compiler then knows, so that it
    can unroll the loops over it. Each length is compiled when it is first met. An array in its
    place gives one kernel for every length.
    """

    def decorate(function: Function) -> Function:
        ingredients(function)  # Reads the source files now, as they were imported.
        compiled: dict[tuple[int, ...], Any] = {}

        def prepare(lengths: tuple[int, ...], arguments: tuple[Any, ...]) -> None:
            # Otherwise every thread of a pass would compile its own copy.
            with _COMPILING:
                if lengths not in compiled:
                    compiled[lengths] = _compile(function, written, arguments)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            lengths = tuple([len(own) if type(own) is tuple else -1 for own in arguments])
            if lengths not in compiled:
                _off_the_main_thread(functools.partial(prepare, lengths, arguments))
            return compiled[lengths](*arguments)

        return cast(Function, call)

    return decorate


def _off_the_main_thread(job: Callable[[], None]) -> None:
    """Run `job` where Ctrl-C cannot land in one of LLVM's callbacks, which would swallow it."""
    if threading.current_thread() is not threading.main_thread():
        return job()
    with ThreadPoolExecutor(1) as pool:
        try:
            future = pool.submit(job)
        except RuntimeError:  # No thread can be started.
            return job()
        return future.result()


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
    # Looking for cycles among the compiler's many objects would take a sixth of its time.
    was_collecting = gc.isenabled()
    gc.disable()
    with event.install_listener("numba:compile", _Notice()):
        try:
            dispatcher = _through_cache(function, tuple(signature))
        except (RuntimeError, OSError):  # No folder can hold the cache, or the disk is full.
            dispatcher = numba.njit(**_OPTIONS)(function)
            dispatcher.compile(tuple(signature))
        finally:
            if was_collecting:
                gc.enable()
    dispatcher.disable_compile()
    return dispatcher


def _through_cache(function: Any, signature: tuple[Any, ...]) -> Any:
    """Load the kernel from numba's cache, or else compile it and store it there.

    numba names its files after the function. Our name has three parts: which kernel this is, the
    version of its sources, and the variant for this signature and processor. numba does not notice
    damaged machine code, so we keep a checksum beside its files and delete any that fail it.
    """
    identity = _digest((function.__module__, function.__name__, sys.implementation.cache_tag))[:8]
    version = _digest((_HELPER_OPTIONS, ingredients(function), numba.__version__, np.__version__))
    settings = [getattr(config, name, None) for name in _COMPILER_SETTINGS]
    variant = _digest((signature, settings, llvm.llvm_version_info, llvm.get_host_cpu_name()))[:8]
    renamed = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    renamed.__qualname__ = name = f"{function.__name__}_{identity}_{version}_{variant}"
    dispatcher: Any = numba.njit(cache=True, **_OPTIONS)(renamed)

    folder = Path(dispatcher.stats.cache_path)
    checksum = folder / f"{name}.sum"
    if not checksum.exists() or checksum.read_bytes() != _checksum(folder, name):
        for path in folder.glob(f"*_{identity}_*"):
            if name in path.name or version not in path.name:  # Damaged, or out of date.
                path.unlink(missing_ok=True)
    dispatcher.compile(signature)
    if dispatcher.stats.cache_misses:
        checksum.write_bytes(_checksum(folder, name))
    return dispatcher


def _checksum(folder: Path, name: str) -> bytes:
    contents = b"".join(path.read_bytes() for path in sorted(folder.glob(f"*{name}*.nb[ic]")))
    return hashlib.sha256(contents).digest()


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
    """The function's defaults, and the globals and attributes of modules that it refers to."""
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
    """The digest of a module's file. It is kept, since the file may change during a session."""
    module: Any = sys.modules.get(module_name)
    try:
        return _digest(module.__loader__.get_data(module.__file__))
    except (AttributeError, OSError):  # A frozen program keeps its modules in its executable.
        return ""


def _digest(value: Any) -> str:
    content = value if isinstance(value, bytes) else repr(value).encode()
    return hashlib.sha256(content).hexdigest()[:16]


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

"""A kernel is reused only while all that it was compiled from is unchanged."""

import ctypes
import errno
import gc
import importlib
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from numba.core import config, event
from panels import panel

import hdfe_iols as hi
from hdfe_iols._runtime import jit, lanes

SOURCES = {
    "toy_settings": "import numpy as np\nSHIFT = 1\nSTEPS = np.array([10, 20])\n",
    "toy_lanes": (
        "from numba.extending import intrinsic\n"
        "@intrinsic\n"
        "def twice(_, x):\n"
        "    return x(x), lambda context, builder, call, values: builder.add(*values, *values)\n"
    ),
    "toy_inner": (
        "from hdfe_iols._runtime.jit import helper\n"
        "from toy_lanes import twice\n"
        "@helper\n"
        "def inner(x): return twice(x) + 100\n"
    ),
    "toy_outer": (
        "import toy_inner\n"
        "from hdfe_iols._runtime.jit import helper\n"
        "from toy_settings import SHIFT\n"
        "@helper\n"
        "def outer(x): return toy_inner.inner(x) + SHIFT\n"
    ),
    "toy": (
        "import toy_settings\n"
        "from hdfe_iols._runtime.jit import kernel\n"
        "from toy_outer import outer\n"
        "@kernel()\n"
        "def run(x): return outer(x) + toy_settings.STEPS[1]\n"
    ),
}
AT_THREE = 2 * 3 + 100 + 1 + 20


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(config, "CACHE_DIR", "")
    return tmp_path


def import_afresh():
    """The kernel as a new session would find it."""
    for name in SOURCES:
        sys.modules.pop(name, None)
    jit._source_digest.cache_clear()
    return importlib.import_module("toy").run


def result_and_whether_compiled(run):
    with event.install_recorder("numba:compile") as recorder:
        return run(3), bool(recorder.buffer)


def edit(folder, name, old, new):
    (folder / f"{name}.py").write_text(SOURCES[name].replace(old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "change"),
    [
        ("toy_lanes", "builder.add", "builder.mul", 3),
        ("toy_inner", "100", "200", 100),
        ("toy_settings", "SHIFT = 1", "SHIFT = 5", 4),
        ("toy_settings", "20", "27", 7),
    ],
)
def test_a_change_in_another_file_recompiles(folder, name, old, new, change):
    assert result_and_whether_compiled(import_afresh()) == (AT_THREE, True)
    assert result_and_whether_compiled(import_afresh()) == (AT_THREE, False)
    edit(folder, name, old, new)
    assert result_and_whether_compiled(import_afresh()) == (AT_THREE + change, True)


def test_an_upgrade_under_a_running_session_does_not_poison_the_next(folder):
    old = import_afresh()
    edit(folder, "toy_lanes", "builder.add", "builder.mul")
    assert old(3) == AT_THREE
    assert import_afresh()(3) == AT_THREE + 3


def test_a_change_of_the_compilers_options_recompiles(folder, monkeypatch):
    import_afresh()(3)
    monkeypatch.setitem(jit._HELPER_OPTIONS, "error_model", "python")
    assert result_and_whether_compiled(import_afresh()) == (AT_THREE, True)


def test_kernels_that_use_lanes_are_keyed_on_them():
    def uses_lanes(values):
        return lanes.lane_sum(lanes.load(values, 0, lanes.FOUR))

    assert lanes.__name__ in dict(jit.ingredients(uses_lanes))


@pytest.mark.parametrize("suffix", ["nbi", "nbc", "sum"])
@pytest.mark.parametrize("damage", ["emptied", "cut", "overwritten"])
def test_a_damaged_cache_is_replaced(folder, suffix, damage):
    import_afresh()(3)
    (path,) = folder.glob(f"__pycache__/*.{suffix}")
    content = path.read_bytes()
    middle = len(content) // 2
    noise = np.random.default_rng(0).bytes(40)
    damaged = {
        "emptied": b"",
        "cut": content[:middle],
        "overwritten": content[:middle] + noise + content[middle + len(noise) :],
    }
    path.write_bytes(damaged[damage])
    assert result_and_whether_compiled(import_afresh()) == (AT_THREE, True)
    assert result_and_whether_compiled(import_afresh()) == (AT_THREE, False)


def test_an_edit_elsewhere_recompiles_nothing(folder):
    import_afresh()(3)
    edit(folder, "toy_settings", "SHIFT = 1", "UNUSED = 2\nSHIFT = 1")
    assert result_and_whether_compiled(import_afresh()) == (AT_THREE, False)


def test_outdated_files_are_removed(folder):
    import_afresh()(3)
    before = set(folder.glob("__pycache__/*"))
    edit(folder, "toy_inner", "100", "200")
    import_afresh()(3)
    after = set(folder.glob("__pycache__/*"))
    assert len(after) == len(before) > 0 and not after & before


def test_a_full_disk_costs_only_a_compilation(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patched:
        patched.setattr(os, "replace", full)
        assert import_afresh()(3) == AT_THREE
    assert result_and_whether_compiled(import_afresh()) == (AT_THREE, True)


@pytest.mark.parametrize("collects", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(folder, collects):
    (gc.enable if collects else gc.disable)()
    try:
        import_afresh()(3)
        assert gc.isenabled() == collects
    finally:
        gc.enable()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_in_a_callback_of_the_compiler_is_not_lost(folder, monkeypatch):
    # Like LLVM's own, this callback from C swallows whatever is raised in it.
    main, compile_ = threading.get_ident(), jit._compile
    press = ctypes.CFUNCTYPE(None)(lambda: signal.pthread_kill(main, signal.SIGINT))
    monkeypatch.setattr(jit, "_compile", lambda *arguments: press() or compile_(*arguments))
    run = import_afresh()
    # A suite started as a background job hands down an ignored SIGINT.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt):
            run(3)
    finally:
        signal.signal(signal.SIGINT, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    monkeypatch.setattr(jit, "_compile", compile_)
    assert run(3) == AT_THREE


def test_kernels_compile_where_no_thread_can_be_started(folder, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert import_afresh()(3) == AT_THREE


def run_python(program, folder, **variables):
    path = os.pathsep.join([str(Path(hi.__file__).parents[1]), str(folder)])
    environment = os.environ | {"PYTHONPATH": path} | variables
    command = [sys.executable, "-c", program]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_kernels_compile_where_no_cache_can_be_written(folder):
    (folder / "__pycache__").touch()
    nowhere = str(folder / "toy.py" / "below a file")
    variables = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), nowhere)
    done = run_python("import toy; print(toy.run(3))", folder, **variables)
    assert done.stdout == f"{AT_THREE}\n"
    assert "compiling" in done.stderr


def test_a_disabled_compiler_is_named(tmp_path):
    panel().to_csv(tmp_path / "panel.csv")
    program = "import hdfe_iols as hi, pandas; hi.feiols('y ~ x1', pandas.read_csv('panel.csv'))"
    done = run_python(program, tmp_path, NUMBA_DISABLE_JIT="1")
    assert "HdfeError: NUMBA_DISABLE_JIT is set" in done.stderr

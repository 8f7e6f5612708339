"""Threads, processes, interrupts and the progress bar."""

import io
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_array_equal
from panels import panel

import hdfe_iols as hi
from hdfe_iols._runtime import blocks, progress

# Small samples draw the measured warnings, which have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")

FORMULA = "y ~ x1 + log(w) | firm + year"


def fit_one(seed):
    return hi.feiols(FORMULA, panel(firms=12_000, seed=seed), threads=2)


def test_fits_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        for seed, fit in enumerate(pool.map(fit_one, range(4))):
            assert_array_equal(fit.tidy(), fit_one(seed).tidy())


def test_passes_run_after_the_main_thread_has_ended():
    program = """if True:
        import threading
        from hdfe_iols._runtime.blocks import in_parallel, using_threads
        def late():
            threading.main_thread().join()
            with using_threads(3):
                print(in_parallel(abs, [-1, -2, -3]))
        threading.Thread(target=late).start()
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "[1, 2, 3]\n", done.stderr


def test_each_item_is_done_once_where_no_thread_can_be_started(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(blocks, "_shared", blocks._Shared())
    monkeypatch.setattr(threading.Thread, "start", refuse)
    done = []
    with blocks.using_threads(3):
        blocks.in_parallel(done.append, range(5))
    assert done == [0, 1, 2, 3, 4]


@pytest.mark.filterwarnings("ignore:.*multi-threaded")
@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_fits_in_other_processes(start):
    expected = fit_one(0)
    with multiprocessing.get_context(start).Pool(1) as pool:
        fit = pool.apply_async(fit_one, [0]).get(120)
    assert_array_equal(fit.tidy(), expected.tidy())


@pytest.mark.parametrize("formula", [FORMULA, "y ~ center(x1) + kind | firm | d1 ~ z1 + z2"])
@pytest.mark.parametrize("method", ["within", "fd"])
@pytest.mark.filterwarnings("ignore:vcov.spec. returns")
def test_a_pickled_result_does_everything_the_original_does(formula, method):
    data = panel()
    fit = hi.feiols(formula, data, method=method)
    for _ in range(2):  # The second time, it holds what predict() has worked out.
        copy = pickle.loads(pickle.dumps(fit))
        assert repr(copy) == repr(fit)
        assert_array_equal(copy.predict(data), fit.predict(data))
        assert_array_equal(copy.vcov({"CRV3": "industry"}), fit.vcov({"CRV3": "industry"}))


def test_a_result_pickles_beside_columns_that_do_not():
    fit = hi.feiols(FORMULA, panel().assign(other=[lambda: 0] * len(panel())))
    assert_array_equal(pickle.loads(pickle.dumps(fit)).tidy(), fit.tidy())


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_stops_a_long_fit_and_the_next_one_works():
    program = """if True:
        import signal
        import hdfe_iols as hi
        # A suite started as a background job hands down an ignored SIGINT.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        data, formula = hi.datasets.firm_panel(30_000), "patents ~ treated | firm + year"
        before = hi.feiols(formula, data).coef()
        try:
            print("started", flush=True)
            hi.feiols(formula, data, jackknife=10**6, threads=2)
        except KeyboardInterrupt:
            print(hi.feiols(formula, data).coef().equals(before))
    """
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, text=True
    ) as run:
        try:
            assert run.stdout.readline() == "started\n"
            with pytest.raises(subprocess.TimeoutExpired):
                run.wait(0.5)
            run.send_signal(signal.SIGINT)
            assert run.communicate(timeout=60)[0] == "True\n"
        finally:
            run.kill()


@pytest.mark.parametrize(
    ("is_terminal", "wanted", "shown"),
    [(True, True, True), (False, True, False), (True, False, False)],
)
def test_a_progress_bar_is_only_for_a_terminal(monkeypatch, is_terminal, wanted, shown):
    hi.feiols(FORMULA, panel(), jackknife=1)
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    hi.feiols(FORMULA, panel(), jackknife=3, progress=wanted)
    assert "Jackknife" in stream.getvalue() if shown else not stream.getvalue()


@pytest.fixture
def terminal(monkeypatch):
    """A terminal on which bars appear at once. Call it in the test, where pytest leaves it be."""

    def attach():
        stream = io.StringIO()
        stream.isatty = lambda: True
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)
    return attach


def wait_for(text, stream):
    deadline = time.monotonic() + 30
    while text not in stream.getvalue():
        assert time.monotonic() < deadline, f"No bar says {text!r}."
        time.sleep(0.01)


LONG_WORK = {
    "Fitting": lambda fit: hi.feiols(FORMULA, panel(), threads=2).coef(),
    "with_vcov()": lambda fit: fit.with_vcov({"CRV3": "industry"}).se(),
    "bootstrap()": lambda fit: fit.bootstrap("x1", reps=99, seed=0),
    "Demeaning": lambda fit: hi.Demeaner(panel(), "firm + year").demean("x1"),
}


@pytest.mark.parametrize("label", LONG_WORK)
def test_a_long_step_shows_a_bar_and_ctrl_c_spoils_nothing(monkeypatch, terminal, label):
    def stall(*_):
        wait_for(label, stream)
        raise KeyboardInterrupt

    work, (fit, twin) = LONG_WORK[label], (hi.feiols(FORMULA, panel()) for _ in range(2))
    expected, stream = work(twin), terminal()
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        # `Demeaner` runs passes for its set-up, which is quick and has no bar.
        run = blocks.in_parallel
        patched.setattr(
            blocks, "in_parallel", lambda *own: (stall if progress._current.get() else run)(*own)
        )
        work(fit)
    assert_array_equal(work(fit), expected)


def test_a_bar_is_silent_under_an_inner_one_and_after_its_end(terminal):
    stream = terminal()
    with progress.progress("Outer", None, True):
        wait_for("Outer", stream)
        with progress.progress("Inner", 5, True):
            stream.seek(stream.truncate(0))
            wait_for("Inner", stream)
            time.sleep(0.2)
            assert "Outer" not in stream.getvalue()
        wait_for("Outer", stream)
    shown = stream.getvalue()
    time.sleep(0.2)
    assert stream.getvalue() == shown

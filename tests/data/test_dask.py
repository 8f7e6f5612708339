"""Dask data frames give the in-memory answer. The cluster is two processes on loopback."""

import gc
import os
import pickle
import signal
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, Future, LocalCluster
from effects.test_few_levels import with_separated_table
from estimate.test_existence import as_frame
from numpy.testing import assert_allclose, assert_array_equal
from panels import METHODS, assert_same, panel
from verdict import draw

import hdfe_iols as hi
from benchmarks.designs import DESIGNS
from benchmarks.graphs import graph as random_graph
from hdfe_iols._data.dask import backend, graph

# The data is small and untidy on purpose; these tests compare Dask with memory.
pytestmark = pytest.mark.filterwarnings(
    "ignore::hdfe_iols.InferenceWarning",
    "ignore:Dropped ",
    "ignore:No prediction",
    "ignore:The multi-way clustered",
)
FORMULA = "y ~ x1 + x2 | firm + year"


@pytest.fixture(scope="module")
def cluster():
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1")
    options["dashboard_address"] = "127.0.0.1:0"  # A free port, since tests run side by side.
    with LocalCluster(**options) as started:
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


def cut(data, *edges):
    """Partitions between these rows; a repeated edge makes an empty one."""
    edges = [0, *edges, len(data)]
    parts = [data.iloc[a:b] for a, b in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed([dask.delayed(p) for p in parts], data[:0], verify_meta=False)


def both(formula, data, *arguments, estimator=hi.feiols, lazy=None, **options):
    lazy = cut(data, 0, 7, len(data) // 2, len(data) // 2) if lazy is None else lazy
    fit, expected = (estimator(formula, frame, *arguments, **options) for frame in (lazy, data))
    assert list(fit.coef().index) == list(expected.coef().index)
    assert (fit.method, fit.short, fit.dropped) == (
        expected.method,
        expected.short,
        expected.dropped,
    )
    assert_same(fit, expected, 1e-7)
    return fit, expected


def messy():
    data = panel(firms=60)
    data.loc[data.firm == 3, "y"] = 0
    data.loc[::17, "x1"] = np.nan
    data.loc[::29, "w"] = 0
    data.loc[5, "firm"] = 999
    return data.set_axis(np.arange(len(data)) % 50)


@pytest.mark.parametrize("name", ["panel", "gravity", "markets", "workers"])
def test_the_four_designs(client, name):
    data, formula, cluster = DESIGNS[name](40_000)
    both(formula, data, {"CRV1": cluster})


@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois])
def test_real_trade(client, shared, estimator):
    data = pd.read_parquet(shared / "data" / "penppml_trade.parquet")
    data = data[data.time.astype(int) >= 1996]
    formula = "export ~ fta | exp^time + imp^time + exp^imp"
    both(formula, data, {"CRV1": "exp + imp"}, estimator=estimator, lazy=dd.from_pandas(data, 5))


def test_rows_come_back_from_a_cluster(client):
    data = messy()
    fit, expected = both("y ~ x1 + kind | firm + year", data, {"CRV1": "region"})
    assert_allclose(fit.predict().compute(), expected.predict())
    lazy = cut(data, 100)
    assert_allclose(lazy.assign(p=fit.predict(lazy)).compute()["p"], expected.predict(data))
    assert_same(fit.with_vcov({"CRV3": "industry"}), expected.with_vcov({"CRV3": "industry"}))


def test_a_lazy_series_outlives_its_fit(client):
    data = messy()
    fit, expected = both(FORMULA, data)
    residuals = fit.resid()
    del fit
    gc.collect()
    client.run(os.getpid)  # The client has now sent its releases.
    assert_allclose(residuals.compute(), expected.resid(), atol=1e-7)


@pytest.mark.parametrize("at_pass", [2, 14])
@pytest.mark.parametrize("room", [0, 1])
def test_a_killed_worker_changes_nothing(client, monkeypatch, at_pass, room):
    monkeypatch.setattr(graph, "_SHARE_IN_MEMORY", room)
    data, formula, _ = DESIGNS["panel"](40_000)
    lazy = dd.from_pandas(data, 6)
    unharmed = hi.feiols(formula, lazy, {"CRV1": "year"})
    fetch, passes = graph.Scheduler.fetch, []

    def fetch_after_a_death(self, parts):
        passes.append(None)
        if len(passes) == at_pass:
            held = client.has_what()
            busiest = max(held, key=lambda address: len(held[address]))
            assert held[busiest]
            os.kill(client.run(os.getpid, workers=[busiest])[busiest], signal.SIGKILL)
        return fetch(self, parts)

    monkeypatch.setattr(graph.Scheduler, "fetch", fetch_after_a_death)
    fit = hi.feiols(formula, lazy, {"CRV1": "year"})
    assert len(passes) > at_pass
    assert_array_equal(fit.tidy(), unharmed.tidy())


def test_ctrl_c_cancels_the_workers_tasks(client, monkeypatch):
    def slowly(partition):
        time.sleep(0.1)
        return partition

    def interrupt(*_):
        raise KeyboardInterrupt

    def unfinished(dask_scheduler):
        return sum(task.state in ("waiting", "queued") for task in dask_scheduler.tasks.values())

    data = panel()
    lazy = dd.from_pandas(data, npartitions=200).map_partitions(slowly, meta=data)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt) as kept:
        patched.setattr(Future, "exception", interrupt)
        hi.feiols(FORMULA, lazy)
    time.sleep(1)  # A tenth of what the tasks would take.
    # The traceback is kept, as in a notebook, and holds the futures.
    assert kept.tb is not None and client.run_on_scheduler(unfinished) == 0
    both(FORMULA, data)


def test_rows_parked_on_disk_give_the_same_results(client, monkeypatch):
    monkeypatch.setattr(graph, "_SHARE_IN_MEMORY", 0)
    data = messy()
    data["separates"] = (data["y"] == 0) & (data.index % 7 == 0)
    fit, expected = both("y ~ x1 + kind + separates | firm + year", data, {"CRV1": "region"})
    kinds = client.run(lambda dask_worker: [type(v).__name__ for v in dask_worker.data.values()])
    assert any("Parked" in held for held in kinds.values())
    assert fit.dropped["separated"]
    assert_allclose(fit.predict().compute(), expected.predict())
    assert_same(fit.with_vcov({"CRV3": "kind"}), expected.with_vcov({"CRV3": "kind"}))


@pytest.mark.skipif(os.name != "posix", reason="counts file descriptors")
def test_parked_values_hold_no_files_open(tmp_path):
    before = psutil.Process().num_fds()
    held = [graph.Parked(np.arange(5.0) + at, str(tmp_path)) for at in range(300)]
    views = [each.open() for each in held]
    assert psutil.Process().num_fds() <= before + 10
    del held
    assert [view[0] for view in views] == list(range(300))


@pytest.mark.parametrize("rows", [0, 3])
def test_a_parked_value_can_move_and_leaves_no_file(tmp_path, rows):
    value = {"bytes": np.ones(rows, bool), "table": np.arange(2.0 * rows).reshape(rows, 2)}
    moved = pickle.loads(pickle.dumps(graph.Parked(value, str(tmp_path))))
    np.testing.assert_equal(moved.open(), value)
    del moved
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("tail", ["", " | d1 ~ z1 + z2"])
def test_methods_with_instruments_weights_and_offset(method, tail):
    data = messy()
    formula = "y ~ x1 + log(o + 5) | firm + year + region" + tail
    fit, expected = both(formula, data, method=method, weights="w", offset="o")
    assert_array_equal(fit.sample.compute(), expected.sample)
    assert fit.predict().compute().index.equals(data.index)
    assert_allclose(fit.resid().compute(), expected.resid(), atol=1e-7)


@pytest.mark.parametrize(
    "vcov",
    ["iid", "hetero", {"CRV1": "industry"}, {"CRV1": "region"}, {"CRV1": "firm + year"},
     {"CRV1": "kind^region + industry"}, {"CRV3": "firm"}, {"CRV3": "region"}],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize("formula", [FORMULA, "y ~ x1 + kind"])
def test_covariances_at_the_fit_and_after_it(formula, vcov):
    _, expected = both(formula, messy(), vcov)
    assert_same(hi.feiols(formula, cut(messy(), 90, 200)).with_vcov(vcov), expected, 1e-7)


@pytest.mark.parametrize("estimator", [hi.fepois, hi.feols])
def test_other_estimators_with_frequency_weights(estimator):
    both(FORMULA, messy(), estimator=estimator, weights="copies", weights_type="fweights")


def test_the_two_phase_solver_and_the_bootstrap():
    fit, expected = both(FORMULA, messy(), {"CRV1": "industry"}, solver="two-phase")
    assert_allclose(fit.bootstrap(reps=199), expected.bootstrap(reps=199), rtol=1e-5)


def test_categories_that_differ_between_partitions():
    data = panel().sort_values("kind", ascending=False, ignore_index=True)
    data.loc[0, ["firm", "kind"]] = 999, "only in a singleton"
    data["size"] = pd.Categorical.from_codes(data.region % 3, ["small", "middle", "large"])
    both("y ~ x1:kind + kind + size + i(year, x2, ref=3) | firm", data)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"weights": "w * copies", "offset": "log(w)"}),
        ("y ~ i(year, x2, ref=[0, 3]) + i(kind, x1) | firm", {}),
        ("y ~ i(year, bin={'early': [0, 1, 2]}, ref='early') + x1 | firm", {}),
        ("y ~ i(year, I(x1 > 0), keep=[2, 4]) | firm + year", {}),
        ("y ~ C(year, ref=4):x1 + i(C(year // 2), x2) | firm", {}),
    ],
)
def test_expressions_and_the_options_of_i(formula, options):
    data = messy().sort_values("year", kind="stable")  # Each partition sees only some years.
    fit, expected = both(formula, data, **options)
    assert_allclose(fit.predict().compute(), expected.predict())
    assert_allclose(fit.predict(cut(data, 60)).compute(), expected.predict(data))


def test_an_identifier_in_the_index():
    data = panel()
    lazy = dd.from_pandas(data.set_index("firm"), 3, sort=False)
    fit, expected = both(FORMULA, data, {"CRV1": "firm"}, lazy=lazy)
    assert_allclose(lazy.assign(p=fit.predict()).compute()["p"], expected.predict())
    assert_allclose(fit.predict(lazy).compute(), expected.predict(data))
    pd.testing.assert_series_equal(fit.fixef()["firm"], expected.fixef()["firm"], atol=1e-6)
    later = hi.feiols("y ~ x1", lazy).with_vcov({"CRV1": "firm"})
    assert_same(later, hi.feiols("y ~ x1", data, {"CRV1": "firm"}), 1e-7)


@pytest.mark.parametrize("is_ordered", [False, True])
def test_a_declared_order_survives_parquet(tmp_path, is_ordered):
    data = panel()
    sizes = pd.Categorical.from_codes(data.region % 3, ["small", "middle", "large"], is_ordered)
    data = data.assign(size=sizes).sort_values("size", ascending=False)
    dd.from_pandas(data, 6, sort=False).to_parquet(tmp_path)
    both("y ~ size + x1 | firm", data, lazy=dd.read_parquet(tmp_path))


def test_gaps_are_counted_over_all_partitions():
    data = panel()
    fit, expected = both(FORMULA, data.assign(x2=data.x2.mask(data.firm % 3 == 0)))
    assert fit._solved()[0].sample.gaps["x2"] == (data.firm % 3 == 0).sum()
    assert fit._description.warnings == expected._description.warnings


def test_labels_match_across_the_types_of_partitions():
    data = panel()
    first, second = data[:100].astype({"firm": float}), data[100:].astype({"firm": "category"})
    lazy = dd.from_delayed([dask.delayed(first), dask.delayed(second)], data[:0], verify_meta=False)
    both(FORMULA, data, lazy=lazy)


@pytest.mark.parametrize(
    "relabel",
    [lambda c: "f" + c.astype(str), lambda c: c + 2**62, lambda c: c / 4 - 3,
     lambda c: pd.Timestamp("2000-01-01") + pd.to_timedelta(c, "D"),
     lambda c: c.map(lambda v: v if v % 2 else str(v + 1)), lambda c: c.astype("Int64")],
)  # fmt: skip
def test_identifiers_of_any_type(relabel):
    data = panel()
    data = data.assign(firm=relabel(data.firm), year=relabel(data.year))
    fit, expected = both(FORMULA, data)
    for name, effects in expected.fixef().items():
        pd.testing.assert_series_equal(fit.fixef()[name], effects, atol=1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_sparse_problems_lose_the_same_rows_for_the_same_reasons(seed):
    formula, data = as_frame(*draw(np.random.default_rng(seed)))
    outcomes = []
    for frame in (data, cut(data, 2, 2, 4)):
        try:
            fit = hi.fepois(formula, frame)
            outcomes.append((fit.dropped, fit.dropped_terms, list(np.asarray(fit.sample))))
        except hi.InputError as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]


def test_pruning_may_change_the_largest_dimension():
    data = panel().assign(plant=lambda d: np.where(d.index < 80, 10 + d.index, d.region))
    assert both("y ~ x1 | plant + firm", data)[0].short == "firm"


def test_many_buckets_take_two_hops(monkeypatch):
    monkeypatch.setattr(backend, "BUCKET_ROWS", 20)
    monkeypatch.setattr(graph, "MOST_PIECES", 10)
    data = messy()
    fit, expected = both(FORMULA, data, {"CRV1": "region"}, lazy=cut(data, *range(0, 300, 30)))
    assert_allclose(fit.predict().compute(), expected.predict())
    assert_same(fit.with_vcov({"CRV1": "kind"}), expected.with_vcov({"CRV1": "kind"}))


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x1 + kind", "y ~ 1"])
def test_predictions_on_new_rows_are_lazy(formula):
    data, new = messy(), panel(firms=70, seed=1)
    fit, expected = both(formula, data)
    wanted = expected.predict(new)
    for each in (fit, expected):
        lazy = each.predict(dd.from_pandas(new, 3))
        assert isinstance(lazy, dd.Series)
        assert_allclose(lazy.compute(), wanted)
    assert_allclose(fit.predict(new), wanted)


def test_parquet_is_read_by_column_and_predictions_align(tmp_path):
    data = panel()
    dd.from_pandas(data, 6).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path, calculate_divisions=True)
    fit, expected = both(FORMULA, data, lazy=lazy)
    assert_allclose(lazy.assign(mean=fit.predict()).compute()["mean"], expected.predict())


def test_rows_that_come_back_in_another_order_are_refused():
    data = panel()
    lazy = dd.from_pandas(data, 2).map_partitions(lambda part: part.sample(frac=1))
    fit, _ = both(FORMULA, data, lazy=lazy)
    with pytest.raises(hi.InputError, match="same order"):
        fit.predict().compute()


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        ("y ~ center(x1)", {}, "center"),
        ("y ~ I(x1 - x1.mean())", {}, "mean"),
        ("y ~ I(x1 - x1[0])", {}, "x1"),
        ("y ~ log(w) + own(x1)", {"context": {"own": np.cumsum}}, "own"),
        (FORMULA, {"split": "kind"}, "split"),
        (FORMULA, {"weights": "w / w.sum()"}, "sum"),
        ("y ~ x1 | I(firm // 2)", {}, "firm // 2"),
        (FORMULA, {"vcov": {"CRV1": "I(firm // 2)"}}, "firm // 2"),
        (FORMULA, {"jackknife": True}, "jackknife"),
        (FORMULA, {"vcov": "DK", "vcov_kwargs": {"time_id": "year"}}, "DK"),
    ],
)
def test_what_is_not_supported_is_refused_before_reading(formula, options, named):
    unreadable = dd.from_map(lambda _: 1 / 0, [0], meta=panel()[:0])
    with pytest.raises(hi.InputError, match=f"(?=.*{named}).*not supported on a Dask"):
        hi.feiols(formula, unreadable, **options)


def test_bad_rows_are_named():
    data = panel()
    with pytest.raises(hi.InputError, match=r"'y' is negative in 1 row.*partition 1"):
        hi.feiols(FORMULA, cut(data.assign(y=data.y.mask(data.index == 60, -1)), 50))
    with pytest.raises(hi.InputError, match=rf"missing value.*'x1' \({len(data):,} rows"):
        hi.feiols(FORMULA, cut(data.assign(x1=np.nan), 50))
    with pytest.raises(hi.InputError, match="empty"):
        hi.feiols(FORMULA, cut(data[:0], 0))
    fit = hi.feiols(FORMULA, cut(data.assign(gaps=data.firm.mask(data.index < 3)), 50))
    with pytest.raises(hi.InputError, match="'gaps' is missing in 3 rows"):
        fit.with_vcov({"CRV1": "gaps"})
    with pytest.raises(hi.InputError, match=r"'I.firm // 2.' is not supported on a Dask"):
        fit.with_vcov({"CRV1": "I(firm // 2)"})


def test_work_on_a_few_levels_is_done_on_the_driver(client):
    formula, data = with_separated_table(40_000, is_linked=False)
    assert both(formula, data)[0].dropped["separated"] == 4
    data, formula, _ = random_graph(30_000, 48)
    both(formula, data)

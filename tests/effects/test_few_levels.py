"""Work on part of a large graph: the factor of a few levels, local steps and suspects."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import assert_same
from scipy import sparse
from scipy.sparse import linalg

import hdfe_iols as hi
from benchmarks.designs import DESIGNS
from benchmarks.graphs import graph
from hdfe_iols._data.block import Block, group_starts
from hdfe_iols._effects import factors, gradients
from hdfe_iols._effects import graph as links
from hdfe_iols._effects.factors import find_visits, local_factor
from hdfe_iols._effects.passes import NONE, RowWeights, times_schur, weigh_design
from hdfe_iols._estimate import search as local
from hdfe_iols._estimate import separation as suspects
from hdfe_iols._runtime.blocks import LocalBlocks
from hdfe_iols._runtime.lanes import in_lanes

# Sparse graphs draw these warnings, which have tests of their own.
pytestmark = [
    pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning"),
    pytest.mark.filterwarnings("ignore::hdfe_iols.BiasWarning"),
    pytest.mark.filterwarnings("ignore:Dropped .* by separation"),
]

LEVELS = 24
MEANS = {
    "estimated": lambda h, w: h,
    "differenced": lambda h, w: w,
    "not centred": lambda h, w: NONE,
}


@pytest.fixture(params=MEANS)
def weighted(request):
    """Two blocks of groups that seldom move in two dimensions, with a third of h at zero."""
    rng, blocks = np.random.default_rng(0), []
    for number in range(2):
        sizes = rng.integers(1, 9, 60)
        rows = sizes.sum()
        codes = np.repeat(rng.integers(LEVELS // 2, size=(60, 2)), sizes, axis=0)
        codes = np.where(rng.random((rows, 2)) < 0.1, rng.integers(4, size=(rows, 2)), codes)
        h = rng.lognormal(size=rows) * (rng.random(rows) < 0.67)
        codes, w = (codes + np.array([0, LEVELS // 2])).astype(np.uint32), rng.uniform(1, 2, rows)
        no_values = np.empty((rows, 0)), np.empty((60, 0)), NONE
        blocks.append(
            Block(
                number,
                group_starts(sizes),
                codes,
                h,
                w,
                *no_values,
                NONE,
                *np.empty((2, len(h), 0)),
            )
        )

    def weigh(block):
        return RowWeights(block.outcome, MEANS[request.param](block.outcome, block.weights))

    return weigh_design(LocalBlocks(blocks), LEVELS, weigh)


def schur(weighted):
    return weighted.blocks.sum(times_schur, weighted.weights, in_lanes(np.eye(LEVELS)))


@pytest.mark.parametrize("is_dense", [False, True])
def test_the_local_factor_solves_its_block(weighted, is_dense, monkeypatch):
    monkeypatch.setattr(factors, "_DENSE_LEVELS", 0 if is_dense else np.inf)
    levels = np.array([0, 1, 3, 7, 12, 13, 20])
    factor = local_factor(weighted, find_visits(weighted.blocks, levels, LEVELS), 500)
    block, rhs = schur(weighted)[np.ix_(levels, levels)], np.arange(7.0)
    assert isinstance(factor.lu, factors._DenseSets) == is_dense
    assert_allclose(block @ factor.solve(np.eye(7)), np.eye(7), atol=1e-6)
    assert_allclose(block @ factor.solve(rhs), rhs, atol=1e-6)


def test_levels_with_too_many_links_get_no_factor(weighted):
    visits = find_visits(weighted.blocks, np.arange(LEVELS), LEVELS)
    assert local_factor(weighted, visits._replace(pairs=10**9), 500) is None


def random_incidence(edges, nodes):
    ends = np.random.default_rng(0).integers(nodes, size=2 * edges)
    entries = np.tile([-1.0, 1.0], edges), (np.repeat(np.arange(edges), 2), ends)
    return sparse.csr_array(entries, (edges, nodes))


def test_a_factor_too_large_for_the_memory_is_never_begun(monkeypatch):
    """The matrix fits in 20 MB many times over, but a random graph's factor fills in."""
    incidence = random_incidence(12_000, 3_000)
    matrix = (incidence.T @ incidence + sparse.eye_array(3_000)).tocsc()
    monkeypatch.setattr(factors, "available_bytes", lambda: 20_000_000)
    monkeypatch.setattr(linalg, "splu", lambda *_, **__: pytest.fail("It was begun."))
    assert factors.sparse_factor(matrix, np.inf) is None


@pytest.mark.parametrize("dense_share", [0, np.inf])
def test_a_fit_goes_on_by_sweeps_where_a_factor_runs_out_of_memory(dense_share, monkeypatch):
    monkeypatch.setattr(factors, "_DENSE_SHARE", dense_share)
    data, formula, _ = DESIGNS["workers"](60_000)
    expected, attempts = hi.fepois(formula, data), []

    def exhausted(*_, **__):
        attempts.append(1)
        raise MemoryError

    monkeypatch.setattr(gradients, "_LAST_RESORTS", {2})
    monkeypatch.setattr(factors, "_ENTRIES_FOR_A_ROW", np.inf)
    monkeypatch.setattr(factors, "_WORK_FOR_A_ROW", np.inf)
    assert_same(hi.fepois(formula, data), expected, 1e-7)
    monkeypatch.setattr(linalg, "splu", exhausted)
    monkeypatch.setattr(factors, "_DenseSets", exhausted)
    assert_same(hi.fepois(formula, data), expected, 1e-7)
    assert attempts


@pytest.mark.parametrize("most_work", [0, np.inf])
def test_the_components_indexes_are_removed_with_or_without_a_factor(most_work, monkeypatch):
    incidence, indexes = random_incidence(400, 150), np.random.default_rng(1).normal(size=(400, 2))
    dense = incidence.toarray()
    expected = indexes - dense @ np.linalg.lstsq(dense, indexes, rcond=None)[0]
    monkeypatch.setattr(links, "_MOST_WORK", most_work)
    assert_allclose(links.not_spanned(indexes, incidence), expected, atol=1e-10)


@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois])
def test_local_steps_save_full_ones_and_change_no_estimate(estimator, monkeypatch):
    data, formula, cluster = graph(200_000, 1002)
    fit = estimator(formula, data, {"CRV1": cluster})
    monkeypatch.setattr(local, "_MOST_LEVELS", 0)
    plain = estimator(formula, data, {"CRV1": cluster})
    assert len(fit.history) < len(plain.history)
    assert_same(fit, plain, 1e-8)


def with_separated_table(rows, is_linked):
    """`sectors` and a 2×2×2 table with zeros at opposite corners, which no pair can separate.

    The table is a component of its own, unless a row with y > 0 links it to the rest.
    """
    data = DESIGNS["sectors"](rows)[0]
    names = {"a": ["i", "j", "k"], "b": ["i", "k", "t"], "c": ["j", "k", "t"]}
    data = data.assign(**{name: data.groupby(by).ngroup() for name, by in names.items()})
    if is_linked:
        data["c"] %= data["c"].max() // 3
    i, j, k = np.array(2 * list(itertools.product([0, 1], repeat=3))).T
    corner = (i == j) & (j == k)
    ids = {"a": -1 - (2 * i + j), "b": -1 - (2 * i + k), "c": -1 - (2 * j + k)}
    table = pd.DataFrame({"y": (1.0 + i + 2 * k) * ~corner, "fta": 0.0, **ids, "corner": corner})
    if is_linked:
        table.loc[len(table)] = 1.0, 0.0, -2, data.loc[data["y"].idxmax(), "b"], -2, False
    whole = pd.concat([data[["y", "fta", *names]].assign(corner=False), table], ignore_index=True)
    return "y ~ fta | a + b + c", whole


@pytest.mark.parametrize("is_linked", [False, True])
@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois])
def test_a_small_separated_table_is_found_in_a_large_graph(estimator, is_linked, monkeypatch):
    formula, data = with_separated_table(200_000, is_linked)
    probed, separated = [], suspects._separated

    def recorded(sample):
        probed.append(sample.totals.rows)
        return separated(sample)

    monkeypatch.setattr(suspects, "_separated", recorded)
    fit = estimator(formula, data)
    assert not fit.sample[data["corner"]].any() and fit.dropped["separated"] == 4
    assert len(fit.history) <= 8
    # PPML leaves more rows in doubt, since it gives many of the zeros hardly any weight.
    assert probed == [16] or ((is_linked or estimator is hi.fepois) and len(probed) == 1)
    without = estimator(formula, data[~data["corner"]])
    assert_array_equal(fit.sample[~data["corner"]], without.sample)
    assert_same(fit, without, 1e-8)

"""`Effects` against its dummies written out."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hdfe_iols._data.block import Block, group_starts
from hdfe_iols._effects.effects import Effects, own_weights
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.blocks import LocalBlocks, itself

LEVELS = {Dimension((name,)): count for name, count in dict(a=40, b=12, c=6).items()}
A, B, C = LEVELS
ROWS = 200


@pytest.fixture(scope="module")
def labels():
    """Two markets, a block each, that share no level of a or b. Each b lies within one c."""
    a = np.repeat(np.arange(40), 5)
    b = np.random.default_rng(0).integers(6, size=ROWS) + 6 * (a >= 20)
    return {A: a, B: b, C: b % 6}


def in_blocks(rows):
    return LocalBlocks(np.split(rows, 2))


@pytest.fixture
def effects(labels):
    rng, blocks = np.random.default_rng(1), []
    codes = np.column_stack([labels[B], 12 + labels[C]]).astype(np.uint32)
    for number, own in enumerate(np.split(codes, 2)):
        columns = rng.normal(size=(100, 2)), np.zeros((20, 2)), np.ones(2)
        weights, starts = rng.uniform(1, 2, 100), group_starts(np.full(20, 5))
        blocks.append(
            Block(
                number,
                starts,
                own,
                np.ones(100),
                weights,
                *columns,
                starts[:0],
                *np.empty((2, 100, 0)),
            )
        )
    return Effects(LocalBlocks(blocks), LEVELS, ROWS, 40)


def dummies(labels, dimensions):
    return np.hstack([np.eye(LEVELS[dimension])[labels[dimension]] for dimension in dimensions])


@pytest.mark.parametrize("columns", [(), (1,), (3,)])
def test_gather_and_scatter_multiply_by_the_dummies(effects, labels, columns):
    rng, dense = np.random.default_rng(2), dummies(labels, [B, C])
    stacked, rows = rng.normal(size=(effects.size, *columns)), rng.normal(size=(ROWS, *columns))
    gather, scatter = pickle.loads(pickle.dumps((Effects.gather, Effects.scatter)))
    assert_allclose(np.concatenate(effects.blocks.gather(gather, stacked)), dense @ stacked)
    assert_allclose(effects.blocks.sum(scatter, in_blocks(rows), effects.size), dense.T @ rows)
    assert_array_equal(dense @ effects.constant(), 1)


@pytest.mark.parametrize("kept", [[], [B], [C], [B, C]])
def test_a_restriction_projects_on_its_own_dimensions(effects, labels, kept):
    blocks, part = effects.blocks.gather(itself), effects.restricted(kept)
    values = np.concatenate([block.values for block in blocks])
    roots = np.sqrt(np.concatenate([block.weights for block in blocks]))[:, None]
    dense = dummies(labels, [A, *kept])
    expected = values - dense @ np.linalg.lstsq(roots * dense, roots * values, rcond=None)[0]
    found = part.residualise(part.weigh(own_weights, True), 2, 1e-12)
    assert_allclose(np.concatenate(found.gather(itself)), expected, atol=1e-9)
    for dimension in kept:
        levels = part.blocks.gather(Effects.row_levels, part.place(dimension))
        assert_array_equal(np.concatenate(levels), labels[dimension])


def test_the_rank_of_any_dimensions_is_that_of_their_dummies(effects, labels):
    for count in (1, 2, 3):
        for dimensions in itertools.permutations(LEVELS, count):
            assert effects.rank(dimensions) == np.linalg.matrix_rank(dummies(labels, dimensions))


def test_nesting_is_judged_across_blocks_and_for_any_keys(effects, labels):
    cluster, limits = Dimension(("cluster",)), np.iinfo(np.int64)
    markets = np.where(labels[A] < 20, limits.min, limits.max)
    assert effects.nested(cluster, in_blocks(markets)) == [A, B]
    assert effects.nested(cluster, in_blocks(labels[C])) == [B, C]
    assert effects.nested(cluster, in_blocks(np.arange(ROWS))) == []


def test_normalising_zeroes_each_components_first_level_and_changes_no_row(effects, labels):
    groups, stacked = np.split(np.random.default_rng(3).normal(size=58), [40])
    orders = {dimension: np.arange(count)[::-1] for dimension, count in LEVELS.items()}
    found = effects.normalised(groups, stacked, orders)
    dense = dummies(labels, LEVELS)
    assert_allclose(dense @ np.concatenate(list(found.values())), dense @ np.r_[groups, stacked])
    assert np.flatnonzero(found[B] == 0).tolist() == [5, 11]
    assert np.flatnonzero(found[C] == 0).tolist() == [5]

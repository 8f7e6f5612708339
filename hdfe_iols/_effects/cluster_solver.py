"""The adjusted residuals r̃ = (I − HP)⁺r of each cluster, where P is its part of A·J⁺·B'.

P is never written out. It is the sum of Q for the groups' own effects, D·J⁺·D' for the other
effects, and left'·right for the regressors.

Write r̃ = r + Hz. Then (I − PH)z = Pr, which conjugate gradients on the normal equations (CGLS)
solve under the weights h. Few eigenvalues of PH are far from zero, so a few steps suffice at any
size. They need no symmetry, and give the pseudo-inverse where a level lies wholly in the cluster.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdfe_iols._effects.elimination import (
    MOST_NEIGHBOURS,
    Pattern,
    add_product,
    eliminate,
    linked_sets,
    pattern_of,
)
from hdfe_iols._effects.inverse import (
    MOST_LEVELS,
    MOST_WORK,
    Dummies,
    LevelMatrix,
    Rows,
    dummies_of,
    indicators,
    inverse_curvature,
)
from hdfe_iols._effects.passes import NONE
from hdfe_iols._errors import InputError
from hdfe_iols._runtime.arrays import Floats, Indices, Ints, Mask
from hdfe_iols._runtime.blocks import LocalBlocks
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.progress import heartbeat

# The core is inverted whole if that costs no more than one block of so many levels: a few seconds.
# Its blocks may together take 0.6 GB.
MOST_CORE, _MOST_ENTRIES = 6_000, 7.5e7
# Otherwise it is cut into blocks of the first of these sizes that keeps within MOST_WORK.
BLOCK_SIZES = (1_000, 250, 60, 15)
# With so few clusters and so many rows, a full solve for each is faster than a large exact J⁺.
_FEW_CLUSTERS, _MANY_ROWS = 50, 200_000
# So many clusters can all get a full solve if they need one, so the cheapest blocks will do.
_SOLVABLE_CLUSTERS = 220
# Multiplications for a product with P that are too few to look for a cheaper form of it.
_LITTLE_WORK = 2e7
# Gathered rows are cut into about so many parts, for the threads. Results do not depend on it.
_PARTS, _LEAST_ROWS_IN_A_PART = 16, 1 << 15
# CGLS stops at a relative residual past the digits shown, or after so many steps. With an
# approximate J⁺ it stops sooner: a cluster that needs many steps needs a full solve.
_EXACT_STOP, _APPROXIMATE_STOP = (1e-9, 2_000), (1e-5, 30)
# In exact arithmetic CGLS ends within one step for each row; rounding can take it a few times over.
_STEPS_PER_ROW = 4
# A leverage within this of 1 is 1: the cluster alone fixes some parameter.
_FULL_LEVERAGE = 1e-9


class Clusters(NamedTuple):
    """Whole clusters, with their rows sorted by cluster and then by group."""

    starts: Ints  # Clusters + 1: the first row of each.
    keys: Ints  # By cluster.
    members: Ints  # By row: its position in the `Dummies`.
    curvature: Floats  # h, by row.
    resid: Floats  # r, by row.
    per_group: (
        Floats  # By row: 1 / Σh over its group, or 0 if the groups have no estimated effects.
    )
    left: Floats  # Regressors × rows: A. With differencing, the constant is the last of them.
    right: Floats  # Regressors × rows: B·J⁻ᵀ.

    def sums(self, vector: Floats) -> Floats:
        """Clusters × regressors: Σ rightᵢ·vectorᵢ."""
        return np.add.reduceat(self.right * vector, self.starts[:-1], axis=1).T

    def by_row(self, by_cluster: Any) -> Any:
        """Each cluster's entry, repeated for its rows."""
        return np.repeat(by_cluster, np.diff(self.starts), axis=0)

    def take(self, chosen: Mask) -> Clusters:
        """Only the chosen clusters."""
        starts = np.r_[0, np.cumsum(np.diff(self.starts)[chosen])]
        rows = np.flatnonzero(self.by_row(chosen))
        vectors: list[Any] = [vector.take(rows, axis=-1) for vector in self[2:]]
        return Clusters(starts, self.keys[chosen], *vectors)

    def cell_firsts(self, dummies: Dummies) -> Ints:
        """The first row of each run of rows that share a cluster and a group."""
        is_first = np.diff(dummies.row_groups[self.members], prepend=0) != 0
        is_first[self.starts[:-1]] = True
        return np.flatnonzero(is_first)

    def cut_groups(self, keys: Ints) -> tuple[Ints, sparse.csr_array]:
        """Where clusters with these `keys` cut a block's groups, if those have estimated effects.

        Gives the first row of each piece of a group, and the pieces × rows matrix that sums them.
        """
        pairs = np.unique(keys, return_inverse=True)[1] * len(self.keys)
        _, firsts, at = np.unique(pairs + self.by_row(np.arange(len(self.keys))), True, True)
        is_cut = np.bincount(at) < self.by_row(np.diff(self.starts))[firsts]
        is_cut &= self.per_group[firsts] > 0
        return firsts[is_cut], indicators(at, len(firsts)).T.tocsr()[is_cut]

    def reach(self, dummies: Dummies) -> sparse.csr_array:
        """Clusters × levels: the levels in each cluster's rows of D, which are its groups'."""
        firsts = self.cell_firsts(dummies)
        groups, starts = dummies.row_groups[self.members[firsts]], firsts.searchsorted(self.starts)
        cells = dummies.by_group(np.ones(len(dummies.levels), bool))
        shape = len(self.keys), cells.shape[0]
        return sparse.csr_array((np.ones(len(groups), bool), groups, starts), shape) @ cells


def regrouped(parts: list[Clusters], keys: Ints) -> list[Clusters]:
    """The rows of all blocks, clustered by their `keys`, in parts that hold whole clusters."""
    whole = [np.concatenate(vector, axis=-1) for vector in list(zip(*parts, strict=True))[3:]]
    order = np.argsort(keys, kind="stable")
    keys, step = keys[order], max(len(keys) // _PARTS, _LEAST_ROWS_IN_A_PART)
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1], True])
    cuts = np.unique(np.searchsorted(starts, [*range(0, len(keys), step), len(keys)]))
    found = []
    for first, last in pairwise(cuts):
        own, members = starts[first : last + 1], order[starts[first] : starts[last]]
        vectors = (vector.take(members, axis=-1) for vector in whole)
        found.append(Clusters(own - own[0], keys[own[:-1]], members, *vectors))
    return found


class ClusterSolver(NamedTuple):
    """Solves for r̃, on clusters whose `members` point into `dummies`."""

    dummies: Dummies
    inverse: LevelMatrix  # J⁺, or an approximation of it.
    by_row: Floats  # DᵢJ⁺Dᵢ' if each row is a cluster, and otherwise empty.
    is_exact: bool = True
    has_groups: bool = False  # Whether the groups' effects are in D, so that there is no Q.

    @staticmethod
    def of(dummies: Dummies, inverse: LevelMatrix, single_rows: bool) -> ClusterSolver:
        if single_rows and dummies.size:
            return ClusterSolver(dummies, inverse, inverse.quadratic_forms(dummies))
        return ClusterSolver(dummies, inverse, np.zeros(len(dummies.row_groups) * single_rows))

    def adjust(self, part: Clusters, resid: Floats) -> tuple[Floats, Floats]:
        """r̃, and h times the part of Pr in directions where the cluster has full leverage.

        Q's eigenvalues, the cluster's shares of its groups, can be many and near 1. They are taken
        out exactly: with N = (I − QH)^(−1/2), r̃ = N'(I − HN(P − Q)N')⁺N'r. On a run of rows in one
        group, Nx = x + stretch·Σhx.
        """
        h, dummies, stretch = part.curvature, self.dummies, NONE
        pattern, values, factor = self.inverse
        if len(self.by_row):
            own = np.einsum("ki,ki->i", part.left, part.right) + self.by_row[part.members]
            rest = 1 - h * (own + part.per_group)
            is_full = np.abs(rest) < _FULL_LEVERAGE
            return resid / np.where(is_full, 1, rest), resid * is_full
        firsts = part.cell_firsts(dummies)
        outside = 1 - _run_sums(h, firsts) * part.per_group
        is_cut = (outside > _FULL_LEVERAGE) & (part.per_group > 0)
        if is_cut.any() and not self.has_groups:
            root = np.sqrt(np.maximum(outside, _FULL_LEVERAGE))
            stretch = part.per_group / (root * (1 + root)) * is_cut

        def stretched(vector: Floats) -> Floats:
            return vector + h * stretch * _run_sums(vector, firsts) if len(stretch) else vector

        design, (z, gap) = dummies.uncentred(part.members), np.zeros((2, len(resid)))
        reach_starts, reach, _ = pattern.sorted_rows(part.reach(dummies))
        tol, most_steps = _EXACT_STOP if self.is_exact else _APPROXIMATE_STOP
        size, h_stretch = len(pattern.levels), h * stretch if len(stretch) else NONE
        slots, places = np.zeros((2, size), np.uint32)
        is_reached, (sums, moves) = np.zeros(size, bool), np.zeros((2, size))
        _solve_clusters(
            part.starts, design.indptr.astype(np.int64), design.indices.astype(np.uint32),
            design.data, dummies.row_groups[part.members], dummies.cell_starts, dummies.levels,
            dummies.shares, reach_starts, reach, *pattern[:4], pattern.levels,
            values, factor, stretch, part.left, part.right, h, stretched(resid), tol, most_steps,
            h_stretch, is_reached, slots, places, sums, moves, np.zeros((4, len(resid))), z, gap,
        )  # fmt: skip
        heartbeat()
        # Where effects drift, weights underflow and a solve can overflow. A row without weight
        # needs no z; on any other, NaN says that the cluster cannot be left out.
        for vector in (z, gap):
            vector[~np.isfinite(vector)] = np.nan
            vector[h == 0] = 0
        return stretched(stretched(resid) + h * z), stretched(h * gap)

    def full_system(self, one: Clusters, solve: Callable[[Floats], Floats]) -> Floats:
        """[J_g | e_g] for the regressors and a single cluster, with every effect eliminated.

        This uses no entry of J⁺. `solve` applies (J − J_g)⁺ to columns over the levels, where
        J_g is the cluster's share under `one.curvature`.
        """
        h, firsts = one.curvature[:, None], one.cell_firsts(self.dummies)
        per_group = one.per_group[:, None] / (1 - _run_sums(h, firsts) * one.per_group[:, None])

        def with_groups(columns: Floats) -> Floats:  # The groups that it cuts move as well.
            return columns + h * per_group * _run_sums(columns, firsts)

        design, groups = self.dummies.uncentred(one.members), self.dummies.row_groups[one.members]
        shares = self.dummies.by_group(self.dummies.shares)[groups[firsts]]
        terms = with_groups(np.column_stack([h * one.left.T, one.resid]))
        moves = solve(design.T @ terms - shares.T @ np.add.reduceat(terms, firsts))
        means = np.repeat(shares @ moves, np.diff(firsts, append=len(h)), axis=0)
        return one.right @ (terms + with_groups(h * (design @ moves - means)))


def gathered_solver(
    blocks: list[Rows], levels: int, parts: list[Clusters], single_rows: bool
) -> ClusterSolver:
    """The solver for all rows of a fit, in this process: exact if time and memory allow."""
    sizes = np.concatenate([np.diff(rows.starts) for rows in blocks])
    vectors = map(np.concatenate, list(zip(*blocks, strict=True))[1:])
    rows = Rows(np.r_[0, np.cumsum(sizes)].astype(np.uint32), *vectors)
    dummies = dummies_of(rows, None, levels)
    if levels and not single_rows and _is_cheaper_with_groups(dummies, parts):
        before_slopes = rows.codes.shape[1] - rows.loadings.shape[1]
        codes = np.insert(rows.codes, before_slopes, dummies.row_groups + levels, axis=1)
        wide = dummies_of(rows._replace(codes=codes, centring=NONE), None, levels + len(sizes))
        pattern, is_exact = _choose_pattern(wide, parts)
        if is_exact:
            inverse = inverse_curvature(LocalBlocks([wide]), pattern)
            return ClusterSolver(wide, inverse, NONE, has_groups=True)
    pattern, is_exact = _choose_pattern(dummies, [] if single_rows else parts)
    inverse = inverse_curvature(LocalBlocks([dummies]), pattern)
    return ClusterSolver.of(dummies, inverse, single_rows)._replace(is_exact=is_exact)


def design_rank(blocks: list[Rows], levels: int) -> int:
    """The rank of the centred D, which is the sum of the rows' leverages. Each h must be 1."""
    solver = gathered_solver(blocks, levels, [], True)
    if not solver.is_exact:
        raise InputError("Too many levels are linked to count the slopes. Use ssc(k_exact=False).")
    return round(solver.by_row.sum())


def _is_cheaper_with_groups(dummies: Dummies, parts: list[Clusters]) -> bool:
    """Whether to take the groups as one more dimension, in place of centring.

    A cluster then reaches only the levels of its own rows, and not all those of their groups.
    """
    centred = own = 0.0
    for part in parts if parts[0].per_group.any() else []:
        firsts = part.cell_firsts(dummies)
        starts = firsts.searchsorted(part.starts)
        cells = np.diff(dummies.cell_starts)[dummies.row_groups[part.members[firsts]]]
        centred += (np.minimum(np.add.reduceat(cells, starts[:-1]), dummies.size) ** 2.0).sum()
        entries = np.minimum(np.diff(part.starts) * dummies.row_cells.shape[1], dummies.size)
        own += ((entries + np.diff(starts)) ** 2.0).sum()
    return centred > max(_LITTLE_WORK, 4 * own)


def _choose_pattern(dummies: Dummies, parts: list[Clusters]) -> tuple[Pattern, bool]:
    """The entries of J⁺ to compute, and whether they will be exact.

    A core that is too large is cut into blocks by joining the levels of the heaviest groups first,
    so that the levels which one cluster dominates stay together. Levels and groups are ordered by
    their residuals, so that neither labels nor the order of the rows have a say.
    """
    squares, groups = dummies.rows.resid**2, dummies.by_group(np.ones(len(dummies.levels), bool))
    order = np.argsort(dummies.uncentred().T @ squares, kind="stable")
    reach, cliques = groups, [groups[:, order]]
    if any(len(part.cell_firsts(dummies)) > len(part.keys) for part in parts):
        # A small cluster reads its own entries of J⁺, so the pattern must link its levels.
        reach = sparse.vstack(LocalBlocks(parts).gather(Clusters.reach, dummies), "csr")
        cliques.append(reach[np.diff(reach.indptr) <= MOST_NEIGHBOURS][:, order])
    elif parts:  # Each cluster lies within one group.
        firsts = np.concatenate([part.members[part.starts[:-1]] for part in parts])
        reach = groups[dummies.row_groups[firsts]]
    groups, fill = cliques[0], eliminate(sparse.vstack(cliques, "csr"))
    fill.indices = order[fill.indices]
    in_core = np.ones(dummies.size, bool)
    in_core[fill.indices[fill.indptr[:-1]]] = False
    has_few = reach.shape[0] <= _FEW_CLUSTERS and len(squares) > _MANY_ROWS
    prefers_solves = has_few and np.bincount(linked_sets(groups)).max() > MOST_LEVELS
    block_sizes = BLOCK_SIZES[-1:] if reach.shape[0] <= _SOLVABLE_CLUSTERS else BLOCK_SIZES
    for most in block_sizes if prefers_solves else (0, *block_sizes):
        if most == BLOCK_SIZES[0]:
            totals = [np.bincount(dummies.row_groups, v) for v in (squares, dummies.rows.curvature)]
            groups = groups[np.lexsort((-totals[0], -totals[1].astype(np.float32)))]
            groups.sort_indices()
        roots = linked_sets(groups, in_core[order], most)[np.argsort(order)]
        pattern = pattern_of(np.where(in_core, roots, -1), fill)
        sizes, blocks = pattern.sizes, indicators(roots, dummies.size).multiply(in_core[:, None])
        is_small = (most or (sizes**3.0).sum() <= MOST_CORE**3) and sizes @ sizes <= _MOST_ENTRIES
        if is_small and ((reach @ blocks).data ** 2).sum() <= MOST_WORK:
            break
    return pattern, not most


def _run_sums(vector: Floats, firsts: Ints) -> Floats:
    """For each row, the sum over its run."""
    return np.repeat(np.add.reduceat(vector, firsts), np.diff(firsts, append=len(vector)), axis=0)


@helper
def _add_run_sums(groups: Indices, inner: Floats, outer: Floats, x: Floats) -> None:
    """x += outer·Σ inner·x, on each run of rows in one group."""
    start, total = 0, 0.0
    for i in range(len(x)):
        total += inner[i] * x[i]
        if i == len(x) - 1 or groups[i] != groups[i + 1]:
            for member in range(start, i + 1):
                x[member] += outer[member] * total
            start, total = i + 1, 0.0


@helper
def _project(
    design: Any, inverse: Any, left: Floats, right: Floats, first: int, y: Floats, out: Floats
) -> None:
    """out = (D·J⁺·D' + left'·right)y for one cluster, whose rows start at `first`.

    `places` are those that the cluster reaches, and `slots` gives a level's position among them.
    The first `solved` of them go through the factor, in place of their entries of J⁺.
    """
    row_starts, row_levels, entries, groups, cell_starts, cell_levels, shares = design
    pattern, levels, values, factor, places, solved, slots, x, moves = inverse
    starts, columns, total = pattern[0], pattern[2], 0.0
    for a in range(len(x)):
        x[a] = moves[a] = 0.0
    for i in range(len(y)):
        total += y[i]
        for at in range(np.uint64(row_starts[i]), np.uint64(row_starts[i + 1])):
            x[slots[row_levels[at]]] += entries[at] * y[i]
        if i == len(y) - 1 or groups[i] != groups[i + 1]:
            for cell in range(cell_starts[groups[i]], cell_starts[groups[i] + 1]):
                x[slots[cell_levels[cell]]] -= shares[cell] * total
            total = 0.0

    for a in range(solved):
        for entry in range(starts[places[a]] + 1, starts[places[a] + 1]):
            x[slots[levels[columns[entry]]]] -= factor[entry] * x[a]
    add_product(pattern, values, places[solved:], x[solved:], moves[solved:])
    for a in range(solved - 1, -1, -1):
        moves[a] = factor[starts[places[a]]] * x[a]
        for entry in range(starts[places[a]] + 1, starts[places[a] + 1]):
            moves[a] -= factor[entry] * moves[slots[levels[columns[entry]]]]

    for i in range(len(y)):
        if i == 0 or groups[i] != groups[i - 1]:
            total = 0.0
            for cell in range(cell_starts[groups[i]], cell_starts[groups[i] + 1]):
                total += shares[cell] * moves[slots[cell_levels[cell]]]
        out[i] = -total
        for at in range(np.uint64(row_starts[i]), np.uint64(row_starts[i + 1])):
            out[i] += entries[at] * moves[slots[row_levels[at]]]
    for k in range(len(left)):
        total = 0.0
        for i in range(len(y)):
            total += right[k, np.uint64(first + i)] * y[i]
        for i in range(len(y)):
            out[i] += left[k, np.uint64(first + i)] * total


@helper
def _widen(pattern: Any, reached: Indices, is_reached: Mask, places: Indices) -> tuple[int, int]:
    """List the places that a solve with the factor reaches. Counts them, and those eliminated."""
    starts, _, columns, eliminated = pattern
    for place in reached:
        is_reached[place] = True
    count = solved = 0
    for row in range(reached[0], len(is_reached)):
        if is_reached[row]:
            if row < eliminated:
                solved += 1
                for at in range(starts[row], starts[row + 1]):
                    is_reached[columns[at]] = True
            is_reached[row], places[count], count = False, row, count + 1
    return count, solved


@kernel("is_reached", "slots", "places", "sums", "moves", "work", "all_z", "all_gaps")
def _solve_clusters(
    cluster_starts: Ints, row_starts: Ints, row_levels: Indices, entries: Floats, groups: Indices,
    cell_starts: Ints, cell_levels: Indices, shares: Floats, reach_starts: Ints, reach: Indices,
    starts: Ints, ends: Ints, columns: Indices, eliminated: int, levels: Indices, values: Floats,
    factor: Floats, stretch: Floats, left: Floats, right: Floats, curvature: Floats, resid: Floats,
    tol: float, most_steps: int, h_stretch: Floats, is_reached: Mask, slots: Indices,
    places: Indices, sums: Floats, moves: Floats, work: Floats, all_z: Floats, all_gaps: Floats,
) -> None:  # fmt: skip
    """Fill in z, and the part of Pr that no z accounts for, by CGLS in each cluster."""
    pattern = (starts, ends, columns, eliminated)
    for cluster in range(len(cluster_starts) - 1):
        first, last = cluster_starts[cluster], cluster_starts[cluster + 1]
        reached = reach[reach_starts[cluster] : reach_starts[cluster + 1]]
        count, solved = len(reached), 0
        if count > MOST_NEIGHBOURS and reached[0] < eliminated:
            count, solved = _widen(pattern, reached, is_reached, places)
        else:
            for a in range(count):
                places[a] = reached[a]
        for a in range(count):
            slots[levels[places[a]]] = a
        own, rows = slice(first, last), last - first
        design = (
            row_starts[first:],
            row_levels,
            entries,
            groups[own],
            cell_starts,
            cell_levels,
            shares,
        )
        inverse = (
            pattern,
            levels,
            values,
            factor,
            places[:count],
            solved,
            slots,
            sums[:count],
            moves[:count],
        )
        h, z, gap = curvature[own], all_z[own], all_gaps[own]
        y, image, direction, ones = work[0, :rows], work[1, :rows], work[2, :rows], work[3, :rows]
        for i in range(rows):
            y[i], direction[i], ones[i] = resid[first + i], 0.0, 1.0

        # Turn 0 gives Pr. Then odd turns apply P' for the gradient, and even ones P for the step.
        goal, squared = 0.0, np.inf
        for turn in range(1 + 2 * min(_STEPS_PER_ROW * rows, most_steps)):
            if len(stretch):
                _add_run_sums(groups[own], ones, h_stretch[own], y)
            one, other = (right, left) if turn % 2 else (left, right)
            _project(design, inverse, one, other, first, y, image)
            if len(stretch):
                _add_run_sums(groups[own], h, stretch[own], image)
            total = 0.0
            for i in range(rows):
                if turn:
                    image[i] = (gap[i] if turn % 2 else direction[i]) - image[i]
                total += h[i] * image[i] * image[i]
            # Stop at the goal, or at a direction that is null up to rounding.
            if turn and not total > (goal if turn % 2 else tol * tol * squared):
                break
            for i in range(rows):
                if turn % 2:
                    direction[i] = image[i] + total / squared * direction[i]
                elif turn:
                    z[i] += squared / total * direction[i]
                    gap[i] -= squared / total * image[i]
                else:
                    gap[i] = image[i]
                y[i] = h[i] * (direction[i] if turn % 2 else gap[i])
            if turn % 2:
                squared = total
            elif not turn:
                goal = tol * tol * total

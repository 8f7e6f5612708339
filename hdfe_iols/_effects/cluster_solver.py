"""Kernels for r̃ = (I − HP)⁺r in each cluster, where P is the cluster's part of A·J⁺·B'.

P is never written out. It is N(D·J⁺·D' + Σ_k left[k]·right[k]')N', for the estimated dimensions and
the regressors. N stands for the effects of the blocks' own dimension (see `adjust.py`): on a run
of rows in one group, Nx = x + stretch·Σhx.

Write r̃ = r + Hz. Then (I − PH)z = Pr, which conjugate gradients on the normal equations (CGLS)
solve under the weights h. Few eigenvalues of PH are far from zero, so a few steps suffice at any
size. They need no symmetry, and give the pseudo-inverse where a level lies wholly in the cluster.

Rows are sorted by cluster and then by group. A *slot* is a level that the current cluster reaches.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.jit import helper, kernel

# In exact arithmetic CGLS ends within one step for each row; rounding can take it a few times over.
_STEPS_PER_ROW = 4
_MOST_STEPS = 2_000
# Of a level's weight. If no more than this lies outside a cluster, the level is inside it.
_INSIDE = 1e-9


@helper
def _reach(design: Any, first: int, last: int, slot_of: Indices, reached: Indices) -> int:
    """List the levels of every group that the rows touch, and return their number."""
    _, groups, cell_starts, levels, _ = design
    count = 0
    for i in range(first, last):
        if i == first or groups[i] != groups[i - 1]:
            for cell in range(cell_starts[groups[i]], cell_starts[groups[i] + 1]):
                level = levels[cell]
                if slot_of[level] >= count or reached[slot_of[level]] != level:
                    slot_of[level], reached[count] = count, level
                    count += 1
    return count


@helper
def _sort_slots(
    count: int, components: Ints, reached: Indices, slot_of: Indices, cursors: Ints, ends: Ints
) -> int:
    """Put the slots of each block of J side by side. Fills `ends`, and returns their number."""
    for at in range(count):
        cursors[components[reached[at]]] -= 1
    blocks, end = 0, 0
    for at in range(count):
        component = components[reached[at]]
        if cursors[component] < 0:  # Until its first slot is placed, it holds minus the count.
            cursors[component], end = end, end - cursors[component]
            ends[blocks] = end
            blocks += 1
        slot_of[reached[at]] = cursors[component]
        cursors[component] += 1
    for at in range(count):
        cursors[components[reached[at]]] = 0
    return blocks


@helper
def _scatter(design: Any, first: int, last: int, slot_of: Indices, y: Floats, x: Floats) -> None:
    """x += D'y. Vectors over the cluster's rows start at 0."""
    codes, groups, cell_starts, levels, shares = design
    total = 0.0
    for i in range(first, last):
        total += y[i - first]
        for j in range(codes.shape[1]):
            x[slot_of[codes[i, j]]] += y[i - first]
        if i == last - 1 or groups[i] != groups[i + 1]:
            for cell in range(cell_starts[groups[i]], cell_starts[groups[i] + 1]):
                x[slot_of[levels[cell]]] -= shares[cell] * total
            total = 0.0


@helper
def _gather(design: Any, first: int, last: int, slot_of: Indices, x: Floats, y: Floats) -> None:
    """y = Dx."""
    codes, groups, cell_starts, levels, shares = design
    mean = 0.0
    for i in range(first, last):
        if i == first or groups[i] != groups[i - 1]:
            mean = 0.0
            for cell in range(cell_starts[groups[i]], cell_starts[groups[i] + 1]):
                mean += shares[cell] * x[slot_of[levels[cell]]]
        total = -mean
        for j in range(codes.shape[1]):
            total += x[slot_of[codes[i, j]]]
        y[i - first] = total


@helper
def _add_run_sums(
    groups: Indices, first: int, last: int, inner: Floats, outer: Floats, x: Floats
) -> None:
    """x += outer·Σ inner·x, on each run of rows in one group."""
    start, total = first, 0.0
    for i in range(first, last):
        total += inner[i] * x[i - first]
        if i == last - 1 or groups[i] != groups[i + 1]:
            for member in range(start, i + 1):
                x[member - first] += outer[member] * total
            start, total = i + 1, 0.0


@helper
def _project(
    design: Any,
    first: int,
    last: int,
    blocks: int,
    effects: Any,
    left: Floats,
    right: Floats,
    y: Floats,
    out: Floats,
) -> None:
    """out = Py. Swapping `left` and `right` gives P'y. It overwrites y."""
    slot_of, ends, row_starts, places, inverse, sums, moves, h, stretch, both, ones = effects
    if len(stretch):
        _add_run_sums(design[1], first, last, ones, both, y)
    for slot in range(ends[blocks - 1] if blocks else 0):
        sums[slot] = moves[slot] = 0.0
    _scatter(design, first, last, slot_of, y, sums)
    for block in range(blocks):
        low, high = np.uint64(ends[block - 1] if block else 0), np.uint64(ends[block])
        for a in range(low, high):
            row, factor = np.uint64(row_starts[a]), sums[a]
            for b in range(low, high):
                moves[b] += inverse[row + places[b]] * factor
    _gather(design, first, last, slot_of, moves, out)

    offset, rows = np.uint64(first), np.uint64(last - first)
    for k in range(len(left)):
        total = 0.0
        for at in range(rows):
            total += right[k, offset + at] * y[at]
        for at in range(rows):
            out[at] += left[k, offset + at] * total
    if len(stretch):
        _add_run_sums(design[1], first, last, h, stretch, out)


@kernel("adjusted", "unexplained")
def solve_clusters(
    starts: Ints,
    codes: Indices,
    groups: Indices,
    cell_starts: Ints,
    levels: Indices,
    shares: Floats,
    components: Ints,
    row_starts: Ints,
    places: Indices,
    inverse: Floats,
    stretch: Floats,
    left: Floats,
    right: Floats,
    curvature: Floats,
    resid: Floats,
    longest: int,
    tol: float,
    adjusted: Floats,
    unexplained: Floats,
) -> None:
    """Fill `adjusted` with r̃, and `unexplained` with the part of Pr that no z accounts for."""
    design, size = (codes, groups, cell_starts, levels, shares), len(components)
    slot_of, reached = np.zeros(size, np.uint32), np.zeros(size, np.uint32)
    cursors, ends = np.zeros(size, np.int64), np.zeros(size, np.int64)
    slot_rows, slot_places = np.zeros(size, np.int64), np.zeros(size, np.uint32)
    both, ones = np.zeros(len(stretch)), np.zeros(len(stretch))
    for i in range(len(stretch)):
        both[i], ones[i] = curvature[i] * stretch[i], 1.0
    effects = (
        slot_of, ends, slot_rows, slot_places, inverse, np.zeros(size), np.zeros(size), curvature,
        stretch, both, ones,
    )  # fmt: skip
    z, gap, gradient = np.zeros(longest), np.zeros(longest), np.zeros(longest)
    direction, image, weighted = np.zeros(longest), np.zeros(longest), np.zeros(longest)

    for cluster in range(len(starts) - 1):
        first, last = starts[cluster], starts[cluster + 1]
        rows, h = last - first, curvature[first:last]
        count = _reach(design, first, last, slot_of, reached)
        blocks = _sort_slots(count, components, reached, slot_of, cursors, ends)
        for at in range(count):
            level = reached[at]
            slot_rows[slot_of[level]], slot_places[slot_of[level]] = (
                row_starts[level],
                places[level],
            )

        for i in range(rows):
            weighted[i], z[i], direction[i] = resid[first + i], 0.0, 0.0
        _project(design, first, last, blocks, effects, left, right, weighted, gap)
        goal, previous = 0.0, np.inf
        for i in range(rows):
            goal += tol * tol * h[i] * gap[i] * gap[i]

        for _ in range(min(_STEPS_PER_ROW * rows, _MOST_STEPS) if goal > 0 else 0):
            for i in range(rows):
                weighted[i] = h[i] * gap[i]
            _project(design, first, last, blocks, effects, right, left, weighted, image)
            squared = 0.0
            for i in range(rows):
                gradient[i] = gap[i] - image[i]
                squared += h[i] * gradient[i] * gradient[i]
            if not squared > goal:
                break
            for i in range(rows):
                direction[i] = gradient[i] + squared / previous * direction[i]
                weighted[i] = h[i] * direction[i]
            _project(design, first, last, blocks, effects, left, right, weighted, image)
            stretched = 0.0
            for i in range(rows):
                image[i] = direction[i] - image[i]
                stretched += h[i] * image[i] * image[i]
            if not stretched > tol * tol * squared:  # The direction is null, up to rounding.
                break
            for i in range(rows):
                z[i] += squared / stretched * direction[i]
                gap[i] -= squared / stretched * image[i]
            previous = squared

        for i in range(rows):
            adjusted[first + i] = resid[first + i] + h[i] * z[i]
            unexplained[first + i] = gap[i]


@kernel("adjusted")
def solve_diagonally(
    starts: Ints,
    codes: Indices,
    groups: Indices,
    cell_starts: Ints,
    levels: Indices,
    shares: Floats,
    row_shares: Floats,
    diagonal: Floats,
    level_weight: Floats,
    curvature: Floats,
    resid: Floats,
    adjusted: Floats,
) -> None:
    """r̃ = r + HD(J − J_g)⁺D'r for one dimension, with only the diagonal of J − J_g."""
    design, size = (codes, groups, cell_starts, levels, shares), len(diagonal)
    slot_of, reached = np.zeros(size, np.uint32), np.zeros(size, np.uint32)
    moves, inside = np.zeros(size), np.zeros(size)
    for cluster in range(len(starts) - 1):
        first, last = starts[cluster], starts[cluster + 1]
        count = _reach(design, first, last, slot_of, reached)
        _scatter(design, first, last, slot_of, resid[first:last], moves)
        total = 0.0
        for i in range(first, last):
            total += curvature[i]
            inside[slot_of[codes[i, 0]]] += curvature[i] * (1 - 2 * row_shares[i])
            if i == last - 1 or groups[i] != groups[i + 1]:
                for cell in range(cell_starts[groups[i]], cell_starts[groups[i] + 1]):
                    inside[slot_of[levels[cell]]] += total * shares[cell] * shares[cell]
                total = 0.0
        for slot in range(count):
            outside = diagonal[reached[slot]] - inside[slot]
            is_inside = outside <= _INSIDE * level_weight[reached[slot]]
            moves[slot] = 0.0 if is_inside else moves[slot] / outside
        _gather(design, first, last, slot_of, moves, adjusted[first:last])
        for i in range(first, last):
            adjusted[i] = resid[i] + curvature[i] * adjusted[i]
        for slot in range(count):
            moves[slot] = inside[slot] = 0.0

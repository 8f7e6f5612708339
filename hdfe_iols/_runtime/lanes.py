"""Vector arithmetic for kernels: two, four or eight float64 "lanes" as one value, and a fast exp().

A pass handles a few columns of each row. Loops that short defeat the automatic vectoriser, so
kernels spell the vectors out, and LLVM maps them to whatever registers the processor has. Lanes
take +, − and ×, with other lanes or with a number. Offsets are into the flattened, C-ordered array,
and are not checked. The number of lanes is given as the length of a tuple: `FOUR`, or the result of
`lanes_for`. Kernels call the intrinsics below without their first argument, numba's typing context.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.jit import helper, kernel

# Four lanes fill a 256-bit register, and serve up to three regressors. Eight fill a cache line.
LANES, _WIDE = 4, 8
FOUR = (0,) * LANES
# Two serve one regressor where the levels' tables, and not the rows, set the speed.
NARROW = 2
_INDEX, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()
# A loop handles about so many rows in the time that one takes to come from memory.
_AHEAD = 24
# On a block with fewer rows, a kernel made for its case saves under a millisecond in a whole fit.
MANY_ROWS = 30_000
# Untyped, since callers leave out the first argument of what it decorates.
intrinsic: Callable[[Any], Any] = extending.intrinsic

Length = tuple[int, ...]


def length(count: int) -> Length:
    """A tuple of this length, which is how a kernel is given a count at compile time."""
    return (0,) * count


def length_for(count: int, rows: int) -> Length:
    """`length(count)` where so many rows repay compiling for it; or else an array of that length.

    One kernel then serves every count, as it finds the length when it runs.
    """
    return length(count) if rows >= MANY_ROWS else cast(Length, np.empty(count))


def lanes_for(columns: int, fewest: int = LANES) -> Length:
    """The `fewest` lanes, or four, if they hold so many columns; or else eight."""
    return length(min(padded(columns, fewest), _WIDE))


def padded(columns: int, fewest: int = LANES) -> int:
    """The number of columns, rounded up to whole runs of lanes."""
    if columns <= max(fewest, LANES):
        return fewest if columns <= fewest else LANES
    return -(-columns // _WIDE) * _WIDE


def lanes_of(table: Floats) -> Length:
    """The lanes for a loop over the rows of a padded table: four, or two if that is its width."""
    return length(min(table.shape[1], LANES))


def aligned_zeros(rows: int, width: int) -> Floats:
    """A matrix of zeros that starts on a cache line, which halves scattered reads' misses."""
    spare = np.zeros(rows * width + _WIDE)
    first = -spare.__array_interface__["data"][0] // spare.itemsize % _WIDE
    return spare[first : first + rows * width].reshape(rows, width)


def in_lanes(columns: Floats, fewest: int = LANES) -> Floats:
    """A matrix as kernels take it: C-ordered float64, with columns of zeros to fill the lanes."""
    rows, width = columns.shape
    lanes = padded(width, fewest)
    if width == lanes and columns.flags.c_contiguous and columns.dtype == np.float64:
        return columns
    wide = aligned_zeros(rows, lanes)
    wide[:, :width] = columns
    return wide


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes{count}")


def _vector_type(count: int) -> Any:
    return ir.VectorType(ir.DoubleType(), count)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _vector_type(kind.count))


def _vector(builder: Any, elements: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(elements[0].type, len(elements)), None)
    for lane, value in enumerate(elements):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _vector_type(count).as_pointer())


def _emit_load(context: Any, builder: Any, call: Any, values: Any) -> Any:
    address = _address(context, builder, call.args[0], values[0], values[1], call.return_type.count)
    return builder.load(address, align=8)


@intrinsic
def zeros(_: Any, lanes: Any) -> Any:
    return _Lanes(len(lanes))(lanes), lambda *_: ir.Constant(_vector_type(len(lanes)), None)


@intrinsic
def load(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    return _Lanes(len(lanes))(array, types.int64, lanes), _emit_load


@intrinsic
def load_first(_: Any, array: Any, offset: Any, count: Any, lanes: Any) -> Any:
    """Load `count` values, then zeros, without reading past the end of the non-empty array."""
    size = len(lanes)

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        array, offset, count, _ = values
        fields = context.make_array(call.args[0])(context, builder, array)
        last = builder.sub(fields.nitems, _INDEX(1))
        fits = builder.icmp_signed("<=", builder.add(offset, _INDEX(size)), fields.nitems)
        with builder.if_else(fits, likely=True) as (inside, at_end):
            with inside:
                whole = _emit_load(context, builder, call, values), builder.block
            with at_end:
                wanted = [builder.add(offset, _INDEX(lane)) for lane in range(size)]
                safe = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in wanted]
                elements = [builder.load(builder.gep(fields.data, [i])) for i in safe]
                pieced = _vector(builder, elements), builder.block
        loaded = builder.phi(_vector_type(size))
        loaded.add_incoming(*whole)
        loaded.add_incoming(*pieced)
        numbers = ir.Constant(ir.VectorType(_INDEX, size), list(range(size)))
        is_live = builder.icmp_signed("<", numbers, _vector(builder, [count] * size))
        return builder.select(is_live, loaded, ir.Constant(_vector_type(size), None))

    return _Lanes(size)(array, types.int64, types.int64, lanes), emit


@intrinsic
def four(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Four numbers as lanes."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return _vector(builder, list(values))

    return _Lanes(4)(*[types.float64] * 4), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = _address(context, builder, call.args[0], values[0], values[1], value.count)
        builder.store(values[2], address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, value), emit


@intrinsic
def add_to(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = _address(context, builder, call.args[0], values[0], values[1], value.count)
        builder.store(builder.fadd(builder.load(address, align=8), values[2]), address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, value), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start loading an entry of the flattened array into the cache. Any offset is safe."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, values[1:]
        )
        # For reading, into every cache, as data.
        operands = [builder.bitcast(address, _BYTES), *map(ir.IntType(32), (0, 3, 1))]
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [_BYTES], kind), operands)
        return context.get_dummy_value()

    return types.none(array, types.int64), emit


@helper
def fetch_ahead(matrix: Floats, order: Indices, at: int) -> None:
    """Start loading a row that a loop over `order`, which has come to `at`, will soon reach."""
    ahead = np.int64(at) + _AHEAD
    first = order[ahead if ahead < len(order) else -1] * matrix.shape[1]
    prefetch(matrix, first)
    prefetch(matrix, first + matrix.shape[1] - 1)


@intrinsic
def larger_size(_: Any, peak: Any, value: Any) -> Any:
    """The larger of `peak` and |value| in each lane; NaN where `value` is."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        integers = ir.VectorType(_INDEX, value.count)
        unsigned = ir.Constant(integers, [2**63 - 1] * value.count)
        bits = builder.and_(builder.bitcast(values[1], integers), unsigned)
        size = builder.bitcast(bits, values[1].type)
        return builder.select(builder.fcmp_ordered(">", values[0], size), values[0], size)

    return value(value, value), emit


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        total, distance = values[0], value.count
        while distance := distance // 2:
            order = [lane ^ distance for lane in range(value.count)]
            partners = ir.Constant(ir.VectorType(ir.IntType(32), value.count), order)
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        return builder.extract_element(total, _INDEX(0))

    return types.float64(value), emit


def _define(operation: Any, instruction: str) -> None:
    """Teach numba an arithmetic operation on lanes, given LLVM's instruction for it."""

    def result_type(left: Any, right: Any) -> Any:
        return left if isinstance(left, _Lanes) and right in (left, types.float64) else None

    type_callable(operation)(lambda context: result_type)

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        left, right = values
        if call.args[1] == types.float64:
            right = _vector(builder, [right] * call.return_type.count)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for right in (_Lanes, types.Float):
        lower_builtin(operation, _Lanes, right)(emit)


for _operation in (operator.add, operator.iadd):
    _define(_operation, "fadd")
for _operation in (operator.sub, operator.isub):
    _define(_operation, "fsub")
_define(operator.mul, "fmul")


# Results stay normal floats between these exponents; lower ones give 0.
_LOWEST, _HIGHEST = -708.0, 709.0
# log 2 as a short part, whose multiples are exact, and the rest.
_LOG2_SHORT, _LOG2_REST = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number k, and leaves the exponent bits of 2^k lowest in the sum.
_ROUNDER = 1.5 * 2.0**52 + 1023
# The Taylor series' terms, highest first. The first one left out is under 5e-18 for |r| ≤ ½ log 2.
_SERIES = np.array([1 / math.factorial(power) for power in range(13, -1, -1)])


@kernel("values")
def exponentiate(values: Floats) -> None:
    """Replace each x by exp(min(x, 709)), to two units in the last place.

    It computes 2^k·exp(r), where x = k·log 2 + r, in a loop that the compiler vectorises. On
    processors without AVX-512, numpy's exp takes several times as long.
    """
    for i in range(len(values)):
        given = values[i]
        x = _HIGHEST if given > _HIGHEST else given
        rounded = x * (1 / math.log(2)) + _ROUNDER
        k = rounded - _ROUNDER
        r = x - k * _LOG2_SHORT - k * _LOG2_REST
        series = 0.0
        for term in range(len(_SERIES)):
            series = series * r + _SERIES[term]
        power = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
        values[i] = 0.0 if given < _LOWEST else series * power

"""Four or eight float64 lanes as one numba value, with +, − and × by lanes or by a number.

A pass handles a few columns of each row. Loops that short defeat the automatic vectoriser, so
kernels spell the vectors out; LLVM maps them to whatever registers the processor has. Offsets are
into the flattened, C-ordered array, and are not checked.

`zero` and `load` give four lanes. The kernels that pass over rows are compiled for four and for
eight: they take a tuple `lanes` of that length, and call `zeros`, `load_run` and `load_first`.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from hdfe_iols._runtime.arrays import Floats

# One 256-bit register, which serves a model with up to three regressors; and one cache line.
LANES = 4
_WIDE = 8
_INDEX = ir.IntType(64)

Length = tuple[int, ...]


def length(count: int) -> Length:
    """A count as `jit.kernel` makes it known to the compiler."""
    return (0,) * count


def lanes_for(columns: int) -> Length:
    """The lanes in which a pass over rows takes so many columns."""
    return length(LANES if columns <= LANES else _WIDE)


def padded(columns: int) -> int:
    """The number of columns, rounded up to whole runs of lanes."""
    return LANES if columns <= LANES else -(-columns // _WIDE) * _WIDE


def aligned_zeros(rows: int, width: int) -> Floats:
    """Each run of lanes lies in one cache line, which halves the misses of scattered reads."""
    spare = np.zeros(rows * width + _WIDE)
    first = -spare.__array_interface__["data"][0] // spare.itemsize % _WIDE
    return spare[first : first + rows * width].reshape(rows, width)


def in_lanes(columns: Floats) -> Floats:
    """A matrix as kernels take it: C-ordered float64, with columns of zeros to fill the lanes."""
    rows, width = columns.shape
    if width == padded(width) and columns.flags.c_contiguous and columns.dtype == np.float64:
        return columns
    wide = aligned_zeros(rows, padded(width))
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


def _emit_zeros(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return ir.Constant(_vector_type(call.return_type.count), None)


def _emit_load(context: Any, builder: Any, call: Any, values: Any) -> Any:
    address = _address(context, builder, call.args[0], values[0], values[1], call.return_type.count)
    return builder.load(address, align=8)


@intrinsic
def _zero(_: Any) -> Any:
    return _Lanes(LANES)(), _emit_zeros


@intrinsic
def _zeros(_: Any, lanes: Any) -> Any:
    return _Lanes(len(lanes))(lanes), _emit_zeros


@intrinsic
def _load(_: Any, array: Any, offset: Any) -> Any:
    return _Lanes(LANES)(array, types.int64), _emit_load


@intrinsic
def _load_run(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    return _Lanes(len(lanes))(array, types.int64, lanes), _emit_load


@intrinsic
def _load_first(_: Any, array: Any, offset: Any, count: Any, lanes: Any) -> Any:
    """`count` values, then zeros. Never reads past the end of the array, which is not empty."""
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
def _four(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Four numbers as lanes."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return _vector(builder, list(values))

    return _Lanes(4)(*[types.float64] * 4), emit


@intrinsic
def _store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = _address(context, builder, call.args[0], values[0], values[1], value.count)
        builder.store(values[2], address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, value), emit


@intrinsic
def _add_to(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = _address(context, builder, call.args[0], values[0], values[1], value.count)
        builder.store(builder.fadd(builder.load(address, align=8), values[2]), address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, value), emit


@intrinsic
def _larger_size(_: Any, peak: Any, value: Any) -> Any:
    """The larger of `peak` and |value| in each lane; NaN where `value` is."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        integers = ir.VectorType(_INDEX, value.count)
        unsigned = ir.Constant(integers, [2**63 - 1] * value.count)
        bits = builder.and_(builder.bitcast(values[1], integers), unsigned)
        size = builder.bitcast(bits, values[1].type)
        return builder.select(builder.fcmp_ordered(">", values[0], size), values[0], size)

    return value(value, value), emit


@intrinsic
def _lane_sum(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        total, distance = values[0], value.count
        while distance := distance // 2:
            order = [lane ^ distance for lane in range(value.count)]
            partners = ir.Constant(ir.VectorType(ir.IntType(32), value.count), order)
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        return builder.extract_element(total, _INDEX(0))

    return types.float64(value), emit


def _define(operation: Any, instruction: str) -> None:
    @infer_global(operation)
    class _Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            left, right = arguments
            if isinstance(left, _Lanes) and right in (left, types.float64):
                return signature(left, left, right)
            return None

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

# Kernels call these without the typing context that their definitions take.
zero: Any = _zero
zeros: Any = _zeros
load: Any = _load
load_run: Any = _load_run
load_first: Any = _load_first
four: Any = _four
store: Any = _store
add_to: Any = _add_to
larger_size: Any = _larger_size
lane_sum: Any = _lane_sum

"""Eight float64 lanes as one numba value, with +, − and × by lanes or by a number.

A pass handles a few columns of each row. Loops that short defeat the automatic vectoriser, so
kernels spell the vectors out; LLVM maps them to whatever registers the processor has. Offsets are
into the flattened, C-ordered array.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import ConcreteTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from hdfe_iols._runtime.arrays import Floats

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(64)


def padded(columns: int) -> int:
    """The number of columns, rounded up to whole lanes."""
    return max(-(-columns // LANES), 1) * LANES


def aligned_zeros(rows: int, width: int) -> Floats:
    """Each run of lanes lies in one cache line, which halves the misses of scattered reads."""
    spare = np.zeros(rows * width + LANES)
    first = -spare.ctypes.data // spare.itemsize % LANES
    return spare[first : first + rows * width].reshape(rows, width)


def in_lanes(columns: Floats) -> Floats:
    """A matrix as kernels take it: C-ordered float64, with columns of zeros to fill the lanes."""
    rows, width = columns.shape
    if width == padded(width) and columns.flags.c_contiguous and columns.dtype == np.float64:
        return columns
    wide = aligned_zeros(rows, padded(width))
    wide[:, :width] = columns
    return wide


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _vector(builder: Any, elements: list[Any], element: Any = _VECTOR.element) -> Any:
    vector = ir.Constant(ir.VectorType(element, LANES), None)
    for lane, value in enumerate(elements):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


@intrinsic
def _zero(_: Any) -> Any:
    return _lanes(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic
def _load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, call.args[0], *values), align=8)

    return _lanes(array, types.int64), emit


@intrinsic
def _load_first(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """`count` values, then zeros. Never reads past the end of the array, which is not empty."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        array, offset, count = values
        fields = context.make_array(call.args[0])(context, builder, array)
        last = builder.sub(fields.nitems, _INDEX(1))
        fits = builder.icmp_signed("<=", builder.add(offset, _INDEX(LANES)), fields.nitems)
        with builder.if_else(fits, likely=True) as (inside, at_end):
            with inside:
                address = _address(context, builder, call.args[0], array, offset)
                whole = builder.load(address, align=8), builder.block
            with at_end:
                wanted = [builder.add(offset, _INDEX(lane)) for lane in range(LANES)]
                safe = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in wanted]
                elements = [builder.load(builder.gep(fields.data, [i])) for i in safe]
                pieced = _vector(builder, elements), builder.block
        loaded = builder.phi(_VECTOR)
        loaded.add_incoming(*whole)
        loaded.add_incoming(*pieced)
        lanes = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
        live = builder.icmp_signed("<", lanes, _vector(builder, [count] * LANES, _INDEX))
        return builder.select(live, loaded, ir.Constant(_VECTOR, None))

    return _lanes(array, types.int64, types.int64), emit


@intrinsic
def _store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, call.args[0], *values[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _lanes), emit


@intrinsic
def _add_to(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = _address(context, builder, call.args[0], *values[:2])
        builder.store(builder.fadd(builder.load(address, align=8), values[2]), address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _lanes), emit


@intrinsic
def _larger(_: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return _lanes(_lanes, _lanes), emit


@intrinsic
def _lane_sum(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        total = values[0]
        for distance in (4, 2, 1):
            order = [lane ^ distance for lane in range(LANES)]
            partners = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        return builder.extract_element(total, _INDEX(0))

    return types.float64(_lanes), emit


def _define(operation: Any, instruction: str, right: Any) -> None:
    @infer_global(operation)
    class _Typing(ConcreteTemplate):
        cases = (signature(_lanes, _lanes, right),)

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        other = values[1] if right is _lanes else _vector(builder, [values[1]] * LANES)
        return getattr(builder, instruction)(values[0], other, flags=("contract",))

    lower_builtin(operation, _LanesType, type(right))(emit)


for _operation in (operator.add, operator.iadd):
    _define(_operation, "fadd", _lanes)
for _operation in (operator.sub, operator.isub):
    _define(_operation, "fsub", _lanes)
_define(operator.mul, "fmul", _lanes)
_define(operator.mul, "fmul", types.float64)

# Kernels call these without the typing context that their definitions take.
zero: Any = _zero
load: Any = _load
load_first: Any = _load_first
store: Any = _store
add_to: Any = _add_to
larger: Any = _larger
lane_sum: Any = _lane_sum

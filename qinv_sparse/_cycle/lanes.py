"""Explicit vector arithmetic for the sweep kernels.

A *block* is W vectors of equal length, held in registers: one vector per arrival phase, one lane per
state. LLVM's own vectoriser cannot prove the sweeps' in-place updates safe, so they are spelled out;
LLVM splits a vector that is wider than the processor's. Offsets count doubles into a C-contiguous
array, and are not bounds-checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_FUSE = ("contract",)
_MAX_UNROLLED_WIDTH = 8


class _Block(types.Type):
    def __init__(self, width: int, lanes: int) -> None:
        self.width, self.lanes = width, lanes
        super().__init__(f"Block({width}, {lanes})")


@register_model(_Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: _Block) -> None:
        super().__init__(manager, block, ir.ArrayType(ir.VectorType(_DOUBLE, block.lanes), block.width))


class _Emitter:
    """LLVM instructions on blocks, which it handles as Python lists of vectors."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def unpack(self, kind: Any, value: Any) -> Any:
        if isinstance(kind, _Block):
            return [self.builder.extract_value(value, z) for z in range(kind.width)]
        if isinstance(kind, types.Array):
            return self.context.make_array(kind)(self.context, self.builder, value).data
        if isinstance(kind, types.Integer):
            return self.context.cast(self.builder, value, kind, types.int64)
        return value

    def pointer(self, data: Any, offset: Any, extra: int, kind: Any) -> Any:
        address = self.builder.gep(self.builder.gep(data, [offset]), [_INT64(extra)])
        return self.builder.bitcast(address, kind.as_pointer())

    def read(self, data: Any, offset: Any, extra: int, kind: Any) -> Any:
        return self.builder.load(self.pointer(data, offset, extra, kind), align=8)

    def shuffle(self, first: Any, second: Any, picks: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, len(picks)), picks))

    def splat(self, scalar: Any, lanes: int) -> Any:
        vector = self.builder.insert_element(ir.VectorType(scalar.type, lanes)(ir.Undefined), scalar, _INT32(0))
        return self.shuffle(vector, vector, [0] * lanes)

    def multiply_add(self, total: Any, left: Any, right: Any) -> Any:
        product = self.builder.fmul(left, right, flags=_FUSE)
        return product if total is None else self.builder.fadd(total, product, flags=_FUSE)

    def product(self, total: list[Any], block: list[Any], data: Any, offset: Any, per_lane: bool) -> list[Any]:
        """total + block·A, for a W×W matrix A in memory that is common to the lanes or given per lane."""
        builder, width, vector = self.builder, len(block), block[0].type
        spacing = vector.count if per_lane else 1

        def add_row(sums: list[Any], value: Any, row: Any) -> list[Any]:
            start = builder.add(offset, builder.mul(row, _INT64(width * spacing)))
            entries = [self.read(data, start, z * spacing, vector if per_lane else _DOUBLE) for z in range(width)]
            entries = entries if per_lane else [self.splat(entry, vector.count) for entry in entries]
            return [self.multiply_add(part, value, entry) for part, entry in zip(sums, entries, strict=True)]

        if width <= _MAX_UNROLLED_WIDTH:
            for z, value in enumerate(block):
                total = add_row(total, value, _INT64(z))
            return total
        # A loop over the rows keeps the code, and the time to compile it, linear in W.
        values = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, block))
        slots = [cgutils.alloca_once_value(builder, vector(None) if part is None else part) for part in total]
        with cgutils.for_range(builder, _INT64(width)) as loop:
            value = builder.load(builder.gep(values, [_INT64(0), loop.index]))
            for slot, part in zip(slots, add_row([builder.load(s) for s in slots], value, loop.index), strict=True):
                builder.store(part, slot)
        return [builder.load(slot) for slot in slots]


def _emits(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An intrinsic's signature and code generator, from `emit(emitter, *unpacked arguments)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emitter = _Emitter(context, builder)
        made = emit(emitter, *map(emitter.unpack, signature.args, values))
        if isinstance(made, list):
            return cgutils.pack_array(builder, made)
        return context.get_dummy_value() if result is types.none else made

    return result(*arguments), generate


@intrinsic(prefer_literal=True)
def zeros(_: Any, width: Any, lanes: Any) -> Any:
    """A block of zeros; both sizes are compile-time constants."""
    if not (isinstance(width, types.IntegerLiteral) and isinstance(lanes, types.IntegerLiteral)):
        return None
    block = _Block(width.literal_value, lanes.literal_value)
    return _emits(block, (width, lanes), lambda *_: [ir.VectorType(_DOUBLE, block.lanes)(None)] * block.width)


@intrinsic
def load(_: Any, like: Any, array: Any, offset: Any) -> Any:
    """The block at `offset`, shaped as `like`."""

    def emit(e: _Emitter, block: Any, data: Any, at: Any) -> Any:
        return [e.read(data, at, z * like.lanes, part.type) for z, part in enumerate(block)]

    return _emits(like, (like, array, offset), emit)


@intrinsic
def store(_: Any, block: Any, array: Any, offset: Any) -> Any:
    def emit(e: _Emitter, parts: Any, data: Any, at: Any) -> None:
        for z, part in enumerate(parts):
            e.builder.store(part, e.pointer(data, at, z * block.lanes, part.type), align=8)

    return _emits(types.none, (block, array, offset), emit)


@intrinsic
def add(_: Any, left: Any, right: Any) -> Any:
    return _emits(left, (left, right), lambda e, a, b: list(map(e.builder.fadd, a, b)))


@intrinsic
def add_scaled(_: Any, total: Any, block: Any, factor: Any) -> Any:
    """total + block × factor, where `factor` is a number or one vector."""

    def emit(e: _Emitter, sums: Any, parts: Any, by: Any) -> Any:
        by = by[0] if isinstance(by, list) else e.splat(by, total.lanes)
        return [e.multiply_add(a, b, by) for a, b in zip(sums, parts, strict=True)]

    return _emits(total, (total, block, factor), emit)


@intrinsic
def add_product(_: Any, total: Any, block: Any, matrices: Any, offset: Any) -> Any:
    """total + block·A, with the W×W matrix A at `offset`."""
    return _emits(total, (total, block, matrices, offset), lambda e, *args: e.product(*args, per_lane=False))


@intrinsic
def lane_product(_: Any, block: Any, matrices: Any, offset: Any) -> Any:
    """block·A, where each lane has its own A, stored at `offset` as [row, column, lane]."""
    return _emits(
        block, (block, matrices, offset), lambda e, *args: e.product([None] * block.width, *args, per_lane=True)
    )


@intrinsic
def phase_sum(_: Any, block: Any) -> Any:
    """One vector: the sum over the arrival phases."""

    def emit(e: _Emitter, parts: Any) -> Any:
        total = parts[0]
        for part in parts[1:]:
            total = e.builder.fadd(total, part)
        return [total]

    return _emits(_Block(1, block.lanes), (block,), emit)


@intrinsic(prefer_literal=True)
def straddle(_: Any, lower: Any, upper: Any, start: Any) -> Any:
    """The lanes of `lower` from the constant `start` on, followed by the first lanes of `upper`."""
    if not isinstance(start, types.IntegerLiteral):
        return None
    picks = list(range(start.literal_value, start.literal_value + lower.lanes))
    return _emits(
        lower, (lower, upper, start), lambda e, a, b, _: [e.shuffle(x, y, picks) for x, y in zip(a, b, strict=True)]
    )


@intrinsic
def between(_: Any, first: Any, last: Any, value: Any) -> Any:
    """One vector that holds `value` in lanes `first` to `last`, and zero in the others."""

    def emit(e: _Emitter, low: Any, high: Any, scalar: Any) -> Any:
        lane = ir.VectorType(_INT64, LANES)(list(range(LANES)))
        above = e.builder.icmp_signed(">=", lane, e.splat(low, LANES))
        below = e.builder.icmp_signed("<=", lane, e.splat(high, LANES))
        filled = e.splat(scalar, LANES)
        return [e.builder.select(e.builder.and_(above, below), filled, filled.type(None))]

    return _emits(_Block(1, LANES), (first, last, value), emit)


@intrinsic
def acquire(_: Any, counters: Any, index: Any) -> Any:
    """Read a counter, and with it everything that its thread wrote before `release`."""

    def emit(e: _Emitter, data: Any, at: Any) -> Any:
        return e.builder.load_atomic(e.builder.gep(data, [at]), "acquire", 8)

    return _emits(types.int64, (counters, index), emit)


@intrinsic
def release(_: Any, counters: Any, index: Any, value: Any) -> Any:
    def emit(e: _Emitter, data: Any, at: Any, count: Any) -> None:
        e.builder.store_atomic(count, e.builder.gep(data, [at]), "release", 8)

    return _emits(types.none, (counters, index, value), emit)


@intrinsic
def prefetch(_: Any, like: Any, array: Any, offset: Any) -> Any:
    """Ask for a block ahead of its use. An offset outside the array is harmless."""

    def emit(e: _Emitter, block: Any, data: Any, at: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        fetch = e.builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        for z in range(len(block)):
            e.builder.call(fetch, [e.pointer(data, at, z * like.lanes, cgutils.int8_t), *map(_INT32, (0, 3, 1))])

    return _emits(types.none, (like, array, offset), emit)

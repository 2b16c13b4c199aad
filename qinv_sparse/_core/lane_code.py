"""The LLVM instructions of the operations in `lanes`.

LLVM's own vectoriser cannot prove the sweeps' in-place updates safe, so they are spelled out; LLVM splits a vector
that is wider than the processor's. Offsets count doubles into a C-contiguous array, and are not bounds-checked.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

from .typing import LANES, NODES

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_FUSE = ("contract",)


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
        return self.builder.fadd(total, product, flags=_FUSE)

    def magnitude(self, vector: Any) -> Any:
        negative = self.builder.fcmp_ordered("<", vector, vector.type(None))
        return self.builder.select(negative, self.builder.fneg(vector), vector)

    def halves(self, vector: Any) -> list[Any]:
        """The real and the imaginary parts."""
        return [self.shuffle(vector, vector, list(range(start, start + NODES))) for start in (0, NODES)]

    def joined(self, real: Any, imaginary: Any) -> Any:
        return self.shuffle(real, imaginary, list(range(LANES)))

    def complex_add(self, total: list[Any], left: list[Any], right: list[Any]) -> list[Any]:
        """total + left × right, each as its halves."""
        real = self.multiply_add(self.multiply_add(total[0], left[0], right[0]), self.builder.fneg(left[1]), right[1])
        return [real, self.multiply_add(self.multiply_add(total[1], left[0], right[1]), left[1], right[0])]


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
    zero = ir.VectorType(_DOUBLE, block.lanes)([-0.0] * block.lanes)  # x + (−0) is x, so LLVM drops the addition
    return _emits(block, (width, lanes), lambda *_: [zero] * block.width)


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
def add_each(_: Any, total: Any, left: Any, right: Any) -> Any:
    """total + left × right, lane by lane."""
    return _emits(total, (total, left, right), lambda e, *blocks: list(map(e.multiply_add, *blocks)))


def _halves_twice(like: Any, array: Any, offset: Any, start: int) -> Any:
    def emit(e: _Emitter, block: Any, data: Any, at: Any) -> Any:
        halves = (e.read(data, at, z * LANES + start, ir.VectorType(_DOUBLE, NODES)) for z in range(len(block)))
        return [e.joined(half, half) for half in halves]

    return _emits(like, (like, array, offset), emit)


@intrinsic
def real_parts(_: Any, like: Any, array: Any, offset: Any) -> Any:
    """The block at `offset`, with each node's real part in both of its lanes."""
    return _halves_twice(like, array, offset, 0)


@intrinsic
def imaginary_parts(_: Any, like: Any, array: Any, offset: Any) -> Any:
    return _halves_twice(like, array, offset, NODES)


@intrinsic
def times_i(_: Any, block: Any) -> Any:
    def emit(e: _Emitter, parts: Any) -> Any:
        signs = parts[0].type([-1.0] * NODES + [1.0] * NODES)
        swapped = (e.shuffle(part, part, [*range(NODES, LANES), *range(NODES)]) for part in parts)
        return [e.builder.fmul(part, signs, flags=_FUSE) for part in swapped]

    return _emits(block, (block,), emit)


@intrinsic
def slid_down(_: Any, here: Any, after: Any) -> Any:
    """A vector's lanes from the second on, and then the first of the vector after it."""
    return _emits(here, (here, after), lambda e, a, b: [e.shuffle(a[0], b[0], list(range(1, LANES + 1)))])


@intrinsic
def slid_up(_: Any, before: Any, here: Any) -> Any:
    return _emits(here, (before, here), lambda e, a, b: [e.shuffle(a[0], b[0], list(range(LANES - 1, 2 * LANES - 1)))])


@intrinsic
def lane_sum(_: Any, block: Any) -> Any:
    def emit(e: _Emitter, parts: Any) -> Any:
        total, count = functools.reduce(e.builder.fadd, parts), block.lanes
        while count := count // 2:
            total = e.builder.fadd(*(e.shuffle(total, total, list(range(k, k + count))) for k in (0, count)))
        return e.builder.extract_element(total, _INT32(0))

    return _emits(types.float64, (block,), emit)


@intrinsic
def pointer(_: Any, array: Any, offset: Any) -> Any:
    """The doubles from `offset` on. It serves for an array in the other operations."""
    return _emits(types.CPointer(types.float64), (array, offset), lambda e, data, at: e.builder.gep(data, [at]))


@intrinsic(prefer_literal=True)
def on_the_stack(_: Any, size: Any) -> Any:
    """A pointer to room for a constant number of doubles. If all offsets into it are constants too, it is registers."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def emit(e: _Emitter, _: Any) -> Any:
        room = cgutils.alloca_once(e.builder, ir.ArrayType(ir.VectorType(_DOUBLE, LANES), size.literal_value // LANES))
        return e.builder.bitcast(room, _DOUBLE.as_pointer())

    return _emits(types.CPointer(types.float64), (size,), emit)


@intrinsic
def read(_: Any, array: Any, offset: Any) -> Any:
    """One entry, with none of the tests that indexing makes for a negative place. An integer comes as 64 bits."""
    kind = types.int64 if isinstance(array.dtype, types.Integer) else array.dtype

    def emit(e: _Emitter, data: Any, at: Any) -> Any:
        return e.context.cast(e.builder, e.builder.load(e.builder.gep(data, [at])), array.dtype, kind)

    return _emits(kind, (array, offset), emit)


@intrinsic
def write(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(e: _Emitter, data: Any, at: Any, number: Any) -> None:
        e.builder.store(number, e.builder.gep(data, [at]))

    return _emits(types.none, (array, offset, value), emit)


@intrinsic
def add_complex(_: Any, total: Any, block: Any, factor: Any) -> Any:
    """total + block × factor, node by node, where `factor` is one vector."""

    def emit(e: _Emitter, sums: Any, parts: Any, by: Any) -> Any:
        factor = e.halves(by[0])
        return [e.joined(*e.complex_add(e.halves(a), e.halves(b), factor)) for a, b in zip(sums, parts, strict=True)]

    return _emits(total, (total, block, factor), emit)


@intrinsic
def reciprocal(_: Any, block: Any) -> Any:
    """1 / block, node by node."""

    def emit(e: _Emitter, parts: Any) -> Any:
        real, imaginary = e.halves(parts[0])
        builder = e.builder
        size = builder.fadd(e.magnitude(real), e.magnitude(imaginary))  # squares alone could leave the range
        real, imaginary = builder.fdiv(real, size), builder.fdiv(imaginary, size)
        norm = builder.fmul(size, e.multiply_add(builder.fmul(real, real), imaginary, imaginary))
        return [e.joined(builder.fdiv(real, norm), builder.fneg(builder.fdiv(imaginary, norm)))]

    return _emits(block, (block,), emit)


@intrinsic
def real_sum(_: Any, block: Any) -> Any:
    """A block of one lane: the sum of the nodes' real parts."""

    def emit(e: _Emitter, parts: Any) -> Any:
        def summed(v: Any) -> Any:
            pairs = e.builder.fadd(e.shuffle(v, v, [0, 1]), e.shuffle(v, v, [2, 3]))
            return e.builder.fadd(e.shuffle(pairs, pairs, [0]), e.shuffle(pairs, pairs, [1]))

        return list(map(summed, parts))

    return _emits(_Block(block.width, 1), (block,), emit)


@intrinsic
def flushed(_: Any, block: Any) -> Any:
    """The block, with what is far too small to count rounded to 0, before it becomes a slow denormal."""

    def emit(e: _Emitter, parts: Any) -> Any:
        floor = parts[0].type([1e-200] * block.lanes)
        return [e.builder.fsub(e.builder.fadd(part, floor), floor) for part in parts]

    return _emits(block, (block,), emit)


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


def numba_type(name: str) -> Any:
    cpu_target.target_context.refresh()  # this file may load in the midst of a compilation
    return cpu_target.typing_context.resolve_value_type(globals()[name])

"""A Numba type for a few vectors held in registers, and the intrinsics that work on it.

A pack of one vector, or a float, broadcasts against a longer pack. No index is checked, and the
last axis of every array must be contiguous.
"""

import json
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel.manager import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

from ...formula import Program, interpret
from . import vector_math
from .vector_math import DOUBLES, LANES, OPERATIONS, Vector

#: An intrinsic's signature, and the function that emits its code.
Lowering = tuple[Signature, Callable[..., ir.Value | None]]
#: What Numba makes of a function that returns one. Only compiled code can call it.
Intrinsic = Callable[..., Any]


class Pack(types.Type):
    def __init__(self, size: int) -> None:
        self.size = size
        super().__init__(name=f"pseudofermion.Pack({size})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, pack: Pack) -> None:
        super().__init__(manager, pack, ir.ArrayType(DOUBLES, pack.size))


def _broadcast(builder: ir.IRBuilder, number: ir.Value) -> Vector:
    first = builder.insert_element(ir.Constant(DOUBLES, None), number, ir.IntType(32)(0))
    vector = Vector(builder, first)
    return vector.shuffle(vector, [0] * LANES)


def unpack(builder: ir.IRBuilder, value: ir.Value) -> list[Vector]:
    if isinstance(value.type, ir.DoubleType):
        return [_broadcast(builder, value)]
    return [Vector(builder, builder.extract_value(value, i)) for i in range(value.type.count)]


def pack_of(builder: ir.IRBuilder, vectors: Sequence[Vector]) -> ir.Value:
    return cgutils.pack_array(builder, [vector.value for vector in vectors])


def _addresses(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    args: Sequence[ir.Value],
    count: int,
    along_row: bool,
) -> list[ir.Value]:
    """Point at ``array.flat[offset]``, and at the vectors below it or after it."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    stride = cgutils.intp_t(8 * LANES) if along_row else builder.extract_value(array.strides, 0)
    addresses = [builder.gep(array.data, [offset])]
    for _ in range(count - 1):
        following = builder.gep(builder.bitcast(addresses[-1], cgutils.voidptr_t), [stride])
        addresses.append(builder.bitcast(following, array.data.type))
    return addresses


def _read(builder: ir.IRBuilder, address: ir.Value) -> Vector:
    return Vector(builder, builder.load(builder.bitcast(address, DOUBLES.as_pointer()), align=8))


def _write(builder: ir.IRBuilder, address: ir.Value, vector: Vector) -> None:
    builder.store(vector.value, builder.bitcast(address, DOUBLES.as_pointer()), align=8)


def _loader(read: Callable[[ir.IRBuilder, ir.Value], Vector], along_row: bool = False) -> Intrinsic:
    def load(
        typing: TypingContext, array: types.Array, offset: types.Integer, rows: types.IntegerLiteral
    ) -> Lowering | None:
        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            addresses = _addresses(context, builder, signature, args, rows.literal_value, along_row)
            return pack_of(builder, [read(builder, address) for address in addresses])

        if isinstance(rows, types.IntegerLiteral):
            return Pack(rows.literal_value)(array, offset, rows), emit
        return None

    return intrinsic(prefer_literal=True)(load)


def _storer(
    write: Callable[[ir.IRBuilder, ir.Value, Vector], None], along_row: bool = False
) -> Intrinsic:
    def store(
        typing: TypingContext, array: types.Array, offset: types.Integer, pack: Pack
    ) -> Lowering | None:
        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> None:
            addresses = _addresses(context, builder, signature, args, pack.size, along_row)
            for address, vector in zip(addresses, unpack(builder, args[2]), strict=True):
                write(builder, address, vector)

        return types.none(array, offset, pack), emit

    return intrinsic(store)


def _lane_sum(builder: ir.IRBuilder, vector: Vector) -> ir.Value:
    for distance in (4, 2, 1):
        vector = vector + vector.shuffle(vector, [lane ^ distance for lane in range(LANES)])
    return builder.extract_element(vector.value, ir.IntType(32)(0))


def _add_lane_sum(builder: ir.IRBuilder, address: ir.Value, vector: Vector) -> None:
    builder.store(builder.fadd(builder.load(address), _lane_sum(builder, vector)), address)


#: ``load(array, j, n)`` is ``array[:n, j:j + 8]``; for n = 1, j may be any flat offset.
load = _loader(_read)
#: ``splat(array, j, n)`` is ``array[:n, j]``, each number filling a vector.
splat = _loader(lambda builder, address: _broadcast(builder, builder.load(address)))
#: ``store(array, j, pack)`` writes where `load` reads.
store = _storer(_write)
#: ``load_run(array, j, n)`` is ``array.flat[j:j + 8 n]``, and `store_run` writes there.
load_run, store_run = _loader(_read, along_row=True), _storer(_write, along_row=True)
#: ``add_to(array, j, pack)`` adds where `load` reads.
add_to = _storer(lambda builder, at, vector: _write(builder, at, _read(builder, at) + vector))
#: ``add_sums(array, j, pack)`` adds each vector's sum where `splat` reads.
add_sums = _storer(_add_lane_sum)


@intrinsic
def prefetch(typing: TypingContext, array: types.Array, offset: types.Integer) -> Lowering | None:
    """Ask for the cache line of ``array.flat[offset]``. Beyond the array that does no harm."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        [address] = _addresses(context, builder, signature, args, 1, along_row=True)
        # For reading, into every level of the cache, as data.
        hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *hints])

    return types.none(array, offset), emit


@intrinsic(prefer_literal=True)
def zeros(typing: TypingContext, size: types.IntegerLiteral) -> Lowering | None:
    """Return a pack of `size` zero vectors."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return pack_of(builder, [Vector(builder, 0.0)] * size.literal_value)

    if isinstance(size, types.IntegerLiteral):
        return Pack(size.literal_value)(size), emit
    return None


def _binary(
    combine: Callable[[list[Vector], list[Vector]], list[Vector]], size: Callable[[int, int], int]
) -> Intrinsic:
    def function(typing: TypingContext, a: types.Type, b: types.Type) -> Lowering | None:
        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            return pack_of(builder, combine(*(unpack(builder, arg) for arg in args)))

        return Pack(size(getattr(a, "size", 1), getattr(b, "size", 1)))(a, b), emit

    return intrinsic(function)


def _elementwise(operation: Callable[[Vector, Vector], Vector]) -> Intrinsic:
    def combine(a: list[Vector], b: list[Vector]) -> list[Vector]:
        return [operation(a[i % len(a)], b[i % len(b)]) for i in range(max(len(a), len(b)))]

    return _binary(combine, max)


#: ``dot(a, b)`` is the pack of one vector ``Σ_r a[r] b[r]``.
dot = _binary(lambda a, b: [reduce(operator.add, map(operator.mul, a, b))], lambda a, b: 1)
#: ``outer(a, b)`` is the pack of all ``a[r] b[s]``, with s running fastest.
outer = _binary(lambda a, b: [x * y for x in a for y in b], operator.mul)
#: ``join(a, b)`` is the vectors of a, then those of b.
join = _binary(operator.add, operator.add)
#: ``over_sqrt(a, b)`` is ``a / sqrt(b)``.
over_sqrt = _elementwise(lambda a, b: a / vector_math.sqrt(b))


@intrinsic
def transpose(typing: TypingContext, pack: Pack) -> Lowering | None:
    """Swap vectors and lanes in a pack of eight."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        vectors = unpack(builder, args[0])
        for bit in (1, 2, 4):
            low = [(lane & ~bit) + LANES * bool(lane & bit) for lane in range(LANES)]
            high = [lane | bit for lane in low]
            vectors = [
                vectors[i & ~bit].shuffle(vectors[i | bit], high if i & bit else low)
                for i in range(LANES)
            ]
        return pack_of(builder, vectors)

    return pack(pack), emit


def _overload_operators(plain: Callable[..., Vector], in_place: Callable[..., Vector]) -> None:
    emit = _elementwise(plain)

    def select(a: types.Type, b: types.Type) -> Callable[..., object] | None:
        if isinstance(a, Pack) or isinstance(b, Pack):
            return lambda a, b: emit(a, b)
        return None

    # Only the arguments' names may be in an overload's signature.
    select.__annotations__ = {}
    for python_operator in (plain, in_place):
        overload(python_operator)(select)


_overload_operators(operator.add, operator.iadd)
_overload_operators(operator.sub, operator.isub)
_overload_operators(operator.mul, operator.imul)
_overload_operators(operator.truediv, operator.itruediv)


def formula_intrinsic(program_json: str, sizes: Sequence[int]) -> Intrinsic:
    """Make ``f(left, right, scalars)``, which returns a program's outputs in packs of `sizes`."""
    program = Program(*json.loads(program_json))
    result = types.Tuple([Pack(size) for size in sizes])

    def formula(typing: TypingContext, left: Pack, right: Pack, scalars: Pack) -> Lowering | None:
        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            operations: dict[str, Callable[..., Vector]] = {
                **OPERATIONS,
                "const": partial(Vector, builder),
            }
            outputs = iter(interpret(program, operations, *(unpack(builder, a) for a in args)))
            packs = [pack_of(builder, [next(outputs) for _ in range(size)]) for size in sizes]
            return context.make_tuple(builder, result, packs)

        return result(left, right, scalars), emit

    return intrinsic(formula)


@intrinsic
def call_compiled(
    typing: TypingContext, address: types.Integer, size: types.Integer, arrays: types.BaseTuple
) -> Lowering | None:
    """Call ``void f(intp size, double *...)`` at `address` with a tuple of arrays' data."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        members = zip(arrays, cgutils.unpack_tuple(builder, args[2]), strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in members]
        prototype = ir.FunctionType(ir.VoidType(), [args[1].type, *(item.type for item in data)])
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), [args[1], *data])

    return types.none(types.intp, types.intp, arrays), emit

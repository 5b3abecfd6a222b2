"""A formula for several rows at once, in an order that keeps the processor's pipelines full.

The rows are computed as one wide vector, which interleaves the steps of their polynomials. Square
roots are slow and have a unit of their own, so a loop takes them one iteration ahead.
"""

import json
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic, register_jitable

from ...formula import Program, interpret
from .packs import Intrinsic, Lowering, Pack, pack_of, splat, unpack
from .vector_math import LANES, OPERATIONS, Vector


def _concatenate(vectors: Sequence[Vector]) -> Vector:
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    first, second = _concatenate(vectors[:half]), _concatenate(vectors[half:])
    return first.shuffle(second, range(2 * first.lanes))


def _parts(wide: Vector) -> list[Vector]:
    return [wide.shuffle(wide, range(at, at + LANES)) for at in range(0, wide.lanes, LANES)]


def _run(
    program: Program,
    builder: ir.IRBuilder,
    args: Sequence[ir.Value],
    sqrt: Callable[[Vector], Vector],
) -> Vector:
    """Emit `program` for (a tuple of left packs, a right pack, the scalars)."""
    lefts = cgutils.unpack_tuple(builder, args[0])
    leaves = [
        [_concatenate(row) for row in zip(*(unpack(builder, p) for p in packs), strict=True)]
        for packs in (lefts, [args[1]] * len(lefts), [args[2]] * len(lefts))
    ]
    constant = partial(Vector, builder, lanes=len(lefts) * LANES)
    operations: dict[str, Callable[..., Vector]] = {**OPERATIONS, "const": constant, "sqrt": sqrt}
    return interpret(program, operations, *leaves)[0]


def lockstep_intrinsics(
    program_json: str, n_rows: int, n_features: int
) -> tuple[Intrinsic, Intrinsic, Intrinsic]:
    """Make the three intrinsics for `n_rows` rows, which is 2 or 4.

    They are ``lefts = splat_rows(features, i)``, ``known = roots(lefts, right, scalars)`` and
    ``values(lefts, right, scalars, known)``, which has one vector for each row.
    """
    program = Program(*json.loads(program_json))
    n_roots = sum(step[0] == "sqrt" for step in program.steps)

    @register_jitable
    def two_rows(features: np.ndarray, i: int) -> tuple[Pack, ...]:
        return splat(features, i, n_features), splat(features, i + 1, n_features)

    @register_jitable
    def four_rows(features: np.ndarray, i: int) -> tuple[Pack, ...]:
        return two_rows(features, i) + two_rows(features, i + 2)

    def roots(typing: TypingContext, lefts: types.UniTuple, right: Pack, scalars: Pack) -> Lowering:
        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            taken: list[Vector] = []

            def take(x: Vector) -> Vector:
                root = OPERATIONS["sqrt"](x)
                taken.extend(_parts(root))
                return root

            # The compiler drops whatever the roots do not depend on.
            _run(program, builder, args, take)
            return pack_of(builder, taken or [Vector(builder, 0.0)])

        return Pack(n_roots * len(lefts) or 1)(lefts, right, scalars), emit

    def values(
        typing: TypingContext, lefts: types.UniTuple, right: Pack, scalars: Pack, known: Pack
    ) -> Lowering:
        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            taken = iter(unpack(builder, args[3]))
            wide = _run(
                program, builder, args, lambda x: _concatenate([next(taken) for _ in lefts])
            )
            return pack_of(builder, _parts(wide))

        return Pack(len(lefts))(lefts, right, scalars, known), emit

    return two_rows if n_rows == 2 else four_rows, intrinsic(roots), intrinsic(values)

"""Arithmetic and elementary functions on vectors of eight doubles, as LLVM IR.

Calls to libm would be scalar, so elementary functions are branch-free polynomials. Nothing here
is specific to a processor: LLVM splits the vectors where registers are narrower.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.polynomial import Chebyshev, Polynomial

LANES = 8
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)

# Adding this rounds to an integer, which is left in the sum's lowest bits.
_ROUNDER = 1.5 * 2.0**52
# Leading parts have 32 bits or fewer, so their products with those integers are exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
_PI_HIGH = math.floor(math.pi * 2**24) / 2**24
_PI_PARTS = (_PI_HIGH, math.pi - _PI_HIGH, math.sin(math.pi))


def _economise(taylor: Sequence[float], domain: tuple[float, float], degree: int) -> np.ndarray:
    """Return a polynomial of lower degree with nearly the least maximum error."""
    series = Polynomial(taylor).convert(kind=Chebyshev, domain=domain)
    return series.truncate(degree + 1).convert(kind=Polynomial).coef


def _bits_of(value: float) -> int:
    return int(np.float64(value).view(np.int64))


class Vector:
    """An IR vector of doubles, with operators that emit instructions."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value | float, lanes: int = LANES) -> None:
        if isinstance(value, int | float):
            value = ir.Constant(ir.VectorType(ir.DoubleType(), lanes), [float(value)] * lanes)
        self.builder, self.value, self.lanes = builder, value, value.type.count

    def like(self, value: ir.Value | float) -> Vector:
        return value if isinstance(value, Vector) else Vector(self.builder, value, self.lanes)

    def integers(self, value: int) -> ir.Constant:
        return ir.Constant(ir.VectorType(ir.IntType(64), self.lanes), [value] * self.lanes)

    def _binary(self, name: str, other: Vector | float) -> Vector:
        # `contract` allows fused multiply-add and nothing else: the rounding tricks need order.
        emit = getattr(self.builder, name)
        return self.like(emit(self.value, self.like(other).value, flags=("contract",)))

    def __add__(self, other: Vector | float) -> Vector:
        return self._binary("fadd", other)

    def __sub__(self, other: Vector | float) -> Vector:
        return self._binary("fsub", other)

    def __mul__(self, other: Vector | float) -> Vector:
        return self._binary("fmul", other)

    def __truediv__(self, other: Vector | float) -> Vector:
        return self._binary("fdiv", other)

    def __neg__(self) -> Vector:
        return self.like(self.builder.fneg(self.value, flags=("contract",)))

    def select(
        self,
        comparison: str,
        bound: Vector | float,
        then: Vector | float,
        otherwise: Vector | float,
    ) -> Vector:
        """Give `then` in lanes where the comparison holds; a NaN lane gives `otherwise`."""
        mask = self.builder.fcmp_ordered(comparison, self.value, self.like(bound).value)
        choices = self.like(then).value, self.like(otherwise).value
        return self.like(self.builder.select(mask, *choices))

    def bits(self) -> ir.Value:
        return self.builder.bitcast(self.value, self.integers(0).type)

    def from_bits(self, bits: ir.Value) -> Vector:
        return self.like(self.builder.bitcast(bits, self.value.type))

    def polynomial(self, coefficients: Sequence[float]) -> Vector:
        result = self.like(float(coefficients[-1]))
        for coefficient in reversed(coefficients[:-1]):
            result = result * self + float(coefficient)
        return result

    def shuffle(self, other: Vector, lanes: Sequence[int]) -> Vector:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        return self.like(self.builder.shuffle_vector(self.value, other.value, mask))


def sqrt(x: Vector) -> Vector:
    signature = ir.FunctionType(x.value.type, [x.value.type])
    name = f"llvm.sqrt.v{x.lanes}f64"
    function = cgutils.get_or_insert_function(x.builder.module, signature, name)
    return x.like(x.builder.call(function, [x.value]))


def _times_power_of_two(mantissa: Vector, rounded: Vector) -> Vector:
    """Return ``mantissa · 2ⁿ`` for ``rounded = n + _ROUNDER``, if that is a normal number."""
    exponent = mantissa.builder.shl(rounded.bits(), rounded.integers(52))
    return mantissa.from_bits(mantissa.builder.add(mantissa.bits(), exponent))


def exp(x: Vector) -> Vector:
    """Return exp(x) as 2ⁿ exp(r)."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    n = rounded - _ROUNDER
    r = n * -_LN2_HIGH + x + n * -_LN2_LOW
    taylor = [1 / math.factorial(k) for k in range(2, 18)]
    mantissa = r.polynomial([1, 1, *_economise(taylor, (-0.347, 0.347), 9)])
    result = _times_power_of_two(mantissa, rounded)
    return x.select("<", -708.0, 0.0, x.select(">", 709.0, math.inf, result))


def decay(x: Vector) -> Vector:
    """Return exp(-x) as 2ⁿ 2ᶠ. Its error is as if x had been rounded once more."""
    power = x * (-1 / math.log(2))
    rounded = power + _ROUNDER
    taylor = [math.log(2) ** k / math.factorial(k) for k in range(1, 18)]
    mantissa = (power - (rounded - _ROUNDER)).polynomial([1, *_economise(taylor, (-0.5, 0.5), 9)])
    # The early cut keeps later products clear of subnormal numbers, which are slow.
    return x.select(">", 600.0, 0.0, _times_power_of_two(mantissa, rounded))


def log(x: Vector) -> Vector:
    """Return log(x) as n log 2 + 2 atanh(s), where x = 2ⁿ (1 + s)/(1 - s)."""
    builder = x.builder
    shifted = builder.add(x.bits(), x.integers(_bits_of(1.0) - _bits_of(math.sqrt(0.5))))
    biased = builder.lshr(shifted, x.integers(52))
    n = x.from_bits(builder.or_(biased, x.integers(_bits_of(2.0**52)))) - (2.0**52 + 1023)
    exponent = builder.shl(builder.sub(biased, x.integers(1023)), x.integers(52))
    mantissa = x.from_bits(builder.sub(x.bits(), exponent))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = [2, *_economise([2 / (2 * k + 1) for k in range(1, 14)], (0, 0.0295), 6)]
    result = s * (s * s).polynomial(series) + n * math.log(2)
    not_positive = x.select("==", 0.0, -math.inf, math.nan)
    return x.select(">", 0.0, x.select("<", math.inf, result, x), not_positive)


def _sine(x: Vector, half_turns: float) -> Vector:
    """Return sin(x + π·half_turns) as ±sin(r), with |r| ≤ π/2."""
    turns = x * (1 / math.pi)
    rounded = (turns + half_turns if half_turns else turns) + _ROUNDER
    n = rounded - _ROUNDER - half_turns
    r = x
    for part in _PI_PARTS:
        r = n * -part + r
    taylor = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 14)]
    result = r * (r * r).polynomial([1, *_economise(taylor, (0, 2.47), 7)])
    sign = x.builder.shl(rounded.bits(), x.integers(63))
    return x.from_bits(x.builder.xor(result.bits(), sign))


def atan(x: Vector) -> Vector:
    """Return atan(x) as ±(0, π/4 or π/2, plus atan(r)), with |r| ≤ tan(π/8)."""
    t = x.select("<", 0.0, -x, x)

    def by_size(small: Vector | float, middling: Vector | float, large: Vector | float) -> Vector:
        above = t.select(">", math.sqrt(2) + 1, large, middling)
        return t.select(">", math.sqrt(2) - 1, above, small)

    r = by_size(t, t - 1.0, -1.0) / by_size(1.0, t + 1.0, t)
    taylor = [(-1) ** k / (2 * k + 1) for k in range(1, 26)]
    series = (r * r).polynomial([1, *_economise(taylor, (0, 0.1716), 10)])
    angle = r * series + by_size(0.0, math.pi / 4, math.pi / 2)
    return x.select("<", 0.0, -angle, angle)


OPERATIONS: dict[str, Callable[..., Vector]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "exp": exp,
    "decay": decay,
    "log": log,
    "sqrt": sqrt,
    "sin": lambda x: _sine(x, 0.0),
    "cos": lambda x: _sine(x, 0.5),
    "atan": atan,
    "round": lambda x: x + _ROUNDER - _ROUNDER,
    "where": lambda condition, a, b: condition.select(">=", 0.0, a, b),
}

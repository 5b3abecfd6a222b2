"""The walk over a tree of covariance objects."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from pymc.gp import cov
from pymc.gp.cov import BaseCovariance
from pymc.gp.mean import Mean
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Numbers
from ..bridge.pymc_internals import factors_of
from ..bridge.tensors import known_shape
from ..formula import Expr, Formula
from ..formula.expression import as_expr
from . import nonstationary, stationary
from .builder import Builder
from .chebyshev import ChebyshevScale
from .pair_kernel import PairKernel
from .parameters import active_columns, label, number, of_columns
from .sphere import OnSphere
from .subclasses import stock_class, subclass_expression

T = TypeVar("T", Expr, TensorVariable)
#: What kernels are added to and multiplied by.
Operand: TypeAlias = BaseCovariance | Numbers


class Translation(NamedTuple):
    """A formula with its features (F, N), its scalars (P,), and any white noise's variances."""

    formula: Formula
    features: TensorVariable
    scalars: TensorVariable
    nugget: TensorVariable | None


class Part(NamedTuple):
    """The matrix ``pairs + diag(nugget)``; None stands for zero.

    White noise belongs to a row and not to a location, so no formula of features can express it.
    """

    pairs: Expr | None
    nugget: TensorVariable | None = None


def _plus(a: T | None, b: T | None) -> T | None:
    return b if a is None else a if b is None else a + b


def _times(a: T | None, b: T | None) -> T | None:
    return None if a is None or b is None else a * b


def _diagonal(part: Part, builder: Builder) -> TensorVariable | None:
    return None if part.pairs is None else builder.diagonal(part.pairs)


def _add(a: Part, b: Part) -> Part:
    return Part(_plus(a.pairs, b.pairs), _plus(a.nugget, b.nugget))


def _multiply(a: Part, b: Part, builder: Builder) -> Part:
    nugget = _times(a.nugget, b.nugget)
    for one, other in ((a, b), (b, a)):
        if one.nugget is not None:
            nugget = _plus(nugget, _times(one.nugget, _diagonal(other, builder)))
    return Part(_times(a.pairs, b.pairs), nugget)


def _operand(operand: Operand, points: TensorVariable, builder: Builder) -> Part:
    if isinstance(operand, cov.BaseCovariance) or callable(operand):
        return _part(operand, points, builder)
    return Part(builder.scalar(operand, "A factor or summand of the kernel"))


def _factors(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> list[Part]:
    return [_operand(factor, points, builder) for factor in factors_of(kernel)]


def _product(parts: list[Part], builder: Builder) -> Part:
    return reduce(lambda a, b: _multiply(a, b, builder), parts)


def _kron(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> Part:
    columns, ends = active_columns(kernel, points), np.cumsum(kernel.input_dims).tolist()
    blocks = zip(factors_of(kernel), [0, *ends], ends, strict=False)
    return _product([_part(factor, columns[:, a:b], builder) for factor, a, b in blocks], builder)


def _exponentiated(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> Part:
    base, exponent = _part(kernel.kernel, points, builder), number(kernel, "power")
    if base.pairs is None:
        return Part(None, base.nugget**exponent)
    pairs = builder.power(base.pairs, exponent)
    if base.nugget is None:
        return Part(pairs)
    diagonal = _diagonal(base, builder)
    return Part(pairs, (diagonal + base.nugget) ** exponent - diagonal**exponent)


def _warped(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> Part:
    name, columns = label(kernel, "warped X"), active_columns(kernel, points)
    warped = of_columns(kernel.w, kernel, columns, name)
    warped = warped[:, None] if warped.ndim == 1 else warped
    shape, n = known_shape(warped, name), known_shape(points, "X")[0]
    if len(shape) != 2 or shape[0] != n:
        raise ValueError(f"{name} has shape {shape}. It needs one row for each of X's {n} rows.")
    return _part(kernel.cov_func, warped, builder)


def _scaled(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> Part:
    name, columns = label(kernel, "scale"), active_columns(kernel, points)
    if type(kernel) is ChebyshevScale:
        scales = kernel.scale(points)
    else:
        scales = of_columns(kernel.scaling_func, kernel, columns, name)
    left, right = builder.feature(builder.per_point(scales, name))
    return _multiply(Part(left * right), _part(kernel.cov_func, columns, builder), builder)


def _wrapped(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> Part:
    if stock_class(kernel.cov_func) not in stationary.PROFILES:
        return Part(subclass_expression(kernel, points, builder))
    return on_columns(stationary.periodic)(kernel, points, builder)


def _on_sphere(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> Part:
    return _part(kernel.cov_func, kernel.embedded(points), builder)


def _constant(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> Part:
    return Part(builder.leaf(number(kernel, "c")))


def _white_noise(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> Part:
    return Part(None, builder.per_point(kernel.sigma, label(kernel, "sigma")) ** 2)


Rule = Callable[[BaseCovariance, TensorVariable, Builder], Part]


def on_columns(expression: Callable[[BaseCovariance, TensorVariable, Builder], Expr]) -> Rule:
    return lambda kernel, points, builder: Part(
        expression(kernel, active_columns(kernel, points), builder)
    )


#: Keyed by `stock_class`: any other kernel may have another formula, and is traced.
RULES: dict[type, Rule] = {
    **dict.fromkeys(stationary.PROFILES, on_columns(stationary.stationary)),
    cov.Periodic: on_columns(stationary.periodic),
    cov.WrappedPeriodic: _wrapped,
    cov.Circular: on_columns(stationary.circular),
    cov.Linear: on_columns(nonstationary.linear),
    cov.Polynomial: on_columns(nonstationary.polynomial),
    cov.Gibbs: on_columns(nonstationary.gibbs),
    cov.Coregion: on_columns(nonstationary.coregion),
    cov.Constant: _constant,
    cov.WhiteNoise: _white_noise,
    cov.Add: lambda *args: reduce(_add, _factors(*args)),
    cov.Prod: lambda kernel, points, builder: _product(_factors(kernel, points, builder), builder),
    cov.Kron: _kron,
    cov.Exponentiated: _exponentiated,
    cov.WarpedInput: _warped,
    cov.ScaledCov: _scaled,
    ChebyshevScale: _scaled,
    PairKernel: on_columns(PairKernel.expression),
    OnSphere: _on_sphere,
}


def _require_kernel(kernel: object) -> None:
    if not isinstance(kernel, cov.BaseCovariance):
        raise TypeError(
            f"GPHyperPrior cannot translate the kernel {type(kernel).__name__}. Use the classes of "
            "pm.gp.cov or a subclass of them, or write the formula as a PairKernel."
        )


def _part(kernel: BaseCovariance, points: TensorVariable, builder: Builder) -> Part:
    _require_kernel(kernel)
    builder.count_kernel()
    if stock_class(kernel) not in RULES:
        return Part(subclass_expression(kernel, points, builder))
    return RULES[type(kernel)](kernel, points, builder)


def summands(kernel: BaseCovariance) -> list[Operand]:
    """List the kernels and plain numbers that add up to `kernel`."""
    return factors_of(kernel) if stock_class(kernel) is cov.Add else [kernel]


def columns_read(kernel: BaseCovariance) -> set[int]:
    """Return the columns of X that a kernel reads; they may count from the end."""
    if type(kernel) in (cov.Add, cov.Prod):
        return set().union(*map(columns_read, factors_of(kernel)))
    if type(kernel) is cov.Exponentiated:
        return columns_read(kernel.kernel)
    return set(map(int, kernel.active_dims)) if isinstance(kernel, cov.Covariance) else set()


def sphere_columns(kernel: BaseCovariance, names: list[str]) -> Iterator[list[str]]:
    """Yield the names of the two columns that each `OnSphere` takes as longitude and latitude."""
    if type(kernel) in (cov.Add, cov.Prod):
        for factor in factors_of(kernel):
            yield from sphere_columns(factor, names)
    elif type(kernel) is cov.Exponentiated:
        yield from sphere_columns(kernel.kernel, names)
    elif isinstance(kernel, OnSphere):
        yield [names[column] for column in kernel.active_dims[:2]]
    elif type(kernel) in (cov.Kron, cov.ScaledCov, ChebyshevScale):
        # Not WarpedInput, whose inner kernel gets other columns.
        names = [names[column] for column in kernel.active_dims]
        if type(kernel) is cov.Kron:
            for factor, width in zip(factors_of(kernel), kernel.input_dims, strict=True):
                yield from sphere_columns(factor, names[:width])
                names = names[width:]
        else:
            yield from sphere_columns(kernel.cov_func, names)


def attributes(kernel: object) -> Iterator[tuple[str, object]]:
    """Yield by name what a kernel or a mean, and those within it, hold, such as N values."""
    for key, held in vars(kernel).items() if isinstance(kernel, BaseCovariance | Mean) else ():
        for value in held if isinstance(held, list | tuple) else [held]:
            yield label(kernel, key), value
            yield from attributes(value)


def kinds(kernel: object) -> set[str]:
    """Name the classes in a kernel, but for those that its equals could do without."""
    if not isinstance(kernel, cov.BaseCovariance):
        return set()
    if isinstance(kernel, cov.Combination | cov.Kron):
        return set().union(*map(kinds, factors_of(kernel)))
    own = set() if type(kernel) in (cov.Constant, cov.WhiteNoise) else {type(kernel).__name__}
    return own.union(*map(kinds, vars(kernel).values()))


def translate_sum(operands: Sequence[Operand], points: TensorVariable) -> Translation:
    """Translate the sum of kernels and plain numbers on a tensor of shape (N, d)."""
    builder = Builder(points)
    total = reduce(_add, (_operand(operand, points, builder) for operand in operands), Part(None))
    return Translation(*builder.finish(total.pairs or as_expr(0)), total.nugget)


def translate(
    kernel: BaseCovariance, points: TensorVariable, noise_kernel: BaseCovariance | None = None
) -> Translation:
    """Translate a covariance object, plus any for the noise, on a tensor of shape (N, d)."""
    _require_kernel(kernel)
    return translate_sum([kernel] if noise_kernel is None else [kernel, noise_kernel], points)

"""The Matérn function of any order, as two polynomials whose coefficients depend on that order.

With ``y = s²/4``, ``ν = n + μ`` for the nearest whole n, and ``x = (s₀ + a) / (s + a)``:

    s ≤ s₀:   F(y) + H(y) (y^μ - 1) / μ
    s > s₀:   exp(-s) (s + a)^(ν - ½) P(x)

The first is the Bessel function's series, regrouped as by Temme (1975) so that no term has a pole
at a whole ν. Both share one logarithm and one exponential. The coefficients are polynomials in μ,
so they are plain tensors, and PyTensor has their gradient.
"""

import math
from functools import cache

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev, polynomial
from pytensor.tensor import TensorVariable
from scipy.special import factorial, gamma, kve, rgamma

from ..formula import Expr
from ..formula.expression import call
from ..formula.functions import where
from .builder import Builder

LEAST_ORDER, MOST_ORDER = 0.1, 10.0

# s₀ and a, and the coefficients of F and H each and of P: the fewest in all for an error of 1e-11.
_SEAM, _SHIFT = 1.5, 2.0
_NEAR_TERMS, _FAR_TERMS = 8, 13
# The coefficients have poles at μ = ±1, so each further term gains a factor of 3.7. The number is
# even, which keeps the nodes away from μ = 0.
_TERMS_IN_MU = 24
_SERIES_TERMS = 30
# Below this |μ|, ``(y^μ - 1) / μ`` would cancel, and three terms of its own series are enough.
_NEARLY_WHOLE = 2e-4


def _nodes(count: int) -> np.ndarray:
    """Return Chebyshev's nodes between 0 and 1."""
    return (chebyshev.chebpts1(count) + 1) / 2


def _through(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.linalg.solve(polynomial.polyvander(nodes, len(nodes) - 1), values)


def _shortened(series: np.ndarray) -> np.ndarray:
    """Keep the constant, which alone counts as y goes to 0, and interpolate the rest."""
    nodes = _nodes(_NEAR_TERMS - 1) * _SEAM**2 / 4
    return np.append(series[0], _through(nodes, polynomial.polyval(nodes, series[1:])))


def _coefficients(whole: int, mu: float) -> np.ndarray:
    """Return those of F, H and P, one after the other."""
    nu, j = whole + mu, np.arange(_SERIES_TERMS)
    regular = gamma(1 - nu) * rgamma(j + 1 - nu) / factorial(j)
    singular = np.pad(-gamma(1 - nu) * rgamma(j + 1 + nu) / factorial(j), (whole, 0))[: len(j)]
    x = _nodes(_FAR_TERMS)
    s = (_SEAM + _SHIFT) / x - _SHIFT
    far = 2 ** (1 - nu) * rgamma(nu) * s**nu * kve(nu, s) * (s + _SHIFT) ** (0.5 - nu)
    return np.concatenate(
        [_shortened(regular + singular), _shortened(mu * singular), _through(x, far)]
    )


@cache
def _table() -> np.ndarray:
    """Return the coefficients of the powers of 2μ, shape (n, powers, coefficients)."""
    nodes = chebyshev.chebpts1(_TERMS_IN_MU)
    wholes = range(round(MOST_ORDER) + 1)
    return np.array(
        [_through(nodes, np.array([_coefficients(n, x / 2) for x in nodes])) for n in wholes]
    )


def _horner(x: Expr, coefficients: list[Expr]) -> Expr:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def matern_shape(q: Expr, nu: TensorVariable, builder: Builder) -> Expr:
    """Return the function at ``s² = 4 q``, for a 0-d ν within the supported orders."""
    # A ν that has overflowed must still give an index; its coefficients are NaN all the same.
    whole = pt.switch(pt.isnan(nu), 0, pt.floor(nu + 0.5)).astype("int64")
    mu = nu - whole
    powers = pt.concatenate([np.ones(1), (2 * mu) ** np.arange(1.0, _TERMS_IN_MU)])
    numbers = powers @ pt.constant(_table(), dtype="float64")[whole]
    leaves = [builder.leaf(numbers[index]) for index in range(_table().shape[2])]
    regular, singular = leaves[:_NEAR_TERMS], leaves[_NEAR_TERMS : 2 * _NEAR_TERMS]
    is_whole = pt.abs(mu) < _NEARLY_WHOLE
    inverse = builder.leaf(~is_whole / pt.switch(is_whole, 1.0, mu))
    series = [builder.leaf(is_whole * mu**k / math.factorial(k + 1)) for k in (1, 2)]

    # Both branches are differentiated, so each gets harmless numbers where it does not count.
    y = where(-q, 1.0, q)
    is_near = _SEAM**2 / 4 - y
    near, s = where(is_near, y, 1.0), 2 * call("sqrt", y)
    log = call("log", where(is_near, y, s + _SHIFT))
    exponent = where(is_near, builder.leaf(-mu) * log, s + builder.leaf(0.5 - nu) * log)
    power = call("decay", exponent)
    quotient = (power - 1) * inverse + log * _horner(log, [builder.leaf(1.0 * is_whole), *series])
    of_near = _horner(near, regular) + _horner(near, singular) * quotient
    of_far = power * _horner((_SEAM + _SHIFT) / (s + _SHIFT), leaves[2 * _NEAR_TERMS :])
    return where(-q, 1.0, where(is_near, of_near, of_far))

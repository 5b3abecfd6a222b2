"""Which method ``"auto"`` takes, and how many posterior draws it begins with."""

import logging
import warnings
from collections.abc import Callable
from typing import Literal, TypeAlias

from ..backends import Use
from ..gp.observed import ObservedGP
from ..runtime.checks import check_count
from ..systems import KernelValues

_log = logging.getLogger("pymc")

DrawCount: TypeAlias = int | Literal["auto"] | None

#: A solve by CG costs about so many with a stored Cholesky factor.
CG_OVER_CHOLESKY = 20.0
# A minute on two cores, as plans count work, and the work of one operation in LAPACK.
_MINUTE, _FLOP = 3.6e12, 1.8
# Exact variances are taken where they cost no more than the other method's compiling does, or
# up to so many times that method.
_QUICK, _WORTH_OF_EXACTNESS = 0.5 * _MINUTE, 3.0
_LONG = 10 * _MINUTE
# A stochastic draw costs so many products, with its cross products, and so much for each training
# point and for each new one.
_PRODUCTS_PER_DRAW, _WORK_PER_POINT, _WORK_PER_QUERY = 30, 1.5e6, 3e5
# Up to so many queries, the stochastic method makes as many solves as the exact one.
_FEW_QUERIES = 32
_USUAL_DRAWS = 100
# From so many points the posterior is narrow, and this many draws may do nearly as well as all.
_MANY_POINTS, _FEWEST_DRAWS = 10_000, 10


def check_effort(method: str, probes: int, draws: DrawCount) -> None:
    if method not in ("auto", "exact", "stochastic"):
        raise ValueError(f"Unknown method {method!r}. Use 'auto', 'exact' or 'stochastic'.")
    check_count("probes", probes, 2)
    check_count("draws", None if draws == "auto" else draws, 1, optional=True)


def fits_in_memory(gp: ObservedGP, tol: float) -> bool:
    """Say whether the matrix is stored where many solves are wanted."""
    return gp.plan(None, tol, Use.MANY_SOLVES).stores_matrix


def _exact_work(gp: ObservedGP, tol: float, n_queries: int) -> float:
    n = gp.n_points
    solves = n / 3 + n_queries if fits_in_memory(gp, tol) else CG_OVER_CHOLESKY * n_queries
    return _FLOP * solves * n**2


def _stochastic_work(
    gp: ObservedGP, covariance: KernelValues | None, tol: float, n_queries: int
) -> float:
    n, product = gp.n_points, gp.plan(covariance, tol, Use.FEW_SOLVES).product_cost
    solves = _PRODUCTS_PER_DRAW * product * (1 + n_queries / n)
    return solves + _WORK_PER_POINT * n + _WORK_PER_QUERY * n_queries


def choose_method(
    method: str, gp: ObservedGP, tol: float, n_draws: int, n_new: int | None = None
) -> str:
    """Resolve ``"auto"`` for so many new points, or else for leaving out each observation.

    Also tell the user where exact variances would take long.
    """
    if method == "stochastic":
        return method
    if method == "auto" and n_new is None and fits_in_memory(gp, tol):
        return "exact"
    n_queries = n_new or gp.n_points
    exact = n_draws * _exact_work(gp, tol, n_queries)
    rival = _WORTH_OF_EXACTNESS * n_draws * _stochastic_work(gp, None, tol, n_queries)
    if exact <= max(_QUICK, rival) or n_queries <= _FEW_QUERIES:
        return "exact"
    if method == "auto":
        _log.info("Variances come from method='stochastic', and the result states their error.")
        return "stochastic"
    if exact > _LONG:
        warnings.warn(
            f"method='exact' needs {n_queries * n_draws:,} solves with {gp.n_points:,} points, one "
            "for each point and draw, which may take hours. method='stochastic' needs far fewer.",
            stacklevel=4,
        )
    return method


def first_draws(
    draws: DrawCount,
    available: int,
    method: str,
    gp: ObservedGP,
    covariance: Callable[[], KernelValues],
    tol: float,
    n_queries: int,
) -> int:
    """Return the draws to begin with, given a way to the `covariance` at one of them."""
    if draws != "auto":
        return min(available, int(draws or available))
    count = min(available, _USUAL_DRAWS)
    if method != "auto" or gp.n_points < _MANY_POINTS or count <= _FEWEST_DRAWS:
        return count
    affordable = int(_LONG / _stochastic_work(gp, covariance(), tol, n_queries))
    return min(count, max(_FEWEST_DRAWS, affordable))


def draws_for_exact_loo(gp: ObservedGP, tol: float) -> int:
    """Return the draws at which a stored matrix can be inverted within ten minutes."""
    return int(_LONG / _exact_work(gp, tol, gp.n_points // 3))

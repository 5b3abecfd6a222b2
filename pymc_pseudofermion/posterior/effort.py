"""What ``method="auto"`` does to keep a prediction short, and what it tells the user."""

import logging
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

from ..backends import KernelValues, Use
from ..gp.observed import ObservedGP
from ..runtime.checks import check_count

_log = logging.getLogger("pymc")

# About ten minutes on two cores.
_COSTLY_FLOPS = 2e13
# Up to so many queries, or so many points, the stochastic method costs as much as the exact one.
_FEW_QUERIES, _FEW_POINTS = 32, 2048
# The same ten minutes, as plans count.
_COSTLY_WORK = 3.6e13
# A draw costs so many products, with its cross products, and so much for each point in its cells.
_PRODUCTS_PER_DRAW, _WORK_PER_POINT = 30, 1.5e6
# From so many points the posterior is narrow, and this many draws do nearly as well as all.
_MANY_POINTS, _FEWEST_DRAWS = 10_000, 10
# With a larger relative error, an estimated variance may well be negative, which gives an sd of 0.
_ROUGH_SD = 0.2


def check_method(method: str, probes: int) -> None:
    if method not in ("auto", "exact", "stochastic"):
        raise ValueError(f"Unknown method {method!r}. Use 'auto', 'exact' or 'stochastic'.")
    check_count("probes", probes, 2)


def choose_method(method: str, gp: ObservedGP, tol: float, n_queries: int, n_draws: int) -> str:
    """Resolve ``"auto"``, and tell the user where exact variances would take long."""
    n, n_forms = gp.n_points, n_queries * n_draws
    if method == "stochastic":
        return method
    flops = (1.0 if gp.plan(None, tol, Use.MANY_SOLVES).stores_matrix else 20.0) * n_forms * n**2
    if flops <= _COSTLY_FLOPS or n_queries <= _FEW_QUERIES or n <= _FEW_POINTS:
        return "exact"
    need = f"method='exact' needs {n_forms:,} solves with {n:,} points, one for each point and draw"
    if method == "auto":
        _log.warning(
            f"Variances come from method='stochastic', and the result has its error: {need}."
        )
        return "stochastic"
    warnings.warn(
        f"{need}, which may take hours. method='stochastic' needs a few for each draw, and "
        "reports its error.",
        stacklevel=3,
    )
    return method


def affordable_draws(
    gp: ObservedGP, covariance: Callable[[], KernelValues], tol: float, n_queries: int, wanted: int
) -> int:
    """Return the draws to predict with, given a way to the `covariance` at one of them."""
    n = gp.n_points
    if n < _MANY_POINTS or wanted <= _FEWEST_DRAWS:
        return wanted
    product = gp.plan(covariance(), tol, Use.FEW_SOLVES).product_cost
    each = _PRODUCTS_PER_DRAW * product * (1 + n_queries / n) + _WORK_PER_POINT * n
    count = min(wanted, max(_FEWEST_DRAWS, int(_COSTLY_WORK / each)))
    if count < wanted:
        _log.warning(
            f"Predicting from {count} posterior draws, since {wanted:,} would take about "
            f"{10 * wanted * each / _COSTLY_WORK:,.0f} minutes on two cores. The means then have a "
            f"Monte Carlo error of sqrt(var_hyper / {count}). To use them all, name a `method`."
        )
    return count


def draws_to_use(
    posterior: xr.Dataset,
    draws: int | None,
    method: str,
    gp: ObservedGP,
    covariance: Callable[[], KernelValues],
    tol: float,
    n_queries: int,
) -> int:
    """Return the user's `draws` as far as there are any, and as ``"auto"`` can afford them."""
    available = posterior.sizes["chain"] * posterior.sizes["draw"]
    wanted = min(available, draws or available)
    if method != "auto" or draws is None:
        return wanted
    return affordable_draws(gp, covariance, tol, n_queries, wanted)


def warn_of_rough_sds(sd: np.ndarray, error: np.ndarray) -> None:
    if count := np.count_nonzero(error > _ROUGH_SD * sd):
        warnings.warn(
            f"At {count:,} of {sd.size:,} points, `sd_error` is over {_ROUGH_SD:.0%} of `sd`, so "
            "`sd` may be much too small there, or even 0. Raise `probes` or `draws`, or predict "
            "those points with method='exact'.",
            stacklevel=3,
        )

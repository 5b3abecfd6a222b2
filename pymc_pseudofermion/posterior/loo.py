"""Each observation's density given all the others."""

from typing import Any

import numpy as np
import xarray as xr

from ..backends.memory import require_memory
from ..model_graph import DrawFunction, current_model, gp_tensors
from ..sampler.options import check_accuracy
from ..tensors import known_shape
from .extension import Matrix, chosen_gps, training_values
from .inverse import Inverse, check_method
from .targets import UnitVectors
from .traces import checked_posterior, distinct_draws, group, thinned


def _log_densities(
    model: Any, rv: Any, posterior: Any, inverse: Inverse, white: np.ndarray | None, show: bool
) -> Any:
    """With ``α = A⁻¹r`` and ``q = diag(A⁻¹)``, y misses its forecast by α/q, of variance 1/q."""
    function, n = DrawFunction(model, gp_tensors(model, rv)), inverse.size
    shape = posterior.sizes["chain"], posterior.sizes["draw"], n
    result = np.empty((shape[0] * shape[1], n))
    # Each probe's first-order effect on each point's log density, averaged over the draws.
    effects = np.zeros((1 if white is None else len(white), n))
    names = [variable.name for variable in function.variables]
    for draw, places in distinct_draws(posterior, names, None, f"Leaving out {rv.name}", show):
        covariance, residual = training_values(function(draw))
        inverse.move_to(covariance)
        [alpha] = inverse.solve(residual[None])
        targets = UnitVectors(Matrix(rv.owner.op.term.formula, covariance))
        if white is None:
            q = inverse.forms(targets)
        else:
            estimates = inverse.estimated_forms(targets, white)
            q = estimates.mean(axis=0)
            effects += len(places) / len(result) * (estimates - q) * (1 + alpha**2 / q) / (2 * q)
        result[places] = 0.5 * (np.log(q / (2 * np.pi)) - alpha**2 / q)

    attrs: dict[str, Any] = {"method": "exact" if white is None else "stochastic"}
    if white is not None:
        attrs["total_error"] = effects.sum(axis=1).std(ddof=1) / len(white) ** 0.5
        attrs["largest_error"] = effects.std(axis=0, ddof=1).max() / len(white) ** 0.5
    dim = (model.named_vars_to_dims.get(rv.name) or [None])[0] or f"{rv.name}_dim_0"
    coords = {name: posterior[name].values for name in ("chain", "draw")}
    coords[dim] = list(model.coords.get(dim) or range(n))
    return xr.DataArray(result.reshape(shape), coords, tuple(coords), attrs=attrs)


def compute_loo_log_likelihood(
    idata: Any,
    *,
    var_name: str | None = None,
    draws: int | None = None,
    method: str = "exact",
    probes: int = 8,
    tol: float = 1e-6,
    max_cg_iterations: int = 5000,
    progressbar: bool = True,
    model: Any = None,
    random_seed: Any = None,
) -> Any:
    """Add ``log p(y_i | the other y, θ)`` to the trace, so that `az.loo` and `az.compare` work.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It is changed in place. Its group ``log_likelihood`` gets one variable for each GP, of
        shape (chain, draw, N), and keeps any others.
    var_name : str, optional
        One GP's name. The default is all of them.
    draws : int, optional
        The number of posterior draws to use, evenly thinned, and rounded up to the same number
        from each chain. The default is all.
    method : {"exact", "stochastic"}
        ``"exact"`` costs a solve for each observation and draw. ``"stochastic"`` costs a few for
        each draw, and is unbiased for the precision of each observation given the others. It
        reports standard errors in the variable's attributes: ``total_error`` for the sum over
        observations, and ``largest_error`` for a single one.
    probes, tol, max_cg_iterations, progressbar, model, random_seed
        As in `predict`.

    Returns
    -------
    InferenceData or DataTree
        `idata` itself.
    """
    check_method(method, probes)
    if isinstance(idata, xr.Dataset):
        raise TypeError("A Dataset cannot hold another group. Pass the whole trace.")
    model, accuracy = current_model(model), check_accuracy(tol, None, max_cg_iterations)
    posterior, gps = thinned(checked_posterior(idata, model), draws), chosen_gps(model, var_name)
    kept = group(idata, "log_likelihood").drop_vars([rv.name for rv in gps], errors="ignore")
    kept = kept[list(kept.data_vars)]
    if kept.data_vars and not np.array_equal(kept["draw"], posterior["draw"]):
        raise ValueError(
            f"The trace's log likelihood of {list(kept.data_vars)} is for other draws. Pass the "
            "same `draws` as before, or delete that group."
        )
    total, rng = (
        posterior.sizes["chain"] * posterior.sizes["draw"],
        np.random.default_rng(random_seed),
    )
    for rv in gps:
        [n] = known_shape(model.rvs_to_values[rv], rv.name)
        require_memory(8.0 * total * n, f"A result of {total:,} × {n:,} values", "Lower `draws`.")
        inverse = Inverse(rv.owner.op.term, n, accuracy, method)
        if method == "exact":
            inverse.warn_if_costly(n * total)
        # All draws share the probes, whose noise would otherwise pass for the posterior's spread.
        white = None if method == "exact" else rng.standard_normal((probes, n))
        kept[rv.name] = _log_densities(model, rv, posterior, inverse, white, progressbar)
    if isinstance(idata, xr.DataTree):
        idata["log_likelihood"] = xr.DataTree(kept)
    elif "log_likelihood" in idata.groups():
        idata.log_likelihood = kept
    else:
        idata.add_groups(log_likelihood=kept)
    return idata

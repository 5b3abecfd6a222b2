"""Sampling a model again, without some rows of one GP."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..bridge.tensors import known_shape, known_value
from ..bridge.trace_groups import group
from ..gp.inputs import N_INPUTS
from ..model.definition import Rebinding
from ..model.distribution import GPHyperPriorRV, likelihood_of, parameters_at
from ..model.graph import density_terms, present_gp
from ..model.step import PseudofermionGibbsHMC
from ..runs import sample
from ..runtime import cuda
from ..runtime.processes import can_fork

# Two chains make as many draws as the user's trace has, within these limits.
_FEWEST_DRAWS, _MOST_DRAWS = 500, 1000
# Only a chain that falls back on exact forces uses them.
_TUNE = 300
# A fold's own parameters fall back on their priors, whose funnels need shorter steps.
_TARGET_ACCEPT = 0.9


def _add_rows(model: pm.Model, rv: TensorVariable, kept: np.ndarray) -> None:
    """Give the enclosing model a GP with some rows of `model`'s, from the tensors that it reads."""
    op, gp, y = rv.owner.op, present_gp(model, rv), known_value(model.rvs_to_values[rv])
    y, parameters = np.asarray(y)[..., kept], op.dist_params(rv.owner)
    likelihood = likelihood_of(rv).at_rows(kept, y) if op.definition.kinds else None
    values = likelihood.values if likelihood else []
    variables = [*values, *parameters[N_INPUTS + len(values) :]]
    points = Rebinding(model, rv)(op.definition.points)
    rows = np.arange(known_shape(points, "X")[0])[op.definition.rows][kept]
    shorter = GPHyperPriorRV.rv_op(
        *parameters_at(parameters, kept, gp.n_points, likelihood),
        *variables,
        gp=replace(op.gp, n_points=len(kept)),
        definition=replace(op.definition, points=points, rows=rows, variables=variables),
        size=y.shape[:-1] or None,
    )
    pm.modelcontext(None).register_rv(shorter, rv.name, observed=y)
    likelihood_of(shorter).register(rv.name, None, range(len(kept)))


def without_rows(
    model: pm.Model, rv: TensorVariable, rows: np.ndarray, start: Mapping[str, np.ndarray]
) -> pm.Model:
    """Return a model of the variables in `start`, and of all data but these rows of a GP."""
    gone = [rv, *likelihood_of(rv).latents]
    others = [
        x
        for x in density_terms(model)
        if x not in gone and (x not in model.free_RVs or x.name in start)
    ]
    if rv in ancestors(others):
        raise ValueError(
            f"Another term of the model reads '{rv.name}' itself, so none of its rows can be left "
            "out. Give that term the data as an array."
        )
    with pm.Model(model=None) as shorter:
        for x in others:
            if x in model.potentials:
                pm.Potential(x.name, x)
            elif x in model.observed_RVs:
                shorter.register_rv(x, x.name, observed=known_value(model.rvs_to_values[x]))
            else:
                transform = model.rvs_to_transforms[x]
                shorter.register_rv(x, x.name, default_transform=transform, initval=start[x.name])
        _add_rows(model, rv, np.setdiff1d(np.arange(present_gp(model, rv).n_points), rows))
    return shorter


def refit(
    model: pm.Model,
    rv: TensorVariable,
    rows: np.ndarray,
    posterior: xr.Dataset,
    step_kwargs: Mapping[str, object],
    rng: np.random.Generator,
) -> xr.Dataset:
    """Return draws of `posterior`'s variables, given all data but these rows of a GP.

    Those rows' own latent values are 1. No forecast of them reads these.
    """
    start = {name: x.values[0, -1].astype(model[name].dtype) for name, x in posterior.items()}
    count = posterior.sizes["chain"] * posterior.sizes["draw"] // 2
    with without_rows(model, rv, rows, start) as shorter:
        run = pm.sample if shorter.discrete_value_vars else sample
        trace = run(
            int(np.clip(count, _FEWEST_DRAWS, _MOST_DRAWS)),
            tune=_TUNE,
            chains=2,
            # A spawned process would run the user's script again, which this call does not suggest.
            cores=None if can_fork() and not cuda.has_started() else 1,
            step=PseudofermionGibbsHMC(**{"target_accept": _TARGET_ACCEPT, **step_kwargs}),  # type: ignore[arg-type]
            random_seed=int(rng.integers(2**30)),
            progressbar=False,
        )
    found, filled = group(trace, "posterior"), {}
    shape = found.sizes["chain"], found.sizes["draw"]
    for latent, part in likelihood_of(rv).latents.items():
        _, of_rows = part.latent_rows() or ("", np.arange(posterior[latent.name].shape[-1]))
        values, is_kept = np.ones((*shape, len(of_rows))), ~np.isin(of_rows, rows)
        if is_kept.any():
            values[..., is_kept] = found[latent.name].values
        filled[latent.name] = (("chain", "draw", f"{latent.name}_all"), values)
    return found.assign(filled)

"""Speaking up from inside PyMC's own functions, where they would be slow or would mislead."""

import warnings
from collections.abc import Collection, Mapping

import pymc as pm
from pymc.stats.log_density import compute_log_density
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..bridge.pymc_internals import running_call
from ..bridge.tensors import known_value
from ..bridge.trace_groups import changed_data, group, is_left_out
from .definition import GPDefinition

# From about this many points the step is tens of times as fast; see docs/performance.md.
_MANY_POINTS = 2000
STEP_NAME = "pseudofermion_gibbs_hmc"

FRESH_DRAWS = (
    "pm.sample_posterior_predictive draws a fresh function from the GP's prior for each draw of "
    "the hyperparameters, and so ignores the observed values."
)
NOT_FOR_LOO = (
    f"{FRESH_DRAWS} Beside a leave-one-out log likelihood, such draws make az.loo_pit, az.loo_r2 "
    "and the like wrong. Use compute_loo_predictive, which stores both."
)
_CONDITIONAL = (
    "With `nu` or censored values, PyMC's log likelihood is conditional on each point's own weight "
    "or excess, which flatters the model in az.loo and az.compare. Leave it out, and call "
    "pymc_pseudofermion.compute_loo_log_likelihood on the trace."
)


def _has_our_step(step: object) -> bool:
    inner = step if isinstance(step, list | tuple) else getattr(step, "methods", ())
    return getattr(step, "name", None) == STEP_NAME or any(map(_has_our_step, inner))


def warn_of_dense_sampling(observed: TensorVariable) -> None:
    """Warn, once for a call of pm.sample, that it is about to factorise a large matrix."""
    call = running_call(pm.sample)
    if call is None or _has_our_step(call.variables.get("step")):
        return
    # A GP that is not observed has no value, and is none of the step's business.
    n = 0 if (values := known_value(observed)) is None else values.shape[-1]
    if n >= _MANY_POINTS and call.is_new("dense"):
        warnings.warn(
            f"pm.sample will factorise the dense covariance of {n:,} points at every step, in N³ "
            "time. Pass step=PseudofermionGibbsHMC() for the same posterior, far faster.",
            stacklevel=call.stacklevel,
        )


def refuse_fresh_draws(kind: type) -> None:
    """Refuse pm.sample_posterior_predictive where variables of this kind would need their y."""
    call = running_call(pm.sample_posterior_predictive)
    if call is None or not call.is_new("fresh draws"):
        return
    model, idata = call.variables["model"], call.variables.get("idata")
    gps = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, kind)]
    read = set(ancestors(gps))
    data = {variable.name: variable for variable in model.data_vars if variable in read}
    data |= {rv.name: model.rvs_to_values[rv] for rv in gps}
    if gps and (call.variables["predictions"] or changed_data(idata, data)):
        raise ValueError(
            f"{FRESH_DRAWS} To predict at new points, keep the training data in the model and use "
            "pymc_pseudofermion.predict or sample_conditional. To draw other variables alone, "
            "name them in `var_names`."
        )
    if any(is_left_out(group(idata, "log_likelihood").get(rv.name)) for rv in gps):
        raise ValueError(f"{NOT_FOR_LOO} For fresh draws, pass the `posterior` group alone.")


def refuse_log_likelihood(model: pm.Model, idata_kwargs: Mapping[str, object] | None) -> None:
    """Refuse before a run what `refuse_uses_of_latents` would refuse at its end."""
    asked = (idata_kwargs or {}).get("log_likelihood")
    for rv in model.observed_RVs if asked else ():
        definition = getattr(rv.owner.op, "definition", None)
        is_asked = not isinstance(asked, Collection) or rv.name in asked
        if is_asked and isinstance(definition, GPDefinition) and definition.has_latents:
            raise ValueError(_CONDITIONAL)


def refuse_uses_of_latents(definition: GPDefinition) -> None:
    """Refuse the functions for which a density given weights or excesses is not the one meant."""
    if not definition.has_latents:
        return
    if running_call(compute_log_density):
        raise ValueError(_CONDITIONAL)
    if call := running_call(pm.sample):
        # A mode may well serve as its start.
        refuse_log_likelihood(call.variables["model"], call.variables["idata_kwargs"])
    elif running_call(pm.find_MAP):
        raise ValueError(
            "With `nu` or censored values, pm.find_MAP would give the joint mode with a weight or "
            "an excess for each point, which lies far from the posterior's mass. Use "
            "pm.sample(step=PseudofermionGibbsHMC()), and predict from its trace."
        )

"""Warnings from inside PyMC's own functions, where they would be slow or would mislead."""

import platform
import warnings

import pymc as pm
from packaging.version import Version
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..bridge.pymc_internals import running_call
from ..bridge.tensors import known_value
from ..bridge.trace_groups import changed_data, group, is_left_out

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
    if n >= _MANY_POINTS and call.is_new():
        warnings.warn(
            f"pm.sample will factorise the dense covariance of {n:,} points at every step, in N³ "
            "time. Pass step=PseudofermionGibbsHMC() for the same posterior, far faster.",
            stacklevel=call.stacklevel,
        )


def warn_of_fresh_draws(kind: type) -> None:
    """Warn if pm.sample_posterior_predictive is used as if variables of this kind knew their y."""
    call = running_call(pm.sample_posterior_predictive)
    if call is None or not call.is_new():
        return
    model, idata = call.variables["model"], call.variables.get("idata")
    gps = [rv for rv in model.basic_RVs if isinstance(rv.owner.op, kind)]
    read = set(ancestors(gps))
    data = {variable.name: variable for variable in model.data_vars if variable in read}
    if call.variables["predictions"] or changed_data(idata, data):
        warnings.warn(
            f"{FRESH_DRAWS} To predict at new points, keep the training data in the model and use "
            "pymc_pseudofermion.predict or sample_conditional.",
            stacklevel=call.stacklevel,
        )
    elif any(is_left_out(group(idata, "log_likelihood").get(rv.name)) for rv in gps):
        warnings.warn(NOT_FOR_LOO, stacklevel=call.stacklevel)


def forks_crash() -> bool:
    """Say whether this is Apple silicon, where the Accelerate library crashes forked children."""
    return platform.system() == "Darwin" and platform.machine() == "arm64"


def warn_of_forking() -> None:
    if forks_crash() and Version(pm.__version__) < Version("6.5"):
        warnings.warn(
            "On Apple silicon, PyMC before 6.5 forks its chains, and Apple's Accelerate library "
            'can crash them. Pass mp_ctx="spawn" to pm.sample, or use pymc_pseudofermion.sample, '
            "which does so.",
            stacklevel=3,
        )

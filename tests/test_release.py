"""A program that follows the released manual, and uses nothing else, still works."""

import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_pseudofermion as pf
from tests.support.paths import ROOT

pytestmark = [pytest.mark.interpreted, pytest.mark.lowest]

SOLVES = "tol=1e-6, max_cg_iterations=5000, progressbar=True, model=None, random_seed=None"
NEW = "idata, X_new, *, var_name=None, pred_noise=False, sigma=None, mean=None, component=None"
SIGNATURES = {
    "ChebyshevScale": "input_dim, cov_func, coefficients, domain=None, active_dims=None",
    "DaskBackend": "client",
    "GPHyperPrior": "name, X, cov_func, sigma, *, observed=None",
    "GPHyperPrior.dist": "X, cov_func, sigma, *, mean_func=None, jitter=0.0, backend='auto'",
    "KeOpsBackend": "device=None, precision='float64'",
    "NumbaBackend": "keep_bytes=2**29",
    "Nystrom": "rank=500, refresh_every=5",
    "PairKernel": "input_dim, formula, args=(), active_dims=None",
    "PseudofermionGibbsHMC": (
        "vars=None, *, proposal='auto', determinant='auto', step_size=None, n_steps=None,"
        "adapt=True, target_accept=0.8, preconditioner='auto', tol=1e-6, n_poles=None,"
        "max_cg_iterations=5000, max_treedepth=10, threads=None, model=None"
    ),
    "Vecchia": "n_landmarks=None, n_neighbors=None",
    "compute_loo_log_likelihood": (
        f"idata, *, var_name=None, draws='auto', method='auto', probes=8, {SOLVES}"
    ),
    "cross_validate": f"idata, folds, *, var_name=None, draws='auto', method='auto', {SOLVES}",
    "plot_band": "prediction, *, prob=None, ax=None, color='C0', label=None",
    "plot_health": "idata, *, axes=None",
    "plot_maps": "prediction, *, axes=None",
    "predict": f"{NEW}, draws='auto', method='auto', probes=8, {SOLVES}",
    "read_checkpoint": "checkpoint, *, discard_tuned_samples=True, idata_kwargs=None, model=None",
    "sample": (
        "draws=1000, *, tune=1000, chains=2, step=None, checkpoint=None, client=None, cores=None,"
        "random_seed=None, initvals=None, progressbar=True, discard_tuned_samples=True,"
        "compute_convergence_checks=True, idata_kwargs=None, mp_ctx=None, model=None"
    ),
    "sample_conditional": f"{NEW}, draws=100, jitter=1e-8, {SOLVES}",
}
STATS = {
    "f": "acceptance_rate step_size n_steps energy energy_error max_energy_error lp "
    "correction_acceptance correction_delta correction_spread perf_counter_diff",
    "i": "tree_depth divergences cg_iterations products failed_solves n_landmarks n_neighbors",
    "b": "diverging guided reached_max_treedepth",
}
FLAGS = {
    "examples/modis": "train --test --model --tune --draws --checkpoint --plot",
    "examples/satellite": "data --full --points --plot",
    "examples/scaling": "--full --plot",
    "examples/terrain": "--points --draws --plot",
    "examples/verification": "--full --plot",
}
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
X = np.indices((5, 4)).reshape(2, -1).T / 4
y = np.sin(3 * X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 20)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    then = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    now = inspect.signature(eval(f"pf.{name}")).parameters
    for place, old in enumerate(then.values()):
        assert (now[old.name].kind, now[old.name].default) == (old.kind, old.default)
        assert old.kind is old.KEYWORD_ONLY or list(now)[place] == old.name
    for added in (now[key] for key in now.keys() - then.keys()):
        assert added.default is not added.empty or added.kind is added.VAR_KEYWORD


def test_names_and_flags_are_there():
    assert {name.split(".")[0] for name in SIGNATURES} <= set(pf.__all__)
    assert issubclass(pf.SolveError, RuntimeError) and issubclass(pf.CheckpointError, RuntimeError)
    for script, flags in FLAGS.items():
        found = re.findall(r'add_argument\(\s*"([^"]+)"', (ROOT / f"{script}.py").read_text())
        assert set(flags.split()) <= set(found)


def build(**options):
    with pm.Model(coords={"site": range(20)}) as model:
        kernel = pm.LogNormal("eta") ** 2 * pm.gp.cov.Matern32(2, pm.LogNormal("ls"))
        pf.GPHyperPrior("y", X, kernel, 0.1, observed=y, dims="site", **options)
    return model, kernel


def assert_stats(idata):
    for kind, names in STATS.items():
        for name in names.split():
            stat = idata.sample_stats[name]
            assert (stat.dims, stat.dtype.kind) == (("chain", "draw"), kind), name


@pytest.mark.parametrize(
    ("backend", "options"),
    [
        ("auto", {"proposal": "guided", "preconditioner": pf.Vecchia(2, 3), "threads": 1}),
        ("numba", {"proposal": "nuts", "preconditioner": "vecchia", "max_treedepth": 2}),
        (
            "grid",
            {"proposal": "leapfrog", "preconditioner": "nystrom", "n_steps": 2, "n_poles": 20},
        ),
        ("dense", {"proposal": "implicit", "preconditioner": pf.Nystrom(20, 2), "n_steps": 1}),
        (pf.NumbaBackend(0), {"proposal": "random_walk", "preconditioner": "none", "tol": 1e-7}),
        ("auto", {"determinant": "exact", "target_accept": 0.9, "max_treedepth": 2}),
    ],
)
def test_every_choice_samples(backend, options):
    with build(backend=backend, mean_func=pm.gp.mean.Constant(0.5), jitter=1e-6)[0]:
        step = pf.PseudofermionGibbsHMC(adapt=False, step_size=0.05, **options)
        idata = pm.sample(6, tune=1, chains=1, step=step, **QUIET)
    assert_stats(idata)
    assert (
        np.ptp(idata.posterior["ls"].values) > 0 and not idata.sample_stats["failed_solves"].any()
    )


def test_a_whole_analysis(tmp_path):
    plt.switch_backend("agg")
    (model, kernel), settings = build(), {"draws": 2, "progressbar": False, "random_seed": 1}
    with model:
        pf.sample(3, tune=5, cores=1, checkpoint=tmp_path, initvals={"ls": 0.5}, **QUIET)
        idata = pf.read_checkpoint(tmp_path, discard_tuned_samples=False)
        exact = pf.predict(idata, X, var_name="y", pred_noise=True, sigma=0.2, mean=0.0, **settings)
        rough = pf.predict(
            idata, X[:4], component=kernel, method="stochastic", probes=4, **settings
        )
        joint = pf.sample_conditional(idata, X[:3], jitter=1e-7, **settings)
        assert pf.compute_loo_log_likelihood(idata, method="stochastic", **settings) is idata
        assert pm.sample_prior_predictive(2, random_seed=1).prior_predictive["y"].shape == (
            1,
            2,
            20,
        )
    assert_stats(idata)
    assert idata.warmup_posterior["ls"].shape == (2, 5)
    assert set(exact.data_vars) >= {"mean", "sd", "var_gp", "var_hyper"} and "sd_error" in rough
    assert exact.attrs.items() >= {"var_name": "y", "method": "exact", "draws": 2}.items()
    assert_allclose(exact["sd"] ** 2, exact["var_gp"] + exact["var_hyper"])
    assert_allclose(exact["mean"], y, atol=0.3)
    assert_allclose(np.column_stack([exact["x0"], exact["x1"]]), X)
    assert (joint.name, joint.dims, joint.shape) == ("y", ("chain", "draw", "point"), (2, 1, 3))
    left_out = idata.log_likelihood["y"]
    assert left_out.dims == ("chain", "draw", "site")
    assert {"method", "total_error", "largest_error"} <= set(left_out.attrs)
    assert pf.plot_band(rough, prob=0.5, color="k", label="f").lines[0].get_label() == "f"
    assert (pf.plot_maps(exact).shape, pf.plot_health(idata).shape) == ((2,), (3,))
    plt.close("all")


def test_the_two_kernels_work_in_pm_gp_too():
    own = pf.PairKernel(2, lambda a, b, ls: 1 / (1 + pt.sum(((a - b) / ls) ** 2)), args=(0.5,))
    kernel = pf.ChebyshevScale(2, own, [[0.5]], domain=(0, 1))
    expected = np.e / (1 + 4 * ((X[:, None] - X) ** 2).sum(axis=-1))
    assert_allclose(kernel(X).eval(mode="FAST_COMPILE"), expected)
    assert_allclose(kernel.scale(X).eval(mode="FAST_COMPILE"), np.e**0.5)

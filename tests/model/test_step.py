"""How the step behaves inside pm.sample."""

import itertools
import logging
import multiprocessing
import re
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion import GPHyperPrior, PseudofermionGibbsHMC, SolveError, Vecchia
from pymc_pseudofermion.runs.stretches import Job
from pymc_pseudofermion.runtime.core_sharing import CoreShare
from pymc_pseudofermion.sampler import guided
from tests.support.problems import NAMES, matern_model, sample, simulate

X, y = simulate(120)
PROPOSALS = ["guided", "nuts", "leapfrog"]


def draws_of(idata):
    return np.array([idata.posterior[name].values for name in NAMES])


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_the_dense_logp_is_never_evaluated(monkeypatch, proposal):
    def forbidden(*args):
        raise AssertionError("dense matrix")

    for module in ("cholesky", "dense"):
        monkeypatch.setattr(f"pymc_pseudofermion.backends.{module}.dense_matrix", forbidden)
    model = matern_model(X, y)
    idata = sample(model, 10, 22, proposal=proposal, sampling={"compute_convergence_checks": True})
    assert set(idata.posterior.data_vars) == set(NAMES)
    with pytest.raises(AssertionError, match="dense matrix"):
        model.compile_logp(mode="FAST_COMPILE")(model.initial_point())


@pytest.mark.parametrize(
    "determinant", ["pseudofermion", pytest.param("exact", marks=pytest.mark.core)]
)
def test_one_seed_gives_one_set_of_draws_however_the_chains_run(determinant):
    # From 768 points, products are cut into pieces for the threads.
    model = matern_model(*simulate(780))
    step = PseudofermionGibbsHMC(model=model, threads=2, determinant=determinant)
    first = draws_of(sample(model, 5, 25, step=step))
    assert np.all(first[:, 0, 0] != first[:, 1, 0])
    # Here each chain has one of the two threads.
    for context in ("fork", "spawn"):
        parallel = sample(model, 5, 25, step=step, sampling={"cores": 2, "mp_ctx": context})
        assert_array_equal(draws_of(parallel), first)
    assert np.all(draws_of(sample(model, 5, 25, chains=1, step=step, seed=2)) != first[:, :1])


@pytest.mark.keops
def test_keops_chains_fork_after_the_parent_has_used_it():
    model = matern_model(X, y, backend="keops")
    first = sample(model, 5, 0)
    forked = sample(model, 5, 0, sampling={"cores": 2, "mp_ctx": "fork"})
    assert_allclose(draws_of(forked), draws_of(first), rtol=1e-4)


def report_share(barrier, queue):
    barrier.wait(60)
    queue.put(CoreShare(12).threads())
    barrier.wait(60)


def test_workers_share_the_cores():
    context = multiprocessing.get_context("fork")
    for count in (3, 1):
        barrier, queue = context.Barrier(count), context.Queue()
        workers = [
            context.Process(target=report_share, args=(barrier, queue)) for _ in range(count)
        ]
        for worker in workers:
            worker.start()
        assert [queue.get(timeout=60) for _ in workers] == [12 // count] * count
        for worker in workers:
            worker.join()


def test_without_adaptation_nothing_is_tuned():
    start = {"ls": 0.2, "eta": 3.0, "sigma": 0.5}
    options = {"proposal": "leapfrog", "adapt": False, "step_size": 1e-5, "n_steps": 2}
    idata = sample(matern_model(X, y), 5, 5, sampling={"initvals": start}, **options)
    assert_allclose(draws_of(idata).T, np.broadcast_to(list(start.values()), (5, 2, 3)), 1e-3)
    assert np.all(idata.sample_stats["step_size"] == 1e-5)
    assert np.all(idata.sample_stats["n_steps"] == 2)


def test_a_step_sees_new_data():
    model = matern_model(X, y)
    step = PseudofermionGibbsHMC(model=model, determinant="pseudofermion")
    sample(model, 5, 0, step=step)
    new_X, new_y = simulate(90, seed=1)
    pm.set_data({"X": new_X, "y_data": new_y}, model=model)
    fresh = sample(matern_model(new_X, new_y), 5, 0)
    assert_array_equal(draws_of(sample(model, 5, 0, step=step)), draws_of(fresh))


@pytest.mark.parametrize(
    ("proposal", "cap", "step", "cores"), [("guided", 19, 0.08, 1), ("nuts", 20, 0.05, 2)]
)
def test_a_run_stops_if_solves_keep_failing(proposal, cap, step, cores):
    options = {"proposal": proposal, "preconditioner": Vecchia(0, 3), "max_cg_iterations": cap}
    settings = {"cores": cores, "initvals": {"ls": 0.3, "sigma": 0.25}}
    # PyMC raises a worker's error as the cause of its own.
    with pytest.raises(Exception, match=r"Solves failed in \d+ of.*raise `max_cg_iterations`"):
        sample(
            matern_model(X, y), 150, 0, sampling=settings, adapt=False, step_size=step, **options
        )


def test_a_rare_failure_is_counted_and_reported_at_the_end(caplog, monkeypatch):
    calls, original = itertools.count(), guided.evaluate_remainder

    def fails_once(*args, **kwargs):
        if next(calls) == 20:
            raise SolveError("Just this once.")
        return original(*args, **kwargs)

    monkeypatch.setattr(guided, "evaluate_remainder", fails_once)
    stats = sample(matern_model(X, y), 60, 0, chains=1, adapt=False, step_size=0.08).sample_stats
    assert stats["failed_solves"].sum() == 1
    assert stats["diverging"].values[stats["failed_solves"].values > 0].all()
    assert "1 solves failed after tuning" in caplog.text and "Just this once." in caplog.text


@pytest.mark.interpreted
def test_a_checkpoint_keeps_the_draws_before_a_factor_kept_breaking_down(tmp_path, monkeypatch):
    noise = np.random.default_rng(0).standard_normal(len(y))
    monkeypatch.setattr(Job, "seconds", 0)
    with pm.Model():
        # The data want a scale near zero, and below zero the factor breaks down.
        kernel = pm.Normal("scale", 0.01, 0.1) * pm.gp.cov.Matern32(2, 5.0)
        GPHyperPrior("y", X, kernel, 1.0, observed=noise)
        step = PseudofermionGibbsHMC(determinant="pseudofermion", max_treedepth=3)
        with pytest.raises(SolveError, match=r"miss part of.*not positive definite") as caught:
            pf.sample(600, tune=0, chains=1, step=step, checkpoint=tmp_path, random_seed=1)
        count = int(re.search(r"first (\d+) draws", str(caught.value))[1])
        assert pf.read_checkpoint(tmp_path).posterior.sizes["draw"] == count - 1


GRID = np.linspace(0, 6, 60)
WITHOUT_NOISE = {
    "sine": (GRID, np.sin(GRID), pm.gp.cov.ExpQuad),
    "in other units": (GRID[::3], 1e-4 * np.sin(GRID[::3]), pm.gp.cov.ExpQuad),
    "line": (GRID, GRID / 3, pm.gp.cov.Matern52),
    "copies": (np.repeat(GRID[::3], 3), np.repeat(np.cos(GRID[::3] ** 2), 3), pm.gp.cov.Matern32),
}


@pytest.mark.core
@pytest.mark.parametrize("name", WITHOUT_NOISE)
def test_data_without_noise_stop_the_run_with_the_cure(name):
    inputs, values, kind = WITHOUT_NOISE[name]
    with pm.Model() as model:
        kernel = pm.HalfNormal("eta", 2) ** 2 * kind(1, pm.LogNormal("ls", -1, 1))
        GPHyperPrior("y", inputs, kernel, pm.HalfNormal("sigma", 1), observed=values)
    with pytest.raises(SolveError, match="ive sigma a floor"):
        sample(model, 150, 0, chains=1, determinant="auto")


def test_a_chain_that_cannot_solve_stops_with_the_cure():
    with pytest.raises(SolveError, match=r"cannot move.*max_cg_iterations=2"):
        sample(matern_model(X, y), 50, 50, preconditioner="none", max_cg_iterations=2)


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 2))])
def test_auto_falls_back_to_exact_forces_and_says_so(caplog, seed):
    model = matern_model(*simulate(300, sigma=0.05))
    with caplog.at_level(logging.WARNING):
        idata = sample(model, 5, 0, chains=1, seed=seed, preconditioner=Vecchia(0, 0))
    assert not idata.sample_stats["guided"].any()
    assert "uses NUTS with exact forces" in caplog.text


def test_warmup_enlarges_a_factor_that_is_too_poor(monkeypatch):
    monkeypatch.setattr("pymc_pseudofermion.tuning.search.sizes.descend", lambda *args: (0, 3))
    stats = sample(matern_model(*simulate(600)), 40, 0, chains=1).sample_stats
    assert stats["n_neighbors"].min() > 3 and stats["correction_acceptance"].mean() > 0.5


@pytest.mark.interpreted
def test_a_bad_start_is_explained():
    with pm.Model() as model:
        GPHyperPrior("y", X, pm.gp.cov.Matern32(2, 0.5), pm.Normal("sigma"), observed=y)
    with pytest.raises(ValueError, match=r"'y' has noise that is not positive.*initvals"):
        sample(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proposal": "gibbs"}, "Unknown proposal"),
        ({"preconditioner": "jacobi"}, "Unknown preconditioner"),
        ({"proposal": "guided", "preconditioner": "nystrom"}, "built on the Vecchia"),
        ({"determinant": "lanczos"}, "Unknown determinant"),
        ({"n_steps": 3}, "use proposal='leapfrog'"),
        ({"step_size": -1}, "`step_size` must lie"),
        ({"tol": 1}, "`tol` must lie"),
        ({"threads": 0}, "`threads` must be an integer"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        PseudofermionGibbsHMC(model=matern_model(X, y), **options)


def test_models_without_an_observed_gp_are_refused():
    with pm.Model():
        sigma = pm.HalfNormal("sigma")
        with pytest.raises(ValueError, match="needs a GPHyperPrior"):
            PseudofermionGibbsHMC()
        GPHyperPrior("f", X, pm.gp.cov.Matern32(2, 0.5), sigma)
        with pytest.raises(ValueError, match="one observed vector for 'f'"):
            PseudofermionGibbsHMC()


def test_import_leaves_torch_and_keops_alone():
    code = "import sys, pymc_pseudofermion; assert not {'torch', 'pykeops'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

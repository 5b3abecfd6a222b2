"""Chains and products on a local cluster of worker processes."""

import os
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_pseudofermion as pf
from pymc_pseudofermion import DaskBackend, NumbaBackend
from pymc_pseudofermion.backends import cluster
from pymc_pseudofermion.backends.hierarchical.backend import HierarchicalBackend
from pymc_pseudofermion.runs import workers
from tests.support.backends import operator_of
from tests.support.problems import NAMES, matern_model, random_problem, simulate
from tests.support.runs import assert_same, run

pytestmark = pytest.mark.core


def kill_a_worker(client):
    client.wait_for_workers(2)
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


@pytest.mark.parametrize("n", [3, 1500])
def test_products_and_gradients_equal_the_local_ones(client, n):
    rng, _, formula, covariance, matrix = random_problem(n)
    remote, local = (
        operator_of(x, formula, covariance) for x in (DaskBackend(client), NumbaBackend())
    )
    for count in (1, 2, 9):
        block = rng.standard_normal((count, n))
        assert_allclose(remote.product(block), block @ matrix, atol=1e-11)
    new, weights = rng.standard_normal((2, 5)), np.array([0.5, -1.0])
    assert_allclose(remote.cross_product(new, block), local.cross_product(new, block))
    (value, gradient), expected = (x.quadratic_form(block[:2], weights) for x in (remote, local))
    for one, other in zip([value, *gradient], [expected[0], *expected[1]], strict=True):
        assert_allclose(one, other, atol=1e-9)


def test_features_travel_once_and_both_workers_multiply(client, monkeypatch):
    sent, original = [], cluster.submit

    def spy(client, function, *args, **options):
        sent.append((function.__name__, original(client, function, *args, **options)))
        return sent[-1][1]

    monkeypatch.setattr(cluster, "submit", spy)
    rng, _, formula, covariance, _ = random_problem(1500)
    operator = operator_of(DaskBackend(client), formula, covariance)
    for block in rng.standard_normal((3, 2, 1500)):
        operator.product(block)
    assert [name for name, _ in sent] == 2 * ["arrive"] + 6 * ["call"]
    holders = client.who_has([future for _, future in sent[2:]])
    assert len({worker for places in holders.values() for worker in places}) == 2


def test_sampling_through_the_backend_gives_the_local_draws(client):
    data, traces = simulate(70), []
    for backend in (DaskBackend(client), "numba"):
        model = matern_model(*data, backend=backend)
        step = pf.PseudofermionGibbsHMC(
            adapt=False, step_size=0.05, determinant="pseudofermion", model=model
        )
        traces.append(run(None, step, model, 8, tune=0, chains=1))
    for name in NAMES:
        assert_allclose(traces[0].posterior[name], traces[1].posterior[name], rtol=1e-6)
    with pytest.raises(ValueError, match="Drop `client`"):
        run(None, None, matern_model(*data, backend=DaskBackend(client)), client=client)


def test_a_worker_killed_in_mid_run_loses_nothing(client, tmp_path, monkeypatch):
    """One death meets both a chain that runs on the cluster and a matrix that is spread on it."""
    rng, _, formula, covariance, matrix = random_problem(1500)
    operator, block = (
        operator_of(DaskBackend(client), formula, covariance),
        rng.normal(size=(2, 1500)),
    )
    operator.product(block)
    model, original, starts = matern_model(*simulate(70)), workers.Cluster.start, []

    def start(self, chain, bookmark, threads):
        original(self, chain, bookmark, threads)
        starts.append(bookmark.iterations)
        if len(starts) == 3:
            kill_a_worker(client)

    monkeypatch.setattr(workers.Cluster, "start", start)
    remote = run(tmp_path, None, model, 100, tune=60, client=client, progressbar=True)
    assert len(starts) > 3 and starts[2] > 0
    assert_same(remote, run(None, None, model, 100, tune=60))
    assert_same(remote, pf.read_checkpoint(tmp_path, model=model))
    assert_allclose(operator.product(block), block @ matrix, atol=1e-11)


@pytest.mark.slow
def test_chains_on_workers_use_the_hierarchical_backend(client):
    backend, traces = HierarchicalBackend(leaf_size=12, most_cost=np.inf), []
    for where in (client, None):
        model = matern_model(*simulate(200), backend=backend)
        step = pf.PseudofermionGibbsHMC(model=model, determinant="pseudofermion")
        traces.append(run(None, step, model, 8, client=where))
    assert_same(*traces)
    assert not traces[0].sample_stats["uncompressed"].any()


def test_only_a_client_is_accepted():
    with pytest.raises(TypeError, match="`dask` extra"):
        DaskBackend("tcp://127.0.0.1:8786")

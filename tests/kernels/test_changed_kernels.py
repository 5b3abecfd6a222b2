"""A kernel object that was changed by hand means what it means in pm.gp, or is refused."""

from functools import wraps
from types import MethodType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.gp import cov
from scipy.stats import multivariate_normal

import pymc_pseudofermion as pf
from tests.support.problems import simulate

pytestmark = [pytest.mark.interpreted, pytest.mark.lowest]
(X, y), NEW = simulate(12), simulate(3, seed=1)[0]
X[:, 1], NEW[:, 1] = X[:, 1] > 0, 1


def changed(kernel, **attributes):
    vars(kernel).update(attributes)
    return kernel


def manhattan(A, B=None):
    return pt.abs(A[:, None] - (A if B is None else B)[None]).sum(axis=-1)


def cauchy(dist, squared=False):
    return 1 / (1 + (dist if squared else dist**2))


def with_bound_method():
    kernel = cov.Matern32(2, 0.7)
    return changed(kernel, euclidean_dist=MethodType(lambda k, A, B: manhattan(A, B) / 9, kernel))


def coregion():
    return cov.Coregion(2, np.array([[1.0], [0.5]]), np.array([0.2, 0.3]), active_dims=[1])


CHANGED = {
    "square_dist": lambda: changed(cov.ExpQuad(2, 0.7), square_dist=manhattan),
    "bound method": with_bound_method,
    "profile": lambda: changed(cov.ExpQuad(2, 0.7), full_from_distance=cauchy),
    "full": lambda: changed(cov.Matern52(2, 0.7), full=cov.ExpQuad(2, 0.3).full),
    "in a product": lambda: 2.0 * changed(cov.ExpQuad(2, 0.7), square_dist=manhattan) + 0.5,
    "wrapped": lambda: cov.WrappedPeriodic(
        changed(cov.ExpQuad(2, 0.7), full_from_distance=cauchy), 3.0
    ),
    "length scale": lambda: changed(cov.Matern32(2, 0.7), ls=0.2),
    "B": lambda: changed(coregion(), B=pt.constant(np.eye(2))),
    "W": lambda: changed(coregion(), W=pt.constant(np.ones((2, 1)))),
}


def assert_means_what_pymc_means(kernel):
    with pm.Model() as model:
        pf.GPHyperPrior("y", X, kernel, 0.5, observed=y)
    whole = kernel(np.vstack([X, NEW])).eval(mode="FAST_COMPILE")
    matrix = whole[:12, :12] + 0.25 * np.eye(12)
    logp = model.compile_logp(mode="FAST_COMPILE")({})
    assert_allclose(logp, multivariate_normal(cov=matrix).logpdf(y), rtol=1e-6)
    mean = pf.predict({}, NEW, model=model, progressbar=False)["mean"]
    assert_allclose(mean, whole[12:, :12] @ np.linalg.solve(matrix, y), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Nothing reads")
@pytest.mark.parametrize("name", CHANGED)
def test_a_changed_object_is_followed(name):
    assert_means_what_pymc_means(CHANGED[name]())


def test_a_changed_class_is_followed(monkeypatch):
    disguised = wraps(cov.Stationary.square_dist)(lambda kernel, A, B: manhattan(A, B))
    monkeypatch.setattr(cov.Stationary, "square_dist", disguised)
    assert_means_what_pymc_means(cov.ExpQuad(2, 0.7))


def test_a_change_that_reads_other_rows_is_refused():
    kernel = changed(cov.ExpQuad(2, 0.7), square_dist=lambda A, B: manhattan(A / A.std(), B))
    with pytest.raises(TypeError, match="cannot translate the kernel ExpQuad"):
        pf.GPHyperPrior.dist(X, kernel, 0.5)


@pytest.mark.parametrize("mask", [[True, True], [True, False, True], [False, False, True]])
def test_a_boolean_mask_as_active_dims_is_refused(mask):
    kernel = cov.ExpQuad(len(mask), 1.0, active_dims=mask)
    with pytest.raises(ValueError, match=r"boolean mask.*flatnonzero"):
        pf.GPHyperPrior.dist(np.eye(len(mask)), kernel, 0.5)

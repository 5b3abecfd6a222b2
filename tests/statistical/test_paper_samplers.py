"""The paper's three samplers on its ten-point case, against quadrature."""

import numpy as np
import pytest

from pymc_pseudofermion.sampler.paper.solvers import NystromSolver
from tests.support.statistics import assert_caught, assert_matches
from tests.support.ten_points import REFERENCE, as_in_the_paper

pytestmark = pytest.mark.core

# Each sampler's draws for each of two chains, and the bias that they detect.
SHORT = {"random_walk": (600, 1.8), "leapfrog": (250, 0.8), "implicit": (80, 2.0)}
LONG = {"random_walk": (5000, 0.45), "leapfrog": (1000, 0.64), "implicit": (1500, 0.55)}


@pytest.mark.parametrize(
    "lengths", [SHORT, pytest.param(LONG, marks=pytest.mark.slow)], ids=["short", "long"]
)
@pytest.mark.parametrize("determinant", ["pseudofermion", "exact"])
@pytest.mark.parametrize("proposal", SHORT)
def test_quadrature(proposal, determinant, lengths):
    draws, detects = lengths[proposal]
    idata = as_in_the_paper(proposal, draws, determinant=determinant)
    assert idata.sample_stats["products"].any() == (determinant == "pseudofermion")
    assert_matches(idata, REFERENCE, detects=detects, transform=np.asarray)


@pytest.mark.slow
def test_a_pseudofermion_that_is_too_large_is_caught(monkeypatch):
    original = NystromSolver.draw_pseudofermion
    monkeypatch.setattr(NystromSolver, "draw_pseudofermion", lambda *args: 1.3 * original(*args))
    assert_caught(as_in_the_paper("leapfrog", 1500), REFERENCE, transform=np.asarray)

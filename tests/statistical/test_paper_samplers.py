"""The paper's three samplers on its ten-point case, against quadrature."""

import numpy as np
import pytest

from pymc_pseudofermion.linalg.solvers import NystromSolver
from tests.support.problems import assert_matches
from tests.support.ten_points import REFERENCE, as_in_the_paper


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("proposal", "determinant"),
    [
        slow("random_walk", "pseudofermion"),
        slow("leapfrog", "pseudofermion"),
        slow("implicit", "pseudofermion"),
        ("random_walk", "exact"),
        ("leapfrog", "exact"),
        slow("implicit", "exact"),
    ],
)
def test_quadrature(proposal, determinant):
    idata = as_in_the_paper(proposal, determinant=determinant)
    assert idata.sample_stats["products"].any() == (determinant == "pseudofermion")
    assert_matches(idata, REFERENCE, np.asarray)


@pytest.mark.slow
def test_quadrature_fails_with_a_field_that_is_too_large(monkeypatch):
    original = NystromSolver.draw_field
    monkeypatch.setattr(NystromSolver, "draw_field", lambda *args: 1.3 * original(*args))
    with pytest.raises(AssertionError, match="off the reference"):
        assert_matches(as_in_the_paper("leapfrog", 1500), REFERENCE, np.asarray)

"""Models with several GPs, outputs or noise levels, against pm.gp.Marginal under NUTS."""

import numpy as np
import pymc as pm
import pytest

from pymc_pseudofermion import Vecchia
from tests.support.models import build, marginal, ours, three_sites, two_outputs, varying_noise
from tests.support.problems import sample
from tests.support.statistics import (
    assert_matches,
    monte_carlo_errors,
)


def entries(idata):
    """Return each entry of each variable, as draws of shape (chain, draw)."""
    return {
        f"{name}{list(index)}": draws.values[:, :, *index]
        for name, draws in idata.posterior.data_vars.items()
        for index in np.ndindex(draws.shape[2:])
    }


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [two_outputs, three_sites, varying_noise])
def test_posterior_equals_marginals_under_nuts(recipe):
    theirs = build(recipe, marginal)
    theirs = entries(sample(theirs, 1000, 400, step=pm.NUTS(model=theirs)))
    reference = {name: (x.mean(), x.std(), *monte_carlo_errors(x)) for name, x in theirs.items()}
    # A small factor leaves the correction something to do.
    idata = sample(build(recipe, ours), 1000, 300, preconditioner=Vecchia(4, 5))
    assert_matches(entries(idata), reference, detects=0.45, transform=np.asarray)

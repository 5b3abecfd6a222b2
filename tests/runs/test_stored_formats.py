"""Checkpoints that earlier releases wrote."""

import json
import shutil

import numpy as np
import pymc as pm
from numpy.testing import assert_allclose

import pymc_pseudofermion as pf
from tests.support.paths import ROOT
from tests.support.runs import run


def stored_model():
    """The model of tests/checkpoints/format-1. It must never change."""
    X = np.linspace(0, 3, 12)
    with pm.Model() as model:
        ls, sigma = pm.LogNormal("ls", 0, 0.5), pm.Uniform("sigma", 0.05, 1)
        kernel, y = pm.gp.cov.Matern52(1, ls), np.sin(2 * X) + 0.3 * np.cos(11 * X)
        pf.GPHyperPrior("y", X, kernel, sigma, mean_func=pm.Normal("level"), observed=y)
    return model


def test_a_checkpoint_of_format_1_opens_and_resumes(tmp_path):
    """Chain 0 had tuned and made 10 draws when it was saved, and chain 1 was in warm-up."""
    folder = shutil.copytree(ROOT / "tests/checkpoints/format-1", tmp_path / "run")
    stored = pf.read_checkpoint(folder, discard_tuned_samples=False, model=stored_model())
    assert stored.posterior["ls"].shape == (1, 10) and stored.warmup_posterior["ls"].size == 40
    expected = json.loads((folder / "draws.json").read_text())
    resumed = run(folder, None, stored_model(), 15, tune=40)
    assert resumed.posterior["ls"].shape == (2, 15)
    for name, values in expected.items():
        assert_allclose(stored.posterior[name][0], values, rtol=1e-12)
        assert_allclose(resumed.posterior[name][0, :10], values, rtol=1e-12)

"""Checkpoints that earlier releases wrote."""

import json
import shutil
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import pymc_pseudofermion as pf
from pymc_pseudofermion.geometry.pattern import VecchiaPattern
from pymc_pseudofermion.runs import format_1, identity
from pymc_pseudofermion.runs.archive import FORMAT, read_archive
from tests.support.paths import ROOT
from tests.support.problems import quadrature
from tests.support.runs import run
from tests.support.statistics import assert_caught, assert_matches
from tests.support.stored_models import HEIGHTS, SPIRAL, on_a_spiral, stored_model


@pytest.mark.lowest
@pytest.mark.interpreted
def test_a_checkpoint_of_format_1_opens_and_resumes(tmp_path):
    """Chain 0 had tuned and made 10 draws when it was saved, and chain 1 was in warm-up."""
    folder = shutil.copytree(ROOT / "tests/checkpoints/format-1", tmp_path / "run")
    stored = pf.read_checkpoint(folder, discard_tuned_samples=False, model=stored_model())
    assert stored.posterior["ls"].shape == (1, 10) and stored.warmup_posterior["ls"].size == 40
    expected = json.loads((folder / "draws.json").read_text())
    resumed = run(folder, None, stored_model(), 15, tune=40)
    assert resumed.posterior["ls"].shape == (2, 15) and not resumed.sample_stats["cholesky"].any()
    for name, values in expected.items():
        assert_allclose(stored.posterior[name][0], values, rtol=1e-12)
        assert_allclose(resumed.posterior[name][0, :10], values, rtol=1e-12)


# In each of these, chain 0 has tuned and made 10 draws, and chain 1 is in warm-up or at its very
# end. draws.json has the 15 draws of chain 0 that the release which wrote them went on to.
RUNS = {
    "guided": (200, {"proposal": "guided", "preconditioner": pf.Vecchia(0, 3)}),
    "nystrom": (40, {"proposal": "leapfrog", "preconditioner": pf.Nystrom(4, 3)}),
    "cholesky": (40, {"determinant": "exact"}),
}


def resumed(folder, version, name, draws, **options):
    shutil.copytree(ROOT / f"tests/checkpoints/format-{version}-{name}", folder, dirs_exist_ok=True)
    (tune, settings), model = RUNS[name], on_a_spiral()
    step = pf.PseudofermionGibbsHMC(model=model, **settings)
    return run(folder, step, model, draws, tune=tune, **options)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("version", [1, 2])
def test_a_tuned_chain_keeps_its_draws_and_its_route(tmp_path, version, name):
    idata = resumed(tmp_path, version, name, 15, discard_tuned_samples=False)
    for variable, values in json.loads((tmp_path / "draws.json").read_text()).items():
        assert_allclose(idata.posterior[variable][0, :10], values[:10], rtol=1e-12)
        # The other two runs made moves that have since been replaced.
        if name == "cholesky":
            assert_allclose(idata.posterior[variable][0, 10:], values[10:], rtol=1e-4)
    assert np.all(idata.sample_stats["cholesky"][:, 10:] == (name == "cholesky"))
    assert read_archive(tmp_path / "chain-1.npz", "")["format"] == FORMAT
    again = pf.read_checkpoint(tmp_path, discard_tuned_samples=False, model=on_a_spiral())
    for group in ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"):
        assert again[group].equals(idata[group])


def test_every_iteration_of_format_1_survives_the_migration(tmp_path):
    idata = resumed(tmp_path, 1, "guided", 12, discard_tuned_samples=False)
    record = read_archive(ROOT / "tests/checkpoints/format-1-guided/chain-1.npz", "")["record"]
    assert idata.warmup_posterior.sizes["draw"] == 200 > len(record["positions"]) == 90
    assert_allclose(np.log(idata.warmup_posterior["ls"][1, :90]), record["positions"][:, 0])
    shared = record["stats"].keys() & set(idata.warmup_sample_stats.data_vars)
    assert len(shared) > 15
    for name in shared:
        assert_allclose(idata.warmup_sample_stats[name][1, :90], record["stats"][name], rtol=0)


@cache
def reference():
    return quadrature(SPIRAL, HEIGHTS, prior_sd=0.4)


def continued(idata, chain):
    return {name: draws.values[[chain], 10:] for name, draws in idata.posterior.items()}


@pytest.mark.core
@pytest.mark.parametrize(
    "name", ["guided", *(pytest.param(x, marks=pytest.mark.slow) for x in ("nystrom", "cholesky"))]
)
def test_the_continued_draws_of_format_1_match_quadrature(tmp_path, name):
    idata = resumed(tmp_path, 1, name, 2500 if name == "guided" else 800)
    for chain in (0, 1):
        assert_matches(continued(idata, chain), reference(), detects=0.64)


@pytest.mark.slow
def test_they_do_not_if_the_sets_are_restored_wrongly(tmp_path, monkeypatch):
    def with_cycles(landmarks, sets):
        """Condition each point on its nearest ones, earlier or not, which is no density."""
        nearest = np.argsort(cdist(SPIRAL, SPIRAL), axis=1)[:, : sets.shape[1]]
        return VecchiaPattern(landmarks, nearest[:, ::-1].astype(sets.dtype, order="C"))

    monkeypatch.setattr(format_1, "VecchiaPattern", with_cycles)
    monkeypatch.setattr(identity, "_has_its_density", lambda *args: True)
    idata = resumed(tmp_path, 1, "guided", 800)
    assert_caught(continued(idata, 0), reference())

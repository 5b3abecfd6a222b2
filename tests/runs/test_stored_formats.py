"""Checkpoints that earlier releases wrote."""

import json
import shutil
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion.linalg.solvers import VecchiaSolver
from pymc_pseudofermion.runs.archive import FORMAT, read_archive
from pymc_pseudofermion.runs.journal import read_entries
from tests.support.likelihoods import by_importance, data, our_model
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


# In each of these, chain 0 has tuned and made 10 draws, which begin its draws.json. Chain 1 is in
# warm-up or at its very end.
RUNS = {
    "guided": (200, {"proposal": "guided", "preconditioner": pf.Vecchia(0, 3)}),
    "nystrom": (40, {"proposal": "leapfrog", "preconditioner": pf.Nystrom(4, 3)}),
    "cholesky": (40, {"determinant": "exact"}),
    "student": (40, {"determinant": "exact"}),
    "censored": (40, {"preconditioner": pf.Vecchia(0, 2)}),
}
# Format 1 had Gaussian noise only.
CASES = {"student": "random nu", "censored": "censored"}
STORED = [(1, name) for name in RUNS if name not in CASES] + [(2, name) for name in RUNS]


def model_of(name):
    return our_model(CASES[name], *data(CASES[name], 10)) if name in CASES else on_a_spiral()


def stored(version, name):
    return ROOT / f"tests/checkpoints/format-{version}-{name}"


def resumed(folder, version, name, draws, **options):
    shutil.copytree(stored(version, name), folder, dirs_exist_ok=True)
    (tune, settings), model = RUNS[name], model_of(name)
    step = pf.PseudofermionGibbsHMC(model=model, **settings)
    return run(folder, step, model, draws, tune=tune, **options)


def iterations_in(folder, chain):
    """Read a chain's positions and statistics as its format lays them out."""
    tree = read_archive(folder / f"chain-{chain}.npz", "")
    if tree["format"] == 1:
        return tree["record"]["positions"], tree["record"]["stats"]
    entries = read_entries(folder / f"chain-{chain}.draws", tree["journal_bytes"], "")
    stats = {
        x: np.hstack([y["stats"][x] for y in entries]) for x in entries[0]["stats"].dtype.names
    }
    return np.vstack([entry["positions"] for entry in entries]), stats


@pytest.mark.parametrize(("version", "name"), STORED)
def test_every_iteration_is_kept_and_each_chain_tunes_again(tmp_path, caplog, version, name):
    idata = resumed(tmp_path, version, name, 15, discard_tuned_samples=False)
    for variable, values in json.loads((tmp_path / "draws.json").read_text()).items():
        assert_allclose(idata.posterior[variable][0, :10], values[:10], rtol=1e-12)
    for chain in (0, 1):
        (then, old), (now, new) = (
            iterations_in(x, chain) for x in (stored(version, name), tmp_path)
        )
        assert f"Chain {chain} keeps its {len(then)} iterations, and tunes again" in caplog.text
        assert read_archive(tmp_path / f"chain-{chain}.npz", "")["format"] == FORMAT
        assert len(now) == RUNS[name][0] + 15 and len(old) > 15
        assert_equal([now[: len(then)], {x: new[x][: len(then)] for x in old}], [then, old])
    is_cholesky = RUNS[name][1].get("determinant") == "exact"
    assert np.all(idata.sample_stats["cholesky"][:, 10:] == is_cholesky)
    again = pf.read_checkpoint(tmp_path, discard_tuned_samples=False, model=model_of(name))
    for group in ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"):
        assert again[group].equals(idata[group])


@cache
def reference(name):
    if name in CASES:
        return by_importance(CASES[name], 10)
    return quadrature(SPIRAL, HEIGHTS, prior_sd=0.4)


def continued(idata, chain):
    return {name: draws.values[[chain], 10:] for name, draws in idata.posterior.items()}


@pytest.mark.core
@pytest.mark.parametrize(
    ("version", "name", "draws", "detects"),
    [
        (1, "guided", 800, 0.55),
        *(pytest.param(*run, 7000, 0.3, marks=pytest.mark.slow) for run in STORED),
    ],
)
def test_the_continued_draws_match_an_independent_reference(
    tmp_path, version, name, draws, detects
):
    idata = resumed(tmp_path, version, name, draws)
    for chain in (0, 1):
        assert_matches(continued(idata, chain), reference(name), detects=detects)


@pytest.mark.slow
def test_they_do_not_if_the_pseudofermion_is_drawn_wrongly(tmp_path, monkeypatch):
    original = VecchiaSolver.inverse_root
    monkeypatch.setattr(VecchiaSolver, "inverse_root", lambda self, x: original(self, 2 * x))
    assert_caught(continued(resumed(tmp_path, 1, "guided", 2000), 0), reference("guided"))

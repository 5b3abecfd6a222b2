"""Runs that are stopped, killed, damaged and resumed."""

import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import psutil
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion import CheckpointError, Nystrom, PseudofermionGibbsHMC, Vecchia, tuning
from pymc_pseudofermion.backends import Plan
from pymc_pseudofermion.runs import archive, checkpoint
from pymc_pseudofermion.runs.stretches import Job
from pymc_pseudofermion.sampler import guided
from tests.support import problems
from tests.support.paths import ROOT
from tests.support.problems import matern_model, simulate
from tests.support.runs import assert_same, interrupt_at, run

X, y = simulate(70)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.*")}


@pytest.fixture(scope="module")
def plain(compiler):
    with pytensor.config.change_flags(cxx=compiler):
        model = matern_model(X, y)
        return PseudofermionGibbsHMC(model=model), model


@pytest.fixture(scope="module")
def finished(plain, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, run(folder, *plain)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")


@pytest.mark.parametrize(
    ("tune", "options"),
    [
        (50, {"preconditioner": Vecchia(4, 3)}),
        (3, {}),
        (60, {"proposal": "nuts", "determinant": "pseudofermion"}),
        (8, {"proposal": "leapfrog", "preconditioner": Nystrom(10, 3), "adapt": False}),
        (0, {"proposal": "random_walk", "determinant": "exact"}),
    ],
    ids=["guided", "cut short", "nuts", "nystrom", "cholesky"],
)
def test_a_chain_read_from_disk_before_each_iteration_equals_pm_sample(
    monkeypatch, tmp_path, tune, options
):
    model, original = matern_model(X, y), Job.run
    step = PseudofermionGibbsHMC(model=model, **options)

    def from_disk(job, start, threads):
        archive.write_archive(tmp_path / "state", vars(start))
        stored = archive.read_archive(tmp_path / "state", "")
        del stored["format"]
        return original(job, type(start)(**stored), threads)

    monkeypatch.setattr(Job, "seconds", 0)
    monkeypatch.setattr(Job, "run", from_disk)
    ours = run(None, step, model, 60, tune=tune, chains=1)
    theirs = problems.sample(model, 60, tune, chains=1, step=step)
    assert type(ours) is type(theirs)
    assert set(ours.sample_stats.data_vars) == set(theirs.sample_stats.data_vars)
    assert_same(ours, theirs)


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_more_draws_extend_a_finished_run(plain, finished, folder, context):
    extended = run(folder, *plain, 35, cores=2, mp_ctx=context, random_seed=None, progressbar=True)
    assert_same(finished[1], extended, 20)
    assert_same(extended, run(None, *plain, 35))
    assert_same(pf.read_checkpoint(folder, model=plain[1]), extended)
    assert_same(run(folder, *plain, 20), finished[1])


SCRIPT = """
import signal, sys
import pymc_pseudofermion as pf
from pymc_pseudofermion.runs import checkpoint, stretches
from tests.support.problems import matern_model, simulate
checkpoint.SECONDS_BETWEEN_SAVES, checkpoint._SHARE_FOR_SAVING = 0, 1
stretches.Job.seconds = 0
# A shell starts its background jobs with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
idata = pf.sample(
    10**6, tune=120, cores=2, mp_ctx="fork", random_seed=1, checkpoint=sys.argv[1],
    progressbar=False, model=matern_model(*simulate(70)),
)
print(idata.posterior.sizes["draw"])
"""


def iterations_saved(folder):
    paths = [folder / f"chain-{chain}.npz" for chain in (0, 1)]
    if not all(path.exists() for path in paths):
        return 0
    return min(archive.read_archive(path, "")["end"]["iterations"] for path in paths)


def wait_until(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_dead(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_killed_in_warmup_then_killed_later_then_interrupted(plain, tmp_path):
    def stop_after(count, how):
        command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
        options = {"stdout": subprocess.PIPE, "cwd": ROOT, "start_new_session": True}
        with subprocess.Popen(command, **options) as process:
            try:
                wait_until(lambda: process.poll() is not None or iterations_saved(tmp_path) > count)
                children = psutil.Process(process.pid).children()
                if how == signal.SIGINT:
                    assert pf.read_checkpoint(tmp_path, model=plain[1]).posterior.sizes["draw"] > 0
                    with pytest.raises(CheckpointError, match="Another process"):
                        run(tmp_path, *plain, tune=120)
                # As a terminal does, send Ctrl-C to the children too.
                (os.killpg if how == signal.SIGINT else os.kill)(process.pid, how)
                output = process.communicate(timeout=120)[0]
            finally:
                process.kill()
        wait_until(lambda: all(map(is_dead, children)))
        return output

    stop_after(20, signal.SIGKILL)
    assert iterations_saved(tmp_path) < 120
    early = pf.read_checkpoint(tmp_path, model=plain[1])
    assert early.warmup_posterior.sizes["draw"] > 20
    stop_after(140, signal.SIGKILL)
    returned = int(stop_after(iterations_saved(tmp_path) + 10, signal.SIGINT))
    assert returned == pf.read_checkpoint(tmp_path, model=plain[1]).posterior.sizes["draw"] > 30
    assert_same(
        run(tmp_path, *plain, 100, tune=120), problems.sample(plain[1], 100, 120, step=plain[0])
    )


def test_the_end_of_warmup_is_saved_at_once(plain, tmp_path, monkeypatch):
    saved, original = [], checkpoint.write_archive

    def spy(path, tree):
        saved.append((path.name, tree.get("end", {}).get("iterations")))
        original(path, tree)

    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 1e9)
    monkeypatch.setattr(checkpoint, "write_archive", spy)
    monkeypatch.setattr(Job, "seconds", 0)
    run(tmp_path, *plain, chains=1)
    assert [count for name, count in saved if name == "chain-0.npz"] == [0, 30, 50]


@pytest.mark.parametrize("pieces", [1, 6])
def test_a_warmup_that_records_nothing_is_saved_as_it_goes(plain, tmp_path, monkeypatch, pieces):
    original, calls = Job.run, []

    def for_a_while(*args):
        if len(calls) == pieces:
            raise KeyboardInterrupt
        calls.append(args)
        return original(*args)

    expected = run(None, *plain, tune=0, chains=1)
    with monkeypatch.context() as patch:
        patch.setattr(Job, "seconds", 0)
        patch.setattr(Job, "run", for_a_while)
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path, *plain, tune=0, chains=1)
    with pytest.raises(CheckpointError, match="X or y has changed"):
        run(tmp_path, None, matern_model(X[1:], y[1:]), tune=0, chains=1)
    monkeypatch.setattr(tuning, "begin", None)
    assert_same(run(tmp_path, *plain, tune=0, chains=1), expected)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: matern_model(X, y + 1e-4), {}, "X or y has changed"),
        (lambda: matern_model(X[::-1], y), {}, "X or y has changed"),
        (lambda: matern_model(X, y, jitter=1e-2), {}, "kernel, noise or mean"),
        (lambda: matern_model(X, y, prior_sd=1.1), {}, "a prior"),
        (None, {"tune": 31}, "`tune` was 30, and is now 31"),
        (None, {"chains": 3}, "`chains` was 2"),
        (None, {"random_seed": 2}, "`random_seed` has changed"),
        (None, {"initvals": {"ls": 2.0}}, "`initvals` have changed"),
    ],
)
@pytest.mark.interpreted
def test_another_run_is_refused(plain, folder, make, options, message):
    before = contents(folder)
    with pytest.raises(CheckpointError, match=message):
        run(folder, *((None, make()) if make else plain), 40, **options)
    assert contents(folder) == before


@pytest.mark.interpreted
def test_other_options_and_variables_are_refused(plain, folder):
    with pytest.raises(CheckpointError, match="`preconditioner` was"):
        run(folder, PseudofermionGibbsHMC(preconditioner="none", model=plain[1]), plain[1])
    with matern_model(X, y) as larger:
        pm.Normal("extra")
        with pytest.raises(CheckpointError, match="its variables were"):
            pf.read_checkpoint(folder)
        with pytest.raises(ValueError, match="over all the variables of this model"):
            run(folder, plain[0], larger)
        pm.Bernoulli("switch", 0.5)
        with pytest.raises(ValueError, match="discrete"):
            run(folder, None, larger)


@pytest.mark.parametrize("name", ["run.npz", "chain-1.npz", "chain-1.draws"])
def test_a_damaged_file_is_named_and_left_alone(plain, folder, name):
    whole = (folder / name).read_bytes()
    for damaged in (b"", whole[:-30], whole[:100] + b"?" + whole[101:]):
        (folder / name).write_bytes(damaged)
        before = contents(folder)
        with pytest.raises(CheckpointError, match=f"{name} is damaged"):
            run(folder, *plain, 40)
        assert contents(folder) == before


def test_files_that_are_missing_or_out_of_place(plain, finished, folder):
    shutil.copy(folder / "chain-0.npz", folder / "chain-1.npz")
    with pytest.raises(CheckpointError, match="another run or chain"):
        run(folder, *plain)
    (folder / "chain-1.npz").unlink()
    shutil.copy(folder / "chain-0.draws", folder / "chain-1.draws")
    assert_same(run(folder, *plain), finished[1])
    (folder / "chain-1.draws").unlink()
    with pytest.raises(CheckpointError, match=r"chain-1\.draws is damaged.*move chain-1\.\* away"):
        run(folder, *plain)
    for name in ("run", "chain-0", "chain-1"):
        (folder / f"{name}.npz").unlink()
    with pytest.raises(CheckpointError, match=r"run\.npz is missing"):
        run(folder, *plain)
    with pytest.raises(CheckpointError, match="Pass a folder"):
        run(folder / "chain-0.draws", *plain)
    with pytest.raises(CheckpointError, match="holds no run"):
        pf.read_checkpoint(folder / "nothing", model=plain[1])


def test_a_chain_without_its_state_keeps_its_draws(plain, finished, folder):
    (folder / "chain-0.npz").unlink()
    before = contents(folder)
    with pytest.raises(CheckpointError, match=r"chain-0\.npz is missing.*20 draws.*move chain-0"):
        run(folder, *plain, 40)
    assert contents(folder) == before
    assert_same(pf.read_checkpoint(folder, model=plain[1]), finished[1])


def test_draws_beyond_a_restored_state_are_set_aside(plain, folder):
    journal, state = folder / "chain-0.draws", folder / "chain-0.npz"
    backup, length = state.read_bytes(), journal.stat().st_size
    run(folder, *plain, 60)
    later = journal.read_bytes()[length:]
    state.write_bytes(backup)
    run(folder, *plain, 25)
    assert (folder / "chain-0.draws.unused").read_bytes() == later


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_leaves_what_was_saved(plain, finished, folder):
    """The new draws have been appended by then, and must not count."""
    (folder / "chain-0.npz.tmp").symlink_to("/dev/full")
    with pytest.raises(CheckpointError, match="No space left"):
        run(folder, *plain, 40)
    assert_same(run(folder, *plain, 20), finished[1])
    assert_same(run(folder, *plain, 40), run(None, *plain, 40))


def test_draws_are_appended_and_what_a_kill_left_is_ignored(plain, finished, folder):
    journal, state = folder / "chain-0.draws", folder / "chain-0.npz"
    before, size = journal.read_bytes(), state.stat().st_size
    journal.write_bytes(before + b"half an entry")
    assert_same(pf.read_checkpoint(folder, model=plain[1]), finished[1])
    longer = run(folder, *plain, 200)
    assert journal.read_bytes().startswith(before) and state.stat().st_size < size + 2000
    assert_same(pf.read_checkpoint(folder, model=plain[1]), longer)


def test_ctrl_c_within_a_save_cuts_no_saved_draws_off(plain, folder, monkeypatch):
    original, lengths = checkpoint.write_archive, []

    def interrupted(path, tree):
        original(path, tree)
        if "journal_bytes" in tree:
            lengths.append(tree["journal_bytes"])
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "write_archive", interrupted)
    monkeypatch.setattr(Job, "seconds", 0)
    with pytest.raises(KeyboardInterrupt):
        run(folder, *plain, 40)
    assert len(lengths) == 2 and lengths[0] == lengths[1]
    assert pf.read_checkpoint(folder, model=plain[1]).posterior.sizes["draw"] == 20


def test_a_chains_own_file_holds_no_heuristic(folder):
    tree = archive.read_archive(folder / "chain-0.npz", "")
    assert tree.keys() == {"format", "id", "chain", "end", "journal_bytes", "messages", "summary"}
    assert tree["end"].keys() == {"iterations", "position", "rng", "fingerprints"}


@pytest.mark.parametrize("iterations", [8, 40])
@pytest.mark.parametrize("fate", ["kept", "deleted", "damaged", "of another release"])
def test_the_tuning_is_only_needed_for_the_same_draws(
    plain, finished, tmp_path, caplog, fate, iterations
):
    with pytest.MonkeyPatch.context() as patch:
        interrupt_at(iterations, patch)
        before = run(tmp_path, *plain, discard_tuned_samples=False)
    [path] = tmp_path.glob("tuning-0-*.npz")
    if fate == "deleted":
        path.unlink()
    elif fate == "damaged":
        path.write_bytes(path.read_bytes()[:-30])
    elif fate != "kept":
        archive.write_archive(path, archive.read_archive(path, "") | {"release": "another"})
    resumed = run(tmp_path, *plain, discard_tuned_samples=False)
    told = f"Chain 0 keeps its {iterations} iterations, and tunes again" in caplog.text
    assert told == (fate != "kept") and "Chain 1 keeps" not in caplog.text
    assert resumed.warmup_posterior.sizes["draw"] == 30 and len(list(tmp_path.glob("tuning*"))) == 2
    assert_array_equal(
        resumed.warmup_posterior["ls"][:, :iterations], before.warmup_posterior["ls"]
    )
    is_same = resumed.posterior["ls"] == finished[1].posterior["ls"]
    assert is_same[:, : max(0, iterations - 30)].all()
    assert is_same.all("draw").values.tolist() == [fate == "kept", True]


def test_a_chain_that_tunes_again_goes_on_from_its_last_draw_and_its_sums(
    plain, finished, folder, monkeypatch
):
    monkeypatch.setattr(checkpoint, "release", lambda: "a later one")
    # No move is accepted, so each new draw is where its chain was put.
    monkeypatch.setattr(tuning, "finish", partial(standing_still, monkeypatch, tuning.finish))
    idata = run(folder, *plain, 23, cores=2, mp_ctx="fork")
    assert_same(finished[1], idata, 20)
    assert_array_equal(idata.posterior["ls"][:, 20], idata.posterior["ls"][:, 19])
    spread, deltas = (idata.sample_stats[f"correction_{x}"] for x in ("spread", "delta"))
    assert_allclose(spread[:, -1], deltas.std("draw", ddof=1))


def standing_still(monkeypatch, finish, warmup):
    monkeypatch.setattr(guided, "acceptance_probability", lambda delta: 0.0)
    return finish(warmup)


def test_a_fixed_covariance_is_not_factorised_anew_for_each_stretch(monkeypatch):
    built, original = [], Plan.factor
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern32(2, 0.5)
        pf.GPHyperPrior("y", X, kernel, 0.3, mean_func=pm.Normal("level"), observed=y)
    monkeypatch.setattr(Job, "seconds", 0)
    monkeypatch.setattr(Plan, "factor", lambda *args: built.append(1) or original(*args))
    run(None, None, model)
    assert len(built) <= 4


def test_a_chain_that_is_left_out_in_warmup_is_named(plain, tmp_path, monkeypatch, caplog):
    interrupt_at(3, monkeypatch)
    run(tmp_path, *plain)
    for path in tmp_path.glob("chain-0.*"):
        path.unlink()
    assert pf.read_checkpoint(tmp_path, model=plain[1]).warmup_posterior["ls"].shape == (1, 3)
    assert "have [0, 3] iterations. The trace has the first 3 of the chains [1]" in caplog.text

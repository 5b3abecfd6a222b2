"""Other platforms and settings, each by a mock of the one thing that differs there."""

import errno
import fcntl
import logging
import os
import platform
import socket
import subprocess
import sys
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from packaging.requirements import Requirement
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_pseudofermion as pf
from pymc_pseudofermion.backends.simd import products as simd
from pymc_pseudofermion.backends.simd.shelf import Shelf
from pymc_pseudofermion.runs import archive, workers
from pymc_pseudofermion.runs.checkpoint import Checkpoint
from pymc_pseudofermion.runs.workers import ThisProcess
from pymc_pseudofermion.runtime import cgroups, threads
from pymc_pseudofermion.runtime.memory import available_memory
from tests.support.backends import operator_of
from tests.support.paths import ROOT
from tests.support.problems import matern_model, matern_problem, sample, simulate

pytestmark = pytest.mark.core


X, y = simulate(70)
SHORT = {"tune": 0, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture
def apple_silicon(monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    monkeypatch.setattr(platform, "machine", lambda: "arm64")


@pytest.mark.parametrize(
    ("system", "machine", "is_allowed"),
    [("darwin", "arm64", False), ("darwin", "x86_64", True), ("linux", "aarch64", True)],
)
def test_apple_silicon_gets_a_pymc_that_does_not_fork(system, machine, is_allowed):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    where = {"sys_platform": system, "platform_machine": machine}
    asked = [x for x in map(Requirement, listed) if not x.marker or x.marker.evaluate(where)]
    assert all("6.4.1" in x.specifier for x in asked if x.name == "pymc") == is_allowed


@pytest.mark.parametrize("own", [{}, {"OMP_NUM_THREADS": "1"}])
def test_a_local_dask_cluster_leaves_us_the_cores_that_we_had(own):
    code = """
import distributed
from pymc_pseudofermion.runtime.threads import usable_cores
if __name__ == "__main__":
    before = usable_cores()
    with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        during = usable_cores()
    print(before, during, usable_cores())
"""
    environment = {k: x for k, x in os.environ.items() if not k.startswith(("OMP_", "MALLOC_"))}
    found = subprocess.check_output([sys.executable, "-c", code], env=environment | own, text=True)
    before, *later = found.split()
    assert later == [before] * 2 and (before == "1" or not own)


@pytest.mark.interpreted
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_works_and_names_what_a_kill_left(code, tmp_path, monkeypatch):
    def flock(*args):
        raise OSError(code, os.strerror(code))

    model = matern_model(X, y)
    options = {"step": pf.PseudofermionGibbsHMC(model=model, adapt=False), "model": model, **SHORT}
    monkeypatch.setattr(fcntl, "flock", flock)
    with Checkpoint(tmp_path).locked():
        held = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path, content in held.items():
        path.write_bytes(content.replace(socket.gethostname().encode(), b"elsewhere"))
    with pytest.raises(pf.CheckpointError, match="has been killed, remove") as caught:
        pf.sample(2, cores=1, checkpoint=tmp_path, **options)
    os.remove(str(caught.value).split("remove ")[1].removesuffix("."))
    assert pf.sample(2, cores=1, checkpoint=tmp_path, **options).posterior.sizes["draw"] == 2


@pytest.mark.interpreted
def test_on_apple_silicon_our_own_sample_spawns(apple_silicon, monkeypatch):
    methods = []

    def children(job, count, context):
        methods.append(context.get_start_method())
        return ThisProcess(job)

    monkeypatch.setattr(workers, "ChildProcesses", children)
    pf.sample(2, cores=2, model=matern_model(X, y), **SHORT)
    assert methods == ["spawn"]


@pytest.mark.parametrize("refusals", [2, len(archive._SECONDS_OF_WAITING) + 1])
def test_a_run_goes_on_while_windows_keeps_its_file_open(tmp_path, monkeypatch, caplog, refusals):
    model, replace, left = matern_model(X, y), os.replace, [None] * refusals

    def as_on_windows(source, target):
        if str(target).endswith("chain-0.npz") and left:
            left.pop()
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    with caplog.at_level(logging.WARNING):
        idata = pf.sample(5, cores=1, checkpoint=tmp_path, model=model, **SHORT)
    assert not left and ("The run goes on" in caplog.text) == (refusals > 2)
    assert_array_equal(pf.read_checkpoint(tmp_path, model=model).posterior.ls, idata.posterior.ls)


SLURM = {
    "membership": "0::/slurm/job_7/step_0\n",
    "slurm/job_7/step_0/memory.max": "max\n",
    "slurm/job_7/step_0/cpu.max": "max 100000\n",
    "slurm/job_7/memory.max": "9000000000\n",
    "slurm/job_7/memory.stat": "anon 8000000000\nfile 900000000\n",
    "slurm/job_7/cpu.max": "250000 100000\n",
}
VERSION_1 = {
    "membership": "4:memory:/user.slice/a:b\n3:cpu,cpuacct:/user.slice\n1:name=systemd:/\n",
    "memory/memory.limit_in_bytes": "9223372036854771712\n",
    "memory/user.slice/a:b/memory.limit_in_bytes": "9000000000\n",
    "memory/user.slice/a:b/memory.stat": "total_rss 8000000000\n",
    "cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
    "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    "cpu,cpuacct/user.slice/cpu.cfs_quota_us": "300000\n",
    "cpu,cpuacct/user.slice/cpu.cfs_period_us": "100000\n",
}
CONTAINER = {
    "membership": "0::/seen/from/the/host\n",
    **{os.path.basename(name): text for name, text in SLURM.items() if name.count("/") == 2},
}


@pytest.mark.parametrize("files", [SLURM, VERSION_1, CONTAINER])
def test_the_limits_of_the_process_own_control_group_hold(tmp_path, monkeypatch, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(threads, "_quotas", threads._quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64))
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert (available_memory(), threads.usable_cores()) == (10**9, 3)


@pytest.mark.interpreted
def test_float32_variables_cost_no_more_products():
    def products(floatX):
        with pytensor.config.change_flags(floatX=floatX):
            model = matern_model(*simulate(200))
            fixed = {"adapt": False, "step_size": 0.05, "max_treedepth": 2}
            step = pf.PseudofermionGibbsHMC(model=model, preconditioner=pf.Vecchia(8, 7), **fixed)
            ours = pf.sample(30, chains=1, step=step, model=model, **SHORT)
            theirs = sample(model, 30, 0, chains=1, step=step)
            assert_array_equal(ours.posterior["ls"], theirs.posterior["ls"])
            pf.predict(theirs, X[:2], draws=1, model=model, progressbar=False)
        assert theirs.posterior["ls"].dtype == floatX
        return float(theirs.sample_stats["products"][0, 1:].mean())

    assert products("float32") < 1.15 * products("float64")


@pytest.mark.parametrize(("rooms", "kept"), [(1.5, 1), (3.5, 3)])
def test_keep_bytes_is_for_all_threads_together(monkeypatch, rooms, kept):
    shelf, barrier, points = Shelf(), threading.Barrier(3), simulate(400)[0]
    monkeypatch.setattr(simd, "own_shelf", lambda: shelf)
    operator_of(pf.NumbaBackend(), *matern_problem(points, 0.1)[:2]).product(np.ones((1, 400)))
    room, problems = shelf.nbytes, [matern_problem(points, 0.1, ls) for ls in (0.3, 0.5, 0.9)]

    def multiply(problem):
        operator = operator_of(pf.NumbaBackend(int(rooms * room)), *problem[:2])
        for block in np.random.default_rng(0).standard_normal((3, 1, 400)):
            assert_allclose(operator.product(block), block @ problem[2], atol=1e-11)
            barrier.wait(60)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(multiply, problems))
    assert shelf.nbytes == kept * room > 0


@pytest.mark.lowest
def test_blas_stays_on_one_thread_until_the_last_caller_leaves():
    def blas_threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    serial = threads._SerialBlas()
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        serial.__enter__()
        with serial:
            serial.__exit__()
            assert blas_threads() == {1}
        assert blas_threads() == before == {2}

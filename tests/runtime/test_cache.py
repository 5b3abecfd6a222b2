"""Compile caches that are empty, shared, damaged or read-only."""

import ctypes
import os
import shutil
import subprocess
import sys

import pytest

from tests.support.paths import ROOT

pytestmark = pytest.mark.core


ONE_PRODUCT = """
import sys
import numpy as np
from tests.support.backends import operator_of
from pymc_pseudofermion.backends.simd.compiler import callback, loops
from pymc_pseudofermion.runtime.core_sharing import _count_siblings
from tests.support.problems import matern_problem, simulate
X, y = simulate(40)
formula, covariance, matrix = matern_problem(X, 0.1)
operator = operator_of(sys.argv[1], formula, covariance)
result = operator.device.get(operator.product(operator.device.put(y[None])))
np.testing.assert_allclose(result[0], y @ matrix)
assert _count_siblings(__import__("os").getppid()) >= 1
if sys.argv[1] == "numba":
    hits = len(loops(formula, 1).symmetric_product.stats.cache_hits)
    print("loaded", hits + callback(formula, "lane_matrices").cache_hits)
"""


def obey_permissions():
    """Take from root the right to write anywhere: PR_CAPBSET_DROP of CAP_DAC_OVERRIDE."""
    if os.geteuid() == 0:
        assert ctypes.CDLL(None).prctl(24, 1, 0, 0, 0) == 0


def start(backend, folder, **more):
    caches = {"PYMC_PSEUDOFERMION_CACHE": f"{folder}/ours", "KEOPS_CACHE_FOLDER": f"{folder}/keops"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    command, environment = [sys.executable, "-c", ONE_PRODUCT, backend], os.environ | caches | more
    return subprocess.Popen(
        command, cwd=ROOT, env=environment, preexec_fn=obey_permissions, **pipes
    )


def output_of(process):
    output = process.communicate()[0]
    assert process.returncode == 0 and "Traceback" not in output, output
    return output


def filled_by_two_processes(backend, folder):
    for process in [start(backend, folder) for _ in range(2)]:
        output_of(process)
    return folder


@pytest.fixture(scope="module")
def warm_numba(tmp_path_factory):
    return filled_by_two_processes("numba", tmp_path_factory.mktemp("numba"))


def make_read_only(folder):
    for path in [folder, *folder.rglob("*")]:
        path.chmod(0o555)


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        {"*product*.nbi": lambda x: b"", "*lane*.nbi": lambda x: x[:40], "*.py": lambda x: x[:99]},
        {"*product*.nbc": lambda x: x[: len(x) // 2], "*lane*.nbc": flipped},
    ],
    ids=["indices", "code"],
)
def test_damaged_machine_code_is_rebuilt(warm_numba, tmp_path, damage):
    folder = shutil.copytree(warm_numba, tmp_path / "copy")
    for pattern, change in damage.items():
        paths = list(folder.rglob(pattern))
        assert paths
        for path in paths:
            path.write_bytes(change(path.read_bytes()))
    assert "loaded 0" in output_of(start("numba", folder))
    assert "loaded 2" in output_of(start("numba", folder))


@pytest.mark.lowest
def test_a_warm_cache_that_is_read_only_is_used(warm_numba, tmp_path):
    # As in a container image, the files' times are not kept.
    folder = shutil.copytree(warm_numba, tmp_path / "copy", copy_function=shutil.copy)
    make_read_only(folder)
    output = output_of(start("numba", folder))
    assert "loaded 2" in output and "Cannot write" not in output


def test_without_a_cache_it_runs_and_says_so(tmp_path):
    make_read_only(tmp_path)
    assert "Set PYMC_PSEUDOFERMION_CACHE" in output_of(start("numba", tmp_path))


@pytest.mark.keops
def test_the_keops_cache_may_be_shared_then_damaged_then_read_only(tmp_path):
    filled_by_two_processes("keops", tmp_path)
    for pattern in ("*.so", "*.pkl"):
        paths = list(tmp_path.rglob(pattern))
        assert paths
        for path in paths:
            path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    output_of(start("keops", tmp_path))
    make_read_only(tmp_path)
    output_of(start("keops", tmp_path))


@pytest.mark.keops
def test_keops_explains_a_missing_compiler(tmp_path):
    output = start("keops", tmp_path, CXX="false", PYTENSOR_FLAGS="cxx=").communicate()[0]
    assert "backend='numba' needs no compiler" in output

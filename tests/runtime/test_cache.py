"""Compile caches that are empty, shared, damaged or read-only."""

import colorsys
import copy
import ctypes
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile

import pytest

from pymc_pseudofermion.backends.keops import cache as keops_cache
from pymc_pseudofermion.runtime import cuda
from pymc_pseudofermion.runtime.machine_code import cached_jit
from pymc_pseudofermion.runtime.shared_results import SharedResults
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
        {"*.*": lambda x: x[: len(x) // 3]},
    ],
    ids=["indices", "code", "all"],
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
    for path in warm_numba.rglob("*.py"):
        assert (folder / path.relative_to(warm_numba)).read_bytes() == path.read_bytes()


def linked(path):
    path.symlink_to(path.rename(path.with_name(f"elsewhere-{path.name}")))


def given_away(path):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    os.chown(path, 12345, 12345)


@pytest.mark.parametrize("change", [linked, given_away])
def test_code_that_another_could_have_written_is_not_loaded(change, tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_PSEUDOFERMION_CACHE", str(tmp_path))

    def is_loaded():
        compiled = cached_jit()(colorsys.rgb_to_yiq)
        assert compiled(0.0, 0.0, 0.0) == (0, 0, 0)
        return bool(compiled.stats.cache_hits)

    assert not is_loaded()
    for pattern in ("colorsys*.nbi", "colorsys*.nbc"):
        assert is_loaded()
        for path in list(tmp_path.rglob(pattern)):
            change(path)
        assert not is_loaded()


@pytest.mark.parametrize("change", [linked, given_away])
@pytest.mark.parametrize("is_folder", [False, True])
def test_a_search_that_another_could_have_written_is_not_loaded(
    change, is_folder, tmp_path, monkeypatch
):
    monkeypatch.setattr(multiprocessing, "parent_process", object)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    results = SharedResults()
    assert [copy.copy(results).get("key", lambda _, x=x: x) for x in (1, 2)] == [1, 1]
    [path] = tmp_path.glob("*/key")
    change(path.parent if is_folder else path)
    assert copy.copy(results).get("key", lambda _: 3) == 3


def test_a_damaged_file_of_keops_takes_its_whole_formula_along(tmp_path):
    kept = ["cubin_0123456789", "0123456789.nfo", "pykeops_nvrtc.so"]
    for damaged in ("cubin_abcdefabcd", "abcdefabcd.nfo", "pykeops_cpp_abcdefabcd.cpython-311.so"):
        for name in (*kept, damaged, "abcdefabcd.cu"):
            (tmp_path / name).write_bytes(b"whole")
        keops_cache.note_new_files(tmp_path)
        (tmp_path / damaged).write_bytes(b"wh")
        keops_cache.clear_damage(tmp_path)
        assert {path.name for path in tmp_path.iterdir()} == {*kept, "digests.json"}


@pytest.mark.keops
def test_keops_gets_a_folder_for_each_set_of_gpus(monkeypatch):
    folders = set()
    for names in ([], ["A"], ["A", "A"], ["B"]):
        monkeypatch.setattr(cuda, "gpu_count", names.__len__)
        monkeypatch.setattr(cuda, "gpu_names", names.copy)
        folders.add(keops_cache.own_folder())
    assert len(folders) == 4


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
    for pattern in ("*.so", "*.nfo", "*.cpp"):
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

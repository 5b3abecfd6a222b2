"""The vector code: its elementary functions, its instructions, its cache and other processors."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

from pymc_pseudofermion.backends.simd.products import rectangle
from pymc_pseudofermion.formula import Expr, Formula
from pymc_pseudofermion.formula.expression import call, flatten
from tests.support.paths import ROOT

pytestmark = pytest.mark.core


WIDE = np.linspace(-1, 1, 20001)
SPECIAL = [0.0, np.inf, -np.inf, np.nan]


@pytest.mark.parametrize(
    ("name", "function", "x", "atol"),
    [
        ("exp", np.exp, np.append(700 * WIDE, [-800, 800, *SPECIAL]), 0),
        ("decay", lambda x: np.exp(-x), np.append(700 * abs(WIDE), [np.inf, np.nan]), 1e-260),
        ("log", np.log, np.concatenate([np.exp(700 * WIDE), 1 + WIDE / 2, [-1], SPECIAL]), 0),
        ("sin", np.sin, np.append(4 * WIDE, 1e5 * WIDE), 1e-15),
        ("cos", np.cos, np.append(4 * WIDE, 1e5 * WIDE), 1e-15),
        ("atan", np.arctan, np.concatenate([4 * WIDE, np.sinh(40 * WIDE), SPECIAL]), 0),
        ("round", np.rint, 50 * WIDE, 0),
    ],
)
def test_elementary_functions_are_accurate_to_rounding(name, function, x, atol):
    formula = Formula(flatten([call(name, Expr("right"))]), 1, 1, ())
    [result] = rectangle(formula, np.zeros((1, 1)), x[None], np.ones(1))
    with np.errstate(all="ignore"):
        expected = function(x)
        # `decay` may be off by as much as one more rounding of x would cause.
        slack = np.nan_to_num(2.0**-52 * x * expected) if name == "decay" else 0
        assert np.isclose(result, expected, 1e-15, atol + slack, equal_nan=True).all()


PROBE = r"""
import re
import numpy as np
from pymc_pseudofermion.backends.simd.products import SimdOperator
from pymc_pseudofermion.backends.simd.compiler import loops
from pymc_pseudofermion.backends.simd.factor import VecchiaFactor
from pymc_pseudofermion.gp.landmarks import KernelOrdering
from tests.support.problems import matern_problem

rng = np.random.default_rng(0)
formula, covariance, matrix = matern_problem(rng.random((61, 2)), 0.1)
operator, block = SimdOperator(formula, covariance), rng.normal(size=(1, 61))
assert np.allclose(operator.product(block), block @ matrix, rtol=0, atol=1e-12)
value, gradient = operator.quadratic_form(block, np.ones(1))
assert np.allclose(value, block @ matrix @ block.T, rtol=1e-12)
assert np.allclose(gradient.scalars * 1.69, value - 0.1 * np.sum(block**2), rtol=1e-12)
{extra}
for loop in (loops(formula).symmetric_product, loops(formula).symmetric_form):
    if loop.stats.cache_hits:
        print("cached")
        continue
    code = loop.inspect_asm(loop.signatures[0])
    assert not re.search(r"call.*\b(exp|log|sqrt|fma)\b|sqrtsd", code)
    print(*set(re.findall(r"sqrtpd\s.*%(.mm)\d+\n", code)))
"""
FACTOR = """
factor = VecchiaFactor(formula, covariance, KernelOrdering(formula, covariance).pattern(9, 60))
assert np.allclose(factor.log_det, -0.5 * np.linalg.slogdet(matrix)[1], rtol=1e-7)
"""


def probe(cache, cpu, features, extra=""):
    environment = {
        **os.environ,
        "PYMC_PSEUDOFERMION_CACHE": str(cache),
        "NUMBA_CPU_NAME": cpu,
        "NUMBA_CPU_FEATURES": features,
    }
    command = [sys.executable, "-c", PROBE.format(extra=extra)]
    result = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


def cpu_has(flag):
    from llvmlite.binding import get_host_cpu_features

    return platform.machine() == "x86_64" and get_host_cpu_features().get(flag)


@pytest.mark.parametrize(
    ("cpu", "flag", "register"),
    [
        pytest.param("x86-64", "sse2", "xmm", marks=pytest.mark.slow),
        ("haswell", "avx2", "ymm"),
        ("skylake-avx512", "avx512vl", "zmm"),
    ],
)
def test_code_is_right_and_uses_the_widest_registers(tmp_path, cpu, flag, register):
    if not cpu_has(flag):
        pytest.skip(f"needs a processor with {flag}")
    assert probe(tmp_path, cpu, f"+{flag}", FACTOR if flag == "avx2" else "") == [register] * 2
    if flag == "sse2":
        assert probe(tmp_path, cpu, f"+{flag}") == ["cached"] * 2

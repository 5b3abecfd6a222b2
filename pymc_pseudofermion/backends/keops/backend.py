"""The KeOps backend, and when ``"auto"`` takes it."""

import os
import re
import warnings
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ...formula import Formula
from ...runtime import cuda
from ..base import Backend, Plan, Problem, Use
from ..dense import DenseOperator
from ..operator import KernelValues, Operator
from ..rehearsal import rehearse
from .formula import KeOpsFormula
from .operator import KeOpsOperator, TorchDevice

#: ``"auto"`` tries a GPU from this many points. Not measured: it is about twice the size at which
#: the CPU's matrix no longer fits `keep_bytes`, and products begin to outweigh the factor, which
#: is built on the CPU either way.
GPU_FROM = 20_000
# The price of a product, as a multiple of the Numba code's. That on a CPU is from
# benchmarks/products.py. That on a GPU is an estimate, for a card that is slow in float64.
_PRICE_ON_CPU, _PRICE_ON_GPU = 25.0, 0.1
# A pass of CG waits for a GPU about eleven times. This is an estimate too: 1 ms, in instructions.
_WAITING_FOR_GPU = 2e7


class KeOpsPlan(Plan):
    def __init__(self, problem: Problem, backend: "KeOpsBackend") -> None:
        super().__init__(problem)
        self._backend, self.uses_gpu = backend, backend.uses_gpu
        self._precision = backend.precision if problem.use is Use.CHAIN else "float64"

    def operator(self, covariance: KernelValues) -> Operator:
        return _operator(self._backend, self.formula, self._precision, covariance)

    @property
    def product_cost(self) -> float:
        plain = super().product_cost
        return _PRICE_ON_GPU * plain + _WAITING_FOR_GPU if self.uses_gpu else _PRICE_ON_CPU * plain

    def prepare(self) -> None:
        # This refuses a formula that is too large.
        KeOpsFormula(self.formula, gradient=True)
        # A GPU is left alone here: CUDA, once started, does not survive a fork.
        if not self.uses_gpu:
            rehearse(self.operator, self.formula)
        super().prepare()


@dataclass(frozen=True)
class KeOpsBackend(Backend):
    """KeOps through torch, in linear memory.

    Parameters
    ----------
    device : str, optional
        ``"cpu"``, one GPU such as ``"cuda:1"``, or ``"cuda"``, which spreads parallel chains
        over all GPUs. The default is ``"cuda"`` if there is a GPU, and otherwise ``"cpu"``.
    precision : {"float64", "float32"}
        With ``"float32"``, the products inside a solve compute their entries in float32 and sum
        them in float64. Each result is then checked by one float64 product, and fails if it is
        too far off. Energies, gradients and predictions stay in float64.
    """

    device: str | None = None
    precision: str = "float64"

    def __post_init__(self) -> None:
        if not cuda.keops_is_installed():
            raise ImportError(
                "The KeOps backend needs pykeops and torch. Install this package with its "
                "`keops` extra, or use backend='numba'."
            )
        if self.precision not in ("float64", "float32"):
            raise ValueError(f"precision must be 'float64' or 'float32', not {self.precision!r}.")
        if self.device is None:
            return
        if not (named := re.fullmatch(r"cpu|cuda(?::(\d+))?", str(self.device))):
            raise ValueError(f"Unknown device {self.device!r}. Use 'cpu', 'cuda' or 'cuda:0'.")
        if self.uses_gpu and int(named[1] or 0) >= (count := cuda.gpu_count()):
            raise ValueError(
                f"device={self.device!r} was asked for, but torch finds {count or 'no'} CUDA "
                "devices. Without a GPU, use backend='numba', which is the fast choice on a CPU."
            )

    @property
    def uses_gpu(self) -> bool:
        return cuda.gpu_count() > 0 if self.device is None else str(self.device) != "cpu"

    def device_name(self) -> str:
        """Return the device on which this process works."""
        if not self.uses_gpu:
            return "cpu"
        return cuda.own_gpu() if str(self.device or "cuda") == "cuda" else str(self.device)

    def plan(self, problem: Problem) -> Plan:
        return KeOpsPlan(problem, self)

    @classmethod
    def offer(cls, problem: Problem) -> Plan | None:
        may_start_gpu = problem.covariance is not None and problem.n_points >= GPU_FROM
        works = may_start_gpu and _gpu_works(problem.formula, os.getpid())
        return cls().plan(problem) if works else None


def _operator(
    backend: KeOpsBackend, formula: Formula, precision: str, covariance: KernelValues
) -> Operator:
    if backend.uses_gpu:
        cuda.refuse_inherited_cuda()
    return KeOpsOperator(formula, covariance, TorchDevice(backend.device_name()), precision)


@cache
def _gpu_works(formula: Formula, pid: int) -> bool:
    """Try the formula on this process's GPU. Drivers and compilers can raise anything."""
    try:
        if not cuda.gpu_count():
            return False
        found = rehearse(partial(_operator, KeOpsBackend(), formula, "float64"), formula)
        expected = rehearse(partial(DenseOperator, formula), formula)
        if not np.allclose(found, expected, equal_nan=True):
            raise RuntimeError("A trial product came out wrong.")
    except Exception as error:
        warnings.warn(f"backend='auto' uses the CPU, since the GPU failed: {error}", stacklevel=1)
        return False
    return True

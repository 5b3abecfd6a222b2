"""The KeOps backend, and when ``"auto"`` takes it."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from ...formula import Formula
from ...runtime import cuda
from ...systems import KernelValues, Operator
from ..base import Backend, Plan, Problem, Use, direct_cost
from ..rehearsal import rehearse
from .formula import KeOpsFormula
from .operator import KeOpsOperator, TorchDevice
from .trial import OperatorAt, try_forces, try_products

#: ``"auto"`` tries a GPU from this many points. Not measured: it is about twice the size at which
#: the CPU's matrix no longer fits `keep_bytes`, and products begin to outweigh the factor, which
#: is built on the CPU either way.
GPU_FROM = 20_000
# The price of a product, as a multiple of the Numba code's. That on a CPU is from
# benchmarks/products.py. That on a GPU is an estimate, for a card that is slow in float64.
_PRICE_ON_CPU, _PRICE_ON_GPU = 25.0, 0.1
# A pass of CG waits for a GPU about eleven times. This is an estimate too: 1 ms, in instructions.
_WAITING_FOR_GPU = 2e7


def _gpu_cost(problem: Problem) -> float:
    return _PRICE_ON_GPU * direct_cost(problem.formula, problem.n_points) + _WAITING_FOR_GPU


class KeOpsPlan(Plan):
    def __init__(self, problem: Problem, backend: "KeOpsBackend") -> None:
        super().__init__(problem)
        self._backend, self.uses_gpu = backend, backend.uses_gpu
        self._precision = backend.precision if problem.use is Use.CHAIN else "float64"
        self._has_forces = False

    def operator(self, covariance: KernelValues) -> Operator:
        return _operator(self._backend, self.formula, self._precision, covariance)

    @property
    def product_cost(self) -> float:
        return _gpu_cost(self.problem) if self.uses_gpu else _PRICE_ON_CPU * super().product_cost

    def _compile(self, forces: bool) -> None:
        # This refuses a formula that is too large.
        KeOpsFormula(self.formula, gradient=forces)
        # A GPU is left alone here: CUDA, once started, does not survive a fork.
        if not self.uses_gpu:
            rehearse(self.operator, self.formula, forces)

    def prepare(self) -> None:
        self._compile(forces=False)
        super().prepare()

    def prepare_forces(self) -> None:
        if not self._has_forces:
            self._compile(forces=True)
            self._has_forces = True


class OfferedGpu(Plan):
    """A price, which touches neither torch nor a GPU until it is the lowest."""

    uses_gpu = True

    def operator(self, covariance: KernelValues) -> Operator:
        return _operator(KeOpsBackend(), self.formula, "float64", covariance)

    @property
    def product_cost(self) -> float:
        return _gpu_cost(self.problem)

    def _try(self, trial: Callable[[OperatorAt, Formula, KernelValues], None]) -> None:
        passed, key = cuda.own_gpu_record().passed, (trial, self.formula)
        assert self.problem.covariance is not None
        try:
            if key not in passed:
                trial(self.operator, self.formula, self.problem.covariance)
        # Drivers and compilers can raise anything.
        except Exception as error:
            raise RuntimeError(f"{type(error).__name__}: {error}") from error
        passed.add(key)

    def passes_trial(self) -> bool:
        record = cuda.own_gpu_record()
        if record.has_failed or not cuda.gpu_count():
            return False
        record.is_chosen = True
        with cuda.gpu_may_fail():
            self._try(try_products)
        return not record.has_failed

    def prepare_forces(self) -> None:
        self._try(try_forces)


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
        return OfferedGpu(problem) if may_start_gpu else None


def _operator(
    backend: KeOpsBackend, formula: Formula, precision: str, covariance: KernelValues
) -> Operator:
    if backend.uses_gpu:
        cuda.refuse_inherited_cuda()
    return KeOpsOperator(formula, covariance, TorchDevice(backend.device_name()), precision)

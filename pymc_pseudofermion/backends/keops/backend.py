"""The GPU path: KeOps reductions on torch tensors. Both are imported on first use."""

import multiprocessing
import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...formula import Formula
from ...runtime import cuda
from ...runtime.threads import allowed_threads, is_forked
from ..base import Backend, Block, Device, KernelValues, Operator
from .formula import KeOpsFormula
from .loading import compiling, import_keops, keops_lock

# KeOps compiles for seconds for each width of block, so blocks are padded to one of these.
_WIDTHS = (2, 16)
# KeOps would otherwise add up each block of entries in float32.
_SUMS_IN_FLOAT64 = {"dtype_acc": "float64", "sum_scheme": "direct_sum", "use_fast_math": False}

# The price of a product, as a multiple of the Numba code's. That on a CPU is from
# benchmarks/products.py. That on a GPU is an estimate, for a card that is slow in float64.
_PRICE_ON_CPU, _PRICE_ON_GPU = 25.0, 0.1
# A pass of CG waits for a GPU about eleven times. This is an estimate too: 1 ms, in instructions.
_WAITING_FOR_GPU = 2e7


class TorchDevice(Device):
    def __init__(self, name: str) -> None:
        import torch

        self.torch, self.name = torch, name

    def put(self, array: np.ndarray) -> Block:
        return self.torch.from_numpy(np.array(array, order="C")).to(self.name)

    def get(self, block: Block) -> np.ndarray:
        return block.cpu().numpy()

    def stack(self, vectors: list[Block]) -> Block:
        return self.torch.stack(vectors)

    def sparse(self, matrix: csr_array) -> Callable[[Block], Block]:
        canonical = csr_array(matrix, copy=True)
        canonical.sum_duplicates()
        parts = (self.put(part) for part in (canonical.indptr, canonical.indices, canonical.data))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            tensor = self.torch.sparse_csr_tensor(*parts, matrix.shape, check_invariants=False)
        return lambda block: (tensor @ block.T.contiguous()).T


class _Reduction:
    """A sum over the right-hand points, of a formula's product or of its gradient."""

    def __init__(self, formula: Formula, width: int, gradient: bool, precision: str) -> None:
        self.summand, self._compiled = KeOpsFormula(formula, gradient), set[str]()
        n_features, n_scalars = formula.n_features, formula.n_scalars + len(self.summand.constants)
        aliases = [f"x=Vi({n_features})", f"y=Vj({n_features})", f"p=Pm({n_scalars})"]
        aliases += [f"v=Vj({width})", *([f"w=Vi({width})"] if gradient else [])]
        options = {"reduction_op": "Sum", "axis": 1}
        options |= _SUMS_IN_FLOAT64 if precision == "float32" else {}
        with keops_lock():
            self.reduce = import_keops().Genred(self.summand.text, aliases, **options)

    def __call__(self, *tensors: Any) -> Any:
        backend = "GPU" if tensors[0].is_cuda else "CPU"
        with keops_lock():
            if backend in self._compiled:
                return self.reduce(*tensors, backend=backend)
            with compiling():
                result = self.reduce(*tensors, backend=backend)
            self._compiled.add(backend)
            return result


_reduction = cache(_Reduction)


class KeOpsOperator(Operator):
    def __init__(
        self, formula: Formula, covariance: KernelValues, device: TorchDevice, precision: str
    ) -> None:
        super().__init__(formula, covariance)
        self.device, self._torch, self._precision = device, device.torch, precision
        self._points = self._rounded(device.put(covariance.features.T))
        self._noise = device.put(covariance.noise)
        self._scalars: dict[_Reduction, Any] = {}
        if multiprocessing.parent_process() is not None:
            # OpenMP hangs in a forked child that asks for threads which its parent had started.
            self._torch.set_num_threads(1 if is_forked() else allowed_threads())

    @cached_property
    def _in_float64(self) -> "KeOpsOperator":
        assert isinstance(self.device, TorchDevice)
        return KeOpsOperator(self.formula, self.covariance, self.device, "float64")

    @property
    def precise(self) -> "KeOpsOperator":
        return self if self._precision == "float64" else self._in_float64

    def _rounded(self, tensor: Any) -> Any:
        return tensor.to(getattr(self._torch, self._precision))

    def _sum(self, reduction: _Reduction, left: Any, *columns: Any) -> Any:
        if reduction not in self._scalars:
            scalars = np.concatenate([self.covariance.scalars, reduction.summand.constants])
            self._scalars[reduction] = self.device.put(scalars)
        tensors = left, self._points, self._scalars[reduction], *columns
        return reduction(*map(self._rounded, tensors)).double()

    def _columns(self, block: Block, width: int) -> list[Any]:
        """Cut a (C, N) block into contiguous (N, width) tensors, padded with zeros."""
        full = self._torch.nn.functional.pad(block, (0, 0, 0, -len(block) % width))
        return [part.T.contiguous() for part in full.split(width)]

    def _kernel_product(self, left: Any, block: Block) -> Block:
        width = _WIDTHS[len(block) > 2 * _WIDTHS[0]]
        reduction = _reduction(self.formula, width, False, self._precision)
        parts = [self._sum(reduction, left, part).T for part in self._columns(block, width)]
        return self._torch.cat(parts)[: len(block)]

    def product(self, block: Block) -> Block:
        return self._kernel_product(self._points, block) + self._noise * block

    def cross_product(self, features: np.ndarray, block: Block) -> Block:
        return self.precise._kernel_product(self.device.put(features.T), block)

    def _kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        if self.precise is not self:
            return self.precise._kernel_form(vectors, weights)
        reduction = _reduction(self.formula, _WIDTHS[0], True, self._precision)
        sides = (vectors, weights[:, None] * vectors)
        pairs = zip(*(self._columns(self.device.put(s), _WIDTHS[0]) for s in sides), strict=True)
        parts = self.device.get(sum(self._sum(reduction, self._points, *pair) for pair in pairs)).T
        split = 1 + self.formula.n_features
        rows = np.zeros((split + self.formula.n_scalars, vectors.shape[1]))
        for row, part in zip(reduction.summand.rows, parts, strict=True):
            rows[row] += part
        return float(rows[0].sum()), rows[1:split], rows[split:].sum(axis=1)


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

    def in_float64(self) -> Backend:
        return replace(self, precision="float64")

    def vector_device(self) -> TorchDevice:
        if self.uses_gpu:
            cuda.refuse_inherited_cuda(os.getpid())
        return TorchDevice(self.device_name())

    def operator(self, formula: Formula, covariance: KernelValues) -> Operator:
        return KeOpsOperator(formula, covariance, self.vector_device(), self.precision)

    def product_cost(self, formula: Formula, n_points: int) -> float:
        plain = super().product_cost(formula, n_points)
        return _PRICE_ON_GPU * plain + _WAITING_FOR_GPU if self.uses_gpu else _PRICE_ON_CPU * plain

    def prepare(self, formula: Formula) -> None:
        # This refuses a formula that is too large.
        KeOpsFormula(formula, gradient=True)
        # A GPU is left alone here: CUDA, once started, does not survive a fork.
        if not self.uses_gpu:
            super().prepare(formula)

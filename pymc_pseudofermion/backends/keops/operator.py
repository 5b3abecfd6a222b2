"""Products and gradients as KeOps reductions. KeOps and torch are imported on first use."""

import multiprocessing
import warnings
from collections.abc import Callable
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from ...formula import Formula
from ...linalg.operators import Block, Device
from ...runtime.processes import is_forked
from ...runtime.threads import allowed_threads
from ...systems import KernelValues, Operator
from .formula import KeOpsFormula
from .loading import compiling, import_keops, keops_lock

if TYPE_CHECKING:
    from torch import Tensor

# KeOps compiles for seconds for each width of block, so blocks are padded to one of these.
_WIDTHS = (2, 16)
# KeOps would otherwise add up each block of entries in float32.
_SUMS_IN_FLOAT64 = {"dtype_acc": "float64", "sum_scheme": "direct_sum", "use_fast_math": False}


class TorchDevice(Device):
    def __init__(self, name: str) -> None:
        import torch

        self.torch, self.name = torch, name

    def put(self, array: Block) -> "Tensor":
        if isinstance(array, np.ndarray):
            array = self.torch.from_numpy(np.array(array, order="C"))
        return array.to(self.name)

    def get(self, block: "Tensor") -> np.ndarray:
        return block.cpu().numpy()

    def stack(self, vectors: list["Tensor"]) -> "Tensor":
        return self.torch.stack(vectors)

    def pieces(self, n_rows: int, n_columns: int) -> list[slice]:
        return [slice(n_rows)]

    def sparse(self, matrix: csr_array) -> Callable[["Tensor"], "Tensor"]:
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

    def __call__(self, *tensors: "Tensor") -> "Tensor":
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
        self._scalars: dict[_Reduction, Tensor] = {}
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

    def _rounded(self, tensor: "Tensor") -> "Tensor":
        return tensor.to(getattr(self._torch, self._precision))

    def _sum(self, reduction: _Reduction, left: "Tensor", *columns: "Tensor") -> "Tensor":
        if reduction not in self._scalars:
            scalars = np.concatenate([self.covariance.scalars, reduction.summand.constants])
            self._scalars[reduction] = self.device.put(scalars)
        tensors = left, self._points, self._scalars[reduction], *columns
        return reduction(*map(self._rounded, tensors)).double()

    def _columns(self, block: "Tensor", width: int) -> list["Tensor"]:
        """Cut a (C, N) block into contiguous (N, width) tensors, padded with zeros."""
        full = self._torch.nn.functional.pad(block, (0, 0, 0, -len(block) % width))
        return [part.T.contiguous() for part in full.split(width)]

    def _kernel_product(self, left: "Tensor", block: "Tensor") -> "Tensor":
        width = _WIDTHS[len(block) > 2 * _WIDTHS[0]]
        reduction = _reduction(self.formula, width, False, self._precision)
        parts = [self._sum(reduction, left, part).T for part in self._columns(block, width)]
        return self._torch.cat(parts)[: len(block)]

    def product(self, block: "Tensor") -> "Tensor":
        return self._kernel_product(self._points, block) + self._noise * block

    def cross_product(self, features: np.ndarray, block: "Tensor") -> "Tensor":
        return self.precise._kernel_product(self.device.put(features.T), block)

    def kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        if self.precise is not self:
            return self.precise.kernel_form(vectors, weights)
        reduction = _reduction(self.formula, _WIDTHS[0], True, self._precision)
        sides = (vectors, weights[:, None] * vectors)
        pairs = zip(*(self._columns(self.device.put(s), _WIDTHS[0]) for s in sides), strict=True)
        parts = self.device.get(sum(self._sum(reduction, self._points, *pair) for pair in pairs)).T
        split = 1 + self.formula.n_features
        rows = np.zeros((split + self.formula.n_scalars, vectors.shape[1]))
        for row, part in zip(reduction.summand.rows, parts, strict=True):
            rows[row] += part
        return float(rows[0].sum()), rows[1:split], rows[split:].sum(axis=1)

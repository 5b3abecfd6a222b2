"""The GPU path: KeOps reductions on torch tensors. Both are imported on first use."""

import importlib.util
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from scipy.sparse import csr_array

from ..formula import Formula, Program, interpret
from .base import Backend, Block, Covariance, Device, Operator
from .cache import cache_folder
from .threads import allowed_threads

# KeOps compiles for seconds for each width of block, so blocks are padded to one of these.
_WIDTHS = (2, 16)

_SYNTAX = {
    "add": "({}+{})",
    "sub": "({}-{})",
    "mul": "({}*{})",
    "div": "({}/{})",
    "neg": "Minus({})",
    "exp": "Exp({})",
    "decay": "Exp(Minus({}))",
    "log": "Log({})",
    "sqrt": "Sqrt({})",
    "sin": "Sin({})",
    "cos": "Cos({})",
    "atan": "Atan({})",
    "round": "Round({},0)",
    "where": "IfElse({},{},{})",
}


def keops_is_installed() -> bool:
    return all(importlib.util.find_spec(name) for name in ("torch", "pykeops"))


def gpu_is_available() -> bool:
    """Look for a CUDA device without starting CUDA, which would break forked chains."""
    has_driver = any(Path(name).exists() for name in ("/dev/nvidiactl", "/dev/dxg"))
    if not (has_driver and keops_is_installed()):
        return False
    import torch

    return torch.cuda.device_count() > 0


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
    """A sum over the right-hand points, of a formula's product or of its gradient.

    KeOps formulas hold no floats, so constants travel behind the scalars.
    """

    def __init__(self, formula: Formula, width: int, gradient: bool) -> None:
        self.constants: list[float] = []
        self._formula, self._compiled = formula, False
        n_features = formula.n_features
        if gradient:
            value, *slopes = self._text(formula.gradient)
            # A point is on the left in its row and on the right in its column.
            if formula.mirrored:
                by_features = [f"(IntCst(2)*{slope})" for slope in slopes[:n_features]]
            else:
                in_column = self._text(formula.gradient, "yx")[1 + n_features :]
                by_features = [f"({slopes[i]}+{in_column[i]})" for i in range(n_features)]
            *parts, text = [value, *by_features, *slopes[2 * n_features :]]
            for part in reversed(parts):
                text = f"Concat({part},{text})"
        else:
            text = f"{self._text(formula.value)[0]}*v"
        n_scalars = formula.n_scalars + len(self.constants)
        aliases = [f"x=Vi({n_features})", f"y=Vj({n_features})", f"p=Pm({n_scalars})"]
        aliases += [f"v=Vj({width})", *([f"w=Vi({width})"] if gradient else [])]
        self._reduce = _import_keops().Genred(text, aliases, reduction_op="Sum", axis=1)

    def _text(self, program: Program, sides: str = "xy") -> list[str]:
        def constant(value: float) -> str:
            self.constants.append(value)
            return f"Elem(p,{self._formula.n_scalars + len(self.constants) - 1})"

        features = range(self._formula.n_features)
        left, right = ([f"Elem({name},{i})" for i in features] for name in sides)
        scalars = [f"Elem(p,{i})" for i in range(self._formula.n_scalars)] + ["(w|v)"]
        operations: dict[str, Any] = {op: syntax.format for op, syntax in _SYNTAX.items()}
        return interpret(program, {**operations, "const": constant}, left, right, scalars)

    def __call__(self, *tensors: Any) -> Any:
        backend = "GPU" if tensors[0].is_cuda else "CPU"
        if self._compiled:
            return self._reduce(*tensors, backend=backend)
        # KeOps does not guard its own cache against other processes.
        with FileLock(cache_folder() / "keops.lock"), _quiet():
            result = self._reduce(*tensors, backend=backend)
        self._compiled = True
        return result


_reduction = cache(_Reduction)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence KeOps, unless the user has chosen otherwise."""
    unset = [name for name in ("KEOPS_VERBOSE", "PYKEOPS_VERBOSE") if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "0"))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]


def _import_keops() -> Any:
    with FileLock(cache_folder() / "keops.lock"), _quiet():
        import pykeops.torch
    return pykeops.torch


class KeOpsOperator(Operator):
    def __init__(self, formula: Formula, covariance: Covariance, device: TorchDevice) -> None:
        super().__init__(formula, covariance)
        self.device, self._torch = device, device.torch
        self._points = device.put(covariance.features.T)
        self._noise = device.put(covariance.noise)
        self._scalars: dict[_Reduction, Any] = {}
        if multiprocessing.parent_process() is not None:
            # OpenMP hangs in a forked child that asks for threads which its parent had started.
            forked = type(multiprocessing.current_process()).__name__ in ("Process", "ForkProcess")
            self._torch.set_num_threads(1 if forked else allowed_threads())

    def _sum(self, reduction: _Reduction, left: Any, *columns: Any) -> Any:
        if reduction not in self._scalars:
            scalars = np.concatenate([self.covariance.scalars, reduction.constants])
            self._scalars[reduction] = self.device.put(scalars)
        return reduction(left, self._points, self._scalars[reduction], *columns)

    def _columns(self, block: Block, width: int) -> list[Any]:
        """Cut a (C, N) block into contiguous (N, width) tensors, padded with zeros."""
        full = self._torch.nn.functional.pad(block, (0, 0, 0, -len(block) % width))
        return [part.T.contiguous() for part in full.split(width)]

    def _kernel_product(self, left: Any, block: Block) -> Block:
        width = _WIDTHS[len(block) > 2 * _WIDTHS[0]]
        reduction = _reduction(self.formula, width, False)
        parts = [self._sum(reduction, left, part).T for part in self._columns(block, width)]
        return self._torch.cat(parts)[: len(block)]

    def product(self, block: Block) -> Block:
        return self._kernel_product(self._points, block) + self._noise * block

    def cross_product(self, features: np.ndarray, block: Block) -> Block:
        return self._kernel_product(self.device.put(features.T), block)

    def _kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        reduction = _reduction(self.formula, _WIDTHS[0], True)
        sides = (vectors, weights[:, None] * vectors)
        pairs = zip(*(self._columns(self.device.put(s), _WIDTHS[0]) for s in sides), strict=True)
        rows = self.device.get(sum(self._sum(reduction, self._points, *pair) for pair in pairs)).T
        split = 1 + self.formula.n_features
        return float(rows[0].sum()), rows[1:split], rows[split:].sum(axis=1)


@dataclass(frozen=True)
class KeOpsBackend(Backend):
    """KeOps through torch, in float64 and linear memory.

    Parameters
    ----------
    device : str, optional
        A torch device, such as ``"cuda:1"`` or ``"cpu"``. The default is the first GPU if there
        is one, and otherwise the CPU.
    """

    device: str | None = None

    def __post_init__(self) -> None:
        if not keops_is_installed():
            raise ImportError(
                "The KeOps backend needs pykeops and torch. Install this package with its "
                "`keops` extra, or use backend='numba'."
            )
        if self._device_name() != "cpu" and not gpu_is_available():
            raise ValueError(
                f"device={self.device!r} was asked for, but torch finds no CUDA device. "
                "Use backend='numba', which is the fast choice on a CPU."
            )

    def _device_name(self) -> str:
        return self.device or ("cuda" if gpu_is_available() else "cpu")

    def operator(self, formula: Formula, covariance: Covariance) -> Operator:
        return KeOpsOperator(formula, covariance, TorchDevice(self._device_name()))

    def prepare(self, formula: Formula) -> None:
        # A GPU is left alone here: CUDA, once started, does not survive a fork.
        if self._device_name() == "cpu":
            super().prepare(formula)

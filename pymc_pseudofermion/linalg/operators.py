"""All that the solvers know about a matrix and its preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ..runtime.threads import parallel_map, split
from .work import Work

if TYPE_CHECKING:
    import torch

    #: C vectors, shape (C, N), or a single one, in the array type of a `Device`.
    Block: TypeAlias = np.ndarray | torch.Tensor
else:
    # Stored states are read by their annotations, where torch need not be installed.
    Block = np.ndarray

# So many entries repay a thread, and still stay in cache from one vector to the next.
_SMALLEST_PIECE = 2**19


class Device:
    """Where vectors live during a solve. This one is main memory, with NumPy."""

    def put(self, array: Block) -> Block:
        """Bring an array here, from any device."""
        return array if isinstance(array, np.ndarray) else array.cpu().numpy()

    def get(self, block: Block) -> np.ndarray:
        return block

    def stack(self, vectors: list[Block]) -> Block:
        return np.stack(vectors)

    def sparse(self, matrix: csr_array) -> Callable[[Block], Block]:
        """Return the function that multiplies each row of a block by `matrix`."""
        if matrix.nnz < _SMALLEST_PIECE:
            return lambda block: np.stack([matrix @ vector for vector in block])
        return lambda block: np.stack(parallel_map(matrix.__matmul__, list(block)))

    def pieces(self, n_rows: int, n_columns: int) -> list[slice]:
        """Cut a tall matrix's rows into pieces for threads."""
        return split(n_rows, _SMALLEST_PIECE // max(n_columns, 1), n_rows)


class SymmetricOperator(ABC):
    """``A = K + diag(noise)``, where K is positive semidefinite and `noise` has shape (N,)."""

    device = Device()
    noise: np.ndarray

    @abstractmethod
    def product(self, block: Block) -> Block:
        """Multiply each row of `block`, shape (C, N), by A. Both stay on the device."""

    @property
    @abstractmethod
    def spectral_bounds(self) -> tuple[float, float]:
        """True bounds on A's eigenvalues."""

    @property
    def precise(self) -> "SymmetricOperator":
        """The same matrix in float64, if `product` rounds more coarsely; otherwise this one."""
        return self

    def count_in(self, work: Work) -> None:  # noqa: B027
        """Record, once, anything unusual about how this matrix was made."""


class Whitener(Protocol):
    """Applies a matrix G with ``G A Gᵀ ≈ I``, or Gᵀ, to the rows of blocks of shape (C, N)."""

    def forward(self, block: Block) -> Block: ...

    def transposed(self, block: Block) -> Block: ...

"""What solves cost, and how many of them failed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..errors import SolveError


@dataclass
class Work:
    """Running counts: iterations summed over vectors, passes over the matrix, and failures.

    `tightened` and `uncompressed` count the hierarchical matrices that failed a first check, and
    those that were left to the direct product.
    """

    cg_iterations: int = 0
    products: int = 0
    failed_solves: int = 0
    last_failure: str = ""
    tightened: int = 0
    uncompressed: int = 0

    def take_failures(self, other: "Work") -> None:
        self.failed_solves += other.failed_solves
        self.last_failure = other.last_failure or self.last_failure

    @contextmanager
    def counting_failures(self) -> Iterator[None]:
        """Record a `SolveError` and go on after the block, where the caller must reject a move."""
        try:
            yield
        except SolveError as error:
            self.failed_solves += 1
            self.last_failure = str(error)

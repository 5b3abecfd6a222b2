"""What solves cost, and how many of them failed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..errors import SolveError


@dataclass
class Work:
    """Running counts: iterations summed over vectors, passes over the matrix, and failures."""

    cg_iterations: int = 0
    products: int = 0
    failed_solves: int = 0
    last_failure: str = ""

    @contextmanager
    def counting_failures(self) -> Iterator[None]:
        """Record a `SolveError` and go on after the block, where the caller must reject a move."""
        try:
            yield
        except SolveError as error:
            self.failed_solves += 1
            self.last_failure = str(error)

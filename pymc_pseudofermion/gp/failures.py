"""Turning failed solves into counted rejections."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import SolveError
from ..linalg.cg import Work


@contextmanager
def counting_failures(work: Work) -> Iterator[None]:
    """Record a `SolveError` and go on after the block, where the caller must reject the move."""
    try:
        yield
    except SolveError as error:
        work.failed_solves += 1
        work.last_failure = str(error)


def failure_report(in_tuning: int, after_tuning: int, last_failure: str) -> str:
    if after_tuning:
        counts = (
            f"{after_tuning} solves failed after tuning, and {in_tuning} during it. Their moves "
            "were rejected, so the draws may miss part of the posterior"
        )
    else:
        counts = f"{in_tuning} solves failed during tuning, and none after it"
    return f"{counts}. See `failed_solves` in the sample stats. The last failure: {last_failure}"

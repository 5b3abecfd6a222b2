"""Progress bars."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeRemainingColumn

T = TypeVar("T")


@contextmanager
def progress_bars(
    labels: Sequence[str], total: int, show: bool
) -> Iterator[tuple[Progress, list[TaskID]]]:
    """Show one bar for each label. Each also has a field ``note``."""
    columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True)
    with Progress("{task.description}", *columns, "{task.fields[note]}", disable=not show) as bars:
        yield bars, [bars.add_task(label, total=total, note="") for label in labels]


def with_progress(items: Sequence[T], label: str, show: bool) -> Iterator[T]:
    with progress_bars([label], len(items), show) as (bars, [task]):
        for item in items:
            yield item
            bars.advance(task)

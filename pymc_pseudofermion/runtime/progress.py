"""Progress bars."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeRemainingColumn


@contextmanager
def progress_bars(
    labels: Sequence[str], total: int, show: bool
) -> Iterator[tuple[Progress, list[TaskID]]]:
    """Show one bar for each label. Each also has a field ``note``."""
    columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True)
    with Progress("{task.description}", *columns, "{task.fields[note]}", disable=not show) as bars:
        yield bars, [bars.add_task(label, total=total, note="") for label in labels]

"""The loop that hands out stretches, collects them and saves them."""

from collections.abc import Callable, Sequence

from pymc.stats.convergence import SamplerWarning, WarningType, log_warning

from ..runtime.progress import progress_bars
from .records import Record
from .stretches import Job
from .workers import Workers


def tell(chain: int, messages: Sequence[str]) -> None:
    for message in messages:
        log_warning(SamplerWarning(WarningType.BAD_PARAMS, f"Chain {chain}: {message}", "warn"))


def _note(record: Record, tune: int) -> str:
    if record.end.progress is None or record.end.iterations <= tune:
        return "tuning"
    return "{divergences} divergences, {failed_solves} failed solves".format(
        **record.end.progress["totals"]
    )


def drive(
    job: Job,
    records: list[Record],
    workers: Workers,
    threads: int,
    save: Callable[[bool], None],
    show: bool,
) -> None:
    """Extend `records` in place to the job's length. `save` is told whether it is urgent."""
    total, running = job.tune + job.draws, set[int]()

    def hand_out() -> None:
        unfinished = [i for i, record in enumerate(records) if record.end.iterations < total]
        share = max(1, threads // max(1, min(workers.slots, len(unfinished))))
        # The chains keep abreast, so that an unfinished run is a usable trace.
        for chain in sorted(unfinished, key=lambda i: records[i].end.iterations):
            if chain not in running and len(running) < workers.slots:
                workers.start(chain, records[chain].end, share)
                running.add(chain)

    labels = [f"Chain {chain}" for chain in range(len(records))]
    with progress_bars(labels, total, show) as (bars, tasks):
        hand_out()
        while True:
            for task, record in zip(tasks, records, strict=True):
                done = min(record.end.iterations, total)
                bars.update(task, completed=done, note=_note(record, job.tune))
            if not running:
                return
            chain, stretch = workers.finished()
            records[chain] = records[chain].followed_by(stretch)
            running.remove(chain)
            hand_out()
            tell(chain, stretch.messages)
            save(stretch.ends_tuning)

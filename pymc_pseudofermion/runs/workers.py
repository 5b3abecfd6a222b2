"""Three places to run stretches in: this process, child processes, and a Dask cluster."""

import itertools
import multiprocessing
import os
import signal
import threading
import traceback
from abc import ABC, abstractmethod
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.context import BaseContext
from typing import TYPE_CHECKING, cast

import cloudpickle

from ..runtime import cuda
from ..runtime.dask_tasks import submit, worker_threads
from ..runtime.processes import forks_crash
from ..runtime.threads import usable_cores
from ..tuning.footprint import require_chain_memory
from .records import Bookmark, Record
from .stretches import Job

if TYPE_CHECKING:
    from distributed import Client, Future

# PyTensor loads compiled code through caches that threads must not share.
_loading = threading.Lock()


class Workers(ABC):
    """Runs up to `slots` stretches at once."""

    slots: int

    @abstractmethod
    def start(self, chain: int, bookmark: Bookmark, threads: int) -> None: ...

    @abstractmethod
    def finished(self) -> tuple[int, Record]:
        """Wait for any stretch, and return its chain and its result, or raise its error."""

    @abstractmethod
    def close(self) -> None:
        """Abandon whatever still runs."""


class ThisProcess(Workers):
    slots = 1

    def __init__(self, job: Job) -> None:
        self._job = job

    def start(self, chain: int, bookmark: Bookmark, threads: int) -> None:
        self._chain, self._arguments = chain, (bookmark, threads)

    def finished(self) -> tuple[int, Record]:
        return self._chain, self._job.run(*self._arguments)

    def close(self) -> None:
        """Do nothing: nothing runs in the background."""


def _load(job: Job | bytes) -> Job:
    with _loading:
        return job if isinstance(job, Job) else cloudpickle.loads(job)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _serve(packed: Job | bytes, pipe: Connection) -> None:
    # The parent answers Ctrl-C.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        job = _load(packed)
        while True:
            pipe.send(job.run(*pipe.recv()))
    except EOFError:
        return
    except Exception as error:
        error.add_note(f"In a chain's process:\n{traceback.format_exc()}")
        pipe.send(error)


class ChildProcesses(Workers):
    def __init__(self, job: Job, count: int, context: BaseContext) -> None:
        self.slots, self._processes, self._idle = count, [], []
        self._busy: dict[Connection, int] = {}
        packed = job if context.get_start_method() == "fork" else cloudpickle.dumps(job)
        for index in range(count):
            ours, theirs = context.Pipe()
            # The number in the name picks the process's GPU.
            settings = {"name": f"chains-{index}", "daemon": True}
            self._processes.append(
                context.Process(target=_serve, args=(packed, theirs), **settings)  # type: ignore[attr-defined]
            )
            self._processes[-1].start()
            theirs.close()
            self._idle.append(ours)

    def start(self, chain: int, bookmark: Bookmark, threads: int) -> None:
        pipe = self._idle.pop()
        self._busy[pipe] = chain
        # If the process is dead, `finished` says so.
        with suppress(OSError):
            pipe.send((bookmark, threads))

    def finished(self) -> tuple[int, Record]:
        pipe = cast(Connection, wait(list(self._busy))[0])
        chain = self._busy.pop(pipe)
        self._idle.append(pipe)
        try:
            result = pipe.recv()
        except (EOFError, OSError):
            raise RuntimeError(
                f"The process of chain {chain} died. If memory ran out, lower `cores`. In a "
                'script, put the call under `if __name__ == "__main__":`.'
            ) from None
        if isinstance(result, Exception):
            raise result
        return chain, result

    def close(self) -> None:
        for process in self._processes:
            process.kill()
            process.join()
        for pipe in [*self._idle, *self._busy]:
            pipe.close()


def _run_on_cluster(job: Job, bookmark: Bookmark) -> Record:
    return job.run(bookmark, worker_threads())


class Cluster(Workers):
    """Each chain has its own copy of the job on some worker, and its stretches follow that."""

    def __init__(self, job: Job, chains: int, client: "Client") -> None:
        client.wait_for_workers(1)
        self.slots, self._client, packed = chains, client, cloudpickle.dumps(job)
        workers = itertools.cycle(sorted(client.nthreads()))
        self._jobs = [
            submit(client, _load, packed, workers=[next(workers)], allow_other_workers=True)
            for _ in range(chains)
        ]
        self._busy: dict[Future, int] = {}

    def start(self, chain: int, bookmark: Bookmark, threads: int) -> None:
        self._busy[submit(self._client, _run_on_cluster, self._jobs[chain], bookmark)] = chain

    def finished(self) -> tuple[int, Record]:
        import distributed

        with self._client.as_current():
            done = distributed.wait(list(self._busy), return_when="FIRST_COMPLETED").done
        future = min(done, key=list(self._busy).index)
        return self._busy.pop(future), future.result()

    def close(self) -> None:
        for future in [*self._busy, *self._jobs]:
            future.release()


def choose_workers(
    job: Job,
    chains: int,
    cores: int | None,
    client: "Client | None",
    context: BaseContext | str | None,
) -> Workers:
    plans = [gp.plan(None, job.options.accuracy.tol) for gp in job.density.gps]
    if any(plan.uses_cluster for plan in plans):
        if client is not None or (cores or 1) > 1:
            raise ValueError(
                "With a DaskBackend each product uses the whole cluster, and the chains take turns "
                "in this process. Drop `client` and `cores`, or the backend."
            )
        return ThisProcess(job)
    if client is not None:
        return Cluster(job, chains, client)
    count = min(chains, cores or usable_cores())
    if count == 1:
        return ThisProcess(job)
    require_chain_memory(plans, job.options, count)
    if context is None and (
        forks_crash() or cuda.has_started() or any(plan.uses_gpu for plan in plans)
    ):
        # Neither Accelerate nor CUDA survives a fork.
        context = "spawn"
    if context is None or isinstance(context, str):
        context = multiprocessing.get_context(context)
    return ChildProcesses(job, count, context)

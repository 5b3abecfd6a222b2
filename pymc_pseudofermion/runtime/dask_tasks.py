"""Running tasks on a Dask cluster."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client, Future


def worker_threads() -> int:
    """Return one task's share of the threads of the Dask worker that runs it."""
    from distributed import get_worker

    state = get_worker().state
    return max(1, int(state.nthreads // max(1, state.executing_count)))


def submit(
    client: "Client", function: Callable[..., object], *args: object, **options: object
) -> "Future":
    """Submit a task. Its arguments stay with the scheduler, so it outlives any worker."""
    with warnings.catch_warnings():
        # Dask suggests scattering, but scattered data die with their worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(function, *args, pure=False, **options)


def check_client(client: object) -> None:
    if not (hasattr(client, "get_executor") and getattr(client, "scheduler", None)):
        raise TypeError(
            f"`client` must be a connected distributed.Client, not {client!r}. Install this "
            "package with its `dask` extra, and pass `distributed.Client()`."
        )

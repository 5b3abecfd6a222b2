"""One product or gradient, split over the workers of a Dask cluster."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..formula import Formula
from ..runtime.threads import is_forked, thread_limit
from .base import Backend, Block, KernelValues
from .simd.backend import NumbaBackend, SimdOperator


def worker_threads() -> int:
    """Return one task's share of the threads of the Dask worker that runs it."""
    from distributed import get_worker

    state = get_worker().state
    return max(1, int(state.nthreads // max(1, state.executing_count)))


def submit(client: Any, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Submit a task. Its arguments stay with the scheduler, so it outlives any worker."""
    with warnings.catch_warnings():
        # Dask suggests scattering, but scattered data die with their worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(function, *args, pure=False, **options)


class _Share:
    """One worker's part of the matrix. Dask would take named tuples apart, but not this."""

    def __init__(self, formula: Formula, covariance: KernelValues, share: tuple[int, int]) -> None:
        self.operator = SimdOperator(formula, covariance, NumbaBackend().keep_bytes, share)

    def arrive(self) -> "_Share":
        return self

    def call(self, method: str, *args: np.ndarray) -> Any:
        with thread_limit(worker_threads()):
            return getattr(self.operator, method)(*args)


class DaskOperator(SimdOperator):
    def __init__(self, formula: Formula, covariance: KernelValues, client: Any) -> None:
        super().__init__(formula, covariance, keep_bytes=0)
        self._client = client

    @cached_property
    def _shares(self) -> list[Any]:
        """Send the features, once for these hyperparameters. Later tasks follow their share."""
        self._client.wait_for_workers(1)
        workers = sorted(self._client.nthreads())
        return [
            submit(
                self._client,
                _Share.arrive,
                _Share(self.formula, self.covariance, (index, len(workers))),
                workers=[worker],
                allow_other_workers=True,
            )
            for index, worker in enumerate(workers)
        ]

    def _on_workers(self, method: str, arguments: Sequence[tuple[np.ndarray, ...]]) -> list[Any]:
        tasks = zip(self._shares, arguments, strict=False)
        futures = [submit(self._client, _Share.call, share, method, *args) for share, args in tasks]
        return list(self._client.gather(futures))

    def _fused_product(self, block: np.ndarray) -> np.ndarray:
        return np.sum(self._on_workers("_fused_product", [(block,)] * len(self._shares)), axis=0)

    def cross_product(self, features: np.ndarray, block: Block) -> Block:
        parts = np.array_split(features, min(len(self._shares), features.shape[1]), axis=1)
        return np.hstack(self._on_workers("cross_product", [(part, block) for part in parts]))

    def _kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        shares = self._on_workers("_kernel_form", [(vectors, weights)] * len(self._shares))
        value, d_features, d_scalars = (np.sum(part, axis=0) for part in zip(*shares, strict=True))
        return float(value), d_features, d_scalars


class DaskBackend(Backend):
    """Split each product and gradient over a Dask cluster's workers, which run the Numba code.

    Features are sent once for each value of the hyperparameters; after that only vectors travel.
    The chain itself, and its preconditioner, run in the calling process.

    Parameters
    ----------
    client : distributed.Client
        Its workers need this package, and should be equally fast.
    """

    def __init__(self, client: Any) -> None:
        check_client(client)
        self._address, self._client, self._pid = client.scheduler.address, client, os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_client": None}

    def operator(self, formula: Formula, covariance: KernelValues) -> DaskOperator:
        if os.getpid() != self._pid and is_forked():
            raise RuntimeError(
                "A Dask client does not survive a fork. Pass cores=1: each product uses the whole "
                "cluster already."
            )
        if self._client is None:
            from distributed import Client

            self._client = Client(self._address, set_as_default=False)
        return DaskOperator(formula, covariance, self._client)

    def prepare(self, formula: Formula) -> None:
        """Do nothing: workers compile on their first task."""


def check_client(client: Any) -> None:
    if not (hasattr(client, "get_executor") and getattr(client, "scheduler", None)):
        raise TypeError(
            f"`client` must be a connected distributed.Client, not {client!r}. Install this "
            "package with its `dask` extra, and pass `distributed.Client()`."
        )

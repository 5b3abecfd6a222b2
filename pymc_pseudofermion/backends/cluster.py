"""One product or gradient, split over the workers of a Dask cluster."""

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..formula import Formula
from ..linalg.operators import Block
from ..runtime.dask_tasks import check_client, submit, worker_threads
from ..runtime.processes import is_forked
from ..runtime.threads import thread_limit
from ..systems import KernelValues, Operator
from .base import Backend, Plan, Problem
from .simd.backend import NumbaBackend
from .simd.products import SimdOperator

if TYPE_CHECKING:
    from distributed import Client, Future


class _Share:
    """One worker's part of the matrix. Dask would take named tuples apart, but not this."""

    def __init__(self, formula: Formula, covariance: KernelValues, share: tuple[int, int]) -> None:
        self.operator = SimdOperator(formula, covariance, NumbaBackend().keep_bytes, share)

    def arrive(self) -> "_Share":
        return self

    def call(self, method: str, *args: np.ndarray) -> object:
        with thread_limit(worker_threads()):
            return getattr(self.operator, method)(*args)


class DaskOperator(SimdOperator):
    def __init__(self, formula: Formula, covariance: KernelValues, client: "Client") -> None:
        super().__init__(formula, covariance)
        self._client = client

    @cached_property
    def _shares(self) -> list["Future"]:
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

    def kernel_form(
        self, vectors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        shares = self._on_workers("kernel_form", [(vectors, weights)] * len(self._shares))
        value, d_features, d_scalars = (np.sum(part, axis=0) for part in zip(*shares, strict=True))
        return float(value), d_features, d_scalars


class DaskPlan(Plan):
    uses_cluster = True

    def __init__(self, problem: Problem, connect: Callable[[], "Client"]) -> None:
        super().__init__(problem)
        self._connect = connect

    def operator(self, covariance: KernelValues) -> Operator:
        return DaskOperator(self.formula, covariance, self._connect())


class DaskBackend(Backend):
    """Split each product and gradient over a Dask cluster's workers, which run the Numba code.

    Features are sent once for each value of the hyperparameters; after that only vectors travel.
    The chain itself, and its preconditioner, run in the calling process.

    Parameters
    ----------
    client : distributed.Client
        Its workers need this package, and should be equally fast.
    """

    def __init__(self, client: "Client") -> None:
        check_client(client)
        self._address, self._client, self._pid = client.scheduler.address, client, os.getpid()

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_client": None}

    def _connected(self) -> "Client":
        if os.getpid() != self._pid and is_forked():
            raise RuntimeError(
                "A Dask client does not survive a fork. Pass cores=1: each product uses the whole "
                "cluster already."
            )
        if self._client is None:
            from distributed import Client

            self._client = Client(self._address, set_as_default=False)
        return self._client

    def plan(self, problem: Problem) -> Plan:
        return DaskPlan(problem, self._connected)

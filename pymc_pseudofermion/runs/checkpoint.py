"""The checkpoint folder. docs/runs.md describes its format."""

import logging
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from ..errors import CheckpointError
from ..model.fingerprints import NAMES as FINGERPRINTS
from .archive import FileInUse, read_archive, write_archive
from .chain_state import Tree
from .stretches import Bookmark, Record

_log = logging.getLogger("pymc")

SECONDS_BETWEEN_SAVES = 10.0
# On a slow disk, saves become rarer so that they stay below this share of the time.
_SHARE_FOR_SAVING = 0.01
# The children of a killed run hold its lock until they notice.
_SECONDS_FOR_LOCK = 2.0


def _as_tree(instance: Bookmark | Record) -> Tree:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()
        self._saved: dict[int, int] = {}
        self._due = -math.inf

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep other writers out of it."""
        lock = FileLock(self.folder / "lock", timeout=_SECONDS_FOR_LOCK)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise CheckpointError(
                f"Another process is sampling into {self.folder}. Wait for it, use another "
                "folder, or look at its draws with read_checkpoint."
            ) from None
        except OSError as error:
            raise CheckpointError(
                f"Cannot use {self.folder} as a checkpoint: {error.strerror}. Pass a folder that "
                "you can write to."
            ) from error
        try:
            yield
        finally:
            lock.release()

    def _chain_path(self, chain: int) -> Path:
        return self.folder / f"chain-{chain}.npz"

    def read_run(self) -> Tree | None:
        """Return the run's description, or None if the folder holds no run."""
        path, cure = self.folder / "run.npz", "Restore it from a backup, or use a new folder."
        if path.exists():
            run = read_archive(path, cure)
            if "starts" not in run:
                raise CheckpointError(f"{path} does not describe a run. {cure}")
            return run
        if any(self.folder.glob("chain-*.npz")):
            raise CheckpointError(f"{path} is missing, though its chains are there. {cure}")
        return None

    def write_run(self, run: Tree) -> None:
        write_archive(self.folder / "run.npz", run)

    def read_chains(self, run: Tree) -> list[Record]:
        records = [Record.empty(**start) for start in run["starts"]]
        cure = (
            "Restore it from a backup, or move it away: that chain then runs again from its start."
        )
        for chain in range(len(records)):
            if (path := self._chain_path(chain)).exists():
                tree = read_archive(path, cure)
                if (tree.get("id"), tree.get("chain")) != (run["id"], chain):
                    raise CheckpointError(f"{path} belongs to another run or chain. {cure}")
                records[chain] = Record(Bookmark(**tree["end"]), **tree["record"])
                # Runs that began before there were fingerprints lack them.
                for name in FINGERPRINTS:
                    records[chain].stats.setdefault(
                        name, np.full(tree["end"]["iterations"], np.nan)
                    )
            self._saved[chain] = records[chain].end.iterations
        return records

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write_chains(self, run: Tree, records: list[Record]) -> None:
        """Save each chain that has moved on."""
        started = time.monotonic()
        for chain, record in enumerate(records):
            if record.end.iterations > self._saved.get(chain, 0):
                rest = _as_tree(record)
                tree = {"id": run["id"], "chain": chain, "end": _as_tree(rest.pop("end"))}
                try:
                    write_archive(self._chain_path(chain), {**tree, "record": rest})
                except FileInUse as error:
                    _log.warning(f"{error} The run goes on, and any later save will try again.")
                    continue
                self._saved[chain] = record.end.iterations
        spent = time.monotonic() - started
        self._due = started + max(SECONDS_BETWEEN_SAVES, spent / _SHARE_FOR_SAVING)

"""The checkpoint folder. docs/runs.md describes its format."""

import logging
import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import Timeout

from ..errors import CheckpointError
from ..runtime.digests import digest_of
from ..runtime.files import locked
from . import format_1
from .archive import FileInUse, read_archive, write_archive
from .journal import append_entry, read_entries, whole_entries
from .records import Bookmark, Draws, Record
from .trees import Tree

_log = logging.getLogger("pymc")

SECONDS_BETWEEN_SAVES = 10.0
# On a slow disk, saves become rarer so that they stay below this share of the time.
_SHARE_FOR_SAVING = 0.01
# The children of a killed run hold its lock until they notice.
_SECONDS_FOR_LOCK = 2.0
# What a chain's file holds of its bookmark. Format 2 had no fingerprints there.
_STORED = ("iterations", "position", "rng", "fingerprints")


def _draws(entry: Tree) -> Draws:
    stats = entry["stats"]
    return Draws.from_columns(entry["positions"], {name: stats[name] for name in stats.dtype.names})


@cache
def release() -> str:
    """Name this very code. Version numbers are too coarse to say what a cached tuning means."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest_of(*(np.frombuffer(path.read_bytes(), np.uint8) for path in files))


class _Saved(NamedTuple):
    """The key of a chain's saved bookmark, and how many iterations are in how long a journal."""

    key: str = ""
    in_journal: int = 0
    journal_bytes: int = 0


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()
        self._saved: dict[int, _Saved] = {}
        self._due = -math.inf

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep other writers out of it."""
        with ExitStack() as stack:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self.folder / "lock", _SECONDS_FOR_LOCK))
            except Timeout as error:
                raise CheckpointError(
                    f"Another process is sampling into {self.folder}. Wait for it, use another "
                    "folder, or look at its draws with read_checkpoint. If you are sure that it "
                    f"has been killed, remove {error.lock_file}."
                ) from None
            except OSError as error:
                raise CheckpointError(
                    f"Cannot use {self.folder} as a checkpoint: {error.strerror}. Pass a folder "
                    "that you can write to."
                ) from error
            yield

    def _chain_path(self, chain: int) -> Path:
        return self.folder / f"chain-{chain}.npz"

    def _journal_path(self, chain: int) -> Path:
        return self.folder / f"chain-{chain}.draws"

    def _tuning_path(self, chain: int, key: str) -> Path:
        return self.folder / f"tuning-{chain}-{key}.npz"

    def read_run(self) -> Tree | None:
        """Return the run's description, or None if the folder holds no run."""
        path, cure = self.folder / "run.npz", "Restore it from a backup, or use a new folder."
        if path.exists():
            run = read_archive(path, cure)
            if "starts" not in run:
                raise CheckpointError(f"{path} does not describe a run. {cure}")
            return run
        if any(self.folder.glob("chain-*.npz")) or any(self.folder.glob("chain-*.draws")):
            raise CheckpointError(f"{path} is missing, though its chains are there. {cure}")
        return None

    def write_run(self, run: Tree) -> None:
        write_archive(self.folder / "run.npz", run)

    def read_chains(self, run: Tree) -> list[Record]:
        """Return each chain's record, without its `progress`."""
        records = [Record.empty(**start) for start in run["starts"]]
        for chain, empty in enumerate(records):
            is_whole = self._chain_path(chain).exists()
            read = self._read_chain if is_whole else self._read_journal
            records[chain] = read(run["id"], chain, empty)
        return records

    def _read_journal(self, run_id: str, chain: int, start: Record) -> Record:
        """Return the draws of a chain that has no state to go on from, if it has any."""
        entries = whole_entries(self._journal_path(chain))
        blocks = tuple(_draws(x) for x in entries if (x["id"], x["chain"]) == (run_id, chain))
        if not blocks:
            return start
        return Record(Bookmark(sum(map(len, blocks)), blocks[-1].positions[-1], {}), blocks)

    def resumable(self, run: Tree, chain: int, record: Record) -> Record:
        """Return the record that a chain goes on from, or refuse if that leaves draws behind.

        It has its `progress` if this release has left one.
        """
        if self._chain_path(chain).exists():
            with suppress(CheckpointError):
                tree = read_archive(self._tuning_path(chain, record.end.key), "")
                if (tree.get("id"), tree.get("release")) == (run["id"], release()):
                    return replace(record, end=replace(record.end, progress=tree["progress"]))
            if record.end.iterations:
                return record
        if (draws := record.end.iterations - run["settings"]["tune"]) > 0:
            raise CheckpointError(
                f"{self._chain_path(chain)} is missing, so that chain cannot go on from its "
                f"{draws} draws, which read_checkpoint still returns. Restore it from a backup, or "
                f"move chain-{chain}.draws away: that chain then runs again from its start."
            )
        # Nothing is lost, and the draws will be those of an unbroken run.
        return Record.empty(**run["starts"][chain])

    def _read_chain(self, run_id: str, chain: int, start: Record) -> Record:
        path, journal = self._chain_path(chain), self._journal_path(chain)
        cure = (
            f"Restore it from a backup, or move chain-{chain}.* away: that chain then runs again "
            "from its start."
        )

        def own(tree: Tree, where: Path) -> Tree:
            if (tree.get("id"), tree.get("chain")) != (run_id, chain):
                raise CheckpointError(f"{where} belongs to another run or chain. {cure}")
            return tree

        tree = own(read_archive(path, cure), path)
        if tree["format"] == 1:
            record = format_1.read_chain(tree)
            self._saved[chain] = _Saved(record.end.key)
            return record
        stored, length = tree["end"], tree["journal_bytes"]
        end = Bookmark(**{name: stored[name] for name in _STORED if name in stored})
        entries = read_entries(journal, length, cure) if length else []
        blocks = (*start.blocks, *(_draws(own(entry, journal)) for entry in entries))
        count, last = sum(map(len, blocks)), blocks[-1].positions[-1] if entries else end.position
        if count != end.iterations or not np.array_equal(last, end.position):
            raise CheckpointError(f"{journal} is damaged (it does not end at {path.name}). {cure}")
        self._saved[chain] = _Saved(end.key, count, length)
        return Record(end, blocks, tree["messages"], tree["summary"])

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write_chains(self, run: Tree, records: list[Record]) -> None:
        """Save each chain that has moved on."""
        started = time.monotonic()
        for chain, record in enumerate(records):
            if record.end.progress and record.end.key != self._saved.get(chain, _Saved()).key:
                try:
                    self._write_chain(run["id"], chain, record)
                except FileInUse as error:
                    _log.warning(f"{error} The run goes on, and any later save will try again.")
        spent = time.monotonic() - started
        self._due = started + max(SECONDS_BETWEEN_SAVES, spent / _SHARE_FOR_SAVING)

    def _write_chain(self, run_id: str, chain: int, record: Record) -> None:
        """Write the new draws and the tuning, and then the file that makes them count."""
        saved, end = self._saved.get(chain, _Saved()), record.end
        owner = {"id": run_id, "chain": chain}
        if saved.in_journal < end.iterations:
            new = record.since(saved.in_journal)
            entry = {**owner, "positions": new.positions, "stats": new.stats}
            length = append_entry(self._journal_path(chain), saved.journal_bytes, entry)
            # Noted at once: whatever interrupts this save, the next must not cut these draws off.
            saved = self._saved[chain] = _Saved(saved.key, end.iterations, length)
        tuning_path = self._tuning_path(chain, end.key)
        write_archive(tuning_path, {**owner, "release": release(), "progress": end.progress})
        tree = {"end": {x: getattr(end, x) for x in _STORED}, "journal_bytes": saved.journal_bytes}
        texts = {"messages": record.messages, "summary": record.summary}
        write_archive(self._chain_path(chain), {**owner, **tree, **texts})
        self._saved[chain] = saved._replace(key=end.key)
        for path in set(self.folder.glob(self._tuning_path(chain, "*").name)) - {tuning_path}:
            with suppress(OSError):
                path.unlink()

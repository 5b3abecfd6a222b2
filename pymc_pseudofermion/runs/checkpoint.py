"""The checkpoint folder. docs/runs.md describes its format."""

import logging
import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import Timeout

from ..errors import CheckpointError
from ..runtime.files import locked
from ..sampler.warmup_state import WarmupState
from . import format_1
from .archive import FileInUse, read_archive, reading, write_archive
from .journal import append_entry, read_entries, whole_entries
from .records import Bookmark, Draws, Record
from .trees import Tree, from_tree

_log = logging.getLogger("pymc")

SECONDS_BETWEEN_SAVES = 10.0
# On a slow disk, saves become rarer so that they stay below this share of the time.
_SHARE_FOR_SAVING = 0.01
# The children of a killed run hold its lock until they notice.
_SECONDS_FOR_LOCK = 2.0


def _draws(entry: Tree) -> Draws:
    stats = entry["stats"]
    return Draws.from_columns(entry["positions"], {name: stats[name] for name in stats.dtype.names})


class _Saved(NamedTuple):
    """The iterations that a chain's files hold, and how many are in how long a journal."""

    iterations: int = 0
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

    def _warmup_path(self, chain: int, iterations: int | str) -> Path:
        return self.folder / f"warmup-{chain}-{iterations}.npz"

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
        """Return each chain's record, without warm-up's part of its state."""
        records = [Record.empty(**start) for start in run["starts"]]
        for chain, empty in enumerate(records):
            is_whole = self._chain_path(chain).exists()
            read = self._read_chain if is_whole else self._read_journal
            records[chain] = read(run["id"], chain, empty.end)
        return records

    def _read_journal(self, run_id: str, chain: int, start: Bookmark) -> Record:
        """Return the draws of a chain that has no state to go on from, if it has any."""
        entries = whole_entries(self._journal_path(chain))
        blocks = tuple(_draws(x) for x in entries if (x["id"], x["chain"]) == (run_id, chain))
        if not blocks:
            return Record.empty(start.position, start.rng)
        return Record(Bookmark(sum(map(len, blocks)), blocks[-1].positions[-1], {}), blocks)

    def resumable(self, run: Tree, chain: int, record: Record) -> Record:
        """Return the record that a chain goes on from, or refuse if that leaves draws behind."""
        if record.end.state is not None:
            return self._with_warmup(run, chain, record)
        if (draws := record.end.iterations - run["settings"]["tune"]) > 0:
            raise CheckpointError(
                f"{self._chain_path(chain)} is missing, so that chain cannot go on from its "
                f"{draws} draws, which read_checkpoint still returns. Restore it from a backup, or "
                f"move chain-{chain}.draws away: that chain then runs again from its start."
            )
        # A run that was killed during its first save.
        return Record.empty(**run["starts"][chain])

    def _read_chain(self, run_id: str, chain: int, start: Bookmark) -> Record:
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
            record = format_1.read_chain(tree, start)
            self._saved[chain] = _Saved(record.end.iterations)
            return record
        end, length = Bookmark(**tree["end"]), tree["journal_bytes"]
        blocks = tuple(_draws(own(entry, journal)) for entry in read_entries(journal, length, cure))
        count = sum(map(len, blocks))
        if count != end.iterations or not np.array_equal(blocks[-1].positions[-1], end.position):
            raise CheckpointError(f"{journal} is damaged (it does not end at {path.name}). {cure}")
        self._saved[chain] = _Saved(count, count, length)
        return Record(end, blocks, tree["messages"], tree["summary"])

    def _with_warmup(self, run: Tree, chain: int, record: Record) -> Record:
        """Add warm-up's part to a chain's state, if it was left there in a form that we read."""
        end, settings = record.end, run["settings"]
        assert end.state is not None
        if end.iterations >= settings["tune"] or not settings["adapt"]:
            return record
        path = self._warmup_path(chain, end.iterations)
        with suppress(CheckpointError), reading(path, ""):
            if (tree := read_archive(path, ""))["id"] == run["id"]:
                from_tree(WarmupState, tree["warmup"])
                return replace(
                    record, end=replace(end, state={**end.state, "warmup": tree["warmup"]})
                )
        _log.warning(
            f"Chain {chain} keeps its iterations so far, but begins its warm-up anew. Its "
            "draws are as valid as those of an unbroken run, and differ from them."
        )
        return record

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write_chains(self, run: Tree, records: list[Record]) -> None:
        """Save each chain that has moved on."""
        started = time.monotonic()
        for chain, record in enumerate(records):
            if record.end.iterations > self._saved.get(chain, _Saved()).iterations:
                try:
                    self._write_chain(run["id"], chain, record)
                except FileInUse as error:
                    _log.warning(f"{error} The run goes on, and any later save will try again.")
        spent = time.monotonic() - started
        self._due = started + max(SECONDS_BETWEEN_SAVES, spent / _SHARE_FOR_SAVING)

    def _write_chain(self, run_id: str, chain: int, record: Record) -> None:
        """Write the new draws and warm-up's part, and then the file that makes them count."""
        saved, end = self._saved.get(chain, _Saved()), record.end
        owner = {"id": run_id, "chain": chain}
        if saved.in_journal < end.iterations:
            new = record.since(saved.in_journal)
            entry = {**owner, "positions": new.positions, "stats": new.stats}
            length = append_entry(self._journal_path(chain), saved.journal_bytes, entry)
            # Noted at once: whatever interrupts this save, the next must not cut these draws off.
            saved = self._saved[chain] = _Saved(saved.iterations, end.iterations, length)
        state, warmup_path = dict(end.state or {}), self._warmup_path(chain, end.iterations)
        if (warmup := state.pop("warmup")) is not None:
            write_archive(warmup_path, {**owner, "warmup": warmup})
        tree = {"end": {**vars(end), "state": state}, "journal_bytes": saved.journal_bytes}
        write_archive(
            self._chain_path(chain),
            {**owner, **tree, "messages": record.messages, "summary": record.summary},
        )
        self._saved[chain] = saved._replace(iterations=end.iterations)
        for path in set(self.folder.glob(self._warmup_path(chain, "*").name)) - {warmup_path}:
            with suppress(OSError):
                path.unlink()

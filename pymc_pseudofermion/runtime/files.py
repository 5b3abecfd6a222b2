"""Files that other processes, other machines and other users can reach too."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLock

_WITHOUT_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def is_trusted(status: os.stat_result) -> bool:
    """Say whether its owner is this user, or root, who builds container images."""
    return not hasattr(os, "geteuid") or status.st_uid in (0, os.geteuid())


def read_trusted(path: Path | str) -> bytes:
    """Read a file whose content will run as code. Raise `OSError` for a link, or another's file."""
    flags = getattr(os, "O_NOFOLLOW", 0)
    with open(path, "rb", opener=lambda name, mode: os.open(name, mode | flags)) as file:
        if not is_trusted(os.fstat(file.fileno())):
            raise PermissionError(errno.EACCES, "It belongs to another user", str(path))
        return file.read()


def replace_file(path: Path, content: bytes) -> None:
    """Put a whole file in place of whatever has this name, without following a link."""
    draft = path.with_name(f"{path.name}.{os.urandom(8).hex()}.tmp")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def locked(path: Path, timeout: float) -> Iterator[None]:
    """Hold a lock, or raise `filelock.Timeout`, which names its file.

    Where the file system has no locks, a file's presence stands for one. A killed job leaves that.
    """
    try:
        held = FileLock(path).acquire(timeout)
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _WITHOUT_LOCKS:
            raise
        held = SoftFileLock(path.with_name(f"{path.name}.held")).acquire(timeout)
    with held:
        yield


@contextmanager
def locked_if_possible(path: Path, timeout: float) -> Iterator[None]:
    """Hold a lock that only spares double work. A folder that is read-only has none to take."""
    with ExitStack() as stack:
        # Timeout is an OSError too.
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(path, timeout))
        yield

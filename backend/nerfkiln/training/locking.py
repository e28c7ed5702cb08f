"""One job an output. The system holds the lock, so it dies with its process."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from nerfkiln.core.atomic import check_writable
from nerfkiln.core.errors import KilnError


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    check_writable(path)
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout as error:
        raise KilnError(f"Another job is training {path}. Wait for it, stop it, or choose another output.") from error
    except NotImplementedError:
        pass  # some network file systems have no locks, and saving is atomic without one
    try:
        for leftover in path.parent.iterdir():  # what a killed job was saving
            process = leftover.name.removeprefix(f".{path.stem}.").removesuffix(f".part{path.suffix}")
            if lock.is_locked and process.isdigit() and leftover.name == f".{path.stem}.{process}.part{path.suffix}":
                leftover.unlink(missing_ok=True)
        yield
    finally:
        lock.release()

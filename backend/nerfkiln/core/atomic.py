"""Write, then rename: no crash leaves half a file under a final name."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from nerfkiln.core.errors import KilnError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, and move it onto `path` if the block succeeds."""
    scratch = path.with_name(f".{path.stem}.{os.getpid()}.part{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


@contextlib.contextmanager
def filling(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose contents become those of `folder`, new or empty, if the block succeeds."""
    folder = folder.resolve()
    scratch = folder.with_name(f".{folder.name}.{os.getpid()}.part")
    try:
        if folder.exists() and (folder.is_file() or any(folder.iterdir())):
            raise KilnError(f"{folder} already exists, and would be overwritten. Choose a new or empty folder.")
        scratch.mkdir(parents=True, exist_ok=True)
        yield scratch
        if folder.exists():  # a shell may be standing in it
            for child in list(scratch.iterdir()):
                child.rename(folder / child.name)
        else:
            scratch.rename(folder)
    except OSError as error:
        raise _unwritable(folder, error) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def check_writable(path: Path) -> None:
    """Refuse now, rather than after long work, a file that could not be written."""
    if path.is_dir():
        raise KilnError(f"{path} is a folder. Give the name of a file.")
    probe = path.with_name(f".{os.getpid()}.probe")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise _unwritable(path, error) from error


def _unwritable(path: Path, error: OSError) -> KilnError:
    return KilnError(f"Cannot write {path}: {error.strerror or error}. Choose a writable folder with free space.")

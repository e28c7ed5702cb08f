"""Where a remote server keeps what it was sent, and models and exports until they have gone home."""

import contextlib
import itertools
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from nerfkiln.core.errors import KilnError
from nerfkiln.protocol import messages
from nerfkiln.protocol.messages import Chunk, Done, Get, ListFiles, Put, Remove, Reply, StoreContents
from nerfkiln.protocol.wire import garbled

_KEPT_SECONDS = 30 * 24 * 3600
_EXPIRING = ("datasets", "exports")  # not models/, which may hold the only copy of a run


def root() -> Path:
    return Path(os.environ.get("NERFKILN_HOME") or platformdirs.user_cache_dir("nerfkiln", False)) / "remote"


def answer(request: ListFiles | Put | Get | Remove) -> Reply:
    try:
        match request:
            case ListFiles(names, skip):
                return _list(names, max(skip, 0))
            case Put():
                _put(request)
            case Get(name, offset):
                with _path(name).open("rb") as file:
                    file.seek(min(max(offset, 0), file.seek(0, os.SEEK_END)))
                    return Chunk(file.read(messages.CHUNK_BYTES))
            case Remove(name) if _path(name).is_dir():
                shutil.rmtree(_path(name))
            case Remove(name):
                _path(name).unlink(missing_ok=True)
    except OSError as error:
        raise KilnError(f"The SSH host cannot use {root()}: {error.strerror}. Make room there.") from error
    return Done()


def _list(names: list[str], skip: int) -> StoreContents:
    paths = [_path(name) for name in names]
    _forget_old(in_use={root().joinpath(*name.split("/")[:2]) for name in names})
    files = itertools.islice(_files_in(paths), skip, skip + messages.LISTED_AT_ONCE)
    return StoreContents(str(root()), {file.relative_to(root()).as_posix(): file.stat().st_size for file in files})


def _files_in(paths: list[Path]) -> Iterator[Path]:
    for path in paths:
        yield from filter(Path.is_file, sorted(path.rglob("*")) if path.is_dir() else [path])


def _put(request: Put) -> None:
    path = _path(request.name)
    partial = path.with_name(f".{path.name}.part")
    path.parent.mkdir(parents=True, exist_ok=True)
    with partial.open("ab" if request.offset else "wb") as file:
        if file.tell() != request.offset:
            raise garbled("a piece of a file came out of order")
        file.write(request.payload)
    if request.last:
        partial.replace(path)


def _path(name: str) -> Path:
    if not messages.is_store_name(name):
        raise KilnError(f"A file named {name!r} cannot be sent to the SSH host. Rename it.")
    return root().joinpath(*name.split("/"))


def _forget_old(in_use: set[Path]) -> None:
    for folder in itertools.chain.from_iterable(root().glob(f"{kind}/*") for kind in _EXPIRING):
        with contextlib.suppress(OSError):
            if folder in in_use:
                os.utime(folder)
            elif time.time() - folder.stat().st_mtime > _KEPT_SECONDS:
                shutil.rmtree(folder)

"""Sending files to an SSH host's store, and fetching them from it, over the link itself."""

import hashlib
import itertools
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from nerfkiln.core.atomic import replacing
from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.messages import GarbledError

from .connection import Call, Connection
from .steps import Status, Steps

_CHUNK_BYTES = 512 << 10
_IN_FLIGHT = 16  # chunks
_NAMES_AT_ONCE = 1000
_NOT_DATA = {".nerf", ".blend", ".blend1"}


def list_dataset(folder: Path) -> tuple[str, dict[str, Path]]:
    """The dataset's folder in the store, and its files by their names there. Any change gives it another folder."""
    files = {
        path.relative_to(folder).as_posix(): path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and path.suffix not in _NOT_DATA
    }
    files = {name: path for name, path in files.items() if "/." not in f"/{name}"}
    listing = [(name, (status := path.stat()).st_size, status.st_mtime_ns) for name, path in files.items()]
    there = f"datasets/{hashlib.sha256(repr(listing).encode()).hexdigest()[:24]}"
    return there, {f"{there}/{name}": path for name, path in files.items()}


def missing(connection: Connection, names: list[str]) -> Steps[tuple[str, list[str]]]:
    """The store's path on the host, and which of `names` it lacks."""
    root, absent = "", []
    for start in range(0, len(names), _NAMES_AT_ONCE):
        asked = names[start : start + _NAMES_AT_ONCE]
        result = (yield from connection.wait(connection.call("missing", names=asked)))["result"]
        root, lacking = str(result["root"]), set(result["names"])
        absent += [name for name in asked if name in lacking]
    return root, absent


def upload(connection: Connection, files: dict[str, Path], text: str) -> Steps[None]:
    flying: deque[Call] = deque()
    try:
        total, sent = max(1, sum(path.stat().st_size for path in files.values())), 0
        pieces = itertools.chain.from_iterable(itertools.starmap(_pieces, files.items()))
        while True:
            while flying and connection.result(flying[0]):
                connection.drop(flying.popleft())
            for name, offset, last, chunk in itertools.islice(pieces, _IN_FLIGHT - len(flying)):
                flying.append(connection.call("put", chunk, name=name, offset=offset, last=last))
                sent += len(chunk)
            if not flying:
                return
            yield Status(text, sent / total)
    except OSError as error:
        raise KilnError(f"Cannot read {error.filename}: {error.strerror}. Restore it, then try again.") from error
    finally:
        for call in flying:
            connection.drop(call)


def download(connection: Connection, name: str, path: Path, text: str) -> Steps[None]:
    with replacing(path) as scratch, scratch.open("wb") as file:
        size = 1
        while file.tell() < size:
            yield Status(text, file.tell() / size)
            piece = yield from connection.wait(connection.call("get", name=name, offset=file.tell()))
            size = piece["result"]["size"]
            if not piece.payload:
                raise GarbledError("a file ended early")
            file.write(piece.payload)


def _pieces(name: str, path: Path) -> Iterator[tuple[str, int, bool, bytes]]:
    with path.open("rb") as file:
        offset, last = 0, False
        while not last:
            chunk = file.read(_CHUNK_BYTES)
            last = len(chunk) < _CHUNK_BYTES
            yield name, offset, last, chunk
            offset += len(chunk)

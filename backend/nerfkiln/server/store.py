"""Where a remote server keeps the datasets that it was sent, and models until they have gone home."""

import contextlib
import os
import shutil
import time
from pathlib import Path, PureWindowsPath
from typing import Any

import platformdirs

from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.messages import GarbledError, Message

CHUNK_BYTES = 4 << 20
_KEPT_SECONDS = 30 * 24 * 3600

Answer = tuple[dict[str, Any], bytes]


def root() -> Path:
    return Path(os.environ.get("NERFKILN_HOME") or platformdirs.user_cache_dir("nerfkiln", False)) / "remote"


def answer(request: Message) -> Answer:
    try:
        return REQUESTS[request.kind](request)
    except OSError as error:
        raise KilnError(f"The SSH host cannot use {root()}: {error.strerror}. Make room there.") from error


def _missing(request: Message) -> Answer:
    absent = [name for name in request["names"] if not _path(name).is_file()]
    _forget_old_datasets(in_use={root().joinpath(*name.split("/")[:2]) for name in request["names"]})
    return {"root": str(root()), "names": absent}, b""


def _put(request: Message) -> Answer:
    path = _path(request["name"])
    partial = path.with_name(f".{path.name}.part")
    path.parent.mkdir(parents=True, exist_ok=True)
    with partial.open("ab" if request["offset"] else "wb") as file:
        if file.tell() != request["offset"]:
            raise GarbledError("a piece of a file came out of order")
        file.write(request.payload)
    if request["last"]:
        partial.replace(path)
    return {}, b""


def _get(request: Message) -> Answer:
    with _path(request["name"]).open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(min(max(request["offset"], 0), size))
        return {"size": size}, file.read(CHUNK_BYTES)


def _remove(request: Message) -> Answer:
    _path(request["name"]).unlink(missing_ok=True)
    return {}, b""


def _path(name: Any) -> Path:
    """Names are relative, with forward slashes, and cannot leave the store."""
    parts = name.split("/") if isinstance(name, str) else [""]
    is_plain = all(part not in ("", "..") and PureWindowsPath(part).name == part for part in parts)
    if (
        not is_plain
        or "\0" in name
        or any("\ud800" <= letter < "\udc80" or "\udcff" < letter <= "\udfff" for letter in name)
    ):
        raise KilnError(f"A file named {name!r} cannot be sent to the SSH host. Rename it.")
    return root().joinpath(*parts)


def _forget_old_datasets(in_use: set[Path]) -> None:
    for folder in root().glob("datasets/*"):
        with contextlib.suppress(OSError):
            if folder in in_use:
                os.utime(folder)
            elif time.time() - folder.stat().st_mtime > _KEPT_SECONDS:
                shutil.rmtree(folder)


REQUESTS = {"missing": _missing, "put": _put, "get": _get, "remove": _remove}

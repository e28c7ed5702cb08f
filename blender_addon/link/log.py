"""The log of everything that the backend and its installer print."""

import contextlib
import os
import time

from .home import log_path

_LARGEST_BYTES = 2 << 20
_TAIL_BYTES = 8 << 10


def write(*lines: str) -> None:
    """Append lines. A log that cannot be written stops no job."""
    if not lines:
        return
    path, now = log_path(), time.strftime("%Y-%m-%d %H:%M:%S")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a", encoding="utf-8", errors="replace") as file:
            file.writelines(f"{now} {line}\n" for line in lines)
        if path.stat().st_size > _LARGEST_BYTES:
            path.replace(path.with_suffix(".old.log"))


def tail(count: int) -> list[str]:
    try:
        with log_path().open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
            return file.read().decode(errors="replace").splitlines()[-count:]
    except OSError:
        return []

"""The user's own NeRF Kiln folder, and the log in it. Unlike the extension's, it outlives the add-on's removal."""

import contextlib
import os
import sys
import time
from pathlib import Path

_LARGEST_LOG_BYTES = 2 << 20  # beyond which it becomes the old log, so that the two never grow without end
_TAIL_BYTES = 8 << 10


def home() -> Path:
    if chosen := os.environ.get("NERFKILN_HOME"):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local") / "nerfkiln"
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Application Support" / "nerfkiln"
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share") / "nerfkiln"


def log_path() -> Path:
    return home() / "backend.log"


def log(*lines: str) -> None:
    """Keep what the backend or its installer printed. A log that cannot be written stops no job."""
    if not lines:
        return
    path = log_path()
    now = time.strftime("%Y-%m-%d %H:%M:%S")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a", encoding="utf-8", errors="replace") as file:
            file.writelines(f"{now} {line}\n" for line in lines)
        if path.stat().st_size > _LARGEST_LOG_BYTES:
            path.replace(path.with_suffix(".old.log"))


def log_tail(count: int) -> list[str]:
    try:
        with log_path().open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
            return file.read().decode(errors="replace").splitlines()[-count:]
    except OSError:
        return []

"""The user's own NeRF Kiln folder. It lies outside the extension's, which Blender deletes on removal."""

import os
import sys
from pathlib import Path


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

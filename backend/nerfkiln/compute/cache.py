"""Where compiled kernels and the results of self-checks are kept."""

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    return Path(os.environ.get("NERFKILN_CACHE") or platformdirs.user_cache_dir("nerfkiln", False))

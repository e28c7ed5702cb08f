"""Running the self-check in a child process, and remembering what it found."""

import contextlib
import hashlib
import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import platformdirs
import torch

from nerfkiln._version import __version__
from nerfkiln.compute.runtime import Runtime
from nerfkiln.compute.warp_setup import wp
from nerfkiln.core.atomic import replacing
from nerfkiln.core.errors import KilnError

CHECKER = (sys.executable, "-P", "-m", "nerfkiln.devices.self_check")
_LONGEST_CHECK = 600  # seconds
_FAILURES_LAST = 3600  # seconds; the card may only have been full


@dataclass(frozen=True)
class Verdict:
    failure: str  # empty if it passed
    speed: float  # rays a second
    time: float


def verdict_on(runtime: Runtime, report: Callable[[str], object], again: bool = False) -> Verdict:
    facts = (__version__, torch.__version__, wp.__version__, platform.node(), str(runtime.device), runtime.kernels)
    name = hashlib.sha256(repr((*facts, runtime.name)).encode()).hexdigest()[:20]
    path = (
        Path(os.environ.get("NERFKILN_CACHE") or platformdirs.user_cache_dir("nerfkiln", False)) / f"check-{name}.json"
    )
    with contextlib.suppress(OSError, ValueError, TypeError):
        known = Verdict(**json.loads(path.read_bytes()))
        if not again and not (known.failure and time.time() - known.time > _FAILURES_LAST):
            return known
    report(f"Compiling and checking the kernels for {runtime.description}. This happens once.")
    verdict = _check(runtime)
    with contextlib.suppress(KilnError), replacing(path) as scratch:
        scratch.write_text(json.dumps(asdict(verdict)), "utf-8")
    return verdict


def _check(runtime: Runtime) -> Verdict:
    command = [*CHECKER, str(runtime.device), runtime.kernels, str(runtime.threads)]
    try:
        child = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", timeout=_LONGEST_CHECK
        )
        if child.returncode == 0:
            return Verdict("", float(child.stdout.split()[-1]), time.time())
        said = [line for line in child.stderr.splitlines() if "Error" in line]
        failure = said[-1].strip()[:300] if said else f"it crashed with code {child.returncode}"
    except subprocess.TimeoutExpired:
        failure = "it never finished"
    except (OSError, ValueError, IndexError) as error:
        failure = f"it could not be run ({error})"
    return Verdict(failure, 0.0, time.time())

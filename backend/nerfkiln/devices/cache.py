"""Running the self-check in a child process, and remembering its result until anything that it tested changes."""

import contextlib
import functools
import hashlib
import json
import platform
import subprocess
import sys
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch

from nerfkiln.compute.host import cache_folder
from nerfkiln.compute.runtime import Runtime, Say
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import replacing
from nerfkiln.core.validation import structure
from nerfkiln.devices import hardware

CHECKER = (sys.executable, "-P", "-m", "nerfkiln.devices.self_check")
_LONGEST_CHECK = 600  # seconds
_FAILURES_LAST = 3600  # seconds; the card may only have been full
_LONGEST_REASON = 300  # characters
_PACKAGE = Path(__file__).parents[1]
_TESTED_FOLDERS = ("compute", "devices", "methods", "radiance")  # the kernels, their twins, and the check itself


@dataclass(frozen=True)
class CheckResult:
    failure: str = ""  # empty if it passed
    # Two measures of its trial of training. The first counts the samples that it learned from in a second, and so
    # compares devices. The second counts every evaluation of the density, as budgets do.
    speed: float = 0.0
    samples_a_second: float = 0.0
    notes: list[str] = field(default_factory=list)  # what it had to do without
    time: float = field(default_factory=time.time)


def self_check(runtime: Runtime, report: Say, again: bool = False) -> CheckResult:
    path = cache_folder() / f"self-check-{_key(runtime)}.json"
    with contextlib.suppress(OSError, ValueError):
        known = structure(CheckResult, json.loads(path.read_bytes()))
        if not again and not (known.failure and time.time() - known.time > _FAILURES_LAST):
            return known
    report(f"Compiling and checking the kernels for {runtime.description}. This happens once.")
    result = _run_child(runtime)
    with contextlib.suppress(KilnError), replacing(path) as scratch:  # without a cache, the next start is only slower
        scratch.write_text(json.dumps(asdict(result)), "utf-8")
    return result


def _key(runtime: Runtime) -> str:
    """The node's name is part of it because the machines of a cluster share one home folder."""
    machine = (platform.node(), platform.release(), torch.backends.cpu.get_cpu_capability())
    libraries = (torch.__version__, torch.version.cuda, hardware.warp_version())
    driver = hardware.nvidia_driver() if runtime.device.type == "cuda" else None
    facts = (_source_digest(), machine, libraries, driver, str(runtime.device), runtime.description, runtime.build)
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:20]


@functools.cache
def _source_digest() -> str:
    paths = sorted(path for folder in _TESTED_FOLDERS for path in (_PACKAGE / folder).rglob("*"))
    sources = (path.read_bytes() for path in paths if path.suffix in (".py", ".h", ".cu"))
    return hashlib.sha256(b"".join(sources)).hexdigest()


def _run_child(runtime: Runtime) -> CheckResult:
    command = [*CHECKER, str(runtime.device), runtime.kernels, str(runtime.threads)]
    try:
        child = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", timeout=_LONGEST_CHECK
        )
        if child.returncode == 0:
            return structure(CheckResult, json.loads(child.stdout.splitlines()[-1]))
        errors = [line for line in child.stderr.splitlines() if "Error: " in line]
        failure = errors[-1].partition("Error: ")[2] if errors else f"it crashed with code {child.returncode}"
    except subprocess.TimeoutExpired:
        failure = "it never finished"
    except (OSError, ValueError, IndexError) as error:
        failure = f"it could not be run ({error})"
    return CheckResult(failure[:_LONGEST_REASON].strip(". ") or "it gave no reason")

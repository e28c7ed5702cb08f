"""The child processes of a batch: logged, limited in time, and never left behind."""

import contextlib
import os
import signal
import subprocess
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from nerfkiln.core.errors import KilnError

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 10


class StoppedError(Exception):
    """The batch or its Slurm job is being stopped. That is no fault of the asset."""


@dataclass(frozen=True)
class Slot:
    """A share of this machine, in which one job runs at a time."""

    gpu: str | None = None  # a value for CUDA_VISIBLE_DEVICES
    threads: int | None = None
    stop: threading.Event = field(default_factory=threading.Event)


def run_process(argv: list[str], log: Path, timeout: float, slot: Slot, role: str, answer: Path | None = None) -> int:
    """Append what it prints to `log`, or its standard output to `answer`, and return its exit code.

    `role` names it in messages. Its standard input stays open for as long as we live.
    """
    environment = {**os.environ, **({"CUDA_VISIBLE_DEVICES": slot.gpu} if slot.gpu else {})}
    # A Blender at factory settings would remove the wheels of the user's extensions, which it finds disabled.
    environment["BLENDER_USER_EXTENSIONS"] = str(log.parent / ".extensions")
    deadline = time.monotonic() + timeout
    with contextlib.ExitStack() as stack:
        errors = stack.enter_context(log.open("ab"))
        output = stack.enter_context(answer.open("wb")) if answer else errors
        try:
            process = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=output, stderr=errors, env=environment)
        except OSError as error:
            raise KilnError(f"Cannot start {argv[0]}: {error.strerror}. Check its path on this machine.") from error
        stack.enter_context(process)
        stack.callback(_end, process)
        while (code := process.poll()) is None and not slot.stop.wait(_POLL_SECONDS):
            if time.monotonic() > deadline:
                raise KilnError(f"{role} timed out after {timeout:g} s. Raise timeout in the recipe; a rerun goes on.")
    if code is None or code in (-signal.SIGTERM, -signal.SIGINT):
        raise StoppedError
    return code


def describe_death(role: str, code: int, log: Path) -> KilnError:
    how = (
        "was killed, perhaps for lack of memory"
        if code == -9
        else f"failed with exit code {code}"
        if code
        else "failed"
    )
    return KilnError(f"{role} {how}. See {log}.")


def _end(process: subprocess.Popen[bytes]) -> None:
    """Ask first, so that training can save. A launcher script may stand between us and the real program."""
    if process.poll() is not None:
        return
    with contextlib.suppress(psutil.Error):
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        for member in family:
            with contextlib.suppress(psutil.Error):
                member.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
        for member in family:
            with contextlib.suppress(psutil.Error):
                member.kill()

"""Running one of the backend's commands, or any other program, as a job."""

import re
import shlex
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from nerfkiln.core.errors import KilnError

from . import log
from .backend import Backend
from .environment import bundled_wheel
from .process import Child, describe_exit
from .steps import Status, Steps

KEPT_LINES = 40
_BAD_INPUT = 2


@dataclass(frozen=True)
class Outcome:
    code: int
    output: str
    complaints: list[str]  # the last lines of standard error


def run_program(argv: Sequence[str | Path], read_line: Callable[[str], Status | None] | None = None) -> Steps[Outcome]:
    """Run to the end and log what it prints. `read_line` may find news in a line of either stream."""
    log.write(f"$ {shlex.join(map(str, argv))}")
    output: list[str] = []
    complaints: deque[str] = deque(maxlen=KEPT_LINES)
    with Child(argv) as child:
        while (code := child.poll()) is None:
            status, lines = None, child.tagged_lines()
            for is_error, line in lines:
                (complaints if is_error else output).append(line)
                status = (read_line(line) if read_line else None) or status
            log.write(*(line for _, line in lines))
            yield status
    return Outcome(code, "\n".join(output), list(complaints))


def run_command(backend: Backend, arguments: Sequence[str], label: str) -> Steps[str]:
    """Run `nerfkiln` with `arguments`, and return its standard output."""

    def read_progress(line: str) -> Status | None:
        percent = re.search(r"\b(\d{1,3})%", line)
        return Status(label, min(int(percent[1]), 100) / 100) if percent else None

    yield Status(label)
    outcome = yield from run_program([*backend.command, *arguments], read_progress)
    if outcome.code:
        raise KilnError(explain_exit(backend, outcome.code, outcome.complaints))
    return outcome.output


def explain_exit(backend: Backend, code: int, complaints: Sequence[str]) -> str:
    """One message for a backend that ended before its work was done."""
    text = "\n".join(complaints)
    if code == _BAD_INPUT and (refusals := re.split(r"(?m)^Error: ", text)[1:]):
        return " ".join(refusals[-1].split())
    if missing := re.search(r"No module named '?(\w+)", text):
        wheel = bundled_wheel()
        own = f"give that Python `pip install {wheel.path if wheel else '.'}`"
        return f"The backend's Python lacks {missing[1]}. Press Install Backend, or {own}."
    last = next((line.strip()[:200] for line in reversed(complaints) if line.strip()), "")
    if backend.host:
        return _explain_ssh(backend.host, code, text, last)
    words = f" ({last})" if last and code > 0 else ""
    return f"The backend {describe_exit(code)}{words}. Try again; if it happens again, read the log."


def _explain_ssh(host: str, code: int, text: str, last: str) -> str:
    if "Host key verification failed" in text:
        return f"The host key of {host} is unknown or has changed. Run `ssh {host}` in a terminal, and check it there."
    if "Permission denied" in text and code == 255:
        return f"{host} refused the login. Set up a key, so that `ssh {host}` asks for no password."
    if code in (126, 127):
        return f"nerfkiln was not found on {host}. Install it there, and give its path in NeRF Kiln's preferences."
    return f"The connection to {host} ended ({last or describe_exit(code)}). Check the host, then try again."

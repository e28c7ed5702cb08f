"""Which backend to run, and how. Only the preferences and this machine have a say, never a .blend."""

import re
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

from nerfkiln.core.errors import KilnError

from . import environment

_SSH_OPTIONS = ("BatchMode=yes", "Compression=yes", "ConnectTimeout=15", "ServerAliveInterval=5")


@dataclass(frozen=True)
class Backend:
    command: tuple[str, ...]  # what stands for `nerfkiln`
    device: str = "auto"
    host: str = ""  # where it runs, if not here

    @property
    def device_arguments(self) -> list[str]:
        return [] if self.device == "auto" else ["--device", self.device]


def find_local(chosen: str = "", device: str = "auto") -> Backend:
    """The Python that the user chose, or the backend that we installed, or `nerfkiln` on PATH."""
    if chosen:
        return Backend(_command_of(Path(chosen).expanduser()), device)
    if python := environment.ready_python():
        return Backend(_command_of(python), device)
    if program := shutil.which("nerfkiln"):
        return Backend((program,), device)
    raise KilnError("The backend is not installed. Press Install Backend, in the NeRF Kiln tab or its preferences.")


def over_ssh(host: str, program: str) -> Backend:
    """`program` on `host`. Keys and host keys are as ssh's own configuration has them."""
    if not re.fullmatch(r"\w[\w.@:/\[\]+-]*", host):
        raise KilnError(f"{host!r} is not an SSH host. Write it as name, user@name or ssh://user@name:port.")
    ssh = shutil.which("ssh")
    if ssh is None:
        raise KilnError("The ssh program was not found. Install OpenSSH, or clear the SSH host in the preferences.")
    # The far side hands its command to a shell. That starts in the home folder, so ~/ needs no expanding.
    quoted = shlex.quote(f".{program[1:]}" if program.startswith("~/") else program or "nerfkiln")
    options = [word for option in _SSH_OPTIONS for word in ("-o", option)]
    return Backend((ssh, "-T", *options, "--", host, quoted), host=host)


def _command_of(path: Path) -> tuple[str, ...]:
    """`path` is a Python, an environment's folder or the `nerfkiln` program. A link is not followed: it is the venv."""
    if path.is_dir():
        inside = (environment.python_in(path), path / "python.exe")
        path = next((python for python in inside if python.is_file()), inside[0])
    if not path.is_file():
        raise KilnError(f"There is no Python at {path}. Correct it in NeRF Kiln's preferences, or clear it there.")
    return (str(path),) if path.stem == "nerfkiln" else (str(path), "-I", "-X", "utf8", "-m", "nerfkiln")

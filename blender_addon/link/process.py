"""Child processes that never make Blender wait, and never outlive their job."""

import contextlib
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any, Self

from nerfkiln.core.errors import KilnError

# Blender sets these for itself, or ignores them where another Python would not.
_FOREIGN_PREFIXES = ("PYTHON", "OCIO", "MATERIALX_", "PXR_", "SYCL_UR_", "VK_LOADER_LAYERS_")
_LONGEST_LINE = 1 << 20


def clean_environment() -> dict[str, str]:
    """Our environment without what would break another Python. Proxies, certificates and CUDA settings stay."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_FOREIGN_PREFIXES)}
    folders = environment.pop("LD_LIBRARY_PATH", "").split(os.pathsep)
    if kept := [folder for folder in folders if folder and not Path(folder).with_name("blender-launcher").exists()]:
        environment["LD_LIBRARY_PATH"] = os.pathsep.join(kept)
    return environment


def spawn(argv: Sequence[str | Path], env: Mapping[str, str] | None, **streams: Any) -> subprocess.Popen[bytes]:
    """Start a program with no shell and no console window, at the head of a process group of its own."""
    try:
        return subprocess.Popen(
            [str(word) for word in argv],
            env=clean_environment() if env is None else env,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            **streams,
        )
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise KilnError(f"Cannot start {argv[0]}: {reason}. Check NeRF Kiln's preferences.") from error


def kill_tree(process: subprocess.Popen[bytes]) -> None:
    """End a process from `spawn`, and all that it started."""
    if process.returncode is not None:
        return  # Its id may be someone else's by now.
    if sys.platform == "win32":
        spawn(["taskkill", "/F", "/T", "/PID", str(process.pid)], None, stdout=subprocess.DEVNULL)
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)


def describe_exit(code: int) -> str:
    if code == -9:
        return "was killed, perhaps for lack of memory"
    return f"crashed with signal {-code}" if code < 0 else f"stopped with exit code {code}"


class Child:
    """A running program. Threads that never touch bpy empty its pipes, as Windows cannot poll one."""

    def __init__(self, argv: Sequence[str | Path], env: Mapping[str, str] | None = None) -> None:
        self._process = spawn(argv, env, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        self.pid = self._process.pid
        self._lines: queue.SimpleQueue[tuple[bool, str]] = queue.SimpleQueue()
        self._watcher = threading.Thread(target=self._watch, name="nerfkiln-child", daemon=True)
        self._watcher.start()

    def tagged_lines(self) -> list[tuple[bool, str]]:
        """The lines printed since the last call, each with whether it went to standard error."""
        return [self._lines.get() for _ in range(self._lines.qsize())]

    def lines(self) -> list[str]:
        return [line for _, line in self.tagged_lines()]

    def poll(self) -> int | None:
        """The exit code, once the program has ended and all its lines were taken."""
        return None if self._watcher.is_alive() or not self._lines.empty() else self._process.returncode

    def stop(self) -> None:
        kill_tree(self._process)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _watch(self) -> None:
        pipes = ((self._process.stdout, False), (self._process.stderr, True))
        readers = [threading.Thread(target=self._read, args=pipe, daemon=True) for pipe in pipes]
        for reader in readers:
            reader.start()
        self._process.wait()
        for reader in readers:
            reader.join(timeout=2)  # A grandchild may hold the pipe open for ever.

    def _read(self, pipe: IO[bytes], is_error: bool) -> None:
        with pipe:
            while line := pipe.readline(_LONGEST_LINE):
                self._lines.put((is_error, line.decode(errors="replace").rstrip("\r\n")))

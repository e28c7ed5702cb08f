"""Worker processes, for requests that cannot be cut into slices.

An export spends seconds at a time in native code. In a process of its own it holds up no preview, no training and no
heartbeat, and it can be cancelled at any moment, by killing that process.
"""

import contextlib
import glob
import math
import queue
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import replace
from pathlib import Path

import psutil

from nerfkiln.core.disk import erase
from nerfkiln.core.errors import KilnError
from nerfkiln.core.exits import describe_exit
from nerfkiln.core.files import check_writable, patiently, write_errors
from nerfkiln.core.outputs import remove_idle_locks
from nerfkiln.protocol.animations import ExportSequence
from nerfkiln.protocol.exports import ExportRequest, FolderRequest, SelfCheck
from nerfkiln.protocol.messages import Failed, Reply
from nerfkiln.protocol.wire import Envelope, Outbox, read_envelopes
from nerfkiln.server.channel import Slices, Tell, note

_POLL_SECONDS = 0.02
_SPARE_SECONDS = 60  # Exports come in bunches, as in Bake. The next saves the seconds that torch takes to import.


class WorkerProcess:
    """The server's end of `nerfkiln.server.exporting`."""

    def __init__(self, device: str) -> None:
        safe_path = "-I" if sys.flags.isolated else "-P"
        command = [sys.executable, safe_path, "-X", "utf8", "-m", "nerfkiln.server.exporting", device]
        self.process = psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._outbox = Outbox(self.process.stdin)
        self._inbox: queue.SimpleQueue[Envelope | None] = queue.SimpleQueue()
        threading.Thread(target=self._read, daemon=True).start()

    def ask(self, request: FolderRequest | SelfCheck, tell: Tell) -> Slices[Reply]:
        self._outbox.send(request)
        while True:
            while self._inbox.empty():
                yield _POLL_SECONDS
            envelope = self._inbox.get()
            if envelope is None:
                raise KilnError(
                    f"The backend's worker {describe_exit(self.process.wait())}. "
                    "Close other programs or ask for a smaller result; if it happens again, read the log."
                )
            content = envelope.open()
            if isinstance(content, Reply):
                return content
            tell(content)

    def kill(self) -> None:
        """When this returns, neither it nor a program that it started, such as ffmpeg, writes any more."""
        family = []
        with contextlib.suppress(psutil.NoSuchProcess):
            family = [self.process, *self.process.children(recursive=True)]
        for process in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()
        self._outbox.close()

    def _read(self) -> None:
        try:
            with self.process.stdout as stream:
                for envelope in read_envelopes(stream, note):
                    self._inbox.put(envelope)
        finally:
            self._inbox.put(None)


class Workers:
    def __init__(self, device: str) -> None:
        self._device = device
        self._spare: WorkerProcess | None = None
        self.release_at = math.inf  # on the monotonic clock: when the server is to call `release`

    def serve(self, request: FolderRequest | SelfCheck, tell: Tell) -> Slices[Reply]:
        """A killed worker cannot tidy up, so it writes in a scratch folder that is ours to remove."""
        if isinstance(request, SelfCheck):
            return (yield from self._ask(request, tell))
        folder = Path(request.folder)
        if folder.exists():
            raise KilnError(f"{folder} already exists, and would be overwritten. Choose a new folder.")
        check_writable(folder)
        prefix = f".{folder.name}.making-"
        for abandoned in folder.parent.glob(f"{glob.escape(prefix)}*"):  # by a server that was killed
            erase(abandoned)
        with tempfile.TemporaryDirectory(prefix=prefix, dir=folder.parent, ignore_cleanup_errors=True) as scratch:
            made = Path(scratch, folder.name)
            made.mkdir()
            reply = yield from self._ask(replace(request, folder=str(made)), tell)
            if not isinstance(reply, Failed):
                with write_errors(folder):
                    patiently(lambda: made.rename(folder))
        return reply

    def release(self) -> None:
        """End the spare worker, which gives back all its memory."""
        if self._spare:
            self._spare.kill()
        self._spare = None
        self.release_at = math.inf

    def _ask(self, request: FolderRequest | SelfCheck, tell: Tell) -> Slices[Reply]:
        # Only exports share a process: pycolmap clashes with torch's OpenMP, and a self-check must start afresh.
        is_export = isinstance(request, ExportRequest)
        if is_export and self._spare and self._spare.process.poll() is None:
            worker = self._spare
            self._spare = None
        else:
            worker = WorkerProcess(self._device)
        is_sound = False
        try:
            reply = yield from worker.ask(request, tell)
            is_sound = not isinstance(reply, Failed)
            return reply
        finally:
            if is_export and is_sound:
                self.release()
                self._spare = worker
                self.release_at = time.monotonic() + _SPARE_SECONDS
            else:
                worker.kill()
                if isinstance(request, ExportSequence):
                    remove_idle_locks(Path(request.destination))

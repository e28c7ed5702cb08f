"""Blender's end of the link. Threads that never touch bpy own the pipes, as Python 3.11 on Windows cannot poll one."""

import itertools
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import IO, Any

from nerfkiln import __version__
from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.layers import PreviewFrame
from nerfkiln.protocol.messages import GarbledError, Message, read_messages
from nerfkiln.protocol.outbox import Outbox

from . import log
from .backend import Backend
from .commands import KEPT_LINES, explain_exit
from .process import kill_tree, spawn
from .steps import Status, Steps

SILENCE_SECONDS = 45.0  # the backend speaks every second, even while it works
STALL_SECONDS = 900.0  # compiling kernels or loading a huge dataset may take minutes
REMOTE_PATIENCE_SECONDS = 45.0
_PING_SECONDS = 2.0
_IDLE_SECONDS = 300  # with no request open, after which the backend ends and gives back all its memory
_LAST_SAVE_SECONDS = 60


class LinkLostError(KilnError):
    """The backend ended, hung or could not be reached."""


class Call:
    """A request, and what has come back of it. The reading thread writes these; the main thread only reads."""

    def __init__(self, number: int) -> None:
        self.id = number
        self.progress: Message | None = None
        self.frame: PreviewFrame | None = None
        self.answer: Message | None = None
        self.answered = threading.Event()


class Connection:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.greeted = False
        argv = [*backend.command, "serve", *backend.device_arguments]
        log.write(f"$ {' '.join(argv)}")
        self._process = spawn(argv, None, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        self.pid = self._process.pid
        assert self._process.stdin
        self._outbox = Outbox(self._process.stdin)
        self._calls: dict[int, Call] = {}
        self._numbers = itertools.count()
        self._complaints: deque[str] = deque(maxlen=KEPT_LINES)
        self._failure: KilnError | None = None
        self._closing = threading.Event()
        self._silence = self._stalled = self._idle = 0.0
        self.send("hello", version=__version__)
        for target in (self._read, self._watch):
            threading.Thread(target=target, name="nerfkiln-link", daemon=True).start()

    def keep(self) -> bool:
        """Whether it is open. If so, it will not close for idleness for a while."""
        self._idle = 0.0
        return self.is_open

    @property
    def is_open(self) -> bool:
        return self._failure is None and not self._closing.is_set()

    def send(self, kind: str, payload: bytes = b"", **fields: Any) -> None:
        self._outbox.send(Message(kind, fields, payload))

    def call(self, kind: str | None = None, payload: bytes = b"", **fields: Any) -> Call:
        """Make a request; with no `kind`, only take an id for requests to come. End it with `drop`."""
        call = Call(next(self._numbers))
        self._calls[call.id] = call
        if kind:
            self.send(kind, payload, id=call.id, **fields)
        return call

    def drop(self, call: Call) -> None:
        if self._calls.pop(call.id, None) and call.answer is None:
            self.send("cancel", id=call.id)

    def check(self) -> None:
        """Raises if the link has failed."""
        if self._failure:
            raise type(self._failure)(*self._failure.args)

    def result(self, call: Call) -> Message | None:
        """The `done` message, once there is one. Raises if the request or the link has failed."""
        failure = self._failure  # first, as an answer may come just before the end
        if call.answer and call.answer.kind == "failed":
            raise KilnError(call.answer["message"])
        if call.answer is None and failure:
            self.check()
        return call.answer

    def wait(self, call: Call, status: Callable[[Message | None], Status | None] | None = None) -> Steps[Message]:
        """`status` puts the newest progress into words."""
        try:
            while (done := self.result(call)) is None:
                yield status(call.progress) if status else None
            return done
        finally:
            self.drop(call)

    def close(self) -> None:
        """The backend saves and ends by itself, even if Blender has quit by then."""
        self._outbox.close()
        self._closing.set()

    def _fail(self, failure: KilnError) -> None:
        if self._failure is None:
            self._failure = failure
            if not self._closing.is_set():
                log.write(str(failure))
        self.close()

    def _read(self) -> None:
        assert self._process.stdout and self._process.stderr
        logger = threading.Thread(target=self._read_log, args=(self._process.stderr,), daemon=True)
        logger.start()
        with self._process.stdout as stream:
            try:
                for message in read_messages(stream, lambda noise: log.write(*noise.splitlines()[-KEPT_LINES:])):
                    self._deliver(message)
            except GarbledError as error:
                self._fail(LinkLostError(str(error)))
            except KilnError as error:
                self._fail(error)
        self._outbox.close()
        code = self._process.wait()
        logger.join(timeout=2)
        self._fail(LinkLostError(explain_exit(self.backend, code, list(self._complaints))))

    def _read_log(self, pipe: IO[bytes]) -> None:
        with pipe:
            while line := pipe.readline(4096):
                self._complaints.append(line.decode(errors="replace").rstrip())
                log.write(self._complaints[-1])

    def _deliver(self, message: Message) -> None:
        self._silence = 0.0
        if message.kind == "hello":
            _check_version(message["version"], self.backend)
            self.greeted = True
        elif message.kind == "alive":
            self._stalled = message["stalled"]
        elif message.kind in ("progress", "frame", "done", "failed") and (call := self._calls.get(message["id"])):
            if message.kind == "progress":
                call.progress = message
            elif message.kind == "frame":
                call.frame = PreviewFrame.from_message(message)
            else:
                call.answer = message
                call.answered.set()

    def _watch(self) -> None:
        # Silence is counted in turns, not by the clock, so that a laptop may sleep.
        turn = min(_PING_SECONDS, SILENCE_SECONDS / 4)
        while not self._closing.wait(turn):
            self._silence += turn
            self._idle = 0.0 if self._calls else self._idle + turn
            if self._idle > _IDLE_SECONDS:
                self.close()
            if self.backend.host:
                self.send("ping", patience=REMOTE_PATIENCE_SECONDS)
            if self._silence > SILENCE_SECONDS or self._stalled > STALL_SECONDS:
                self._fail(LinkLostError("The backend stopped responding, and was ended. Try again, or read the log."))
                kill_tree(self._process)
        deadline = time.monotonic() + _LAST_SAVE_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        kill_tree(self._process)


def _check_version(version: str, backend: Backend) -> None:
    if version != __version__:
        fix = f"Install the same version on {backend.host}" if backend.host else "Press Install Backend"
        raise KilnError(f"The backend is version {version[:40]}, but the add-on is {__version__}. {fix}.")

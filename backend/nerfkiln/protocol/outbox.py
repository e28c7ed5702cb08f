"""Sending messages without ever waiting for the other end."""

import contextlib
import threading
from collections.abc import Hashable
from typing import IO

from nerfkiln.protocol.messages import Message

_NEWEST_WINS = {"view", "frame", "progress", "alive", "ping"}


class Outbox:
    """A thread that writes messages in order. News that still waits its turn gives way to newer news."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._waiting: dict[Hashable, Message] = {}
        self._changed = threading.Condition()
        self._closed = False
        self._writer = threading.Thread(target=self._write, name="nerfkiln-outbox", daemon=True)
        self._writer.start()

    def send(self, message: Message) -> None:
        key = (message.kind, message.fields.get("id")) if message.kind in _NEWEST_WINS else object()
        with self._changed:
            if not self._closed:
                self._waiting[key] = message
                self._changed.notify()

    def close(self, wait: float = 0) -> None:
        """Close the stream once all is written, and wait up to `wait` seconds for that."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._writer.join(wait)

    def _next(self) -> Message | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            return self._waiting.pop(next(iter(self._waiting))) if self._waiting else None

    def _write(self) -> None:
        # If the other end has gone, whoever reads from it will notice.
        with contextlib.suppress(OSError), self._stream:
            while message := self._next():
                self._stream.write(message.encode())
                self._stream.flush()
        with self._changed:
            self._closed = True
            self._waiting.clear()

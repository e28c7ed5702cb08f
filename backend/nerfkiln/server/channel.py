"""The server's end of the link. Threads do all the waiting, so training never does."""

import contextlib
import os
import queue
import sys
import threading
import time
from typing import IO, Any

from nerfkiln._version import __version__
from nerfkiln.protocol.messages import GarbledError, Message, read_messages
from nerfkiln.protocol.outbox import Outbox

CLOSED = Message("closed", {})

_BEAT_SECONDS = 1.0
_LAST_SAVE_SECONDS = 120  # how long a server outlives its link, at most


def note(text: str) -> None:
    """Write to the log. Blender, which keeps it, may have quit while there is still a model to save."""
    with contextlib.suppress(OSError):
        print(text, file=sys.stderr, flush=True)


class Channel:
    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self.outbox = Outbox(outgoing)
        self._inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._busy_since: float | None = time.monotonic()
        self._heard = time.monotonic()
        self._patience = float("inf")
        self._hung_up: float | None = None
        self.send("hello", version=__version__)
        threading.Thread(target=self._read, args=(incoming,), daemon=True).start()
        threading.Thread(target=self._beat, daemon=True).start()

    def send(self, kind: str, payload: bytes = b"", **fields: Any) -> None:
        self.outbox.send(Message(kind, fields, payload))

    def receive(self, wait: float | None) -> list[Message]:
        """All that has come, after waiting up to `wait` seconds for the first."""
        self._busy_since = None
        try:
            return [self._inbox.get(timeout=wait), *(self._inbox.get() for _ in range(self._inbox.qsize()))]
        except queue.Empty:
            return []
        finally:
            self.still_working()

    def still_working(self) -> None:
        self._busy_since = time.monotonic()

    def hang_up(self) -> None:
        """Ask the main loop to save and end. A signal handler may call this."""
        if self._hung_up is None:
            self._hung_up = time.monotonic()
            self._inbox.put(CLOSED)

    def close(self) -> None:
        self.outbox.close(wait=5)

    def _read(self, incoming: IO[bytes]) -> None:
        try:
            for message in read_messages(incoming, note):
                self._heard = time.monotonic()
                if message.kind == "hello" and message["version"] != __version__:
                    note(f"The add-on is version {message['version']}, and this backend {__version__}.")
                    break
                if message.kind == "ping":
                    self._patience = message["patience"]
                else:
                    self._inbox.put(message)
        except (GarbledError, OSError) as error:
            note(str(error))
        self.hang_up()

    def _beat(self) -> None:
        while True:
            time.sleep(_BEAT_SECONDS)
            now, busy_since = time.monotonic(), self._busy_since
            self.send("alive", stalled=0.0 if busy_since is None else now - busy_since)
            if now - self._heard > self._patience:
                self.hang_up()  # A dead network closes no pipe.
            if self._hung_up is not None and now - self._hung_up > _LAST_SAVE_SECONDS:
                os._exit(1)

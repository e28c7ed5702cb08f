"""The server's process: its streams, its signals and its greeting."""

import contextlib
import os
import signal
import sys
from typing import IO, NoReturn

from nerfkiln.server.channel import Channel


def serve_standard_streams(device: str) -> NoReturn:
    channel = Channel(*_claim_streams())
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: channel.hang_up())

    # Only now, with the greeting sent and the heart beating, come the slow imports.
    from nerfkiln.server.loop import Server

    Server(channel, device).run()
    channel.close()
    with contextlib.suppress(OSError):
        sys.stderr.flush()
    os._exit(0)  # The reader may still be blocked on its pipe, which a normal shutdown would trip over.


def _claim_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Keep the real input and output for messages. From here on, whatever prints, even in C, goes to the log."""
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    return incoming, outgoing

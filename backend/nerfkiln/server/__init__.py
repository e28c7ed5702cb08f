"""The backend's end of the link to Blender."""

import os
import signal
from typing import NoReturn

from nerfkiln.server.channel import Channel, as_failure, claim_streams


def serve_standard_streams(device: str) -> NoReturn:
    channel = Channel(*claim_streams())
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: channel.hang_up())
    status = 0
    try:
        # Only now, with the greeting sent and the heart beating, come the slow imports.
        from nerfkiln.server.loop import Server

        Server(channel, device).run()
    except Exception as error:
        channel.send(as_failure(error))
        status = 1
    channel.close()
    os._exit(status)  # The reader may still be blocked on its pipe, which a normal shutdown would trip over.

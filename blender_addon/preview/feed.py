"""The frames of one NeRF in one viewport: asking for them, and taking them as they come. Nothing here imports bpy."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.instances import NerfInstance, PreviewFrame
from nerfkiln.protocol.messages import Display, Done, Preview
from nerfkiln.protocol.wire import Envelope

from ..link.connection import Call, Connection, Connections, Route

_RETRY_SECONDS = 5.0  # so that a backend that cannot start is not started at every redraw
_LOCAL_PIXELS = 1920 * 1080  # beyond this, handing a frame to the GPU would stall Blender
_REMOTE_PIXELS = 640 * 480  # twelve bytes each, over a network


class Feed:
    """Each request has a serial number, by which its frames are told from those of earlier ones."""

    def __init__(self, connections: Connections) -> None:
        self.frame: PreviewFrame | None = None
        self.display: Display = "colour"  # what `frame` shows
        self.error = ""
        self._connections = connections
        self._wanted: Preview | None = None
        self._identity: object = None  # of all that the wanted picture depends on
        self._route: Route | None = None
        self._has_model = False
        self._is_sent = True
        self._serial = self._first_serial_of_display = self._first_serial_of_link = 0
        self._link: tuple[Connection, Call[Done]] | None = None
        self._retry_at = 0.0

    @property
    def is_settled(self) -> bool:
        """Whether nothing more is to come."""
        has_last = self.frame is not None and self.frame.final and self.frame.serial == self._serial
        return self._is_sent and (has_last or bool(self.error))

    def want(self, instance: NerfInstance, display: Display, dataset: Path | None, epoch: int) -> None:
        """Say what the viewport shows now. A new `epoch` asks again for the same."""
        model = Path(instance.model)
        if route := self._connections.live.get(model):
            pixels = _REMOTE_PIXELS if route.connection.backend.host else _LOCAL_PIXELS
            wanted = Preview(replace(instance, model=route.model), display, route.dataset, pixels)
        else:
            wanted = Preview(instance, display, str(dataset or ""), _LOCAL_PIXELS)
        modified = None if route else _modified(model)
        identity = (Envelope.of(wanted), route, modified, epoch)
        if identity == self._identity:
            return
        if self._wanted is None or display != self._wanted.display:
            self._first_serial_of_display = self._serial + 1
        self._identity = identity
        self._wanted = wanted
        self._route = route
        self._has_model = route is not None or modified is not None
        self._is_sent = False

    def send(self, connect: Callable[[], Connection | None]) -> None:
        """Send what is wanted, if it is new. `connect` gives the local connection."""
        if self._is_sent or self._wanted is None or time.monotonic() < self._retry_at:
            return
        try:
            if not self._has_model:
                self.frame = None
                raise KilnError("Its model is missing. Press Locate Model.")
            connection = self._route.connection if self._route else connect()
        except KilnError as error:
            self._is_sent = True
            self.error = str(error)
            return
        if connection is None:
            return
        self._serial += 1
        self._is_sent = True
        self.error = ""
        request = replace(self._wanted, serial=self._serial)
        if self._link and self._link[0] is connection:
            connection.send(request, self._link[1].id)
        else:
            self.close()
            self._link = (connection, connection.call(request))
            self._first_serial_of_link = self._serial

    def receive(self) -> bool:
        """Whether there is a new frame, or a new error."""
        if self._link is None or self._wanted is None:
            return False
        connection, call = self._link
        try:
            connection.reply(call)
        except KilnError as error:
            self.close()
            if connection.is_open and self._serial > self._first_serial_of_link:
                self._is_sent = False  # It may be an earlier request that failed, so this one gets a try of its own.
                return False
            if connection.is_open:
                self.frame = None
            elif not connection.backend.host:
                self._retry_at = time.monotonic() + _RETRY_SECONDS
            self.error = str(error)
            return True
        frame = call.frame
        if frame is None or frame is self.frame or frame.serial < self._first_serial_of_display:
            return False
        self.frame = frame
        self.display = self._wanted.display
        return True

    def close(self) -> None:
        if self._link:
            connection, call = self._link
            connection.drop(call)
            self._link = None


def _modified(model: Path) -> int | None:
    try:
        return model.stat().st_mtime_ns
    except (OSError, ValueError):
        return None

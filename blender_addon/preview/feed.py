"""The frames of one NeRF in one viewport: asking for them, and taking them as they come. Nothing here imports bpy."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.layers import NerfInstance, PreviewFrame

from ..link import connections
from ..link.connection import Call, Connection

_RETRY_SECONDS = 5.0  # so that a backend that cannot start is not started at every redraw
_LOCAL_PIXELS = 1920 * 1080  # beyond this, handing a frame to the GPU would stall Blender
_REMOTE_PIXELS = 640 * 480  # twelve bytes each


class Feed:
    def __init__(self) -> None:
        self.frame: PreviewFrame | None = None
        self.display = "colour"  # what `frame` shows
        self.error = ""
        self._wanted: dict[str, Any] = {}
        self._route: connections.Route | None = None
        self._is_sent = True
        self._serial = self._first_serial_of_display = self._first_serial_of_link = 0
        self._link: tuple[Connection, Call] | None = None
        self._retry_at = 0.0

    @property
    def is_settled(self) -> bool:
        """Whether nothing more is to come."""
        has_last = self.frame is not None and self.frame.final and self.frame.serial == self._serial
        return self._is_sent and (has_last or bool(self.error))

    def want(self, layer: NerfInstance, display: str, dataset: Path | None, epoch: int) -> None:
        """Say what the viewport shows now. A new `epoch` asks again for the same."""
        model = Path(layer.model)
        route = connections.live.get(model)
        if route:
            layer, source = replace(layer, model=route.model), route.dataset
        else:
            source = str(dataset or "")
        stamp = [epoch, None if route else _modified(model)]
        pixels = _REMOTE_PIXELS if route and route.connection.backend.host else _LOCAL_PIXELS
        wanted = {**layer.to_fields(), "display": display, "dataset": source, "pixels": pixels, "stamp": stamp}
        if (wanted, route) != (self._wanted, self._route):
            if display != self._wanted.get("display"):
                self._first_serial_of_display = self._serial + 1
            self._wanted, self._route, self._is_sent = wanted, route, False

    def send(self, connect: Callable[[], Connection | None]) -> None:
        """Send what is wanted, if it is new. `connect` gives the local connection."""
        if self._is_sent or time.monotonic() < self._retry_at:
            return
        try:
            if not self._route and self._wanted["stamp"][1] is None:
                self._is_sent, self.frame, self.error = True, None, "Its model is missing. Press Locate Model."
                return
            connection = self._route.connection if self._route else connect()
        except KilnError as error:
            self._is_sent, self.error = True, str(error)
            return
        if connection is None:
            return
        if self._link is None or self._link[0] is not connection:
            self.close()
            self._link, self._first_serial_of_link = (connection, connection.call()), self._serial + 1
        self._serial, self._is_sent, self.error = self._serial + 1, True, ""
        connection.send("view", id=self._link[1].id, serial=self._serial, **self._wanted)

    def receive(self) -> bool:
        """Whether there is a new frame, or a new error."""
        if self._link is None:
            return False
        connection, call = self._link
        try:
            connection.result(call)
        except KilnError as error:
            self.close()
            if connection.is_open and self._serial > self._first_serial_of_link:
                self._is_sent = False  # It may be an earlier view that failed, so this one gets a try of its own.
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
        self.frame, self.display = frame, self._wanted["display"]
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

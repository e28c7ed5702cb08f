"""The open connections: one to the local backend, which stays warm, and one to an SSH host while it trains."""

from dataclasses import dataclass
from pathlib import Path

from .backend import Backend
from .connection import Connection

_YIELD_SECONDS = 10.0


@dataclass(frozen=True)
class Route:
    """How to reach a model that is in training, and its dataset, by their paths where it trains."""

    connection: Connection
    model: str
    dataset: str


live: dict[Path, Route] = {}  # by the model's own path on this machine
_open: dict[bool, Connection] = {}  # by whether it is remote


def connect(backend: Backend) -> Connection:
    connection = _open.get(bool(backend.host))
    if connection is None or not connection.keep() or connection.backend != backend:
        if connection:
            connection.close()
        connection = _open[bool(backend.host)] = Connection(backend)
    return connection


def local() -> Connection | None:
    """The local connection, if one is open."""
    connection = _open.get(False)
    return connection if connection and connection.keep() else None


def close_all() -> None:
    while _open:
        _open.popitem()[1].close()
    live.clear()


def yield_device(yielded: bool, wait: bool = False) -> None:
    """Have the local backend give up its memory for a render, or take it back. Never wait on the main thread."""
    if connection := local():
        call = connection.call("yield", yielded=yielded)
        if wait:
            call.answered.wait(_YIELD_SECONDS)
        connection.drop(call)

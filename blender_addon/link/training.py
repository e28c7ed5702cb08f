"""Directing a run of training, here or on an SSH host."""

import contextlib
import hashlib
import socket
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from nerfkiln.core.atomic import check_writable
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.protocol.messages import Message

from . import connections, log, transfer
from .backend import Backend
from .connection import REMOTE_PATIENCE_SECONDS, Connection, LinkLostError
from .steps import Status, Steps, in_thread, pause

_RETRY_SECONDS = 2.0
_RECONNECT_SECONDS = 4 * REMOTE_PATIENCE_SECONDS  # the lost server must first notice, save and let go of the model


@dataclass(frozen=True)
class Recipe:
    """For a new model. One that is resumed keeps its own."""

    method: str = "hashgrid"
    refine_poses: bool = False
    wild: bool = False


@dataclass
class Training:
    """A run, as the panel shows it. It outlives a failure, so that it can be resumed."""

    dataset: Path
    model: Path
    seconds: float
    recipe: Recipe = field(default_factory=Recipe)
    resume: bool = False  # go on from the model's last save
    paused: bool = False
    stopped: bool = False
    trained: float = 0.0  # seconds
    saved: float | None = None  # how many of them the last save holds
    curve: list[tuple[float, float]] = field(default_factory=list)  # seconds, and held-out PSNR in dB
    details: dict[str, Any] = field(default_factory=dict)  # the backend's newest: bounds, device, memory, steps
    attempts: int = 0

    @property
    def is_live(self) -> bool:
        """Whether there is a model to look at."""
        return self.model in connections.live

    def run(self, backend: Backend) -> Steps[None]:
        self.attempts += 1
        if backend.host:
            yield from self._run_remotely(backend)
        else:
            resume = self.resume or (self.attempts > 1 and self.model.is_file())
            yield from self._direct(connections.connect(backend), str(self.dataset), str(self.model), resume)

    def _direct(self, connection: Connection, dataset: str, model: str, resume: bool) -> Steps[None]:
        earlier = self.trained = (self.saved or 0.0) if resume else 0.0
        self.curve = [point for point in self.curve if point[0] <= earlier]
        left, recipe = max(self.seconds - earlier, 0.1), asdict(self.recipe)
        call = connection.call("train", dataset=dataset, model=model, seconds=left, resume=resume, **recipe)
        told = (False, False)

        def follow(progress: Message | None) -> Status:
            nonlocal told
            if (self.paused, self.stopped) != told:
                told = (self.paused, self.stopped)
                connection.send("stop") if self.stopped else connection.send("pause", paused=self.paused)
            if progress is None:
                return Status("Starting the backend")
            self._absorb(progress["details"], earlier)
            if "steps" not in self.details:
                return Status(progress["text"])
            connections.live.setdefault(self.model, connections.Route(connection, model, dataset))
            return Status("Saving" if self.stopped else progress["text"], min(self.trained / self.seconds, 1))

        try:
            done = yield from connection.wait(call, follow)
            self._absorb(done["result"], earlier)
        finally:
            connections.live.pop(self.model, None)

    def _absorb(self, details: dict[str, Any], earlier: float) -> None:
        self.details = details
        self.trained = earlier + details["seconds"]
        if details["saved_seconds"] is not None:
            self.saved = earlier + details["saved_seconds"]
        if details["psnr"] is not None:
            when = earlier + details["psnr_seconds"]
            if not self.curve or when > self.curve[-1][0]:
                self.curve.append((when, details["psnr"]))

    def _run_remotely(self, backend: Backend) -> Steps[None]:
        """A connection that worked and then dropped is made again, and the run goes on from where it was saved."""
        check_writable(self.model)
        yield Status("Reading the dataset")
        folder = (yield from in_thread(lambda: read_dataset(self.dataset))).path
        there, files = yield from in_thread(lambda: transfer.list_dataset(folder))
        dataset = f"{there}/{self.dataset.relative_to(folder).as_posix()}" if self.dataset.is_file() else there
        give_up_at: float | None = None
        while True:
            connection, before = connections.connect(backend), self.trained
            try:
                return (yield from self._visit(connection, dataset, files))
            except KilnError as error:
                is_lost = isinstance(error, LinkLostError) and connection.greeted
                if is_lost and (give_up_at is None or self.trained > before):
                    give_up_at = time.monotonic() + _RECONNECT_SECONDS
                if give_up_at is None or time.monotonic() > give_up_at:
                    raise
                log.write(f"Reconnecting to {backend.host}: {error}")
            finally:
                connection.close()
            self.attempts += 1
            yield Status(f"Reconnecting to {backend.host}")
            yield from pause(_RETRY_SECONDS)

    def _visit(self, connection: Connection, dataset: str, files: dict[str, Path]) -> Steps[None]:
        """The host keeps a model only until it has come home, so one that is found there is the newest."""
        host, model = connection.backend.host, _name_on_host(self.model)
        yield Status(f"Connecting to {host}")
        if self.attempts == 1 and not self.resume:
            yield from connection.wait(connection.call("remove", name=model))
        root, absent = yield from transfer.missing(connection, [*files, model])
        wanted = {name: files[name] for name in absent if name != model}
        if self.resume and model in absent:
            wanted[model] = self.model
        yield from transfer.upload(connection, wanted, f"Sending the dataset to {host}")
        resume = self.resume or model not in absent
        yield from self._direct(connection, f"{root}/{dataset}", f"{root}/{model}", resume)
        yield from _bring_home(connection, self.model)


def fetch_model(backend: Backend, model: Path) -> Steps[None]:
    """Bring home what a run saved on the SSH host, after it was cancelled or Blender quit."""
    check_writable(model)
    yield Status(f"Connecting to {backend.host}")
    with contextlib.closing(connections.connect(backend)) as connection:
        if (yield from transfer.missing(connection, [_name_on_host(model)]))[1]:
            raise KilnError(f"{backend.host} holds no unfinished run of {model.name}. Locate it, or train again.")
        yield from _bring_home(connection, model)


def _bring_home(connection: Connection, model: Path) -> Steps[None]:
    name = _name_on_host(model)
    yield from transfer.download(connection, name, model, f"Fetching the model from {connection.backend.host}")
    with contextlib.suppress(LinkLostError):
        yield from connection.wait(connection.call("remove", name=name))


def _name_on_host(model: Path) -> str:
    return f"models/{hashlib.sha256(repr((socket.gethostname(), str(model))).encode()).hexdigest()[:24]}.nerf"

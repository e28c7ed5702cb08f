"""Directing a run of training, here or on an SSH host."""

import time
from dataclasses import dataclass, field
from pathlib import Path

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import check_writable
from nerfkiln.core.reading import MaskChoice
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.protocol.messages import Box, Remove, RunState, Steer, Train

from . import hosted, transfer
from .backend import BackendCommand
from .connection import REMOTE_PATIENCE_SECONDS, Connection, Connections, LinkLostError, Route
from .process import log
from .steps import Status, Steps, in_thread, pause

_RETRY_SECONDS = 2.0  # so that a host which refuses at once is not flooded
_RECONNECT_SECONDS = 4 * REMOTE_PATIENCE_SECONDS  # the lost server must first notice, save and let go of the model
_LEAST_SECONDS = 0.1  # the server refuses a run of no time, which one that failed at its very end has left


@dataclass
class Training:
    """A run, as the panel shows it. It outlives a failure, so that it can be resumed."""

    dataset: Path
    model: Path
    seconds: float
    resume: bool = False  # go on from the model's last save, which keeps its own choice of the four below
    method: str = "hashgrid"
    refine_poses: bool = False
    wild: bool = False
    masks: MaskChoice = "auto"
    rebake: list[Box] = field(default_factory=list)  # of a place that is resumed: where to train afresh
    contents: Dataset | None = None  # `dataset` as it was read, for an SSH host, which is sent the files that it names
    dataset_digest: str = ""  # of what it began to learn

    paused: bool = False
    stopped: bool = False
    is_live: bool = False  # there is a model to look at
    trained: float = 0.0  # seconds, over all its attempts
    saved: float | None = None  # how many of them the last save holds
    curve: list[tuple[float, float]] = field(default_factory=list)  # seconds, and held-out PSNR in dB
    state: RunState = field(default_factory=RunState)  # the backend's newest
    attempts: int = 0
    has_ended: bool = False  # the backend has saved it for the last time, though an SSH host may still hold the file

    @property
    def seconds_left(self) -> float:
        return max(self.seconds - self.trained, 0)

    def run(self, connections: Connections, backend: BackendCommand) -> Steps[None]:
        self.attempts += 1
        self.has_ended &= not self.seconds_left  # one that was stopped early may go on
        if backend.host:
            yield from self._run_remotely(connections, backend)
        else:
            resume = self.resume or (self.attempts > 1 and self.model.is_file())
            route = Route(connections.connect(backend), str(self.model), str(self.dataset))
            yield from self._direct(connections, route, resume)

    def _direct(self, connections: Connections, route: Route, resume: bool) -> Steps[None]:
        earlier = self.trained = (self.saved or 0.0) if resume else 0.0
        self.curve = [point for point in self.curve if point[0] <= earlier]
        connection = route.connection
        seconds = max(self.seconds_left, _LEAST_SECONDS)
        rebake = self.rebake if self.saved is None else []  # a save knows which blocks are still to do
        choices = self.method, self.refine_poses, self.wild, self.masks
        call = connection.call(Train(route.dataset, route.model, seconds, resume, *choices, rebake))
        told = (False, False)
        try:
            while (reply := connection.reply(call)) is None:
                if (self.paused, self.stopped) != told:
                    told = (self.paused, self.stopped)
                    connection.send(Steer(*told), call.id)
                self._absorb(call.state or RunState(text="Starting the backend"), earlier)
                if self.state.model is None:
                    yield Status(self.state.text)
                    continue
                connections.live.setdefault(self.model, route)
                self.is_live = True
                yield Status("Saving" if self.stopped else self.state.text, min(self.trained / self.seconds, 1))
            self._absorb(reply.state, earlier)
            self.has_ended = True
        finally:
            connection.drop(call)
            connections.live.pop(self.model, None)
            self.is_live = False

    def _absorb(self, state: RunState, earlier: float) -> None:
        """The backend counts seconds from its own request, which came after `earlier` of them."""
        self.state = state
        self.trained = earlier + state.seconds
        if state.saved_seconds is not None:
            self.saved = earlier + state.saved_seconds
        if state.score:
            when, psnr = state.score
            if not self.curve or earlier + when > self.curve[-1][0]:
                self.curve.append((earlier + when, psnr))

    def _run_remotely(self, connections: Connections, backend: BackendCommand) -> Steps[None]:
        """A connection that worked and then dropped is made again, and the run goes on from where it was saved."""
        check_writable(self.model)
        contents = self.contents
        assert contents
        dataset, files = yield from in_thread(lambda: transfer.list_dataset(contents))
        give_up_at: float | None = None
        while True:
            connection = connections.connect(backend)
            before = self.trained
            try:
                return (yield from self._visit(connections, connection, dataset, files))
            except KilnError as error:
                is_lost = isinstance(error, LinkLostError) and connection.greeted
                if is_lost and (give_up_at is None or self.trained > before):
                    give_up_at = time.monotonic() + _RECONNECT_SECONDS
                if give_up_at is None or time.monotonic() > give_up_at:
                    raise
                log(f"Reconnecting to {backend.host}: {error}")
            finally:
                connection.close()
            self.attempts += 1
            yield Status(f"Reconnecting to {backend.host}")
            yield from pause(_RETRY_SECONDS)

    def _visit(
        self, connections: Connections, connection: Connection, dataset: str, files: dict[str, Path]
    ) -> Steps[None]:
        """The host keeps a model only until it has come home, so one that is found there is the newest."""
        host = connection.backend.host
        model = hosted.name_on_host(self.model)
        yield Status(f"Connecting to {host}")
        if self.attempts == 1 and not self.resume:
            yield from connection.ask(Remove(model))
        hosted.note(host, model, self.model)
        held = yield from transfer.list_files(connection, [*files, model])
        wanted = {**files, model: self.model} if self.resume else files
        yield from transfer.upload(connection, wanted, held, f"Sending the dataset to {host}")
        route = Route(connection, f"{held.root}/{model}", f"{held.root}/{dataset}")
        if not (self.has_ended and model in held.sizes):
            yield from self._direct(connections, route, self.resume or model in held.sizes)
        yield from hosted.bring_home(connection, model, self.model)

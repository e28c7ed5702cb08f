"""The server's main loop. It is the only thread that touches a model, and it sleeps when there is nothing to do."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

from nerfkiln.core.errors import KilnError
from nerfkiln.export.survey import sightings, survey
from nerfkiln.model import Model
from nerfkiln.protocol import animations, exports, messages
from nerfkiln.protocol.wire import Message, garbled
from nerfkiln.server import store
from nerfkiln.server.channel import CLOSED, GO_ON, UNTIL_WOKEN, Channel, Work, as_failure
from nerfkiln.server.instances import make_billboard, probe_ray
from nerfkiln.server.models import Models, describe
from nerfkiln.server.previews import Previews
from nerfkiln.server.run import TrainingRun
from nerfkiln.server.workers import Workers

_LONGEST_WAIT_SECONDS = 0.5  # for training, however busy the previews keep the server


class Rank(IntEnum):
    """Of the tasks that are due, the lowest goes first."""

    NEW = 0
    RELAY = 1  # it only passes on what a worker says
    BILLBOARD = 2
    PREVIEW = 3
    TRAINING = 4


@dataclass
class Scheduled:
    work: Work
    rank: Rank
    due: float
    run: TrainingRun | None = None
    ran: float | None = None  # when its last slice ended

    def urgency(self, now: float) -> Rank:
        starved = self.rank is Rank.TRAINING and self.ran is not None and now - self.ran > _LONGEST_WAIT_SECONDS
        return Rank.NEW if starved or self.ran is None else self.rank


def _surveying(model: Model) -> Work:
    seen = []
    for points in sightings(model):
        seen.append(points)
        yield GO_ON
    return survey(model, seen)


class Server:
    def __init__(self, channel: Channel, device: str) -> None:
        self._channel = channel
        self._models = Models(device, channel.send)
        self._previews = Previews(self._models)
        self._workers = Workers(device)
        self._tasks: dict[int, Scheduled] = {}  # by request

    def run(self) -> None:
        """Serve until the link closes, then save."""
        while True:
            wait = min([self._workers.release_at, *(task.due for task in self._tasks.values())]) - time.monotonic()
            for envelope in self._channel.receive(None if wait == math.inf else max(wait, 0)):
                if envelope is CLOSED:
                    for request in list(self._tasks):
                        self._cancel(request)
                    self._workers.release()
                    return
                with self._guarding(envelope.id):
                    if reply := self._handle(envelope.id, envelope.open()):
                        self._channel.send(reply, envelope.id)
            now = time.monotonic()
            if now >= self._workers.release_at:
                self._workers.release()
            if due := [(task.urgency(now), task.due, key) for key, task in self._tasks.items() if task.due <= now]:
                self._advance(min(due)[2])

    def _handle(self, request: int, content: Message) -> messages.Reply | None:
        """Answer at once, or schedule the work."""

        def tell(news: Message) -> None:
            self._channel.still_working()
            self._channel.send(news, request)

        match content:
            case messages.Describe(model):
                return describe(self._models.get(model))
            case messages.ProbeRay(instance):
                return probe_ray(self._models.get(instance.model), instance)
            case messages.ListFiles() | messages.Put() | messages.Get() | messages.Remove() | messages.SurveyStore():
                return store.answer(content)
            case messages.LendDevice(lent):
                self._lend_device(lent)
                return messages.Done()
            case messages.Preview():
                self._schedule(request, self._previews.serve(content, tell), Rank.PREVIEW)
            case messages.MakeBillboard():
                shown = self._models.get(content.instance.model)
                work = make_billboard(shown, content, self._models.ray_cost(shown), tell)
                self._schedule(request, work, Rank.BILLBOARD)
            case messages.Survey(model):
                self._schedule(request, _surveying(self._models.get(model)), Rank.BILLBOARD)
            case exports.FolderRequest() | animations.AnimationExport() | exports.SelfCheck():
                self._schedule(request, self._workers.serve(content, tell), Rank.RELAY)
            case messages.Train():
                if any(task.run for task in self._tasks.values()):
                    raise KilnError("The backend is still finishing its last training. Try again in a moment.")
                self._workers.release()  # A new model is sized by the memory that is free now.
                run = TrainingRun(content, self._models, tell)
                self._schedule(request, run.work(), Rank.TRAINING, run)
            case messages.Steer(paused, stopped):
                if (task := self._tasks.get(request)) and task.run:
                    task.run.paused = paused
                    task.run.stopped = stopped
                    task.due = GO_ON
            case messages.Cancel():
                self._cancel(request)
            case _:
                raise garbled("the server was sent what is no request")
        return None

    def _schedule(self, request: int, work: Work, rank: Rank, run: TrainingRun | None = None) -> None:
        # A preview that replaces one still waiting takes its place in the queue, so no viewport starves another.
        old = self._tasks.get(request)
        due = old.due if old and old.ran is None else time.monotonic()
        self._cancel(request)
        self._tasks[request] = Scheduled(work, rank, due, run)

    def _advance(self, request: int) -> None:
        task = self._tasks[request]
        with self._guarding(request):
            try:
                rest = next(task.work)
            except StopIteration as end:
                del self._tasks[request]
                if end.value:
                    self._channel.send(end.value, request)
            else:
                task.ran = time.monotonic()
                task.due = task.ran + rest

    def _lend_device(self, lent: bool) -> None:
        """Previews end, and training saves and waits. An export goes on: its artist is waiting for it too."""
        for request, task in list(self._tasks.items()):
            if lent and task.rank is Rank.PREVIEW:
                self._cancel(request)
            if task.run:
                task.run.lent = lent
                task.due = GO_ON
                while lent and request in self._tasks and task.due != UNTIL_WOKEN:
                    self._advance(request)
        if lent:
            self._models.release()
            self._workers.release()

    def _cancel(self, request: int) -> None:
        if task := self._tasks.pop(request, None):
            with self._guarding(request):
                task.work.close()

    @contextlib.contextmanager
    def _guarding(self, request: int) -> Iterator[None]:
        """One failed request must not end the others."""
        try:
            yield
        except Exception as error:
            self._cancel(request)
            self._channel.send(as_failure(error), request)

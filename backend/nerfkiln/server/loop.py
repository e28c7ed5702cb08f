"""The server's main loop. It is the only thread that touches a model, and it sleeps when there is nothing to do."""

import functools
import math
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.layers import NerfInstance
from nerfkiln.protocol.messages import Message
from nerfkiln.server import store
from nerfkiln.server.cards import make_card
from nerfkiln.server.channel import CLOSED, Channel, note
from nerfkiln.server.models import Models, describe
from nerfkiln.server.previews import Previews
from nerfkiln.server.ray_probe import probe_ray
from nerfkiln.server.run import Run
from nerfkiln.server.tasks import GO_ON, Work

_LONGEST_WAIT_SECONDS = 0.5  # for training, however busy the views keep the server


class Rank(IntEnum):
    """Of the tasks that are due, the lowest goes first."""

    NEW = 0
    CARD = 1
    REFINING = 2
    TRAINING = 3


@dataclass
class Task:
    work: Work
    rank: Rank
    due: float = 0.0
    ran: float | None = None  # when its last slice ended

    def urgency(self, now: float) -> Rank:
        starved = self.rank is Rank.TRAINING and self.ran is not None and now - self.ran > _LONGEST_WAIT_SECONDS
        return Rank.NEW if starved or self.ran is None else self.rank


class Server:
    def __init__(self, channel: Channel, device: str) -> None:
        self._channel = channel
        self._models = Models(device)
        self._previews = Previews(self._models, channel.outbox.send)
        self._tasks: dict[int, Task] = {}
        self._runs: dict[int, Run] = {}  # at most one, by its request's id

    def run(self) -> None:
        """Serve until the link closes, then save."""
        while True:
            wait = min((task.due for task in self._tasks.values()), default=math.inf) - time.monotonic()
            for message in self._channel.receive(None if wait == math.inf else max(wait, 0)):
                if message is CLOSED:
                    for request in list(self._tasks):
                        self._cancel(request)
                    return
                self._guarded(message.fields.get("id"), functools.partial(self._handle, message))
            now = time.monotonic()
            if due := [(task.urgency(now), task.due, key) for key, task in self._tasks.items() if task.due <= now]:
                request = min(due)[2]
                self._guarded(request, functools.partial(self._advance, request))

    def _handle(self, message: Message) -> None:
        match message.kind:
            case "view":
                self._start(message, self._previews.serve(message), Rank.REFINING)
            case "card":
                self._start(message, make_card(message, self._models, self._reporter(message)), Rank.CARD)
            case "describe":
                self._finish(message["id"], describe(self._models.get(message["model"])))
            case "trace":
                layer = NerfInstance.from_message(message)
                self._finish(message["id"], probe_ray(self._models.get(layer.model), layer))
            case "train":
                if self._runs:
                    raise KilnError("The backend is still finishing its last training. Try again in a moment.")
                run = Run(message, self._models, self._reporter(message))
                self._start(message, run.work(), Rank.TRAINING)
                self._runs[message["id"]] = run
            case "pause":
                self._tell_run(paused=message["paused"])
            case "stop":
                self._tell_run(stopped=True)
            case "yield":
                self._yield_device(message)
            case "cancel":
                self._cancel(message["id"])
            case kind if kind in store.REQUESTS:
                self._finish(message["id"], *store.answer(message))

    def _start(self, message: Message, work: Work, rank: Rank) -> None:
        # A view that replaces one still waiting takes its place in the queue, so no viewport starves another.
        old = self._tasks.get(message["id"])
        due = old.due if old and old.ran is None else time.monotonic()
        self._cancel(message["id"])
        self._tasks[message["id"]] = Task(work, rank, due)

    def _advance(self, request: int) -> None:
        task = self._tasks[request]
        try:
            rest = next(task.work)
        except StopIteration as end:
            self._forget(request)
            if task.rank is not Rank.REFINING:  # A view's id stays open for the next view.
                self._finish(request, end.value)
        else:
            task.ran = time.monotonic()
            task.due = task.ran + rest

    def _tell_run(self, **state: bool) -> None:
        for request, run in self._runs.items():
            vars(run).update(state)
            self._tasks[request].due = GO_ON

    def _yield_device(self, message: Message) -> None:
        self._tell_run(yielded=message["yielded"])
        if message["yielded"]:
            for request, task in list(self._tasks.items()):
                if task.rank is not Rank.TRAINING:
                    self._cancel(request)
            for request in list(self._runs):
                while request in self._tasks and self._tasks[request].due != math.inf:
                    self._guarded(request, functools.partial(self._advance, request))
            self._models.release()
        self._finish(message["id"], {})

    def _cancel(self, request: int) -> None:
        if task := self._forget(request):
            self._guarded(request, task.work.close)

    def _forget(self, request: int) -> Task | None:
        self._runs.pop(request, None)
        return self._tasks.pop(request, None)

    def _finish(self, request: int, result: dict[str, Any], payload: bytes = b"") -> None:
        self._channel.send("done", payload, id=request, result=result)

    def _reporter(self, message: Message) -> Callable[..., None]:
        def report(text: str, fraction: float, **details: Any) -> None:
            self._channel.still_working()
            self._channel.send("progress", id=message["id"], text=text, fraction=fraction, details=details)

        return report

    def _guarded(self, request: Any, action: Callable[[], None]) -> None:
        """One failed request must not end the others."""
        try:
            action()
        except KilnError as error:
            self._fail(request, str(error))
        except Exception as error:
            note(traceback.format_exc())
            self._fail(request, f"The backend met a bug ({type(error).__name__}: {error}). The log has the details.")

    def _fail(self, request: Any, reason: str) -> None:
        note(reason)
        if type(request) is int:
            self._cancel(request)
            self._channel.send("failed", id=request, message=reason[:4000])

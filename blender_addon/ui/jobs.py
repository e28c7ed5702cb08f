"""Jobs: operators that run modally when clicked, and to completion when called from a script. One runs at a time."""

import logging
import time
from dataclasses import dataclass, field
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError

from ..link.steps import Status, Steps, complete

_TICK_SECONDS = 0.05
_REDRAW_SECONDS = 0.25

_log = logging.getLogger(__name__)


class SceneRef:
    """A scene that can be found again. Undo frees every Blender object, so a job keeps none across a `yield`."""

    def __init__(self, scene: Any) -> None:
        self.uid = scene.session_uid

    def get(self) -> Any:
        for scene in bpy.data.scenes:
            if scene.session_uid == self.uid:
                return scene
        raise KilnError("The scene was deleted while NeRF Kiln was working on it. Its files are still on disk.")


@dataclass
class Job:
    label: str
    steps: Steps[str]
    status: Status = field(default_factory=lambda: Status("Starting"))
    cancelled: bool = False

    def cancel(self) -> None:
        self.cancelled = True
        self.steps.close()


@dataclass
class Board:
    """What the panel shows: the running job, or how the last one ended."""

    job: Job | None = None
    outcome: str = ""
    failed: bool = False


board = Board()


def cancel_all() -> None:
    if board.job:
        job, board.job = board.job, None
        job.cancel()
        board.outcome, board.failed = f"{job.label} was cancelled.", False


def redraw_panels() -> None:
    for window in bpy.context.window_manager.windows:
        for area in window.screen.areas:
            for region in area.regions:
                if area.type == "PREFERENCES" or (area.type, region.type) == ("VIEW_3D", "UI"):
                    region.tag_redraw()


class JobOperator(bpy.types.Operator):
    """Subclasses give `bl_idname`, `bl_label`, a tooltip as their docstring, and `steps`."""

    # Not REGISTER: Repeat Last and the redo panel would run the job as a script does, and freeze Blender.
    bl_options = {"UNDO"}  # noqa: RUF012
    is_clicked = False

    def steps(self, scene: SceneRef) -> Steps[str]:
        """The work. It returns one sentence for the artist. Read the operator's properties before the first yield."""
        raise NotImplementedError

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str | None:
        """Why the button is disabled, if it is. It is asked at every redraw, so keep it quick."""
        return None

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        reason = f"Wait for {board.job.label} to finish, or stop it" if board.job else cls.obstacle(context)
        if reason:
            cls.poll_message_set(reason)
        return not reason

    def execute(self, context: bpy.types.Context) -> set[Any]:
        job = self._begin(context)
        try:
            return self._finish(complete(job.steps))
        except KilnError as error:
            return self._fail(str(error))
        finally:
            board.job = None

    def invoke(self, context: bpy.types.Context, event: bpy.types.Event) -> set[Any]:
        self.is_clicked = True
        self._job, self._redrawn = self._begin(context), 0.0
        self._timer = context.window_manager.event_timer_add(_TICK_SECONDS, window=context.window)
        context.window_manager.modal_handler_add(self)
        redraw_panels()
        return {"RUNNING_MODAL"}

    def modal(self, context: bpy.types.Context, event: bpy.types.Event) -> set[Any]:
        if event.type != "TIMER":
            return {"PASS_THROUGH"}
        result = {"CANCELLED"} if self._job.cancelled else self._advance()
        if result is None and time.monotonic() - self._redrawn < _REDRAW_SECONDS:
            return {"PASS_THROUGH"}
        self._redrawn = time.monotonic()
        redraw_panels()
        if result is None:
            return {"PASS_THROUGH"}
        self._release(context)
        return result

    def cancel(self, context: bpy.types.Context) -> None:
        """Blender calls this when it loads another file, closes the window or quits."""
        if board.job is self._job:
            cancel_all()
        self._release(context)

    def _begin(self, context: bpy.types.Context) -> Job:
        def steps(scene: SceneRef) -> Steps[str]:  # so that even what `self.steps` does at once fails as a job
            return (yield from self.steps(scene))

        board.job = Job(self.bl_label, steps(SceneRef(context.scene)))
        board.outcome, board.failed = "", False
        return board.job

    def _advance(self) -> set[Any] | None:
        try:
            self._job.status = next(self._job.steps) or self._job.status
        except StopIteration as end:
            return self._finish(end.value)
        except KilnError as error:
            return self._fail(str(error))
        except Exception as error:
            _log.exception("%s failed", self._job.label)
            return self._fail(f"{self._job.label} met a bug in NeRF Kiln ({error!r}). The console has the details.")
        return None

    def _finish(self, summary: str) -> set[Any]:
        board.outcome, board.failed = summary, False
        self.report({"INFO"}, summary)
        return {"FINISHED"}

    def _fail(self, message: str) -> set[Any]:
        board.outcome, board.failed = message, True
        self.report({"ERROR"}, message)
        return {"CANCELLED"}

    def _release(self, context: bpy.types.Context) -> None:
        context.window_manager.event_timer_remove(self._timer)
        if board.job is self._job:
            board.job = None


class NERFKILN_OT_cancel(bpy.types.Operator):
    """Abandon the running job. Finished views and the model trained so far stay on disk"""

    bl_idname = "nerfkiln.cancel"
    bl_label = "Cancel"
    bl_options = {"INTERNAL"}  # noqa: RUF012

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        cls.poll_message_set("Nothing is running")
        return board.job is not None

    def execute(self, context: bpy.types.Context) -> set[Any]:
        cancel_all()
        redraw_panels()
        return {"FINISHED"}


@bpy.app.handlers.persistent
def _before_load(*_: object) -> None:
    cancel_all()
    board.outcome = ""


classes = (NERFKILN_OT_cancel,)
HANDLERS = {"load_pre": _before_load}

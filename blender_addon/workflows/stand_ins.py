"""Making the NeRFs' stand-ins, and keeping them up to date with their models and regions."""

import time
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import EmptyModelError, KilnError

from ..importers.splats import allow_in, is_splats
from ..link.steps import Steps, complete
from ..preview import stand_ins
from ..scene import nerfs
from ..scene.placing import PLAYS
from . import moving_shapes, playback
from .proxies import shape_file
from .session import SceneRef, push_undo, session
from .splats import splats_file

_SETTLE_SECONDS = 1.5  # after the last edit: longer than the pause between two drags of a region


def refresh_steps(scene: SceneRef, uid: int) -> Steps[None]:
    """Give a NeRF object a stand-in of what it is now, unless it has one."""
    while (obj := nerfs.by_uid(scene.get(), uid)) and is_outdated(obj):
        made_for = _wanted(obj)
        name = f"{obj.name} Stand-In"
        path = yield from stand_in_file(scene.get(), obj, nerfs.describe(obj), f"Making the stand-in of {obj.name}")
        objects = [(yield from moving_shapes.load(path, name))] if path else []
        if obj := nerfs.by_uid(scene.get(), uid):
            _attach(scene.get(), obj, objects, made_for)
    if obj and obj.is_editable:
        stand_ins.follow_centre(obj)
        playback.follow(obj)


def refresh_all_steps(scene: SceneRef) -> Steps[str]:
    if reason := nerfs.missing(scene.get()):
        raise KilnError(f"{reason}.")
    for number, uid in enumerate([obj.session_uid for obj in nerfs.in_scene(scene.get()) if is_outdated(obj)]):
        if number:
            push_undo("Update Stand-In")
        yield from refresh_steps(scene, uid)
    return "The stand-ins are up to date."


def stand_in_file(scene: Any, obj: Any, nerf: nerfs.Nerf, label: str) -> Steps[Path | None]:
    """For `moving_shapes.load`, of the kind that the NeRF object asks for. None if nothing is left of the model."""
    model = stand_ins.model_of(nerf)
    if obj.nerfkiln.stand_in != "SPLATS":
        if nerf.timing:
            return (yield from moving_shapes.moving_file(scene, model, label, nerf.timing.steps))
        return (yield from shape_file(scene, model, label, textured=True))
    try:
        return (yield from splats_file(scene, model, label, here=True))
    except EmptyModelError:
        return None


def is_outdated(obj: Any) -> bool:
    """Whether a NeRF object needs a new stand-in and can get one. A linked one keeps that of its library."""
    wanted = _wanted(obj)
    wants_splats = obj.nerfkiln.stand_in == "SPLATS"
    kinds = {(is_splats(shown), PLAYS in shown) for shown in stand_ins.objects(obj)}
    is_of_its_kind = kinds <= {(wants_splats, _is_to_play(obj))} and not playback.is_stranded(obj)
    return bool(wanted) and nerfs.is_local(obj) and not (is_of_its_kind and stand_ins.shows(obj, wanted))


def outdated() -> list[tuple[Any, Any]]:
    """Each such NeRF object of the file, with a scene that it is in."""
    found = {obj: scene for scene in bpy.data.scenes for obj in nerfs.in_scene(scene) if is_outdated(obj)}
    return [(scene, obj) for obj, scene in found.items()]


def allow_rendered_splats(scene: Any) -> None:
    """Not before they join the renders, since more bounces could change how the artist's own glass and leaves look."""
    for obj in nerfs.in_scene(scene):
        rendered = [] if obj.hide_render else stand_ins.objects(obj)
        if obj.nerfkiln.mesh and not obj.nerfkiln.mesh.hide_render:
            rendered.append(obj.nerfkiln.mesh)
        if scene.is_editable and any(map(is_splats, rendered)) and (note := allow_in(scene)):
            session.news.append(note.strip())


class Upkeep:
    """In a window, remakes outdated stand-ins once the artist pauses. It is no job: every button stays in use."""

    def __init__(self) -> None:
        self.problem = ""
        self.told_gaps: set[str] = set()  # so that not every save tells them again
        self._steps: Steps[None] | None = None
        self._in_hand = ""  # the stamp that those steps are for
        self._due: float | None = None
        self._declined: set[str] = set()  # stamps that are not to be made unasked

    @property
    def is_busy(self) -> bool:
        return self._steps is not None

    def note_edit(self) -> None:
        self._due = time.monotonic() + _SETTLE_SECONDS

    def note_undo(self) -> None:
        """Remaking what was just undone would add an undo step, and so cost the artist their Redo."""
        self.stop()
        self._declined = {_wanted(obj) for _, obj in outdated()}

    def insist(self) -> None:
        self._declined.clear()
        self.note_edit()

    def stop(self) -> None:
        if self._steps:
            self._steps.close()
            self._steps = None
            self.note_edit()

    def advance(self) -> None:
        if session.job or bpy.app.is_job_running("RENDER") or self._is_overtaken():
            self.stop()
        elif self._steps:
            for _ in self._steps:
                return
            self._steps = None
        elif self._due is not None and time.monotonic() > self._due:
            self._due = None
            allow_rendered_splats(bpy.context.scene)
            playback.follow_all()
            for scene, obj in outdated():
                if _wanted(obj) not in self._declined:
                    self._steps = self._remake(SceneRef(scene), obj.session_uid)
                    break

    def _is_overtaken(self) -> bool:
        """Whether later edits have made the one in hand useless. Splats take too long to be finished for nothing."""
        if not self._steps or self._due is None or time.monotonic() < self._due:
            return False
        self._due = None
        return all(_wanted(obj) != self._in_hand for _, obj in outdated())

    def _remake(self, scene: SceneRef, uid: int) -> Steps[None]:
        obj = nerfs.by_uid(scene.get(), uid)
        if obj is None:
            return
        made_for = self._in_hand = _wanted(obj)
        name = obj.name
        self.problem = ""
        try:
            path = yield from stand_in_file(scene.get(), obj, nerfs.describe(obj), "")
            while _artist_is_busy():
                yield None
            if (obj := nerfs.by_uid(scene.get(), uid)) and _wanted(obj) == made_for:
                objects = [complete(moving_shapes.load(path, f"{name} Stand-In"))] if path else []
                _attach(scene.get(), obj, objects, made_for)
                push_undo("Update Stand-In")
        except KilnError as error:
            self._declined.add(made_for)
            self.problem = f"The stand-in of {name} could not be made. {error}"
        self.note_edit()  # There may be another.


upkeep = Upkeep()


def _attach(scene: Any, obj: Any, shown: list[Any], made_for: str) -> None:
    stand_ins.attach(obj, shown, made_for)
    playback.follow(obj)
    allow_rendered_splats(scene)


def _is_to_play(obj: Any) -> bool:
    return bool(obj.nerfkiln.moves and obj.nerfkiln.stand_in != "SPLATS")


def _wanted(obj: Any) -> str:
    return stand_ins.stamp(stand_ins.model_of(nerfs.describe(obj)))


def _artist_is_busy() -> bool:
    """An undo step must not fall into an edit mode, or the middle of a drag."""
    windows = bpy.context.window_manager.windows
    is_dragging = any(each.bl_idname.startswith("TRANSFORM_OT") for one in windows for each in one.modal_operators)
    return is_dragging or bpy.context.mode != "OBJECT"

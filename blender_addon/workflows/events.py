"""Keeps the session and the backend in step as Blender edits, saves, loads and renders."""

import logging
from contextlib import ExitStack
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError

from ..link.steps import complete
from ..preview import particles, staging
from ..scene import roster
from . import backend, playback, stand_ins
from .render import renders, tell
from .session import SceneRef, redraw_panels, session
from .stand_ins import upkeep

# The timer always runs, as the render thread cannot safely start one.
_RESTING_SECONDS = 0.1
_WORKING_SECONDS = 0.005

_log = logging.getLogger(__name__)


def register(undo: ExitStack) -> None:
    undo.callback(session.connections.close_all)
    session.viewports.start(backend.local_backend, undo)
    backend.look_at_machine_soon(undo)
    handlers: dict[str, Any] = {
        "depsgraph_update_post": _after_edit,
        "frame_change_post": _after_frame_change,
        "undo_pre": _before_undo,
        "redo_pre": _before_undo,
        "undo_post": _after_undo,
        "redo_post": _after_undo,
        "save_pre": _before_save,
        "save_post": _after_save,
        "save_post_fail": _after_save,
        "load_pre": _before_load,
        "load_post": _after_load,
        "blend_import_post": lambda *_: particles.repeat_nerfs(),
        "render_init": lambda *_: renders.begin(),
        "render_pre": lambda *_: renders.begin_frame(),
        "render_complete": lambda *_: renders.end(is_complete=True),
        "render_cancel": lambda *_: renders.end(is_complete=False),
    }
    for event, handler in handlers.items():
        listeners = getattr(bpy.app.handlers, event)
        # Before a save, others rewrite the NeRFs' paths for the new file. After a frame change, others move things.
        listeners.insert(0 if event == "save_pre" else len(listeners), bpy.app.handlers.persistent(handler))
        undo.callback(listeners.remove, handler)
    bpy.app.timers.register(_tick, persistent=True)
    undo.callback(bpy.app.timers.unregister, _tick)
    undo.callback(roster.forget)
    undo.callback(upkeep.stop)
    undo.callback(renders.tidy)
    undo.callback(renders.stop_waiting)
    # The first thing to be undone: as a job stops, it still reads the settings and uses the backend.
    undo.callback(session.cancel_job)


def _tick() -> float:
    try:
        if renders.serve():
            return _WORKING_SECONDS
        was_busy = upkeep.is_busy
        upkeep.advance()
        if upkeep.is_busy != was_busy:
            redraw_panels()
        if not renders.is_running:
            session.viewports.hide_stand_ins()
        if session.job is None and (outcome := session.connections.with_notices(session.outcome)) != session.outcome:
            session.outcome = outcome
            redraw_panels()
    except Exception:  # Blender would drop the timer, and every later render would wait for it.
        _log.exception("NeRF Kiln's timer failed")
    return _RESTING_SECONDS


def _after_edit(scene: Any, depsgraph: Any) -> None:
    if depsgraph.mode == "RENDER":
        renders.lend_to_exporter(scene, depsgraph)
        return
    renders.take_back_from_exporter()
    roster.forget()
    session.viewports.occluders.note_changes(depsgraph)
    upkeep.note_edit()


def _after_frame_change(scene: Any, depsgraph: Any) -> None:
    if depsgraph.mode == "RENDER":
        renders.stage(scene, depsgraph)
    else:
        session.viewports.occluders.note_changes(depsgraph)


def _before_undo(*_: object) -> None:
    """Blender has ended any render by now. It would free what was staged, and leave the scene pointing to that."""
    renders.tidy()


def _after_undo(*_: object) -> None:
    _after_reload()
    upkeep.note_undo()


def _after_reload() -> None:
    roster.forget()
    session.viewports.note_reload()
    staging.clear()  # A file or an undo step that was saved during a render holds what was staged.


def _before_save(target: str, *_: object) -> None:
    if renders.is_running:
        staging.set_benched_hidden(False)
    elif session.job is None:  # A job saves only copies for its own use.
        playback.follow_all()
        _update_stand_ins()
        for scene in bpy.data.scenes:
            stand_ins.allow_rendered_splats(scene)
        for gap in sorted(set(particles.gaps()) - upkeep.told_gaps):
            upkeep.told_gaps.add(gap)
            tell(gap)
    if not renders.is_running:  # which would show the twins, and might read them as they are removed
        particles.repeat_twins()
    session.viewports.show_stand_ins()


def _update_stand_ins() -> None:
    """A script can wait for them, but an artist's save must not."""
    for scene, obj in stand_ins.outdated():
        if not bpy.app.background:
            upkeep.insist()
            if not obj.hide_render and not backend.problem():
                tell(f"The stand-in of {obj.name} is being updated. Save again before you hand this file on.")
            continue
        try:
            complete(stand_ins.refresh_steps(SceneRef(scene), obj.session_uid))
        except KilnError as error:
            tell(f"{obj.name} is saved without an up-to-date stand-in. {error}")


def _after_save(target: str, *_: object) -> None:
    if renders.is_running:
        staging.set_benched_hidden(True)
    particles.repeat_nerfs()
    session.viewports.hide_stand_ins()


def _before_load(*_: object) -> None:
    session.cancel_job()
    session.end_job("")
    renders.stop_waiting()
    upkeep.stop()
    session.viewports.clear()
    session.connections.lend_device(True)  # which makes the backend forget this file's models
    session.connections.lend_device(False)


def _after_load(*_: object) -> None:
    session.training = None
    session.can_recover = False
    renders.problems.clear()
    particles.repeat_nerfs()
    _after_reload()

"""Keeps the session and the backend in step as Blender edits, saves, loads and renders."""

import threading
from contextlib import ExitStack
from typing import Any

import bpy

from ..preview import stand_ins
from . import backend, workspace
from .session import session


def register(undo: ExitStack) -> None:
    undo.callback(session.connections.close_all)
    session.viewports.start(backend.local_backend, undo)
    backend.look_at_machine_soon(undo)
    handlers: dict[str, Any] = {
        "depsgraph_update_post": _after_edit,
        "undo_post": _after_undo,
        "redo_post": _after_undo,
        "save_pre": _before_save,
        "save_post": _after_save,
        "save_post_fail": _after_save,
        "load_pre": _before_load,
        "load_post": _after_load,
        "render_init": _before_render,
        "render_complete": _after_render,
        "render_cancel": _after_render,
    }
    for event, handler in handlers.items():
        listeners = getattr(bpy.app.handlers, event)
        listeners.append(bpy.app.handlers.persistent(handler))
        undo.callback(listeners.remove, handler)
    # The first thing to be undone: as a job stops, it still reads the settings and uses the backend.
    undo.callback(session.cancel_job)


def _after_edit(scene: Any, depsgraph: Any) -> None:
    session.viewports.bare_scenes.clear()
    for update in depsgraph.updates:
        moved = isinstance(update.id, bpy.types.Object) and (update.is_updated_geometry or update.is_updated_transform)
        if moved or isinstance(update.id, bpy.types.Collection):
            session.edits += 1
            if capture := session.captures.get(scene.session_uid):
                capture[1].cameras.clear()  # They were placed for the scene as it was.
            return


def _after_undo(*_: object) -> None:
    session.viewports.bare_scenes.clear()
    # A save or an undo step that was made during a render holds its stand-ins.
    if session.job is None and not bpy.app.is_job_running("RENDER"):
        stand_ins.clear()


def _before_save(target: str, *_: object) -> None:
    workspace.record_folders()
    workspace.rebase_paths(target)


def _after_save(target: str, *_: object) -> None:
    workspace.restore_paths(target)


def _before_load(*_: object) -> None:
    session.cancel_job()
    session.end_job("")
    session.viewports.clear()
    session.connections.lend_device(True)  # which makes the backend forget this file's models
    session.connections.lend_device(False)


def _after_load(*_: object) -> None:
    session.training = None
    session.can_recover = False
    _after_undo()


def _before_render(*_: object) -> None:
    """Blender calls this from its render thread, which may wait, unless a script started the render."""
    session.viewports.is_rendering = True
    may_wait = bpy.app.background or threading.current_thread() is not threading.main_thread()
    session.connections.lend_device(True, wait=may_wait)


def _after_render(*_: object) -> None:
    session.connections.lend_device(False)
    session.viewports.end_render()

"""Keeps the viewports and the backend in step with Blender: loading a file, rendering, and being switched off."""

import threading

import bpy

from ..link import connections
from ..preview.viewport import viewports
from .preferences import local_backend


@bpy.app.handlers.persistent
def _before_load(*_: object) -> None:
    viewports.clear()
    connections.yield_device(True)  # which makes it forget this file's models
    connections.yield_device(False)


@bpy.app.handlers.persistent
def _before_render(*_: object) -> None:
    """Blender calls this from its render thread, which may wait, unless a script started the render."""
    viewports.is_rendering = True
    connections.yield_device(True, wait=bpy.app.background or threading.current_thread() is not threading.main_thread())


@bpy.app.handlers.persistent
def _after_render(*_: object) -> None:
    connections.yield_device(False)
    viewports.end_render()


@bpy.app.handlers.persistent
def _after_edit(*_: object) -> None:
    viewports.bare_scenes.clear()


HANDLERS = {
    **dict.fromkeys(("depsgraph_update_post", "undo_post", "redo_post"), _after_edit),
    "load_pre": _before_load,
    "render_init": _before_render,
    "render_complete": _after_render,
    "render_cancel": _after_render,
}

classes = ()


def register() -> None:
    viewports.start(local_backend)


def unregister() -> None:
    viewports.stop()
    connections.close_all()

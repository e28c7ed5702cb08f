"""Keeps each NeRF's paths relative to the .blend, wherever that is saved. Blender remaps none of an add-on's."""

from pathlib import Path

import bpy

from ..preview import objects

# What the paths were before the save that is under way, by session_uid and property.
_before: dict[tuple[int, str], str] = {}


@bpy.app.handlers.persistent
def _before_save(target: str, *_: object) -> None:
    _before.clear()
    for obj in bpy.data.objects:
        if target and objects.is_nerf(obj) and not obj.library:
            settings = obj.nerfkiln  # type: ignore[attr-defined]
            for name in ("model", "dataset"):
                if stored := getattr(settings, name):
                    _before[obj.session_uid, name] = stored
                    setattr(settings, name, objects.stored_form(objects.resolve(obj, stored), target))


@bpy.app.handlers.persistent
def _after_save(target: str, *_: object) -> None:
    """After Save Copy, or a save that failed, the open file is still where it was."""
    if _before and Path(bpy.data.filepath) != Path(target):
        by_uid = {obj.session_uid: obj for obj in bpy.data.objects}
        for (uid, name), stored in _before.items():
            setattr(by_uid[uid].nerfkiln, name, stored)  # type: ignore[attr-defined]
    _before.clear()


HANDLERS = {"save_pre": _before_save, "save_post": _after_save, "save_post_fail": _after_save}
classes = ()

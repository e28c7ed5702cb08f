"""Where a scene's dataset, models and results are kept."""

import itertools
import time
import uuid
from collections.abc import Container
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError

from ..link.home import home

# The folders chosen for scenes that name none, by session_uid. Saving the .blend writes them into the settings.
_chosen: dict[int, Path] = {}


def absolute(path: str) -> Path:
    """A path from a Blender property, which may be relative to the .blend."""
    if path.startswith("//") and not bpy.data.filepath:
        raise KilnError(f"{path} is relative to the .blend, which is not saved. Save it, or choose a full path.")
    return Path(bpy.path.abspath(path)).expanduser().resolve()


def folder(scene: Any) -> Path:
    if scene.nerfkiln.folder:
        return absolute(scene.nerfkiln.folder)
    if scene.session_uid not in _chosen:
        if bpy.data.filepath:
            blend = Path(bpy.data.filepath)
            path = blend.with_name(f"{blend.stem}_nerf") / bpy.path.clean_name(scene.name)
        else:
            path = home() / "untitled" / f"{time.strftime('%Y-%m-%d_%H%M')}_{uuid.uuid4().hex[:4]}"
        _chosen[scene.session_uid] = path
    return _chosen[scene.session_uid]


def dataset(scene: Any) -> Path:
    """Where Capture writes."""
    return folder(scene) / "dataset"


def unused(path: Path, taken: Container[Path] = ()) -> Path:
    """`path`, or if that is taken the first free one of `name_2`, `name_3`, and so on."""
    numbered = (path.with_stem(f"{path.stem}_{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], numbered) if not (name in taken or name.exists()))


@bpy.app.handlers.persistent
def _before_save(*_: object) -> None:
    for scene in bpy.data.scenes:
        chosen, settings = _chosen.get(scene.session_uid), scene.nerfkiln  # type: ignore[attr-defined]
        if chosen and chosen.exists() and not settings.folder:
            beside = bpy.data.filepath and chosen.is_relative_to(Path(bpy.data.filepath).parent)
            settings.folder = bpy.path.relpath(str(chosen)) if beside else str(chosen)


classes = ()
HANDLERS = {"save_pre": _before_save}

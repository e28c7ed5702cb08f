"""Where a scene's dataset, models and results are kept, and how the .blend names them."""

import contextlib
import itertools
import shutil
import tempfile
import time
import uuid
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError

from ..link.process import home
from ..scene import nerfs
from .session import session


def absolute(path: str) -> Path:
    """A path from a Blender property, which may be relative to the .blend."""
    if path.startswith("//") and not bpy.data.filepath:
        raise KilnError(f"{path} is relative to the .blend, which is not saved. Save it, or choose a full path.")
    return Path(bpy.path.abspath(path)).expanduser().resolve()


def folder(scene: Any) -> Path:
    if scene.nerfkiln.folder:
        return absolute(scene.nerfkiln.folder)
    if scene.session_uid not in session.folders:
        if bpy.data.filepath:
            blend = Path(bpy.data.filepath)
            path = blend.with_name(f"{blend.stem}_nerf") / bpy.path.clean_name(scene.name)
        else:
            path = home() / "untitled" / f"{time.strftime('%Y-%m-%d_%H%M')}_{uuid.uuid4().hex[:4]}"
        session.folders[scene.session_uid] = path
    return session.folders[scene.session_uid]


def dataset(scene: Any) -> Path:
    """Where Capture writes."""
    return folder(scene) / "dataset"


def training_dataset(scene: Any) -> Path:
    """What Train reads."""
    if scene.nerfkiln.train_on == "CAPTURE":
        return dataset(scene)
    if not scene.nerfkiln.dataset:
        raise KilnError("No dataset is chosen. Choose its folder in the Train panel, or train on the capture.")
    return absolute(scene.nerfkiln.dataset)


def unused(path: Path, taken: Container[Path] = ()) -> Path:
    """`path`, or if that is taken the first free one of `name_2`, `name_3`, and so on."""
    numbered = (path.with_stem(f"{path.stem}_{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], numbered) if not (name in taken or name.exists()))


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="nerfkiln-", ignore_cleanup_errors=True) as name:
        yield Path(name)


@contextlib.contextmanager
def new_result_folder(scene: Any, name: str) -> Iterator[Path]:
    """The path of one of its own, since earlier results may be in use. It goes again if the work does not finish."""
    path = unused(folder(scene) / "results" / name)
    try:
        yield path
    except BaseException:
        shutil.rmtree(path, ignore_errors=True)
        raise


def record_folders() -> None:
    """Before a save: a scene that was given a folder keeps it, under whatever name the .blend has later."""
    for scene in bpy.data.scenes:
        chosen = session.folders.get(scene.session_uid)
        settings = scene.nerfkiln  # type: ignore[attr-defined]
        if chosen and chosen.exists() and not settings.folder:
            beside = bpy.data.filepath and chosen.is_relative_to(Path(bpy.data.filepath).parent)
            settings.folder = bpy.path.relpath(str(chosen)) if beside else str(chosen)


def rebase_paths(target: str) -> None:
    """Before a save: make each NeRF's paths relative to `target`. Blender remaps none of an add-on's."""
    session.paths_before_save.clear()
    for obj in _own_nerfs() if target else ():
        settings = obj.nerfkiln
        session.paths_before_save[obj.session_uid] = (settings.model, settings.dataset)
        settings.model = nerfs.stored_form(nerfs.resolve(obj, settings.model), target)
        if settings.dataset:
            settings.dataset = nerfs.stored_form(nerfs.resolve(obj, settings.dataset), target)


def restore_paths(target: str) -> None:
    """After Save Copy, or a save that failed, the open file is still where it was."""
    if session.paths_before_save and Path(bpy.data.filepath) != Path(target):
        for obj in _own_nerfs():
            obj.nerfkiln.model, obj.nerfkiln.dataset = session.paths_before_save[obj.session_uid]
    session.paths_before_save.clear()


def _own_nerfs() -> list[Any]:
    return [obj for obj in bpy.data.objects if nerfs.is_nerf(obj) and not obj.library]

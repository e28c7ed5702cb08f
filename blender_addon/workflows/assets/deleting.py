"""Delete, and the end of files that a Rebake has replaced.

Undo can bring a NeRF back until its .blend is closed, so until then its files are only discarded. Delete also moves
them out of sight. At the close they are erased, unless a saved .blend names them.
"""

import contextlib
import re
import shutil
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.disk import USERS

from ...capture.store.receipts import ReceiptStore
from ...link.steps import Status, Steps, in_thread
from ...preview import stand_ins
from ...scene import nerfs, sources, swap
from .. import workspace
from ..session import SceneRef, session
from ..workspace import DATASET, RESULTS
from . import meshes, sharing
from .paths import named_here

# Anything else in results/ is the artist's.
RESULT_NAME = re.compile(r"(packed_\d+_)?(mesh|views|volume|proxies)(_\d+)?")


def delete_steps(scene: SceneRef) -> Steps[str]:
    obj = nerfs.current_object(scene.get())
    name = obj.name
    uid = obj.session_uid
    folder = workspace.folder_of(scene.get(), obj) if own_files(obj) else Path()
    files = own_files(obj)
    blend = bpy.data.filepath
    yield Status("Looking for other files that use it")
    shared = yield from in_thread(lambda: sharing.used_by_blends(folder, files, blend) if files else set())
    _remove_objects(scene.get(), nerfs.find(scene.get(), uid))
    shared |= _used_here(files)
    for path in set(files) - shared:
        session.discarded[path] = folder
        _move(path, _hidden(path))
    spare_used()
    session.viewports.refresh()
    if not files:
        return f"Deleted {name}. Its model was not made in this file, and stays."
    return f"Deleted {name}. Files that are used elsewhere stay in {folder}." if shared else f"Deleted {name}."


def own_files(obj: Any) -> list[Path]:
    """The model, dataset and results that NeRF Kiln made for a NeRF object."""
    if not (obj.nerfkiln.folder and nerfs.is_local(obj)):
        return []
    folder = nerfs.resolve(obj, obj.nerfkiln.folder)
    nerf = nerfs.describe(obj)
    if nerf.model.parent != folder:  # the artist has given it another
        return []
    results = [path for path in folder.glob(f"{RESULTS}/*") if RESULT_NAME.fullmatch(path.name)]
    is_captured = nerf.dataset == folder / DATASET and ReceiptStore(folder / DATASET).exists()
    return [nerf.model, *[folder / DATASET] * is_captured, *results]


def discard(folder: Path, files: list[Path]) -> None:
    session.discarded.update(dict.fromkeys(files, folder))


def reprieve(*paths: Path) -> None:
    """The folder of a Rebake that failed may be used again, by Resume or by the next capture."""
    for path in paths:
        session.discarded.pop(path, None)


def bring_back() -> None:
    """After an undo or a load, which may name files that a Delete has hidden."""
    for obj in nerfs.in_file():
        nerf = nerfs.describe(obj)
        if _hidden(nerf.model).exists() or (nerf.dataset and _hidden(nerf.dataset).exists()):
            results = [_shown(path) for path in nerf.model.parent.glob(f"{RESULTS}/.*.deleted")]
            for path in filter(None, [nerf.model, nerf.dataset, *results]):
                _move(_hidden(path), path)
    spare_used()


def spare_used() -> None:
    session.revived = _used_here(list(session.discarded))


def erase_discarded() -> None:
    """Once there is no undo history that could name them. It does not touch Blender, so it may run at exit."""
    for folder in set(session.discarded.values()):
        files = [path for path, home in session.discarded.items() if home == folder and path not in session.revived]
        used = sharing.used_by_blends(folder, files)
        for path in files:
            if path in used:
                _move(_hidden(path), path)
            else:
                _erase(path)
                _erase(_hidden(path))
        _tidy(folder)
    session.discarded.clear()
    session.revived.clear()


def _remove_objects(scene: Any, obj: Any) -> None:
    """The NeRF, its parts and Bake's mesh, unless that was edited. What is parented to them stays where it is."""
    sources.follow_copy(scene)
    swap.withdraw(scene, obj)
    mesh = obj.nerfkiln.mesh
    doomed = [obj, *nerfs.parts_of(obj)]
    if mesh and not (meshes.is_anothers(mesh, [obj]) or meshes.is_edited(mesh)):
        doomed.append(mesh)
    if _leave_to_other_scenes(scene, doomed):
        return
    for child in [child for parent in doomed for child in parent.children]:
        if child not in doomed and child.is_editable:
            place = child.matrix_world.copy()
            child.parent = None
            child.matrix_world = place
    stand_ins.remove(obj)
    stand_ins.discard(doomed)
    scene.nerfkiln_assets.current = 0


def _leave_to_other_scenes(scene: Any, objects: list[Any]) -> bool:
    """If another scene holds the NeRF in a collection of its own, only take it out of this one."""
    ours = {scene.collection, *scene.collection.children_recursive}
    if all(collection in ours for collection in objects[0].users_collection):
        return False
    for obj in objects:
        for collection in ours.intersection(obj.users_collection):
            if collection.is_editable:
                collection.objects.unlink(obj)
    return True


def _used_here(files: list[Path]) -> set[Path]:
    """Those that the open file names, or names a part of."""
    named = [path.resolve() for path in named_here()] if files else []
    return {path for path in files if any(name.is_relative_to(path) for name in named)}


def _hidden(path: Path) -> Path:
    return path.with_name(f".{path.name}.deleted")


def _shown(hidden: Path) -> Path:
    return hidden.with_name(hidden.name[1:].removesuffix(".deleted"))


def _move(source: Path, target: Path) -> None:
    """Of a dataset, only what the capture wrote. A file that is locked stays, and none is replaced."""
    receipts = ReceiptStore(source)
    moves = {path: target / path.relative_to(source) for path in receipts.written()} or {source: target}
    for old, new in moves.items():
        if old.exists() and not new.exists():
            with contextlib.suppress(OSError):
                new.parent.mkdir(parents=True, exist_ok=True)
                old.rename(new)
    _remove_empty_folders(source)


def _erase(path: Path) -> None:
    with contextlib.suppress(OSError):
        if path.is_file():
            path.unlink()
        elif path.name == DATASET:
            for file in ReceiptStore(path).written():
                file.unlink(missing_ok=True)
            _remove_empty_folders(path)
        else:
            shutil.rmtree(path)


def _tidy(folder: Path) -> None:
    """A folder with nothing left of a NeRF is free for the next."""
    _remove_empty_folders(folder / RESULTS)
    if not (any(folder.glob("*.nerf")) or ReceiptStore(folder / DATASET).exists()):
        with contextlib.suppress(OSError):
            for leftover in [*folder.glob(".model*.nerf.lock"), folder / USERS]:
                leftover.unlink(missing_ok=True)
            for journal in folder.glob(".model*.nerf.blocks"):  # the finished blocks of a run that was killed
                shutil.rmtree(journal)
            if folder.name.startswith("bake_"):
                folder.rmdir()


def _remove_empty_folders(root: Path) -> None:
    for path in [*sorted(root.rglob("*/"), reverse=True), root]:
        with contextlib.suppress(OSError):
            path.rmdir()

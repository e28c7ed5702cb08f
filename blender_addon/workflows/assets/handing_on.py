"""Handing a NeRF on: Pack, the Asset Browser, and its arrival in another file by append or link."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import filling, replacing

from ...capture.snapshot import link_or_copy
from ...capture.store.receipts import ReceiptStore
from ...link.steps import Status, Steps, in_thread
from ...scene import nerfs, sources, swap
from ...scene.upgrade import upgrade
from .. import stand_ins, workspace
from ..session import SceneRef, push_undo, session
from ..workspace import DATASET, MODEL, RESULTS
from . import paths, sharing

_INSTALLED = Path(bpy.utils.resource_path("LOCAL"))  # Blender's own files, such as its studio lights


def is_packed(obj: Any) -> bool:
    """Whether its model lies in the folder of the .blend, or below."""
    return bool(bpy.data.filepath) and _is_beside(nerfs.resolve(obj, obj.nerfkiln.model))


def pack_steps(scene: SceneRef) -> Steps[str]:
    """It copies, as other files may use the originals. The scene changes only once everything has been copied."""
    if not bpy.data.filepath:
        raise KilnError("Pack gathers files beside the .blend, which is not saved yet. Save it first.")
    copies = _plan_copies(scene.get())
    for number, (source, target) in enumerate(copies.items()):
        yield Status(f"Copying {source.name}", number / len(copies))
        yield from copy_steps(source, target)
    _point_at(copies)
    session.viewports.refresh()
    for uid in [obj.session_uid for obj in nerfs.in_scene(scene.get()) if nerfs.is_local(obj)]:
        if stand_ins.is_outdated(nerfs.find(scene.get(), uid)):
            push_undo("Pack")
            yield from stand_ins.refresh_steps(scene, uid)
    sentences = [
        f"The NeRFs' files are all in {Path(bpy.data.filepath).parent}. Save the .blend, then move the folder."
    ]
    if outside := sorted({path.name for path in _other_files() if not _is_beside(path)}):
        sentences.append(f"Files of your own are still outside it ({len(outside)}, such as {outside[0]}).")
    return " ".join(sentences)


def copy_steps(source: Path, target: Path, may_link: bool = False) -> Steps[None]:
    """A file or a folder, which appears only when it is whole. Hard links suit a dataset, whose files never change."""

    def copy() -> None:
        if source.is_dir():
            with filling(target) as scratch:
                how = link_or_copy if may_link else shutil.copy2
                shutil.copytree(source, scratch, copy_function=how, dirs_exist_ok=True)
        else:
            with replacing(target) as scratch:
                shutil.copyfile(source, scratch)

    return in_thread(copy)


def _plan_copies(scene: Any) -> dict[Path, Path]:
    """Each NeRF that is elsewhere gets a folder beside the .blend, for its model and its capture."""
    root = workspace.beside_blend(scene)
    free = workspace.empty_folders(root)
    copies: dict[Path, Path] = {}
    for obj in filter(nerfs.is_local, nerfs.in_file()):
        nerf = nerfs.describe(obj)
        if not nerf.model.is_file():
            raise KilnError(f"The model of {obj.name} is missing ({nerf.model}). Press Locate Model, then Pack.")
        wanted = {nerf.model: MODEL}
        if nerf.dataset and ReceiptStore(nerf.dataset).exists():  # another tool's may name files anywhere
            wanted[nerf.dataset] = DATASET
        if away := [path for path in wanted if not (_is_beside(path) or path in copies)]:
            folder = next(free)
            copies |= {path: folder / wanted[path] for path in away}
    results = _results_in_use() - copies.keys()
    for number, result in enumerate(sorted(path for path in results if not _is_beside(path)), 1):
        copies[result] = workspace.unused(root / RESULTS / f"packed_{number}_{result.name}")
    return copies


def _results_in_use() -> set[Path]:
    """The folders of imported views and volumes. Each is copied whole, as an image may be a sequence."""
    homes = {folder for obj in nerfs.in_file() for folder in paths.bake_folders_of(obj)}
    homes |= {workspace.folder(scene) for scene in bpy.data.scenes} | set(session.discarded.values())
    return {
        parent
        for _, path in _file_blocks()
        for parent in path.parents
        if parent.parent.name == RESULTS and parent.parent.parent in homes and parent.is_dir()
    }


def _point_at(copies: dict[Path, Path]) -> None:
    for obj in filter(nerfs.is_local, nerfs.in_file()):
        nerf = nerfs.describe(obj)
        if model := copies.get(nerf.model):
            sharing.take(model.parent)
            nerfs.set_paths(obj, model=model, folder=model.parent)
        if nerf.dataset in copies:
            sharing.take(copies[nerf.dataset].parent)
            nerfs.set_paths(obj, dataset=copies[nerf.dataset])
        paths.rebase(obj, bpy.data.filepath, bpy.data.filepath)
    for scene in nerfs.local_scenes():
        if (capture := workspace.recorded_capture(scene)) in copies and not scene.nerfkiln.folder:
            scene.nerfkiln_assets.dataset = nerfs.stored_form(copies[capture])
    datasets = {nerfs.describe(obj).dataset for obj in nerfs.in_file()}
    ours = {path: path for path in filter(None, _results_in_use() | datasets) if _is_beside(path)} | copies
    for block, path in _file_blocks():
        if folder := next((parent for parent in path.parents if parent in ours), None):
            block.filepath = nerfs.stored_form(ours[folder] / path.relative_to(folder))


def _file_blocks() -> Iterator[tuple[Any, Path]]:
    """The kinds of data that results are imported as, each with its file."""
    for block in (*bpy.data.images, *bpy.data.volumes, *bpy.data.movieclips):
        if block.filepath and not block.library and not getattr(block, "packed_file", None):
            yield block, nerfs.resolve(block, block.filepath)


def _other_files() -> Iterator[Path]:
    named = [Path(path).resolve() for path in bpy.utils.blend_paths(absolute=True, local=True)]
    named += filter(None, (nerfs.describe(obj).dataset for obj in nerfs.in_file() if nerfs.is_local(obj)))
    return (path for path in named if path.exists() and not path.is_relative_to(_INSTALLED))


def _is_beside(path: Path) -> bool:
    return path.is_relative_to(Path(bpy.data.filepath).parent.resolve())


def mark_asset(obj: Any) -> None:
    """An empty has no preview of its own, so it gets a picture of its dataset."""
    obj.asset_mark()
    obj.asset_data.tags.new("NeRF", skip_if_exists=True)
    dataset = nerfs.describe(obj).dataset
    if pictures := sorted(dataset.glob("test/*.png")) or sorted(dataset.glob("train/*.png")) if dataset else []:
        with bpy.context.temp_override(id=obj):
            bpy.ops.ed.lib_id_load_custom_preview(filepath=str(pictures[0]))


def hold_parts() -> None:
    """For the length of a save. Held any longer, a region that the artist deletes would live on."""
    for obj in filter(nerfs.is_local, nerfs.in_file()):
        obj.nerfkiln.parts.clear()
        for part in nerfs.parts_of(obj):
            obj.nerfkiln.parts.add().object = part


def release_parts() -> None:
    for obj in filter(nerfs.is_local, nerfs.in_file()):
        obj.nerfkiln.parts.clear()


def receive(items: list[Any]) -> None:
    """`items` are the `import_items` of an append or a link."""
    arrived = [item for item in items if item.id and not item.reusable_local_id]
    objects = {item.name: item.id for item in arrived if item.id_type == "OBJECT"}
    asked_for = {item.id for item in arrived if "INDIRECT_USAGE" not in item.import_info}
    for item in arrived:
        block = item.id
        if item.id_type == "SCENE" and not block.library:
            paths.rebase(block, bpy.path.abspath(item.source_library.filepath), bpy.data.filepath)
            sources.bind(block.nerfkiln_assets.source, objects)
        if item.id_type != "OBJECT" or not nerfs.is_nerf(block):
            continue
        if block.library:
            adopt_linked(block)
        else:
            paths.rebase(block, bpy.path.abspath(item.source_library.filepath), bpy.data.filepath)
            _leave_source_behind(block, objects)
            upgrade(block, find_source=False)
        if block in asked_for:
            _gather_parts(block, asked_for)
    release_parts()


def adopt_linked(obj: Any) -> None:
    """Whole paths, which stay true if it is made local. This lasts until the file is closed, and is never saved."""
    paths.rebase(obj, nerfs.blend_of(obj), "")
    upgrade(obj, find_source=False)


def _leave_source_behind(obj: Any, arrived: dict[str, Any]) -> None:
    """It was out of renders only because its source was in them."""
    record = obj.nerfkiln.source
    sources.bind(record, arrived)
    if record.objects and not any(entry.uid for entry in record.objects):
        sources.write(record, sources.Source())
        obj.hide_render = False


def _gather_parts(obj: Any, asked_for: set[Any]) -> None:
    """Blender puts what came along into the scene on an append, but not on a link. Only the parts belong there."""
    mesh = obj.nerfkiln.mesh
    for collection in obj.users_collection:
        if not collection.is_editable:
            continue
        for part in nerfs.parts_of(obj):
            if not part.users_collection:
                collection.objects.link(part)
        if swap.swapped(obj) == "MESH":  # It is what shows of the asset.
            if not mesh.users_collection:
                collection.objects.link(mesh)
        elif mesh and mesh not in asked_for and collection in mesh.users_collection:
            collection.objects.unlink(mesh)

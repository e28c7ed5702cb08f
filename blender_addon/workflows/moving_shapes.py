"""A moving NeRF as ordinary Blender data: a mesh that plays all of it, and its proxy in one frame of a render."""

import contextlib
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.errors import EmptyModelError
from nerfkiln.protocol import exchange
from nerfkiln.protocol.animations import ExportMovingMesh
from nerfkiln.protocol.exports import EditedModel
from nerfkiln.protocol.messages import Describe, ModelFacts

from ..importers import moving
from ..importers.shapes import load_mesh
from ..link.steps import Status, Steps, reworded
from ..link.transfer import digest
from ..preview import staging, stand_ins
from ..preview.shots import Placement
from ..scene.placing import ORIGIN, new_object
from ..scene.timing import Curve
from . import backend, proxies

MOST_PAGES = 16  # of a flipbook. Each is meshed apart

_INDEX = "moving.npz"  # written last. Beside it lie `exchange.ARRAYS` of the carried surfaces, and the pages
_STAND_IN_TEXTURE = 1024
_KEPT = 4  # on disk until Blender quits


def moving_file(
    scene: Any,
    model: EditedModel,
    label: str,
    steps: int,
    faces: int = proxies.FACES,
    texture_size: int = _STAND_IN_TEXTURE,
) -> Steps[Path | None]:
    """For `load`, of the model at all times. None if nothing is left of it. `steps` are as in its `Timing`."""
    folder = _folder((stand_ins.stamp(model), faces, texture_size, scene.nerfkiln.mesh_resolution))
    if not (folder / _INDEX).exists():
        facts = yield from _describe(model, label)
        if facts.has_carried:
            yield from _export(ExportMovingMesh(str(folder), model, faces, texture_size, []), label)
        folder.mkdir(parents=True, exist_ok=True)
        count = min((steps or MOST_PAGES) + 1, MOST_PAGES) if facts.has_loose else 0
        for number, time in enumerate(np.linspace(0, 1, count).tolist()):
            page = proxies.shape_file(scene, _loose(model, facts, time), label, textured=False, is_page=True)
            if path := (yield from _as_page(page, number, count)):
                shutil.copyfile(path, _page(folder, number))
        exchange.write(folder / _INDEX, {"pages": count, "centre": facts.bounds.mean(0)})
    return folder / _INDEX if len(list(folder.iterdir())) > 1 else None


def load(path: Path, name: str, smooth: bool = True, textures: Path | None = None) -> Steps[Any]:
    """An unlinked object in the model's world, yet to be given its timing. It takes any file of a proxy too."""
    if path.name != _INDEX:
        return (yield from proxies.load_shape(path, name))
    with exchange.opened(path) as index:
        count, centre = int(index["pages"]), index["centre"].tolist()
    # Nothing is yielded once an object exists, as an undo would free it.
    if (carried := path.with_name(exchange.ARRAYS)).exists():
        obj = yield from _load_poses(carried, name, smooth, textures)
    else:
        obj = new_object(name, bpy.data.meshes.new(name))
        obj.location = obj[ORIGIN] = centre
    if count:
        pages = [_page(path.parent, number) for number in range(count)]
        moving.add_pages(obj, [_at_once(proxies.load_shape(page, name)) if page.exists() else None for page in pages])
    return obj


def proxy_steps(scene: Any, frame: float, placement: Placement) -> Steps[list[Any]]:
    """Staged objects in the model's world. Carried surfaces are only posed, and move while the shutter is open."""
    nerf = placement.nerf
    model, label = nerf.edited(frame), f"Making the shadow of {nerf.name}"
    facts = yield from _describe(model, label)
    objects = []
    if facts.has_carried and (posed := (yield from _posed_proxy(frame, placement, label))):
        objects.append(posed)
    steps = proxies.shape_file(scene, _loose(model, facts, model.time), label, textured=False)
    if facts.has_loose and (path := (yield from steps)):
        objects.append(staging.staged((yield from proxies.load_shape(path, f"{nerf.name} Proxy"))))
    return objects


def _posed_proxy(frame: float, placement: Placement, label: str) -> Steps[Any | None]:
    """From the stand-in, if that is up to date. Its own keys may not be."""
    nerf, shutter = placement.nerf, placement.shutter
    model = nerf.edited(frame)
    frames = (frame + np.array(shutter.offsets if shutter else [0])).tolist()
    times = np.clip(shutter.times if shutter else [model.time], 0, 1).tolist()
    obj = staging.by_uid(placement.uid)
    is_fresh = obj and stand_ins.shows(obj, stand_ins.stamp(stand_ins.model_of(nerf)))
    if saved := is_fresh and next(filter(moving.has_poses, stand_ins.objects(obj)), None):
        proxy = moving.posed_copy(saved)
    else:
        folder = _folder((stand_ins.stamp(model), times))
        yield from _export(ExportMovingMesh(str(folder), model, proxies.FACES, 0, times), label)
        if not folder.exists():
            return None
        proxy = yield from _load_poses(folder / exchange.ARRAYS, f"{nerf.name} Proxy", True, None)
        times = np.linspace(0, 1, len(times)).tolist()
    moving.play(staging.staged(proxy), Curve(tuple(zip(frames, times, strict=True))))
    return proxy


def _load_poses(path: Path, name: str, smooth: bool, textures: Path | None) -> Steps[Any]:
    with exchange.opened(path) as arrays:
        poses = arrays["vertices"] + arrays["steps"]
    obj = yield from load_mesh(path, name, smooth, textures)
    moving.add_poses(obj, poses)
    return obj


def _export(request: ExportMovingMesh, label: str) -> Steps[None]:
    """Its folder stays away if nothing is left of the carried surfaces."""
    if not Path(request.folder).exists():
        with contextlib.suppress(EmptyModelError):
            yield from backend.export(request, label, here=True)


def _describe(model: EditedModel, label: str) -> Steps[ModelFacts]:
    connection = yield from backend.connect_locally()
    return (yield from connection.ask(Describe(model.path), label))


def _loose(model: EditedModel, facts: ModelFacts, time: float) -> EditedModel:
    return replace(model, time=time, loose_only=facts.has_carried)


def _as_page(steps: Steps[Path | None], number: int, count: int) -> Steps[Path | None]:
    def reword(status: Status) -> Status:
        return Status(f"{status.text}, pose {number + 1} of {count}", (number + (status.fraction or 0)) / count)

    return reworded(steps, reword)


def _at_once(steps: Steps[Any]) -> Any:
    """For steps that wait for nothing."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def _page(folder: Path, number: int) -> Path:
    return folder / f"page_{number}.npz"


def _folder(facts: object) -> Path:
    folder = Path(bpy.app.tempdir, "nerfkiln_moving", digest(facts))
    if not folder.exists():
        for old in sorted(folder.parent.glob("[!.]*"), key=lambda path: -path.stat().st_mtime)[_KEPT:]:
            shutil.rmtree(old, ignore_errors=True)
    return folder

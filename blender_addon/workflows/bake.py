"""Bake, the whole loop from one click, and Rebake, which runs it again for a NeRF that is there."""

from dataclasses import replace
from typing import Any

import numpy as np
from mathutils import Matrix

from nerfkiln.core.errors import EmptyModelError, KilnError
from nerfkiln.core.methods import METHODS

from ..capture.options import CaptureOptions
from ..link.steps import Result, Status, Steps, complete, reworded
from ..link.training import Training
from ..preview.stand_ins import discard
from ..scene import nerfs, placing, sources, swap
from ..scene.nerfs import Nerf
from ..scene.sources import Source
from . import backend, capture, shapes, stand_ins, train, workspace
from .assets import deleting, provenance
from .session import SceneRef, push_undo, session
from .workspace import DATASET, RESULTS

_STAGE_ENDS = (0, 0.4, 0.85, 0.93, 1)  # on the progress bar: capture, training, the stand-in and the mesh


def bake_steps(scene: SceneRef) -> Steps[str]:
    settings = scene.get().nerfkiln
    if (method := METHODS[settings.method]).needs_times and not settings.animate:
        raise KilnError(f"The method {method.label} needs an animation. Switch on Animated Scene, under Capture.")
    options = capture.settled_options(scene.get(), use_selection=True)  # at the click: the selection may change
    training, source = yield from _capture_steps(scene, options, settings.method)
    yield from _stage(2, train.run_steps(scene, training, source))
    uid = nerfs.showing(scene.get(), training.model)[0].session_uid
    push_undo("Train")
    yield from _stage(3, stand_ins.refresh_steps(scene, uid))
    push_undo("Make Stand-In")
    mesh = yield from _stage(4, _mesh_steps(scene, nerfs.describe(nerfs.find(scene.get(), uid)), source))
    obj = nerfs.find(scene.get(), uid)
    if mesh:
        mesh.hide_render = True
        is_in_place = scene.get().nerfkiln.mesh_placement == "IN_PLACE"
        shapes.place_beside(scene.get(), mesh, 0 if is_in_place else obj.nerfkiln.size[0])
        obj.nerfkiln.mesh = mesh
    return _summary(scene, f"Baked {obj.name}." if mesh else f"Baked {obj.name}. It has no surface to mesh.", training)


def why_no_rebake(obj: Any) -> str | None:
    no_source = None if obj.nerfkiln.source.objects else f"{obj.name} was not baked from objects of this file"
    return nerfs.why_not_editable(obj) or no_source


def rebake_steps(scene: SceneRef, copies: bool = False) -> Steps[str]:
    """Everything is made in a new folder first. The scene changes only in the last step, and all at once."""
    obj = nerfs.current_object(scene.get())
    twins = nerfs.showing(scene.get(), nerfs.describe(obj).model) if copies else []
    uids = [obj.session_uid, *(twin.session_uid for twin in twins if twin != obj and nerfs.is_local(twin))]
    method = obj.nerfkiln.method if obj.nerfkiln.method in METHODS else scene.get().nerfkiln.method
    training, source = yield from _capture_steps(scene, provenance.options_again(scene.get(), obj), method)
    try:
        yield from _stage(2, train.run_steps(scene, training, source, adds_object=False))
        mesh = yield from _remake_meshes(scene, uids, training, source)
    except BaseException:
        deleting.discard(training.model.parent, [training.model, training.dataset])
        raise
    objects = [nerfs.find(scene.get(), uid) for uid in uids]
    deleting.discard(workspace.folder_of(scene.get(), objects[0]), deleting.own_files(objects[0]))
    _switch(scene.get(), objects, training, source, mesh)
    deleting.spare_used()
    for uid in uids:
        complete(stand_ins.refresh_steps(scene, uid))  # which finds its mesh ready
    session.viewports.refresh()
    return _summary(scene, f"Rebaked {objects[0].name}.", training)


def _capture_steps(scene: SceneRef, options: CaptureOptions, method: str) -> Steps[tuple[Training, Source]]:
    """Returns the run that is to learn the capture."""
    yield from _check_backends()
    if method == "hashgrid":  # the one method that learns from them
        options = replace(options, materials=True)
    folder = workspace.free_folder(scene.get())
    _, source = yield from _stage(1, provenance.capture_into(scene, folder / DATASET, options))
    return replace(train.new_training(scene.get(), folder / DATASET, folder), method=method), source


def _remake_meshes(scene: SceneRef, uids: list[int], training: Training, source: Source) -> Steps[Any | None]:
    """The stand-ins' meshes are only made ready. Returns the successor of the first NeRF's own mesh, if it has one."""
    for uid in uids:
        nerf = _as_rebaked(nerfs.find(scene.get(), uid), training, source)
        model = replace(nerf.edited(0), time=0.0)
        yield from _stage(3, stand_ins.mesh_file(scene.get(), model, "Making the stand-in", textured=True))
    obj = nerfs.find(scene.get(), uids[0])
    if not (obj.nerfkiln.mesh and obj.nerfkiln.mesh.users_scene):
        return None
    return (yield from _stage(4, _mesh_steps(scene, _as_rebaked(obj, training, source), source)))


def _mesh_steps(scene: SceneRef, nerf: Nerf, source: Source) -> Steps[Any | None]:
    """An unlinked object, or None if the NeRF has no surface, as smoke."""
    captured = sources.found_in(scene.get(), source.objects)
    is_unmoved = all(np.allclose(obj.matrix_world, matrix) for obj, matrix in captured)
    measured = [obj for obj, _ in captured] if is_unmoved else []
    crop = shapes.crop_region(scene.get(), np.eye(4))
    textures = workspace.unused(nerf.model.with_name(RESULTS) / "mesh")
    try:
        mesh, _ = yield from shapes.make_mesh_steps(scene, nerf, measured, crop, textures)
    except EmptyModelError:
        return None
    return mesh


def _shift(obj: Any, source: Source) -> np.ndarray:
    """(3,) How far the NeRF's origin must move in the model's world, to stay on a source that has moved."""
    centre = np.array(obj.nerfkiln.centre)
    moved = centre + sources.movement(sources.read(obj.nerfkiln.source), source)
    return moved.astype(np.float32) - centre  # as Blender will hold it


def _as_rebaked(obj: Any, training: Training, source: Source) -> Nerf:
    """The NeRF's name, model and regions, as they will be after `_switch`."""
    nerf = nerfs.describe(obj)
    shift = np.eye(4)
    shift[:3, 3] = _shift(obj, source)
    regions = [replace(region, matrix=shift @ region.matrix) for region in nerf.regions]
    return replace(nerf, model=training.model, regions=regions)


def _switch(scene: Any, objects: list[Any], training: Training, source: Source, mesh: Any | None) -> None:
    """A NeRF that is swapped in, or laid over its source, is so again afterwards. `mesh` is for the first."""
    facts = training.state.model
    assert facts
    for obj in objects:
        settings = obj.nerfkiln
        shift = _shift(obj, source)
        with swap.unswapped(scene, obj):
            settings.centre = np.array(settings.centre) + shift
            settings.moves = facts.moves
            nerfs.set_size(obj, facts.bounds[1] - facts.bounds[0])
            train.adopt(obj, training, source)
            if settings.over_source:
                obj.matrix_world = Matrix.Translation(settings.centre)
            if mesh and obj == objects[0]:
                _renew_mesh(settings.mesh, mesh, shift, objects)


def _renew_mesh(old: Any | None, new: Any, shift: np.ndarray, rebaked: list[Any]) -> None:
    """The old object takes the new one's data, and keeps its place, keys and modifiers."""
    is_anothers = any(obj.nerfkiln.mesh == old for obj in nerfs.in_file() if obj not in rebaked)
    if old and is_anothers:  # A duplicate that was not rebaked keeps it.
        rebaked[0].nerfkiln.mesh = new
        new.hide_render = True
        shapes.place_beside(rebaked[0].users_scene[0], new, rebaked[0].nerfkiln.size[0])
        return
    if old:
        origin = np.array(old[placing.ORIGIN]) + shift
        new.data.transform(Matrix.Translation(np.array(new[placing.ORIGIN]) - origin))
        new[placing.ORIGIN] = origin.tolist()
        for key, value in new.items():
            old[key] = value
        old.data, new.data = new.data, old.data
    discard([new])


def _summary(scene: SceneRef, made: str, training: Training) -> str:
    _, report = session.captures[scene.uid]
    return " ".join([made, *training.state.notes, *capture.findings(report)])


def _check_backends() -> Steps[None]:
    """So that nobody waits for a capture only to learn that nothing can train on it."""
    # The finished NeRF is shown by this machine, even when an SSH host trains it.
    for chosen in filter(None, [(yield from backend.repaired_backend()), backend.remote_backend()]):
        label = f"Connecting to {chosen.host}" if chosen.host else "Starting the backend"
        connection = session.connections.connect(chosen)
        while not connection.greeted:
            connection.check()
            yield Status(label)


def _stage(number: int, steps: Steps[Result]) -> Steps[Result]:
    begins, ends = _STAGE_ENDS[number - 1 : number + 1]

    def as_stage(status: Status) -> Status:
        text = f"{number}/{len(_STAGE_ENDS) - 1}  {status.text}"
        return Status(text, begins + (ends - begins) * (status.fraction or 0))

    return reworded(steps, as_stage)

"""Bake, the whole loop from one click, and Rebake, which runs it again for a NeRF that is there."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import transform_points
from nerfkiln.core.methods import METHODS, usual_method

from ..capture.options import CaptureOptions
from ..importers.splats import is_splats
from ..link.steps import Result, Status, Steps, complete, reworded
from ..link.training import Training
from ..preview.stand_ins import discard
from ..scene import animated, nerfs, placing, sources, swap
from ..scene.nerfs import Nerf
from ..scene.sources import Source
from ..scene.timing import Timing
from . import animations, backend, capture, places, splats, stand_ins, train, workspace
from .assets import deleting, meshes, provenance
from .session import SceneRef, push_undo, session
from .workspace import DATASET

_STAGE_ENDS = (0, 0.4, 0.85, 0.93, 1)  # on the progress bar: capture, training, the stand-in and the mesh


def bake_steps(scene: SceneRef, then_plays: bool = False) -> Steps[str]:
    """With `then_plays`, a baked animation is played, if the artist has left the scene alone meanwhile."""
    settings = scene.get().nerfkiln
    if (method := METHODS[settings.method]).needs_times and not settings.animate:
        raise KilnError(f"The method {method.label} needs an animation. Switch on Animated Scene, under Capture.")
    options = capture.options_to_bake(scene.get())  # at the click: the selection may change
    result = "MESH" if options.animate else settings.bake_result
    follows_action = animations.follows_action(scene.get(), options, _span(scene, options))
    at_the_click = animations.activity(scene.get())
    training, source = yield from _capture_steps(scene, options, settings.method, workspace.free_folder(scene.get()))
    yield from _stage(2, train.run_steps(scene, training, source))
    uid = nerfs.showing(scene.get(), training.model)[0].session_uid
    nerfs.find(scene.get(), uid).nerfkiln.stand_in = result
    nerfs.find(scene.get(), uid).nerfkiln.has_open_range = animations.has_open_range(options)
    nerfs.find(scene.get(), uid).nerfkiln.follows_action = follows_action
    push_undo("Train")
    yield from _stage(3, stand_ins.refresh_steps(scene, uid))
    push_undo("Make Stand-In")
    nerf = nerfs.describe(nerfs.find(scene.get(), uid))
    mesh = yield from _stage(4, meshes.make_steps(scene, nerf, source, as_splats=result == "SPLATS"))
    obj = nerfs.find(scene.get(), uid)
    if then_plays and options.animate and animations.activity(bpy.context.scene) == at_the_click:
        animations.start_playback()
    if is_splats(mesh):
        splats.offer_as_stand_in(obj, mesh)
    if mesh:
        meshes.give(scene.get(), [obj], mesh, is_in_place=scene.get().nerfkiln.mesh_placement == "IN_PLACE")
    remark = splats.HOW_TO_SEE if is_splats(mesh) else "" if mesh else " It has no surface to mesh."
    return _summary(scene, f"Baked {obj.name}.{remark}", training)


def why_no_rebake(obj: Any) -> str | None:
    no_source = None if obj.nerfkiln.source.objects else f"{obj.name} was not baked from objects of this file"
    return nerfs.why_not_editable(obj) or no_source


def rebake_steps(scene: SceneRef, copies: bool = False) -> Steps[str]:
    """Everything is made in a new folder first. The scene changes only in the last step, and all at once."""
    sources.follow_copy(scene.get())
    obj = nerfs.current_object(scene.get())
    twins = nerfs.showing(scene.get(), nerfs.describe(obj).model) if copies else []
    uids = [obj.session_uid, *(twin.session_uid for twin in twins if twin != obj and nerfs.is_local(twin))]
    method = obj.nerfkiln.method if obj.nerfkiln.method in METHODS else scene.get().nerfkiln.method
    options = provenance.options_again(scene.get(), obj)
    options = animations.as_rebaked(scene.get(), obj, options, _span(scene, options))
    model, earlier = nerfs.describe(obj).model, places.earlier_capture(obj)
    training, source = yield from _capture_steps(scene, options, method, workspace.rebake_folder(scene.get()), earlier)
    try:
        training = yield from places.narrowed_steps(training, session.captures[scene.uid][1], model)
        yield from _stage(2, train.run_steps(scene, training, source, adds_object=False))
        places.check_finished(training)
        mesh = yield from _remake_meshes(scene, uids, training, source)
    except BaseException:
        deleting.discard(training.model.parent, [training.model, training.dataset])
        raise
    objects = [nerfs.find(scene.get(), uid) for uid in uids]
    deleting.discard(workspace.folder_of(scene.get(), objects[0]), deleting.own_files(objects[0]))
    note = _switch(scene.get(), objects, training, source, mesh)
    deleting.spare_used()
    for uid in uids:
        complete(stand_ins.refresh_steps(scene, uid))  # which finds its mesh ready
    session.viewports.refresh()
    return _summary(scene, f"Rebaked {objects[0].name}.{note}", training)


def _capture_steps(
    scene: SceneRef, options: CaptureOptions, method: str, folder: Path, earlier: Path | None = None
) -> Steps[tuple[Training, Source]]:
    """Returns the run that is to learn the capture. A place keeps what still holds of the dataset `earlier`."""
    yield from _check_backends()
    if METHODS[method].needs_times != options.animate:
        method = usual_method(options.animate)
    options = animations.as_baked(scene.get(), options, _span(scene, options))
    if method in ("hashgrid", animations.METHOD):  # which learn from them
        options = replace(options, materials=True)
    _, source = yield from _stage(1, provenance.capture_into(scene, folder / DATASET, options, earlier=earlier))
    seconds = train.baking_seconds(scene.get().nerfkiln, options.animate)
    training = replace(train.new_training(scene.get(), folder / DATASET, folder), method=method, seconds=seconds)
    return places.budgeted(training, session.captures[scene.uid][1]), source


def _span(scene: SceneRef, options: CaptureOptions) -> animated.Span | None:
    return animated.span_of(capture.subject_objects(scene.get(), options)) if options.animate else None


def _remake_meshes(scene: SceneRef, uids: list[int], training: Training, source: Source) -> Steps[Any | None]:
    """The stand-ins' meshes are only made ready. Returns the successor of the first NeRF's own mesh, if it has one."""
    for uid in uids:
        obj = nerfs.find(scene.get(), uid)
        nerf = _as_rebaked(obj, training, source)
        yield from _stage(3, stand_ins.stand_in_file(scene.get(), obj, nerf, "Making the stand-in"))
    obj = nerfs.find(scene.get(), uids[0])
    if not meshes.of(obj):
        return None
    nerf = _as_rebaked(obj, training, source)
    return (yield from _stage(4, meshes.make_steps(scene, nerf, source, is_splats(meshes.of(obj)))))


def _motion(obj: Any, source: Source) -> np.ndarray:
    """(4, 4) From the world of the NeRF's model to that of one learned from `source`, which may have been moved."""
    return sources.movement(sources.read(obj.nerfkiln.source), source)


def _as_rebaked(obj: Any, training: Training, source: Source) -> Nerf:
    """The NeRF's name, model and regions, as they will be after `_switch`: to the bit, so it is tried and undone."""
    facts = training.state.model
    assert facts
    first, last = facts.frames or obj.nerfkiln.captured
    timing = replace(Timing.of(obj.nerfkiln), steps=last - first) if facts.moves else None
    centre = obj.nerfkiln.centre[:]
    inverses = {part: part.matrix_parent_inverse.copy() for part in nerfs.parts_of(obj)}
    nerfs.carry(obj, _motion(obj, source))
    nerf = replace(nerfs.describe(obj), model=training.model, timing=timing)
    obj.nerfkiln.centre = centre
    for part, inverse in inverses.items():
        part.matrix_parent_inverse = inverse
    return nerf


def _switch(scene: Any, objects: list[Any], training: Training, source: Source, mesh: Any | None) -> str:
    """A NeRF that is swapped in, or laid over its source, is so again afterwards. `mesh` is for the first.

    Returns what the artist must be told, if anything.
    """
    facts = training.state.model
    assert facts
    note = ""
    for obj in objects:
        settings = obj.nerfkiln
        motion = _motion(obj, source)
        centre = np.array(settings.centre)
        with swap.unswapped(scene, obj):
            placing.move_true_place(obj, transform_points(motion, centre) - centre)
            nerfs.carry(obj, motion)
            nerfs.set_size(obj, facts.bounds[1] - facts.bounds[0])
            train.adopt(obj, training, source)
            if settings.over_source:
                obj.matrix_world = Matrix.Translation(settings.centre)
            if mesh and obj == objects[0]:
                note = _replace_mesh(scene, objects, mesh, motion)
    return note


def _replace_mesh(scene: Any, rebaked: list[Any], new: Any, motion: np.ndarray) -> str:
    """The old one stays as it is if the artist has edited it, or if a duplicate that was not rebaked has it too."""
    old = meshes.of(rebaked[0])
    if old is None:
        discard([new])
        return ""
    is_edited = meshes.is_edited(old)
    if is_edited or meshes.is_anothers(old, rebaked):
        meshes.give(scene, [obj for obj in rebaked if obj.nerfkiln.mesh == old], new)
    else:
        meshes.renew(old, new, motion)
    return f" {old.name} was edited, so it is kept. The new mesh is {new.name}." if is_edited else ""


def _summary(scene: SceneRef, made: str, training: Training) -> str:
    _, report = session.captures[scene.uid]
    return " ".join([made, *places.summary(training, report), *training.state.notes, *capture.findings(report)])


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

"""Train, Train More, and going on after a failure."""

import hashlib
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import check_writable
from nerfkiln.core.methods import AUTOMATIC, usual_method

from ..capture.estimate import spell_seconds
from ..link.backend import BackendCommand
from ..link.hosted import fetch_model
from ..link.steps import Status, Steps, in_thread, reworded
from ..link.training import Training
from ..scene import nerfs, sources, touches
from ..scene.sources import Source
from . import animations, backend, datasets, stand_ins, workspace
from .assets import deleting, meshes, paths, provenance, sharing
from .assets.packing import copy_steps
from .session import SceneRef, push_undo, session
from .storage import clearing
from .workspace import DATASET, MODEL

PRESET_SECONDS = {"DRAFT": 15, "GOOD": 60, "BEST": 300}

_ANIMATED_FACTOR = 3


def train_steps(scene: SceneRef) -> Steps[str]:
    now = scene.get()
    dataset = workspace.training_dataset(now)
    is_capture = now.nerfkiln.train_on == "CAPTURE"
    if not dataset.exists():
        fix = "Press Capture first" if is_capture else "Choose another in the Train panel"
        raise KilnError(f"There is no dataset at {dataset}. {fix}.")
    source = provenance.source_of(now, dataset) if is_capture else None
    folder = workspace.free_folder(now)
    if is_capture and dataset != folder / DATASET:  # It is another NeRF's or another file's, so this one gets a copy.
        folder = next(workspace.empty_folders(workspace.folder(now)))
        yield from copy_steps(dataset, folder / DATASET, may_link=True)
        dataset = folder / DATASET
    training = new_training(scene.get(), dataset, folder)
    return (yield from _with_stand_in(scene, training, run_steps(scene, training, source)))


def new_training(scene: Any, dataset: Path, folder: Path) -> Training:
    check_writable(folder / MODEL)
    settings = scene.nerfkiln
    choices = {name: getattr(settings, name) for name in ("refine_poses", "wild")}
    choices["method"] = settings.method if settings.is_property_set("method") else AUTOMATIC
    return Training(dataset, folder / MODEL, settings.seconds, masks=settings.mask_meaning.lower(), **choices)


def baking_seconds(settings: Any, is_animated: bool) -> float:
    """A time that the artist has typed is taken as it is."""
    is_presets = settings.seconds == PRESET_SECONDS[settings.quality]
    return float(settings.seconds * (_ANIMATED_FACTOR if is_animated and is_presets else 1))


def train_more_steps(scene: SceneRef) -> Steps[str]:
    nerf = nerfs.current(scene.get())
    obj = nerfs.current_object(scene.get())
    if reason := nerfs.why_not_editable(obj):
        raise KilnError(f"{reason}.")
    if nerf.dataset is None or not nerf.dataset.exists():
        raise KilnError(f"The dataset of {nerf.name} is missing. Choose it under NeRFs > Files.")
    seconds = scene.get().nerfkiln.seconds
    training = Training(nerf.dataset, nerf.model, seconds, resume=True, dataset_digest=obj.nerfkiln.dataset_digest)
    if (last := session.training) and last.model == nerf.model:
        training.curve = [(when - last.trained, psnr) for when, psnr in last.curve]
    yield from _check_dataset(training)
    if (yield from _is_shared(scene, nerf.model)):
        yield from _move_to_a_copy(scene, training)
    outcome = yield from _with_stand_in(scene, training, _run(scene, training, None))
    return " ".join([outcome, *(yield from _refresh_meshes(scene, training.model))])


def recover_steps(scene: SceneRef) -> Steps[str]:
    training = session.training
    assert training
    is_capture = training.dataset == workspace.recorded_capture(scene.get())
    source = provenance.source_of(scene.get(), training.dataset) if is_capture else None
    return _with_stand_in(scene, training, run_steps(scene, training, source))


def fetch_steps(scene: SceneRef) -> Steps[str]:
    remote = backend.remote_backend()
    assert remote
    model = nerfs.describe(nerfs.current_object(scene.get())).model
    yield from fetch_model(session.connections.connect(remote), model)
    session.viewports.refresh()
    return f"Fetched {model.name} from {remote.host}."


def run_steps(scene: SceneRef, training: Training, source: Source | None, adds_object: bool = True) -> Steps[str]:
    """`source` is None unless the dataset is a capture of this scene."""
    yield from _check_dataset(training)
    return (yield from _run(scene, training, source, adds_object))


def record(obj: Any, training: Training) -> None:
    """What a run has made of the object's model."""
    settings = obj.nerfkiln
    settings.dataset_digest = training.dataset_digest
    settings.disk_bytes = nerfs.bytes_on_disk(obj)
    if training.curve:
        settings.score = training.curve[-1][1]
    if training.state.model and not (training.resume and settings.captured[0] != settings.captured[1]):
        animations.learn(obj, training.state.model)


def adopt(obj: Any, training: Training, source: Source | None) -> None:
    """Make a new run's folder, dataset and model the object's own."""
    nerfs.set_paths(obj, model=training.model, dataset=training.dataset, folder=training.model.parent)
    sources.write(obj.nerfkiln.source, source or Source())
    record(obj, training)
    obj.nerfkiln.method = usual_method(obj.nerfkiln.moves) if training.method == AUTOMATIC else training.method
    for folder in paths.bake_folders_of(obj):
        sharing.take(folder)
    session.staleness.pop(obj.session_uid, None)
    session.source_edits += 1


def _with_stand_in(scene: SceneRef, training: Training, steps: Steps[str]) -> Steps[str]:
    outcome = yield from steps
    for uid in [obj.session_uid for obj in nerfs.showing(scene.get(), training.model) if nerfs.is_local(obj)]:
        push_undo("Train")
        yield from stand_ins.refresh_steps(scene, uid)
    return outcome


def _refresh_meshes(scene: SceneRef, model: Path) -> Steps[list[str]]:
    """Once for a mesh that duplicates share. Returns what the artist should know."""
    ours = [obj for obj in nerfs.showing(scene.get(), model) if nerfs.is_local(obj) and meshes.of(obj)]
    # Backwards, so that a mesh is made by the regions of the oldest that has it.
    uids = {obj.nerfkiln.mesh.name: obj.session_uid for obj in sorted(ours, key=lambda obj: -obj.session_uid)}
    notes = []
    for uid in uids.values():
        push_undo("Train")
        notes.append((yield from meshes.refresh_steps(scene, uid)))
    return list(filter(None, notes))


def _is_shared(scene: SceneRef, model: Path) -> Steps[bool]:
    """Whether another scene or another .blend shows the model. Duplicates within a scene are trained together."""
    now = scene.get()
    ours = [obj for obj in nerfs.showing(now, model) if nerfs.is_local(obj)]
    others = (obj for obj in nerfs.in_file() if obj not in ours and (obj.users_scene or obj.asset_data))
    if any(nerfs.describe(obj).model == model for obj in others):
        return True
    blend = bpy.data.filepath
    return bool((yield from in_thread(lambda: sharing.used_by_blends(model.parent, [model], blend))))


def _move_to_a_copy(scene: SceneRef, training: Training) -> Steps[None]:
    """The scene's NeRF gets a folder of its own, and the others keep the model as it is."""
    shared = training.model
    folder = next(workspace.empty_folders(workspace.folder(scene.get())))
    yield Status("Copying the model, which is used elsewhere too")
    if training.dataset == shared.with_name(DATASET):
        yield from copy_steps(training.dataset, folder / DATASET, may_link=True)
        training.dataset = folder / DATASET
    yield from copy_steps(shared, folder / MODEL)
    training.model = folder / MODEL
    sharing.take(folder)
    for obj in filter(nerfs.is_local, nerfs.showing(scene.get(), shared)):
        nerfs.set_paths(obj, model=training.model, dataset=training.dataset, folder=folder)


def _run(scene: SceneRef, training: Training, source: Source | None, adds_object: bool = True) -> Steps[str]:
    deleting.reprieve(training.model, training.dataset)
    session.viewports.prepare()
    chosen = backend.remote_backend() or (yield from backend.repaired_backend())
    if chosen.host:
        training.contents = yield from datasets.read_steps(training.dataset)
        yield from clearing.expire_runs(chosen)
    training.paused = training.stopped = False
    session.training = training
    session.is_training = True
    session.can_recover = False
    try:
        if adds_object:
            yield from _train_in_view(scene, training, chosen, source)
        else:
            steps = training.run(session.connections, chosen)
            yield from reworded(steps, lambda status: _with_outlook(status, training))
    except KilnError:
        session.can_recover = training.saved is not None or training.resume
        raise
    finally:
        session.is_training = False
        session.viewports.refresh()
    score = f": {training.curve[-1][1]:.1f} dB on held-out views" if training.curve else ""
    return " ".join([f"Trained for {training.trained:.0f} s on {training.state.device}{score}.", *training.state.notes])


def _train_in_view(scene: SceneRef, training: Training, chosen: BackendCommand, source: Source | None) -> Steps[None]:
    """The model gets an object as soon as there is something to see."""
    added: tuple[int, Any] | None = None  # its session_uid, and the matrix that it was given
    shown = None

    def follow(status: Status) -> Status:
        nonlocal added, shown
        if shown != (training.is_live, training.state.phase):
            shown = (training.is_live, training.state.phase)
            if training.is_live and not added and (obj := _add_object(scene, training, source)):
                added = (obj.session_uid, obj.matrix_basis.copy())
                touches.leave(obj)
                push_undo("Add NeRF")
            session.viewports.refresh()
        return _with_outlook(status, training)

    def added_object() -> Any | None:
        return nerfs.by_uid(scene.get(), added[0]) if added else None

    try:
        yield from reworded(training.run(session.connections, chosen), follow)
    except KilnError:
        if (obj := added_object()) and touches.is_untouched(obj):
            bpy.data.objects.remove(obj)
            push_undo("Remove NeRF")
        raise
    _add_object(scene, training, source)  # An undo may have taken it away, or the run was too short to be seen.
    for obj in filter(nerfs.is_local, nerfs.showing(scene.get(), training.model)):
        record(obj, training)
    if added and (obj := added_object()) and not _is_placed(obj, added[1]) and training.state.model:
        nerfs.place_beside(scene.get(), obj, training.state.model.bounds)  # which have tightened since
        bpy.context.view_layer.update()
    datasets.line_up_cameras(scene.get(), training.dataset)


def _is_placed(obj: Any, given: Any) -> bool:
    """Whether the artist has moved it from the matrix that it was `given`, or made anything depend on its place."""
    return bool(obj.matrix_basis != given or obj.children or obj.parent or obj.constraints or obj.animation_data)


def _with_outlook(status: Status, training: Training) -> Status:
    """The Train panel may be scrolled out of sight."""
    if not training.is_live or training.stopped or training.state.phase != "training":
        return status
    score = f", {training.curve[-1][1]:.1f} dB" if training.curve else ""
    doing = training.state.text if training.state.blocks else "Training"
    return Status(f"{doing}{score}, {spell_seconds(training.seconds_left)} left", status.fraction)


def _add_object(scene: SceneRef, training: Training, source: Source | None) -> Any | None:
    """Add an object for the model, and return it, unless it has one."""
    now = scene.get()
    facts = training.state.model
    if facts is None or nerfs.showing(now, training.model):
        return None
    name = f"{source.title} NeRF" if source and source.title else "NeRF"
    obj = nerfs.add(now, training.model, training.dataset, facts.bounds, facts.moves, name, facts.up)
    animations.play_as_captured(obj, facts)
    adopt(obj, training, source)
    if source:
        obj.hide_render = True  # Its source is in the picture already.
        *captured_frames, step = now.nerfkiln.frames
        if step and not facts.frames:
            obj.nerfkiln.frames = captured_frames
    nerfs.make_current(now, obj)
    return obj


def _check_dataset(training: Training) -> Steps[None]:
    """Version 0.1 captured over datasets, and other tools may. Training on would turn the model into another scene."""
    digest = yield from in_thread(lambda: _digest(training.dataset))
    # A NeRF of version 0.1 recorded only the first half.
    if not digest.startswith(training.dataset_digest):
        raise KilnError(
            f"The dataset in {training.dataset} has changed since this NeRF learned it. Press Train for a new NeRF."
        )
    training.dataset_digest = digest


def _digest(dataset: Path) -> str:
    """Of a capture's cameras, then of its training pictures. A dataset of another layout has none."""
    pictures = hashlib.sha256()
    try:
        cameras = hashlib.sha256((dataset / "transforms_train.json").read_bytes())
        for path in sorted(dataset.glob("train/r_*.png")):
            pictures.update(path.read_bytes())
    except OSError:
        return ""
    return cameras.hexdigest() + pictures.hexdigest()

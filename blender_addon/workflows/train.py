"""Train, Train More, and going on after a failure."""

import hashlib
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import check_writable

from ..capture.estimate import spell_seconds
from ..link.backend import BackendCommand
from ..link.steps import Status, Steps, in_thread, reworded
from ..link.training import Training, fetch_model
from ..scene import nerfs
from . import backend, datasets, workspace
from .session import SceneRef, session


def train_steps(scene: SceneRef, dataset: Path | None = None) -> Steps[str]:
    settings = scene.get().nerfkiln
    dataset = dataset or workspace.training_dataset(scene.get())
    if not dataset.exists():
        fix = "Press Capture first" if settings.train_on == "CAPTURE" else "Choose another in the Train panel"
        raise KilnError(f"There is no dataset at {dataset}. {fix}.")
    # Not a name that an object still has, either: its file may only be away for now.
    named = {nerfs.describe(obj).model for obj in nerfs.in_scene(scene.get())}
    model = workspace.unused(workspace.folder(scene.get()) / "model.nerf", taken=named)
    check_writable(model)
    training = Training(
        dataset, model, settings.seconds, method=settings.method, refine_poses=settings.refine_poses, wild=settings.wild
    )
    return (yield from _run(scene, training))


def train_more_steps(scene: SceneRef) -> Steps[str]:
    nerf = nerfs.current(scene.get())
    if nerf.dataset is None or not nerf.dataset.exists():
        raise KilnError(f"The dataset of {nerf.name} is missing. Choose it in the NeRF Object panel.")
    digest = nerfs.current_object(scene.get()).nerfkiln.dataset_digest
    training = Training(nerf.dataset, nerf.model, scene.get().nerfkiln.seconds, resume=True, dataset_digest=digest)
    if (last := session.training) and last.model == nerf.model:
        training.curve = [(when - last.trained, psnr) for when, psnr in last.curve]
    return (yield from _run(scene, training))


def recover_steps(scene: SceneRef) -> Steps[str]:
    assert session.training
    return _run(scene, session.training)


def fetch_steps(scene: SceneRef) -> Steps[str]:
    remote = backend.remote_backend()
    assert remote
    model = nerfs.describe(nerfs.current_object(scene.get())).model
    yield from fetch_model(session.connections.connect(remote), model)
    session.viewports.refresh()
    return f"Fetched {model.name} from {remote.host}."


def _run(scene: SceneRef, training: Training) -> Steps[str]:
    yield from _check_dataset(training)
    session.viewports.prepare()
    chosen = backend.remote_backend() or (yield from backend.repaired_backend())
    if chosen.host:
        training.dataset_root = (yield from datasets.read_steps(training.dataset)).path
    training.paused = training.stopped = False
    session.training = training
    session.is_training = True
    session.can_recover = False
    try:
        yield from _train_in_view(scene, training, chosen)
    except KilnError:
        session.can_recover = training.saved is not None or training.resume
        raise
    finally:
        session.is_training = False
        session.viewports.refresh()
    score = f": {training.curve[-1][1]:.1f} dB on held-out views" if training.curve else ""
    return " ".join([f"Trained for {training.trained:.0f} s on {training.state.device}{score}.", *training.state.notes])


def _train_in_view(scene: SceneRef, training: Training, chosen: BackendCommand) -> Steps[None]:
    """The model gets an object as soon as there is something to see."""
    added: tuple[int, Any] | None = None  # its session_uid, and the matrix that it was given
    shown = None

    def follow(status: Status) -> Status:
        nonlocal added, shown
        if shown != (training.is_live, training.state.phase):
            shown = (training.is_live, training.state.phase)
            if training.is_live and not added and (obj := _add_object(scene, training)):
                added = (obj.session_uid, obj.matrix_basis.copy())
            session.viewports.refresh()
        return _with_outlook(status, training)

    def childless_object() -> Any | None:
        """Once the artist has given it regions, it is theirs."""
        obj = nerfs.by_uid(scene.get(), added[0]) if added else None
        return obj if obj and not obj.children else None

    try:
        yield from reworded(training.run(session.connections, chosen), follow)
    except KilnError:
        if obj := childless_object():
            bpy.data.objects.remove(obj)
        raise
    _add_object(scene, training)  # An undo may have taken it away, or the run was too short to be seen.
    if added and (obj := childless_object()) and obj.matrix_basis == added[1] and training.state.model:
        nerfs.place_beside(scene.get(), obj, training.state.model.bounds)  # which have tightened since
        bpy.context.view_layer.update()


def _with_outlook(status: Status, training: Training) -> Status:
    """The Train panel may be scrolled out of sight."""
    if not training.is_live or training.stopped or training.state.phase != "training":
        return status
    score = f", {training.curve[-1][1]:.1f} dB" if training.curve else ""
    return Status(f"Training{score}, {spell_seconds(training.seconds_left)} left", status.fraction)


def _add_object(scene: SceneRef, training: Training) -> Any | None:
    """Add an object for the model, and return it, unless it has one."""
    now = scene.get()
    facts = training.state.model
    owners = [obj for obj in nerfs.in_scene(now) if nerfs.describe(obj).model == training.model]
    for obj in owners:
        if obj.is_editable and obj.nerfkiln.dataset_digest:  # which may be a half
            obj.nerfkiln.dataset_digest = training.dataset_digest
    if owners or facts is None:
        return None
    obj = nerfs.add(now, training.model, training.dataset, facts.bounds, facts.moves)
    obj.nerfkiln.dataset_digest = training.dataset_digest
    *captured_frames, step = now.nerfkiln.frames
    if step and now.nerfkiln.train_on == "CAPTURE":
        obj.nerfkiln.frames = captured_frames
    nerfs.make_current(now, obj)
    return obj


def _check_dataset(training: Training) -> Steps[None]:
    """A later capture takes the same folder. Training on would overwrite the model with another scene."""
    digest = yield from in_thread(lambda: _digest(training.dataset))
    # A NeRF of version 0.1.0 recorded only the first half.
    if not digest.startswith(training.dataset_digest):
        raise KilnError(
            f"The scene was captured again since {training.model.name} was trained. Press Train for a new NeRF."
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

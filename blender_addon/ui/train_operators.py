"""Train, and the buttons that direct a run."""

import contextlib
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.atomic import check_writable
from nerfkiln.core.errors import KilnError

from ..capture.estimate import spell_seconds
from ..link.steps import Status, Steps
from ..link.training import Recipe, Training, fetch_model
from ..preview import objects
from ..preview.viewport import viewports
from . import nerfs, preferences, workspace
from .install_operators import ready_backend
from .jobs import JobOperator, SceneRef, board


@dataclass
class Current:
    """The running or the last run."""

    training: Training | None = None
    is_running: bool = False
    was_interrupted: bool = False  # it failed, and has a save to go on from


current = Current()


def train_steps(scene: SceneRef, dataset: Path | None = None) -> Steps[str]:
    dataset = dataset or nerfs.training_dataset(scene.get())
    if not dataset.exists():
        fix = (
            "Press Capture first" if scene.get().nerfkiln.train_on == "CAPTURE" else "Choose another in the Train panel"
        )
        raise KilnError(f"There is no dataset at {dataset}. {fix}.")
    model, settings = _unused_model(scene.get()), scene.get().nerfkiln
    check_writable(model)
    recipe = Recipe(settings.method, settings.refine_poses, settings.wild)
    return (yield from _run(scene, Training(dataset, model, settings.seconds, recipe)))


def _unused_model(scene: Any) -> Path:
    """Not one that an object still names, either: its file may only be away for now."""
    named = {objects.describe(obj).model for obj in objects.in_scene(scene)}
    return workspace.unused(workspace.folder(scene) / "model.nerf", taken=named)


def _run(scene: SceneRef, training: Training) -> Steps[str]:
    viewports.prepare()
    backend = preferences.remote_backend() or (yield from ready_backend())
    current.training, current.is_running, current.was_interrupted = training, True, False
    training.paused = training.stopped = False
    added, first_place, state = None, None, None
    try:
        with contextlib.closing(training.run(backend)) as steps:
            for status in steps:
                if state != (state := (training.is_live, training.details.get("paused"))):
                    if training.is_live and not added and (obj := _show(scene, training)):
                        added, first_place = obj.session_uid, obj.matrix_basis.copy()
                    viewports.refresh()
                yield _with_outlook(status, training)
        _show(scene, training)  # An undo may have taken the object away, or the run was too short to be seen.
        if (
            added
            and (obj := objects.by_uid(scene.get(), added))
            and obj.matrix_basis == first_place
            and not obj.children
        ):
            objects.place_beside(scene.get(), obj, np.array(training.details["bounds"]))
            bpy.context.view_layer.update()
    except KilnError:
        current.was_interrupted = training.saved is not None or training.resume
        if added and (obj := objects.by_uid(scene.get(), added)):
            objects.remove(obj)
        raise
    finally:
        current.is_running = False
        viewports.refresh()
    details = training.details
    score = f": {training.curve[-1][1]:.1f} dB on held-out views" if training.curve else ""
    summary = f"Trained for {training.trained:.0f} s on {details['device']}{score}."
    return " ".join([summary, *details["notes"], *details["warnings"]])


def _with_outlook(status: Status | None, training: Training) -> Status | None:
    """The Train panel may be scrolled out of sight."""
    if status is None or status.text != "Training":
        return status
    score = f", {training.curve[-1][1]:.1f} dB" if training.curve else ""
    left = spell_seconds(max(training.seconds - training.trained, 0))
    return Status(f"Training{score}, {left} left", status.fraction)


def _show(scene: SceneRef, training: Training) -> Any | None:
    """Add an object for the model, and return it, unless it has one."""
    if any(objects.describe(obj).model == training.model for obj in objects.in_scene(scene.get())):
        return None
    bounds, moves = np.array(training.details["bounds"]), training.details["moves"]
    obj = objects.add(scene.get(), training.model, training.dataset, bounds, moves)
    obj.nerfkiln.dataset_digest = _digest(training.dataset)
    *captured_frames, step = scene.get().nerfkiln.frames
    if step and scene.get().nerfkiln.train_on == "CAPTURE":
        obj.nerfkiln.frames = captured_frames
    nerfs.make_current(scene.get(), obj)
    return obj


def _digest(dataset: Path) -> str:
    """Of a capture's cameras. A later capture takes the same folder, and may be of something else."""
    with contextlib.suppress(OSError):
        return hashlib.sha256((dataset / "transforms_train.json").read_bytes()).hexdigest()
    return ""


class NERFKILN_OT_train(JobOperator):
    """Train a new NeRF. It appears beside its source, and sharpens as you watch"""

    bl_idname = "nerfkiln.train"
    bl_label = "Train"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return train_steps(scene)


class NERFKILN_OT_train_more(JobOperator):
    """Go on training the current NeRF, for the time above"""

    bl_idname = "nerfkiln.train_more"
    bl_label = "Train More"

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str | None:
        return nerfs.missing(context.scene)

    def steps(self, scene: SceneRef) -> Steps[str]:
        nerf, digest = nerfs.current(scene.get()), nerfs.current_object(scene.get()).nerfkiln.dataset_digest
        if nerf.dataset is None or not nerf.dataset.exists():
            raise KilnError(f"The dataset of {nerf.name} is missing. Choose it in the NeRF Object panel.")
        if digest and digest != _digest(nerf.dataset):
            raise KilnError(f"The scene was captured again since {nerf.name} was trained. Press Train for a new NeRF.")
        training = Training(nerf.dataset, nerf.model, scene.get().nerfkiln.seconds, resume=True)
        if current.training and current.training.model == nerf.model:
            last = current.training
            training.curve = [(when - last.trained, psnr) for when, psnr in last.curve]
        return _run(scene, training)


class NERFKILN_OT_recover(JobOperator):
    """Go on with the training that was interrupted, from its last save"""

    bl_idname = "nerfkiln.recover"
    bl_label = "Resume"
    bl_options = {"INTERNAL", "UNDO"}  # noqa: RUF012

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str | None:
        return None if current.was_interrupted else "No training was interrupted"

    def steps(self, scene: SceneRef) -> Steps[str]:
        assert current.training
        return _run(scene, current.training)


class NERFKILN_OT_fetch_model(JobOperator):
    """Bring home what the SSH host had learnt when its training was cancelled, or Blender quit"""

    bl_idname = "nerfkiln.fetch_model"
    bl_label = "Fetch from SSH Host"
    bl_options = {"INTERNAL"}  # noqa: RUF012

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str | None:
        if not preferences.preferences().ssh_host.strip():
            return "No SSH host is set in the preferences"
        return None if nerfs.current_object(context.scene) else nerfs.missing(context.scene)

    def steps(self, scene: SceneRef) -> Steps[str]:
        backend, model = preferences.remote_backend(), objects.describe(nerfs.current_object(scene.get())).model
        assert backend
        yield from fetch_model(backend, model)
        viewports.refresh()
        return f"Fetched {model.name} from {backend.host}."


class RunOperator(bpy.types.Operator):
    bl_options = {"INTERNAL"}  # noqa: RUF012

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        cls.poll_message_set("Nothing is training")
        return current.is_running and board.job is not None


class NERFKILN_OT_pause(RunOperator):
    """Pause training, or let it go on. A pause saves the model and lets the preview sharpen"""

    bl_idname = "nerfkiln.pause"
    bl_label = "Pause"

    def execute(self, context: bpy.types.Context) -> set[Any]:
        assert current.training
        current.training.paused = not current.training.paused
        return {"FINISHED"}


class NERFKILN_OT_stop(RunOperator):
    """Finish training now, and keep the model as it is"""

    bl_idname = "nerfkiln.stop"
    bl_label = "Stop"

    def execute(self, context: bpy.types.Context) -> set[Any]:
        assert current.training
        current.training.stopped = True
        return {"FINISHED"}


@bpy.app.handlers.persistent
def _after_load(*_: object) -> None:
    current.training, current.was_interrupted = None, False


classes = (
    NERFKILN_OT_train,
    NERFKILN_OT_train_more,
    NERFKILN_OT_recover,
    NERFKILN_OT_fetch_model,
    NERFKILN_OT_pause,
    NERFKILN_OT_stop,
)
HANDLERS = {"load_post": _after_load}

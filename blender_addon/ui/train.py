"""The Train panel and its buttons."""

from contextlib import ExitStack
from typing import Any

import bpy

from ..capture.estimate import spell_bytes, spell_seconds
from ..link.steps import Steps
from ..link.training import Training
from ..workflows import backend, train
from ..workflows.session import SceneRef, session
from . import plot
from .jobs import JobOperator, KilnOperator, ModelJobOperator, no_nerf
from .widgets import FoldedPanel, KilnPanel, paragraph

_plot = plot.Plot()


class NERFKILN_OT_train(JobOperator):
    """Train a new NeRF. It appears beside its source, and sharpens as you watch"""

    bl_idname = "nerfkiln.train"
    bl_label = "Train"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return train.train_steps(scene)


class NERFKILN_OT_train_more(ModelJobOperator):
    """Go on training the current NeRF, for the time above"""

    bl_idname = "nerfkiln.train_more"
    bl_label = "Train More"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return train.train_more_steps(scene)


class NERFKILN_OT_recover(JobOperator):
    """Go on with the training that was interrupted, from its last save"""

    bl_idname = "nerfkiln.recover"
    bl_label = "Resume"
    bl_options = {"INTERNAL", "UNDO"}  # noqa: RUF012

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str | None:
        return None if session.can_recover else "No training was interrupted"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return train.recover_steps(scene)


class NERFKILN_OT_fetch_model(JobOperator):
    """Bring home what the SSH host had learnt when its training was cancelled, or Blender quit"""

    bl_idname = "nerfkiln.fetch_model"
    bl_label = "Fetch from SSH Host"
    bl_options = {"INTERNAL"}  # noqa: RUF012

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str | None:
        return no_nerf(context) if backend.preferences().ssh_host.strip() else "No SSH host is set in the preferences"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return train.fetch_steps(scene)


class RunOperator(KilnOperator):
    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return None if session.is_training else "Nothing is training"


class NERFKILN_OT_pause(RunOperator):
    """Pause training, or let it go on. A pause saves the model and lets the preview sharpen"""

    bl_idname = "nerfkiln.pause"
    bl_label = "Pause"

    def act(self, context: Any) -> None:
        assert session.training
        session.training.paused = not session.training.paused


class NERFKILN_OT_stop(RunOperator):
    """Finish training now, and keep the model as it is"""

    bl_idname = "nerfkiln.stop"
    bl_label = "Stop"

    def act(self, context: Any) -> None:
        assert session.training
        session.training.stopped = True


class NERFKILN_PT_train(KilnPanel, bpy.types.Panel):
    bl_label = "Train"
    bl_order = 2

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        settings = context.scene.nerfkiln
        training = session.training
        column = layout.column()
        column.enabled = not session.is_training
        column.row().prop(settings, "train_on", expand=True)
        if settings.train_on == "DATASET":
            column.prop(settings, "dataset", text="", placeholder="The dataset's folder")
            column.operator("nerfkiln.import_cameras", icon="CAMERA_DATA")
        column.prop(settings, "seconds")
        if host := backend.preferences().ssh_host:
            column.label(text=f"On {host}", icon="NETWORK_DRIVE", translate=False)
        row = layout.row(align=True)
        row.scale_y = 1.2
        if training and session.is_training:
            text, icon = ("Resume", "PLAY") if training.paused else ("Pause", "PAUSE")
            row.operator("nerfkiln.pause", text=text, icon=icon)
            row.operator("nerfkiln.stop", icon="SNAP_FACE")
        else:
            row.operator("nerfkiln.train", icon="PLAY")
            row.operator("nerfkiln.train_more", icon="ADD")
        if training and training.state.model:
            _draw_figures(layout.box(), training)


class NERFKILN_PT_train_method(FoldedPanel, bpy.types.Panel):
    bl_label = "Method"
    bl_parent_id = "NERFKILN_PT_train"

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.enabled = not session.is_training
        layout.prop(context.scene.nerfkiln, "method", text="")
        layout.prop(context.scene.nerfkiln, "refine_poses")
        layout.prop(context.scene.nerfkiln, "wild")


def _draw_figures(layout: Any, training: Training) -> None:
    row = layout.row()
    if training.curve:
        row.template_icon(_plot.icon(training.curve, training.seconds), scale=5)
    figures = row.column(align=True)
    if training.curve:
        figures.label(text=f"{training.curve[-1][1]:.1f} dB held out")
    if session.is_training:
        figures.label(text=f"{spell_seconds(training.seconds_left)} left")
    figures.label(text=f"{training.state.steps:,} steps")
    figures.label(text=f"{spell_bytes(training.state.memory)} memory")
    if training.curve:
        scale = figures.row()
        scale.active = False
        scale.label(text="Plot: {} to {} dB".format(*plot.decibel_range(training.curve)))
    paragraph(layout, f"On {training.state.device}")


classes = (
    NERFKILN_OT_train,
    NERFKILN_OT_train_more,
    NERFKILN_OT_recover,
    NERFKILN_OT_fetch_model,
    NERFKILN_OT_pause,
    NERFKILN_OT_stop,
    NERFKILN_PT_train,
    NERFKILN_PT_train_method,
)


def register(undo: ExitStack) -> None:
    undo.callback(_plot.forget)

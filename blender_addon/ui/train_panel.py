"""The Train panel."""

from typing import Any

import bpy

from ..capture.estimate import spell_bytes, spell_seconds
from ..link.training import Training
from . import plot, preferences
from .layout import KilnPanel, paragraph
from .train_operators import current

_plot = plot.Plot()


class NERFKILN_PT_train(KilnPanel, bpy.types.Panel):
    bl_label = "Train"
    bl_order = 2

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        settings, training = context.scene.nerfkiln, current.training
        column = layout.column()
        column.enabled = not current.is_running
        column.row().prop(settings, "train_on", expand=True)
        if settings.train_on == "DATASET":
            column.prop(settings, "dataset", text="", placeholder="The dataset's folder")
            column.operator("nerfkiln.import_cameras", icon="CAMERA_DATA")
        column.prop(settings, "seconds")
        if host := preferences.preferences().ssh_host:
            column.label(text=f"On {host}", icon="NETWORK_DRIVE", translate=False)
        row = layout.row(align=True)
        row.scale_y = 1.2
        if training and current.is_running:
            text, icon = ("Resume", "PLAY") if training.paused else ("Pause", "PAUSE")
            row.operator("nerfkiln.pause", text=text, icon=icon)
            row.operator("nerfkiln.stop", icon="SNAP_FACE")
        else:
            row.operator("nerfkiln.train", icon="PLAY")
            row.operator("nerfkiln.train_more", icon="ADD")
        if training and "steps" in training.details:
            _draw_figures(layout.box(), training)


class NERFKILN_PT_train_method(KilnPanel, bpy.types.Panel):
    bl_label = "Method"
    bl_parent_id = "NERFKILN_PT_train"
    bl_options = {"DEFAULT_CLOSED"}  # noqa: RUF012

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.enabled = not current.is_running
        layout.prop(context.scene.nerfkiln, "method", text="")
        layout.prop(context.scene.nerfkiln, "refine_poses")
        layout.prop(context.scene.nerfkiln, "wild")


def _draw_figures(layout: Any, training: Training) -> None:
    row, details = layout.row(), training.details
    if training.curve:
        row.template_icon(_plot.icon(training.curve, training.seconds), scale=5)
    figures = row.column(align=True)
    if training.curve:
        figures.label(text=f"{training.curve[-1][1]:.1f} dB held out")
    if current.is_running:
        figures.label(text=f"{spell_seconds(max(training.seconds - training.trained, 0))} left")
    figures.label(text=f"{details['steps']:,} steps")
    figures.label(text=f"{spell_bytes(details['memory'])} memory")
    if training.curve:
        scale = figures.row()
        scale.active = False
        scale.label(text="Plot: {} to {} dB".format(*plot.decibel_range(training.curve)))
    paragraph(layout, f"On {details['device']}")


classes = (NERFKILN_PT_train, NERFKILN_PT_train_method)


def unregister() -> None:
    _plot.forget()

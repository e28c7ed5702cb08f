"""The sidebar tab's first panel: all that a first Bake needs, and the state of whatever is running."""

from typing import Any

import bpy

from ..link.steps import Steps
from ..workflows import backend, forecast, sketch
from ..workflows.bake import bake_steps
from ..workflows.session import SceneRef, session
from .capture import draw_subject
from .jobs import JobOperator
from .render import draw_problem
from .timeline import bakes_animation, draw_choice
from .widgets import FoldedPanel, KilnPanel, draw_installer, draw_job, hint, large_row, paragraph


class NERFKILN_OT_bake(JobOperator):
    """Render the subject from many sides, train a NeRF on those views, and stand it and its mesh or splats beside it"""

    bl_label = "Bake"

    def steps(self, scene: SceneRef) -> Steps[str]:
        promised = self.is_clicked and forecast.of(scene.get(), sketch.current(bpy.context))
        bake = bake_steps(scene, then_plays=self.is_clicked)
        return forecast.timed(scene, bake, promised) if promised else bake


class NERFKILN_PT_bake(KilnPanel, bpy.types.Panel):
    bl_label = "Bake"
    bl_order = 0

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        if session.job is None:  # While one runs, the choices would only tell of the next.
            if problem := backend.problem():
                _draw_missing_backend(layout.box(), problem)
            _draw_choices(layout, context)
        draw_job(layout)
        draw_problem(layout)


def _draw_missing_backend(layout: Any, problem: str) -> None:
    if backend.preferences().python:
        paragraph(layout, problem, "ERROR")
    else:
        paragraph(layout, "Training needs the backend.", "INFO")
    draw_installer(layout)


def _draw_choices(layout: Any, context: Any) -> None:
    draw_subject(layout, context)
    draw_choice(layout, context)
    layout.row().prop(context.scene.nerfkiln, "quality", expand=True)
    if not bakes_animation(context):  # Splats cannot move.
        layout.row().prop(context.scene.nerfkiln, "bake_result", expand=True)
    column = layout.column(align=True)
    if promised := forecast.of(context.scene, sketch.current(context)):
        column.label(text=promised.words(), icon="TIME")
    if host := backend.preferences().ssh_host:
        paragraph(column, f"Trains on {host}", "NETWORK_DRIVE")
    large_row(layout).operator("nerfkiln.bake", icon="OUTLINER_OB_VOLUME")


class NERFKILN_PT_folder(FoldedPanel, bpy.types.Panel):
    bl_label = "Folder"
    bl_order = 5

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        hint(layout, "Where new captures and NeRFs are kept.")
        default = "Beside the .blend" if bpy.data.filepath else "Your NeRF Kiln folder"
        layout.prop(context.scene.nerfkiln, "folder", text="", placeholder=default)

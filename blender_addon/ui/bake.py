"""The sidebar tab's first panel: Bake, and the state of whatever is running."""

from typing import Any

import bpy

from ..workflows import backend
from ..workflows.bake import bake_steps
from ..workflows.session import session
from .jobs import JobOperator
from .widgets import KilnPanel, draw_installer, draw_job, paragraph


class NERFKILN_OT_bake(JobOperator):
    """Capture the scene, train a NeRF on it, and bring back its views and a mesh"""

    bl_idname = "nerfkiln.bake"
    bl_label = "Bake"
    steps = staticmethod(bake_steps)


class NERFKILN_PT_bake(KilnPanel, bpy.types.Panel):
    bl_label = "NeRF Kiln"
    bl_order = 0

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        settings = context.scene.nerfkiln
        if session.job is None and (problem := backend.problem()):
            box = layout.box()
            is_chosen = backend.preferences().python
            paragraph(box, problem if is_chosen else "Training needs the backend.", "ERROR" if is_chosen else "INFO")
            draw_installer(box)
        layout.row().prop(settings, "quality", expand=True)
        row = layout.row()
        row.scale_y = 1.6
        row.operator("nerfkiln.bake", icon="OUTLINER_OB_VOLUME")
        layout.prop(
            settings, "folder", text="", placeholder="Beside the .blend" if bpy.data.filepath else "Default folder"
        )
        draw_job(layout)


classes = (NERFKILN_OT_bake, NERFKILN_PT_bake)

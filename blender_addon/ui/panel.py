"""The sidebar tab's first panel: Bake, and the state of whatever is running."""

from typing import Any

import bpy

from . import install_operators, preferences, status
from .jobs import board
from .layout import KilnPanel, paragraph


class NERFKILN_PT_bake(KilnPanel, bpy.types.Panel):
    bl_label = "NeRF Kiln"
    bl_order = 0

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        settings = context.scene.nerfkiln
        if board.job is None and (problem := install_operators.problem()):
            box = layout.box()
            is_chosen = preferences.preferences().python
            paragraph(box, problem if is_chosen else "Training needs the backend.", "ERROR" if is_chosen else "INFO")
            status.draw_installer(box)
        layout.row().prop(settings, "quality", expand=True)
        row = layout.row()
        row.scale_y = 1.6
        row.operator("nerfkiln.bake", icon="OUTLINER_OB_VOLUME")
        layout.prop(
            settings, "folder", text="", placeholder="Beside the .blend" if bpy.data.filepath else "Default folder"
        )
        status.draw_job(layout)


classes = (NERFKILN_PT_bake,)

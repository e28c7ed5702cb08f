"""The sidebar tab's first panel."""

import bpy

from .layout import KilnPanel


class NERFKILN_PT_bake(KilnPanel, bpy.types.Panel):
    bl_label = "NeRF Kiln"
    bl_order = 0

    def draw(self, context: bpy.types.Context) -> None:
        self.layout.prop(context.scene.nerfkiln, "folder")


classes = (NERFKILN_PT_bake,)

"""The NeRFs panel: the scene's assets, and what to do next with the current one."""

from typing import Any

import bpy

from ..scene import nerfs
from .widgets import KilnPanel


class NERFKILN_PT_assets(KilnPanel, bpy.types.Panel):
    bl_label = "NeRFs"
    bl_order = 1

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return nerfs.current_object(context.scene) is not None

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.label(text=nerfs.current_object(context.scene).name, icon="OUTLINER_OB_VOLUME", translate=False)


classes = (NERFKILN_PT_assets,)

"""The Render panel, our entries in Blender's Render menu, and F12."""

from contextlib import ExitStack
from typing import Any

import bpy
from bpy.props import BoolProperty

from ..link.steps import Steps
from ..scene import nerfs
from ..workflows.render import render_steps
from ..workflows.session import SceneRef
from .jobs import JobOperator, no_nerf
from .widgets import AssetPanel


class NERFKILN_OT_render(JobOperator):
    """Render with the scene's own engine and compositor, with the NeRF objects in their places"""

    bl_idname = "nerfkiln.render"
    bl_label = "Render with NeRFs"
    bl_options = set()  # noqa: RUF012
    obstacle = staticmethod(no_nerf)

    animation: BoolProperty(  # type: ignore[valid-type]
        name="Animation", description="Render the scene's frame range to its output", options={"SKIP_SAVE"}
    )
    write_still: BoolProperty(  # type: ignore[valid-type]
        name="Write Image", description="Save a still to the scene's output path", options={"SKIP_SAVE"}
    )

    def steps(self, scene: SceneRef) -> Steps[str]:
        return render_steps(scene, self.animation, self.write_still, in_window=self.is_clicked)


class NERFKILN_PT_render(AssetPanel, bpy.types.Panel):
    bl_label = "Render"

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.prop(nerfs.current_object(context.scene).nerfkiln, "use_proxy")
        _draw_render_buttons(layout.column(align=True))


def _draw_render_buttons(layout: Any) -> None:
    layout.operator("nerfkiln.render", text="Render Image with NeRFs", icon="RENDER_STILL")
    layout.operator("nerfkiln.render", text="Render Animation with NeRFs", icon="RENDER_ANIMATION").animation = True


def _draw_render_menu(menu: Any, context: bpy.types.Context) -> None:
    if nerfs.in_scene(context.scene):
        _draw_render_buttons(menu.layout)
        menu.layout.separator()


classes = (NERFKILN_OT_render, NERFKILN_PT_render)


def register(undo: ExitStack) -> None:
    bpy.types.TOPBAR_MT_render.prepend(_draw_render_menu)
    undo.callback(bpy.types.TOPBAR_MT_render.remove, _draw_render_menu)
    # In a scene with no NeRF the operator is disabled, and F12 falls through to Blender's own.
    if configuration := bpy.context.window_manager.keyconfigs.addon:
        keymap = configuration.keymaps.new(name="Screen")
        for animation in (False, True):
            key: Any = keymap.keymap_items.new("nerfkiln.render", "F12", "PRESS", ctrl=animation)
            key.properties.animation = animation
            undo.callback(keymap.keymap_items.remove, key)

"""The capture's cameras in the viewport. They are drawn, and never added to the scene."""

from contextlib import ExitStack
from typing import Any

import bpy
import gpu
from gpu_extras.batch import batch_for_shader

from ..preview.viewport import add_draw_handler
from ..workflows import capture_setup
from .widgets import KilnPanel

_COLOURS = {"train": (1.0, 0.62, 0.15, 0.9), "val": (0.45, 0.9, 0.4, 0.9), "test": (0.25, 0.7, 1.0, 0.9)}
_LINE_PIXELS = 1.2


def _draw() -> None:
    context: Any = bpy.context
    space = context.space_data
    tab = next(region for region in context.area.regions if region.type == "UI").active_panel_category
    shown = space.overlay.show_overlays and space.show_region_ui and tab == KilnPanel.bl_category
    if not (shown and context.scene.nerfkiln.show_rig) or context.region_data.view_perspective == "CAMERA":
        return
    shader: Any = gpu.shader.from_builtin("POLYLINE_UNIFORM_COLOR")
    shader.bind()
    shader.uniform_float("viewportSize", (context.region.width, context.region.height))
    shader.uniform_float("lineWidth", _LINE_PIXELS * context.preferences.system.ui_scale)
    gpu.state.blend_set("ALPHA")
    gpu.state.depth_test_set("LESS_EQUAL")
    for split, lines in capture_setup.rig_sketch(context).lines.items():
        shader.uniform_float("color", _COLOURS[split])
        batch_for_shader(shader, "LINES", {"pos": lines}).draw(shader)  # type: ignore[dict-item]
    gpu.state.depth_test_set("NONE")
    gpu.state.blend_set("NONE")


def _forget_timer() -> None:
    if bpy.app.timers.is_registered(capture_setup.redo_sketch):
        bpy.app.timers.unregister(capture_setup.redo_sketch)


def register(undo: ExitStack) -> None:
    undo.callback(_forget_timer)
    add_draw_handler(_draw, "POST_VIEW", undo)

"""Draws the subject's box and the rig's cameras in the viewport, while the sidebar shows our tab."""

from contextlib import ExitStack
from typing import Any

import bpy
import gpu
import numpy as np
from gpu_extras.batch import batch_for_shader

from nerfkiln.core.geometry import box_corners

from ..preview.viewport import add_draw_handler
from ..workflows import sketch
from ..workflows.session import session
from .widgets import KilnPanel

_SPLIT_COLOURS = {"train": (1.0, 0.62, 0.15, 0.9), "val": (0.45, 0.9, 0.4, 0.9), "test": (0.25, 0.7, 1.0, 0.9)}
_CAMERA_PIXELS = 1.2
_SUBJECT_COLOUR = (0.2, 0.95, 0.75, 1.0)  # unlike the orange of a selection
_SUBJECT_PIXELS = 2.5
_BRACKET_SHARE = 0.22  # of each edge of the box, drawn from either end


def brackets(box: np.ndarray) -> np.ndarray:
    """(48, 3) ends of the lines that mark the corners of a (2, 3) box."""
    corners = box_corners(*box)[:, None]
    tips = corners + 2 * _BRACKET_SHARE * (box.mean(0) - corners) * np.eye(3)
    return np.stack(np.broadcast_arrays(corners, tips), 2).reshape(-1, 3).astype(np.float32)


def _draw() -> None:
    context: Any = bpy.context
    space = context.space_data
    settings = context.scene.nerfkiln
    tab = next(region for region in context.area.regions if region.type == "UI").active_panel_category
    if not (space.overlay.show_overlays and space.show_region_ui and tab == KilnPanel.bl_category):
        return
    sketched = sketch.current(context)
    gpu.state.blend_set("ALPHA")
    if settings.show_rig and not session.is_training and context.region_data.view_perspective != "CAMERA":
        gpu.state.depth_test_set("LESS_EQUAL")
        for split, lines in sketched.lines.items():
            _draw_lines(context, lines, _SPLIT_COLOURS[split], _CAMERA_PIXELS)
    gpu.state.depth_test_set("NONE")  # the subject may be behind a wall
    if settings.show_subject and sketched.box is not None:
        _draw_lines(context, brackets(sketched.box), _SUBJECT_COLOUR, _SUBJECT_PIXELS)
    gpu.state.blend_set("NONE")


def _draw_lines(context: Any, ends: np.ndarray, colour: tuple[float, ...], pixels: float) -> None:
    shader: Any = gpu.shader.from_builtin("POLYLINE_UNIFORM_COLOR")
    shader.bind()
    shader.uniform_float("viewportSize", (context.region.width, context.region.height))
    shader.uniform_float("lineWidth", pixels * context.preferences.system.ui_scale)
    shader.uniform_float("color", colour)
    batch_for_shader(shader, "LINES", {"pos": ends}).draw(shader)  # type: ignore[dict-item]


def register(undo: ExitStack) -> None:
    add_draw_handler(_draw, "POST_VIEW", undo)

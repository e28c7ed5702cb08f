"""Picked points, numbered, over every viewport."""

from typing import Any

import blf
import bpy
import numpy as np
from bpy_extras.view3d_utils import location_3d_to_region_2d

from .viewport import redraw_viewports

_LETTER_PIXELS = 18  # before the interface's scale
_COLOUR = (1, 0.62, 0.2, 1)
_OUTLINE = 6  # blf's code for a shadow that goes all round


class Markers:
    def __init__(self) -> None:
        self.points: list[np.ndarray] = []  # (3,) each, in the scene's world
        space: Any = bpy.types.SpaceView3D
        self._handler = space.draw_handler_add(self._draw, (), "WINDOW", "POST_PIXEL")

    def show(self, points: list[np.ndarray]) -> None:
        self.points = points
        redraw_viewports()

    def close(self) -> None:
        bpy.types.SpaceView3D.draw_handler_remove(self._handler, "WINDOW")
        redraw_viewports()

    def _draw(self) -> None:
        context: Any = bpy.context
        blf.size(0, _LETTER_PIXELS * context.preferences.system.ui_scale)
        blf.color(0, *_COLOUR)
        blf.enable(0, blf.SHADOW)
        blf.shadow(0, _OUTLINE, 0, 0, 0, 1)
        width, height = blf.dimensions(0, "+")
        for number, point in enumerate(self.points, 1):
            if place := location_3d_to_region_2d(context.region, context.region_data, point.tolist()):
                blf.position(0, place.x - width / 2, place.y - height / 2, 0)
                blf.draw(0, f"+{number}")
        blf.disable(0, blf.SHADOW)

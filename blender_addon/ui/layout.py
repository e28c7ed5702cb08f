"""What the panels share."""

import textwrap
from typing import Any

import bpy

_PIXELS_PER_LETTER = 6.2
_MARGIN_PIXELS = 70

# From 4.5, a path property must say that it takes //, or Blender warns and paints it red.
RELATIVE_PATHS: dict[str, Any] = {"options": {"PATH_SUPPORTS_BLEND_RELATIVE"} if bpy.app.version >= (4, 5) else set()}


class KilnPanel:
    """A panel of the sidebar tab. By `bl_order`: Bake 0, Capture 1, Train 2, Result 3."""

    bl_space_type: Any = "VIEW_3D"
    bl_region_type: Any = "UI"
    bl_category = "NeRF Kiln"


def paragraph(layout: bpy.types.UILayout, text: str, icon: Any = "NONE") -> None:
    """A label that wraps to the width of its region."""
    width = bpy.context.region.width / (bpy.context.preferences.system.ui_scale or 1)
    column = layout.column(align=True)
    column.scale_y = 0.8
    for line in textwrap.wrap(text, max(20, int((width - _MARGIN_PIXELS) / _PIXELS_PER_LETTER))):
        column.label(text=line, icon=icon, translate=False)
        icon = "NONE" if icon == "NONE" else "BLANK1"

"""What the panels share. Drawing only reads: the .blend, the session, and now and then the disk."""

import textwrap
from typing import Any

import bpy

from ..link import environment
from ..link.environment import EnvironmentState
from ..scene import nerfs
from ..workflows.session import session

# Blender cannot wrap a label, so lines are cut by the mean width of its font's letters.
_PIXELS_PER_LETTER = 6.2
_MARGIN_PIXELS = 70

# From 4.5, a path property must say that it takes //, or Blender warns and paints it red.
RELATIVE_PATHS: dict[str, Any] = {"options": {"PATH_SUPPORTS_BLEND_RELATIVE"} if bpy.app.version >= (4, 5) else set()}


class KilnPanel:
    """A panel of the sidebar tab. By `bl_order`: Bake 0, NeRFs 1, Capture 2, Train 3, From Photos 4."""

    bl_space_type: Any = "VIEW_3D"
    bl_region_type: Any = "UI"
    bl_category = "NeRF Kiln"


class FoldedPanel(KilnPanel):
    bl_options: Any = {"DEFAULT_CLOSED"}  # noqa: RUF012


class AssetPanel(FoldedPanel):
    """A section under the list of NeRFs. It is drawn only while there is a current one."""

    bl_parent_id = "NERFKILN_PT_assets"

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return nerfs.current_object(context.scene) is not None


def form(panel: Any) -> Any:
    """A column of settings with their names to the left, as in the Properties editor."""
    panel.layout.use_property_split = True
    panel.layout.use_property_decorate = False
    return panel.layout.column()


def paragraph(layout: bpy.types.UILayout, text: str, icon: Any = "NONE") -> None:
    """A label that wraps to the width of its region."""
    width = bpy.context.region.width / (bpy.context.preferences.system.ui_scale or 1)
    column = layout.column(align=True)
    column.scale_y = 0.8
    for line in textwrap.wrap(text, max(20, int((width - _MARGIN_PIXELS) / _PIXELS_PER_LETTER))):
        column.label(text=line, icon=icon, translate=False)
        icon = "NONE" if icon == "NONE" else "BLANK1"


def draw_job(layout: Any) -> None:
    """The running job, or how the last one ended."""
    if job := session.job:
        box = layout.box()
        fraction = job.status.fraction
        row = box.row(align=True)
        row.progress(factor=fraction or 0, text=job.label if fraction is None else f"{job.label}  {fraction:.0%}")
        row.operator("nerfkiln.cancel", text="", icon="X")
        paragraph(box, job.status.text)
    elif session.outcome:
        box = layout.box()
        paragraph(box, session.outcome, "ERROR" if session.failed else "INFO")
        if session.failed:
            row = box.row()
            row.operator("nerfkiln.open_log", icon="TEXT")
            if session.can_recover:
                row.operator("nerfkiln.recover", icon="PLAY")


def draw_installer(layout: Any) -> None:
    state = environment.state()
    if state is EnvironmentState.UNLINKED:
        paragraph(layout, "Blender's Python has moved. Repairing the backend takes a moment, and downloads nothing.")
    else:
        lead = "Blender or the add-on has changed, so the backend needs an update. " * (
            state is EnvironmentState.OUTDATED
        )
        unknown = "It downloads 0.4 to 3.6 GB, as this machine needs."
        paragraph(layout, lead + (session.install_offer or unknown))
        if not bpy.app.online_access:
            paragraph(layout, "Blender's online access is off.", "INTERNET_OFFLINE")
            layout.operator("extensions.userpref_allow_online", text="Allow Online Access", icon="CHECKMARK")
    row = layout.row()
    row.scale_y = 1.4
    row.operator("nerfkiln.install_backend", icon="IMPORT")

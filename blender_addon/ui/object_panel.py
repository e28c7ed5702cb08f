"""The NeRF Object and Render panels, under Result."""

from typing import Any

import bpy

from ..link import connections
from ..preview import objects
from . import nerfs, preferences, render_operators
from .layout import KilnPanel, paragraph


class NerfPanel(KilnPanel):
    bl_parent_id = "NERFKILN_PT_result"

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return nerfs.current_object(context.scene) is not None


class NERFKILN_PT_object(NerfPanel, bpy.types.Panel):
    bl_label = "NeRF Object"

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        obj = nerfs.current_object(context.scene)
        settings, model = obj.nerfkiln, objects.resolve(obj, obj.nerfkiln.model)
        row = layout.row()
        row.label(text=obj.name, icon="OUTLINER_OB_VOLUME", translate=False)
        row.prop(settings, "over_source", toggle=True)
        if model not in connections.live and not model.is_file():
            box = layout.box()
            paragraph(box, f"Its model, {model.name}, is missing.", "ERROR")
            box.operator("nerfkiln.locate_model", icon="FILEBROWSER")
            if preferences.preferences().ssh_host:
                box.operator("nerfkiln.fetch_model", icon="NETWORK_DRIVE")
        layout.row().prop(settings, "display", expand=True)
        layout.operator("nerfkiln.trace_ray", icon="EYEDROPPER")
        if settings.moves:
            layout.row(align=True).prop(settings, "frames")

        column = layout.column(align=True)
        column.label(text="Compare with Held-Out Views")
        column.row(align=True).prop(settings, "compare", expand=True)
        if settings.compare != "off":
            if settings.compare == "wipe":
                column.prop(settings, "wipe", slider=True)
            column.operator("nerfkiln.next_held_out", icon="VIEW_CAMERA")

        column = layout.column(align=True)
        for role in ("KEEP", "ERASE"):
            row = column.row(align=True)
            for shape, name, icon in (("CUBE", "Box", "CUBE"), ("SPHERE", "Sphere", "SPHERE")):
                button = row.operator("nerfkiln.add_region", text=f"{role.title()} {name}", icon=icon)
                button.shape, button.role = shape, role
        if (active := context.view_layer.objects.active) != obj and objects.owner(active):
            layout.row().prop(active.nerfkiln, "region", expand=True)

        header, body = layout.panel("nerfkiln_files", default_closed=True)
        header.label(text="Files")
        if body:
            body.prop(settings, "model")
            body.prop(settings, "dataset")


class NERFKILN_PT_render(NerfPanel, bpy.types.Panel):
    bl_label = "Render"
    bl_options = {"DEFAULT_CLOSED"}  # noqa: RUF012

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.prop(nerfs.current_object(context.scene).nerfkiln, "use_proxy")
        render_operators.draw_buttons(layout.column(align=True))


classes = (NERFKILN_PT_object, NERFKILN_PT_render)

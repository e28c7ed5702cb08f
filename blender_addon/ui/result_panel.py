"""The Result panel."""

from typing import Any

import bpy

from ..importers import placing
from .layout import KilnPanel, paragraph
from .result_shapes import DISTANCE, describe_distance


class NERFKILN_PT_result(KilnPanel, bpy.types.Panel):
    bl_label = "Result"
    bl_order = 3

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        row = layout.row(align=True)
        row.scale_y = 1.3
        row.operator("nerfkiln.import_views", icon="IMAGE_DATA")
        row.operator("nerfkiln.import_mesh", icon="MESH_DATA")
        layout.row().prop(context.scene.nerfkiln, "mesh_placement", expand=True)
        if mesh := _measured_mesh(context):
            paragraph(layout, f"{mesh.name}: {describe_distance(context.scene, mesh)}", "DRIVER_DISTANCE")


class _Details(KilnPanel):
    bl_parent_id = "NERFKILN_PT_result"
    bl_options: Any = {"DEFAULT_CLOSED"}  # noqa: RUF012
    layout: Any

    def draw(self, context: Any) -> None:
        self.layout.use_property_split, self.layout.use_property_decorate = True, False
        self.draw_settings(self.layout, context.scene.nerfkiln)

    def draw_settings(self, layout: Any, settings: Any) -> None:
        raise NotImplementedError


class NERFKILN_PT_result_views(_Details, bpy.types.Panel):
    bl_label = "Views"

    def draw_settings(self, layout: Any, settings: Any) -> None:
        layout.prop(settings, "view_source")
        if settings.view_source == "FILE":
            layout.prop(settings, "view_path")
        layout.row().prop(settings, "view_format", expand=True)
        passes = layout.column()
        passes.active = settings.view_format != "MP4"
        passes.prop(settings, "view_passes")
        layout.prop(settings, "view_panorama")
        layout.prop(settings, "view_stereo")
        if settings.view_stereo:
            layout.prop(settings, "eye_distance")


class NERFKILN_PT_result_mesh(_Details, bpy.types.Panel):
    bl_label = "Mesh"

    def draw_settings(self, layout: Any, settings: Any) -> None:
        layout.prop(settings, "mesh_resolution")
        layout.prop(settings, "mesh_faces")
        layout.prop(settings, "mesh_colour")
        if settings.mesh_colour == "TEXTURE":
            layout.prop(settings, "texture_size")
        layout.prop(settings, "mesh_smooth")
        row = layout.row(align=True)
        row.prop(settings, "crop")
        row.operator("nerfkiln.add_crop", text="", icon="ADD")


class NERFKILN_PT_result_others(_Details, bpy.types.Panel):
    bl_label = "Volume, Points and Cards"

    def draw_settings(self, layout: Any, settings: Any) -> None:
        for setting, operator, icon in (
            ("volume_resolution", "nerfkiln.import_volume", "VOLUME_DATA"),
            ("point_count", "nerfkiln.import_points", "POINTCLOUD_DATA"),
            ("card_count", "nerfkiln.import_cards", "RENDERLAYERS"),
        ):
            column = layout.column(align=True)
            column.prop(settings, setting)
            column.operator(operator, icon=icon)


def _measured_mesh(context: Any) -> Any | None:
    """The active object if it was measured against the source, or else the newest one that was."""
    if context.object and DISTANCE in context.object:
        return context.object
    measured = (obj for obj in placing.results_in(context.scene) if DISTANCE in obj)
    return max(measured, key=lambda obj: obj.session_uid, default=None)


classes = (NERFKILN_PT_result, NERFKILN_PT_result_views, NERFKILN_PT_result_mesh, NERFKILN_PT_result_others)

"""The Capture panel."""

from typing import Any

import bpy

from ..capture.estimate import count_pixels, dataset_bytes, spell_bytes
from ..capture.options import CALIBRATED_RIGS, LISTED_RIGS
from . import capture_overlay
from .capture_operators import reports
from .layout import KilnPanel, paragraph

_LENS = ("projection", "field_of_view")
_RIG_SETTINGS = {
    "SPHERE": ("elevation", "distance", *_LENS),
    "HEMISPHERE": ("elevation", "distance", *_LENS),
    "RINGS": ("rings", "elevation", "distance", *_LENS),
    "ANGLES": ("angles", "distance", *_LENS),
    "GRID": ("distance", *_LENS),
    "ROOM": ("elevation", *_LENS),
    "MESH_VERTICES": ("rig_mesh", *_LENS),
    "MESH_FACES": ("rig_mesh", *_LENS),
    "ANIMATION": ("frames",),
    "FILE": ("rig_file",),
}


def _form(panel: Any) -> Any:
    panel.layout.use_property_split, panel.layout.use_property_decorate = True, False
    return panel.layout.column()


def _draw_rig(layout: Any, settings: Any, prefix: str) -> None:
    for name in _RIG_SETTINGS.get(getattr(settings, f"{prefix}rig"), ()):
        layout.prop(settings, prefix + name)


class _Section(KilnPanel):
    bl_parent_id = "NERFKILN_PT_capture"
    bl_options: Any = {"DEFAULT_CLOSED"}  # noqa: RUF012


class NERFKILN_PT_capture(KilnPanel, bpy.types.Panel):
    bl_label = "Capture"
    bl_order = 1

    def draw(self, context: Any) -> None:
        settings, form = context.scene.nerfkiln, _form(self)
        form.prop(settings, "subject")
        if settings.subject == "COLLECTION":
            form.prop(settings, "collection")
        if settings.subject != "SCENE":
            form.prop(settings, "surroundings")
        row = form.row(align=True)
        row.prop(settings, "rig")
        row.prop(settings, "show_rig", text="", icon="HIDE_OFF" if settings.show_rig else "HIDE_ON")
        if settings.rig not in LISTED_RIGS:
            form.prop(settings, "views")
        self._draw_outlook(form, context)
        row = form.row(align=True)
        row.operator("nerfkiln.check_capture", icon="VIEWZOOM")
        row.operator("nerfkiln.capture", icon="OUTLINER_OB_CAMERA")

    def _draw_outlook(self, layout: Any, context: Any) -> None:
        sketch = capture_overlay.current(context)
        options = sketch.source and sketch.source[1]
        if sketch.problem:
            paragraph(layout, sketch.problem, "ERROR")
        elif sketch.views:
            disk = dataset_bytes(options, count_pixels(camera for _, camera in sketch.views))
            held_out = sum(split != "train" for split, _ in sketch.views)
            paragraph(layout, f"{len(sketch.views) - held_out} + {held_out} held out, about {spell_bytes(disk)}")
        elif options:
            paragraph(layout, "Press Check to see this rig's cameras.")


class NERFKILN_PT_capture_cameras(_Section, bpy.types.Panel):
    bl_label = "Cameras"

    def draw(self, context: Any) -> None:
        settings, form = context.scene.nerfkiln, _form(self)
        _draw_rig(form, settings, "")
        form.prop(settings, "seed")
        form.prop(settings, "animate")


class NERFKILN_PT_capture_held_out(_Section, bpy.types.Panel):
    bl_label = "Held-Out Views"

    def draw(self, context: Any) -> None:
        settings, form = context.scene.nerfkiln, _form(self)
        form.prop(settings, "test_views", text="Test")
        form.prop(settings, "val_views", text="Validation")
        form.prop(settings, "test_rig")
        _draw_rig(form, settings, "test_")


class NERFKILN_PT_capture_images(_Section, bpy.types.Panel):
    bl_label = "Images"

    def draw(self, context: Any) -> None:
        settings, form = context.scene.nerfkiln, _form(self)
        if {settings.rig, settings.test_rig} - {"SAME", *CALIBRATED_RIGS}:
            form.prop(settings, "size")
        for name in ("engine", "samples", "denoise", "use_gpu", "background"):
            form.prop(settings, name)
        extras = form.column(heading="Also Save")
        for name in ("depth", "albedo", "masks", "point_cloud", "true_mesh", "optics", "normals"):
            extras.prop(settings, name)


class NERFKILN_PT_capture_exports(_Section, bpy.types.Panel):
    bl_label = "For Other Tools"

    def draw(self, context: Any) -> None:
        settings, form = context.scene.nerfkiln, _form(self)
        form.prop(settings, "exports")
        form.prop(settings, "flatten")
        _, report = reports.get(context.scene.session_uid, (None, None))
        for layout, command in report.commands.items() if report else ():
            form.operator("nerfkiln.copy_command", text=f"Copy the {layout} command", icon="COPYDOWN").text = command


class NERFKILN_OT_copy_command(bpy.types.Operator):
    """Copy the command that trains this tool on the dataset"""

    bl_idname = "nerfkiln.copy_command"
    bl_label = "Copy Command"
    bl_options = {"INTERNAL"}  # noqa: RUF012

    text: bpy.props.StringProperty(name="Command", description="The text to copy")  # type: ignore[valid-type]

    def execute(self, context: Any) -> set[Any]:
        context.window_manager.clipboard = self.text
        self.report({"INFO"}, self.text)
        return {"FINISHED"}


classes = (
    NERFKILN_OT_copy_command,
    NERFKILN_PT_capture,
    NERFKILN_PT_capture_cameras,
    NERFKILN_PT_capture_held_out,
    NERFKILN_PT_capture_images,
    NERFKILN_PT_capture_exports,
)

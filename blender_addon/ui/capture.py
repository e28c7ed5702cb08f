"""The Capture panel and its buttons, and the control that chooses the subject."""

from typing import Any

import bpy
from bpy.props import StringProperty
from bpy_extras.io_utils import ExportHelper

from ..capture.estimate import count_pixels, dataset_bytes, spell_bytes
from ..capture.options import CALIBRATED_RIGS, LISTED_RIGS
from ..link.steps import Steps
from ..workflows import capture, sketch, workspace
from ..workflows.assets import provenance
from ..workflows.session import SceneRef, session
from .jobs import JobOperator, KilnOperator
from .properties import count, switch
from .widgets import SettingsPanel, draw_properties, paragraph

_LENS = ("projection", "field_of_view")
_RIG_SETTINGS = {
    **dict.fromkeys(("AUTO", "SPHERE", "HEMISPHERE"), ("elevation", "distance", *_LENS)),
    "RINGS": ("rings", "elevation", "distance", *_LENS),
    "ANGLES": ("angles", "distance", *_LENS),
    "GRID": ("distance", *_LENS),
    "ROOM": ("elevation", *_LENS),
    "MESH_VERTICES": ("rig_mesh", *_LENS),
    "MESH_FACES": ("rig_mesh", *_LENS),
    "ANIMATION": ("frames",),
    "FILE": ("rig_file",),
}


class NERFKILN_OT_capture(JobOperator):
    """Render the scene from many cameras into a dataset. Views that are up to date are kept"""

    bl_label = "Capture"

    shard: count("Shard", "Which part to render, from 1", 1, options={"HIDDEN", "SKIP_SAVE"})
    shards: count("Shards", "How many parts the views are split into", 1, options={"HIDDEN", "SKIP_SAVE"})

    def steps(self, scene: SceneRef) -> Steps[str]:
        return provenance.capture_steps(scene, (self.shard, self.shards), self.is_clicked)


class NERFKILN_OT_check_capture(JobOperator):
    """Place the cameras, look for problems, and estimate time and disk from three trial views. Nothing is saved"""

    bl_label = "Check"
    bl_options = set()  # noqa: RUF012

    def steps(self, scene: SceneRef) -> Steps[str]:
        return capture.check_steps(scene, self.is_clicked)


class NERFKILN_OT_copy_command(KilnOperator):
    """Copy the command that trains this tool on the dataset"""

    bl_label = "Copy Command"

    text: StringProperty(name="Command", description="The text to copy")

    def act(self, context: Any) -> None:
        context.window_manager.clipboard = self.text
        self.report({"INFO"}, self.text)


class NERFKILN_OT_save_recipe(KilnOperator, ExportHelper):  # type: ignore[misc]
    """Save these settings as a recipe, with which `nerfkiln batch` captures a whole folder of assets"""

    bl_label = "Save Recipe"
    bl_options = set()  # noqa: RUF012
    filename_ext = ".toml"

    filter_glob: StringProperty(default="*.toml", options={"HIDDEN"})
    train: switch("Train Too", "Also train, score and mesh each asset, for the Train panel's time")
    as_it_is: switch(
        "Keep Place and Light",
        "Capture each file as it is, not centred, scaled and in studio light. For this scene on a farm",
    )

    def act(self, context: Any) -> None:
        path = workspace.absolute(self.properties.filepath)
        capture.save_recipe(context.scene, path, self.train, self.as_it_is, self.options.is_invoke)
        self.report({"INFO"}, f"Saved the recipe {path}")


def draw_subject(layout: Any, context: Any) -> None:
    """The control that overrides the choice, and the choice in words."""
    settings = context.scene.nerfkiln
    row = layout.row(align=True)
    row.prop(settings, "subject")
    row.prop(settings, "show_subject", text="", icon="HIDE_OFF" if settings.show_subject else "HIDE_ON")
    if settings.subject == "COLLECTION":
        layout.prop(settings, "collection")
    sketched = sketch.current(context)
    paragraph(layout, sketched.problem or sketched.words, "ERROR" if sketched.problem else "OBJECT_DATA")
    if sketched.left_out:
        paragraph(layout, f"Left out: {sketched.left_out}", "BLANK1")


def _draw_rig(layout: Any, settings: Any, prefix: str) -> None:
    for name in _RIG_SETTINGS.get(getattr(settings, f"{prefix}rig"), ()):
        layout.prop(settings, prefix + name)


class CaptureSection(SettingsPanel):
    bl_parent_id = "NERFKILN_PT_capture"


class NERFKILN_PT_capture(SettingsPanel, bpy.types.Panel):
    bl_label = "Capture"
    bl_order = 2

    def draw_settings(self, layout: Any, settings: Any) -> None:
        if settings.subject != "SCENE":
            layout.prop(settings, "surroundings")
        row = layout.row(align=True)
        row.prop(settings, "rig")
        row.prop(settings, "show_rig", text="", icon="HIDE_OFF" if settings.show_rig else "HIDE_ON")
        if (options := sketch.current(bpy.context).options) and options.rig.kind == "PLACE":
            layout.prop(settings, "detail")
        elif settings.rig not in LISTED_RIGS:
            layout.prop(settings, "views")
        self._draw_outlook(layout)
        row = layout.row(align=True)
        row.operator("nerfkiln.check_capture", icon="VIEWZOOM")
        row.operator("nerfkiln.capture", icon="OUTLINER_OB_CAMERA")

    def _draw_outlook(self, layout: Any) -> None:
        sketched = sketch.current(bpy.context)
        if sketched.problem:
            paragraph(layout, sketched.problem, "ERROR")
        elif sketched.options and sketched.views:
            disk = dataset_bytes(sketched.options, count_pixels(camera for _, camera in sketched.views))
            held_out = sum(split != "train" for split, _ in sketched.views)
            paragraph(layout, f"{len(sketched.views) - held_out} + {held_out} held out, about {spell_bytes(disk)}")
        elif sketched.options:
            paragraph(layout, "Press Check to see this rig's cameras.")


class NERFKILN_PT_capture_cameras(CaptureSection, bpy.types.Panel):
    bl_label = "Cameras"

    def draw_settings(self, layout: Any, settings: Any) -> None:
        _draw_rig(layout, settings, "")
        draw_properties(layout, settings, "seed", "animate")


class NERFKILN_PT_capture_held_out(CaptureSection, bpy.types.Panel):
    bl_label = "Held-Out Views"

    def draw_settings(self, layout: Any, settings: Any) -> None:
        layout.prop(settings, "test_views", text="Test")
        layout.prop(settings, "val_views", text="Validation")
        layout.prop(settings, "test_rig")
        _draw_rig(layout, settings, "test_")


class NERFKILN_PT_capture_images(CaptureSection, bpy.types.Panel):
    bl_label = "Images"

    def draw_settings(self, layout: Any, settings: Any) -> None:
        if {settings.rig, settings.test_rig} - {"SAME", *CALIBRATED_RIGS}:
            layout.prop(settings, "size")
        draw_properties(layout, settings, "engine", "samples", "denoise", "use_gpu", "background")
        extras = ("depth", "albedo", "masks", "point_cloud", "true_mesh", "optics", "materials", "normals")
        draw_properties(layout.column(heading="Also Save"), settings, *extras)


class NERFKILN_PT_capture_exports(CaptureSection, bpy.types.Panel):
    bl_label = "For Other Tools"

    def draw_settings(self, layout: Any, settings: Any) -> None:
        draw_properties(layout, settings, "exports", "flatten")
        _, report = session.captures.get(bpy.context.scene.session_uid, (None, None))
        for tool, command in report.commands.items() if report else ():
            layout.operator("nerfkiln.copy_command", text=f"Copy the {tool} command", icon="COPYDOWN").text = command


class NERFKILN_PT_batch(CaptureSection, bpy.types.Panel):
    bl_label = "Many Assets"

    def draw(self, context: bpy.types.Context) -> None:
        layout: Any = self.layout
        paragraph(layout, "The command nerfkiln batch captures a whole folder of assets with these settings.")
        layout.operator("nerfkiln.save_recipe", text="Save Recipe...", icon="FILE_TEXT")

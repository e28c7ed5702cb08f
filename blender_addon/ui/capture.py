"""The Capture panel and its buttons, and its cameras in the viewport, which are only drawn."""

from contextlib import ExitStack
from typing import Any

import bpy
import gpu
from bpy.props import BoolProperty, IntProperty, StringProperty
from bpy_extras.io_utils import ExportHelper
from gpu_extras.batch import batch_for_shader

from ..capture.estimate import count_pixels, dataset_bytes, spell_bytes
from ..capture.options import CALIBRATED_RIGS, LISTED_RIGS
from ..link.steps import Steps
from ..preview.viewport import add_draw_handler
from ..workflows import capture, workspace
from ..workflows.session import SceneRef, session
from .jobs import JobOperator, KilnOperator
from .widgets import FoldedPanel, KilnPanel, form, paragraph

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

_SPLIT_COLOURS = {"train": (1.0, 0.62, 0.15, 0.9), "val": (0.45, 0.9, 0.4, 0.9), "test": (0.25, 0.7, 1.0, 0.9)}
_LINE_PIXELS = 1.2


class NERFKILN_OT_capture(JobOperator):
    """Render the scene from many cameras into a dataset. Views that are up to date are kept"""

    bl_idname = "nerfkiln.capture"
    bl_label = "Capture"

    shard: IntProperty(  # type: ignore[valid-type]
        name="Shard", description="Which part to render, from 1", default=1, options={"HIDDEN", "SKIP_SAVE"}
    )
    shards: IntProperty(  # type: ignore[valid-type]
        name="Shards", description="How many parts the views are split into", default=1, options={"HIDDEN", "SKIP_SAVE"}
    )

    def steps(self, scene: SceneRef) -> Steps[str]:
        return capture.capture_steps(scene, (self.shard, self.shards))


class NERFKILN_OT_check_capture(JobOperator):
    """Place the cameras, look for problems, and estimate time and disk from three trial views. Nothing is saved"""

    bl_idname = "nerfkiln.check_capture"
    bl_label = "Check"
    bl_options = set()  # noqa: RUF012
    steps = staticmethod(capture.check_steps)


class NERFKILN_OT_copy_command(KilnOperator):
    """Copy the command that trains this tool on the dataset"""

    bl_idname = "nerfkiln.copy_command"
    bl_label = "Copy Command"

    text: StringProperty(name="Command", description="The text to copy")  # type: ignore[valid-type]

    def act(self, context: Any) -> None:
        context.window_manager.clipboard = self.text
        self.report({"INFO"}, self.text)


class NERFKILN_OT_save_recipe(KilnOperator, ExportHelper):  # type: ignore[misc]
    """Save these settings as a recipe, with which `nerfkiln batch` captures a whole folder of assets"""

    bl_idname = "nerfkiln.save_recipe"
    bl_label = "Save Recipe"
    bl_options = set()  # noqa: RUF012
    filename_ext = ".toml"

    filter_glob: StringProperty(default="*.toml", options={"HIDDEN"})  # type: ignore[valid-type]
    train: BoolProperty(  # type: ignore[valid-type]
        name="Train Too", description="Also train, score and mesh each asset, for the Train panel's time"
    )
    as_it_is: BoolProperty(  # type: ignore[valid-type]
        name="Keep Place and Light",
        description="Capture each file as it is, not centred, scaled and in studio light. For this scene on a farm",
    )

    def act(self, context: Any) -> None:
        path = workspace.absolute(self.properties.filepath)
        capture.save_recipe(context.scene, path, self.train, self.as_it_is)
        self.report({"INFO"}, f"Saved the recipe {path}")


def _draw_rig(layout: Any, settings: Any, prefix: str) -> None:
    for name in _RIG_SETTINGS.get(getattr(settings, f"{prefix}rig"), ()):
        layout.prop(settings, prefix + name)


class CaptureSection(FoldedPanel):
    bl_parent_id = "NERFKILN_PT_capture"


class NERFKILN_PT_capture(KilnPanel, bpy.types.Panel):
    bl_label = "Capture"
    bl_order = 1

    def draw(self, context: Any) -> None:
        settings = context.scene.nerfkiln
        layout = form(self)
        layout.prop(settings, "subject")
        if settings.subject == "COLLECTION":
            layout.prop(settings, "collection")
        if settings.subject != "SCENE":
            layout.prop(settings, "surroundings")
        row = layout.row(align=True)
        row.prop(settings, "rig")
        row.prop(settings, "show_rig", text="", icon="HIDE_OFF" if settings.show_rig else "HIDE_ON")
        if settings.rig not in LISTED_RIGS:
            layout.prop(settings, "views")
        self._draw_outlook(layout, context)
        row = layout.row(align=True)
        row.operator("nerfkiln.check_capture", icon="VIEWZOOM")
        row.operator("nerfkiln.capture", icon="OUTLINER_OB_CAMERA")

    def _draw_outlook(self, layout: Any, context: Any) -> None:
        sketch = capture.rig_sketch(context)
        if sketch.problem:
            paragraph(layout, sketch.problem, "ERROR")
        elif sketch.options and sketch.views:
            disk = dataset_bytes(sketch.options, count_pixels(camera for _, camera in sketch.views))
            held_out = sum(split != "train" for split, _ in sketch.views)
            paragraph(layout, f"{len(sketch.views) - held_out} + {held_out} held out, about {spell_bytes(disk)}")
        elif sketch.options:
            paragraph(layout, "Press Check to see this rig's cameras.")


class NERFKILN_PT_capture_cameras(CaptureSection, bpy.types.Panel):
    bl_label = "Cameras"

    def draw(self, context: Any) -> None:
        settings = context.scene.nerfkiln
        layout = form(self)
        _draw_rig(layout, settings, "")
        layout.prop(settings, "seed")
        layout.prop(settings, "animate")


class NERFKILN_PT_capture_held_out(CaptureSection, bpy.types.Panel):
    bl_label = "Held-Out Views"

    def draw(self, context: Any) -> None:
        settings = context.scene.nerfkiln
        layout = form(self)
        layout.prop(settings, "test_views", text="Test")
        layout.prop(settings, "val_views", text="Validation")
        layout.prop(settings, "test_rig")
        _draw_rig(layout, settings, "test_")


class NERFKILN_PT_capture_images(CaptureSection, bpy.types.Panel):
    bl_label = "Images"

    def draw(self, context: Any) -> None:
        settings = context.scene.nerfkiln
        layout = form(self)
        if {settings.rig, settings.test_rig} - {"SAME", *CALIBRATED_RIGS}:
            layout.prop(settings, "size")
        for name in ("engine", "samples", "denoise", "use_gpu", "background"):
            layout.prop(settings, name)
        extras = layout.column(heading="Also Save")
        for name in ("depth", "albedo", "masks", "point_cloud", "true_mesh", "optics", "normals"):
            extras.prop(settings, name)


class NERFKILN_PT_capture_exports(CaptureSection, bpy.types.Panel):
    bl_label = "For Other Tools"

    def draw(self, context: Any) -> None:
        settings = context.scene.nerfkiln
        layout = form(self)
        layout.prop(settings, "exports")
        layout.prop(settings, "flatten")
        _, report = session.captures.get(context.scene.session_uid, (None, None))
        for tool, command in report.commands.items() if report else ():
            layout.operator("nerfkiln.copy_command", text=f"Copy the {tool} command", icon="COPYDOWN").text = command


class NERFKILN_PT_batch(CaptureSection, bpy.types.Panel):
    bl_label = "Many Assets"

    def draw(self, context: bpy.types.Context) -> None:
        layout: Any = self.layout
        paragraph(layout, "The command nerfkiln batch captures a whole folder of assets with these settings.")
        layout.operator("nerfkiln.save_recipe", text="Save Recipe...", icon="FILE_TEXT")


def _draw_cameras() -> None:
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
    for split, lines in capture.rig_sketch(context).lines.items():
        shader.uniform_float("color", _SPLIT_COLOURS[split])
        batch_for_shader(shader, "LINES", {"pos": lines}).draw(shader)  # type: ignore[dict-item]
    gpu.state.depth_test_set("NONE")
    gpu.state.blend_set("NONE")


def _forget_timer() -> None:
    if bpy.app.timers.is_registered(capture.redo_sketch):
        bpy.app.timers.unregister(capture.redo_sketch)


classes = (
    NERFKILN_OT_capture,
    NERFKILN_OT_check_capture,
    NERFKILN_OT_copy_command,
    NERFKILN_OT_save_recipe,
    NERFKILN_PT_capture,
    NERFKILN_PT_capture_cameras,
    NERFKILN_PT_capture_held_out,
    NERFKILN_PT_capture_images,
    NERFKILN_PT_capture_exports,
    NERFKILN_PT_batch,
)


def register(undo: ExitStack) -> None:
    undo.callback(_forget_timer)
    add_draw_handler(_draw_cameras, "POST_VIEW", undo)

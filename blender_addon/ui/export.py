"""Export: its operators, and its menu in the panel and under File."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bpy
from bpy.props import BoolProperty, StringProperty

from ..link.steps import Steps
from ..scene import roster
from ..workflows import workspace
from ..workflows.exporting import export_splats_steps, export_steps
from ..workflows.session import SceneRef
from .jobs import FileJobOperator, ModelJobOperator
from .properties import choice
from .results import draw_mesh_settings, draw_splat_settings
from .widgets import form

FORMATS = [
    ("GLB", "GLB", "One file with its colours, for the web and for game engines"),
    ("OBJ", "OBJ", "For nearly any program. A texture and its material go beside it"),
    ("PLY", "PLY", "A mesh with vertex colours, for scanning and printing tools"),
    ("MP4", "Video", "An H.264 video of the NeRF alone, over the scene's frame range"),
]
SPLAT_FORMATS = [
    ("HTML", "Web Page", "One file that opens in any browser, with no network"),
    ("PLY", "PLY", "Large and exact. Nearly every splat program reads it"),
    ("SPZ", "SPZ", "Small, and widely read"),
    ("SOG", "SOG", "Small, for PlayCanvas and other web viewers"),
    ("GLB", "GLB", "glTF with KHR_gaussian_splatting. It stands upright everywhere"),
    ("USDZ", "USD", "For Houdini and other programs that know USD's particle fields"),
]
_UP_IN_BLENDER = {"PLY": "z", "SPZ": "y"}  # as its own importers take them
_CAMERAS = [
    ("TURNTABLE", "Turntable", "Circle the NeRF once"),
    ("SCENE", "Scene Camera", "Follow the scene's camera, and the markers that switch it"),
]


def _filter_for(formats: list[tuple[str, str, str]]) -> Any:
    return StringProperty(default=";".join(f"*.{name.lower()}" for name, *_ in formats), options={"HIDDEN"})


class ExportProperties:
    filepath: StringProperty(subtype="FILE_PATH", options={"SKIP_SAVE"})
    # The file browser looks for this name, and then warns of a file that exists.
    check_existing: BoolProperty(default=True, options={"HIDDEN"})


class ExportOperator(FileJobOperator, ModelJobOperator):
    """Subclasses give `file_format`, a choice among their `formats`, each of which is named by its suffix."""

    bl_options = set()  # noqa: RUF012
    formats = FORMATS
    if TYPE_CHECKING:  # Blender would take these for properties
        filepath: Any
        file_format: Any

    @classmethod
    def description(cls, context: bpy.types.Context, properties: Any) -> str:
        """Each entry of the menu tells what its format is good for."""
        use = next(tooltip for name, _, tooltip in cls.formats if name == properties.file_format)
        return f"{use}.\n{cls.__doc__}"

    def choose_file(self, context: bpy.types.Context) -> set[Any]:
        name = bpy.path.clean_name(roster.current_object(context.scene).name)
        folder = Path(bpy.data.filepath).parent if bpy.data.filepath else Path.home()
        self.filepath = str(folder / f"{name}.{self.file_format.lower()}")
        self._last_format = self.file_format
        return super().choose_file(context)

    def check(self, context: bpy.types.Context) -> bool:
        """Keep the name and the format in step, so that the browser's warning is about the file to be written."""
        path = Path(self.filepath)
        if self.filepath.endswith(("/", "\\")) or not path.name:
            return False
        before = (self.filepath, self.file_format)
        is_known = any(path.suffix[1:].upper() == name for name, *_ in self.formats)
        if is_known and self.file_format == self._last_format:  # it is the name that was edited
            self.file_format = path.suffix[1:].upper()
        else:
            self.filepath = f"{path.with_suffix('') if is_known else path}.{self.file_format.lower()}"
        self._last_format = self.file_format
        return (self.filepath, self.file_format) != before


class NERFKILN_OT_export(ExportProperties, ExportOperator):
    """Write the NeRF as a mesh file or a video, as you have trimmed, turned and scaled it"""

    bl_label = "Export NeRF"

    filter_glob: _filter_for(FORMATS)
    file_format: choice("Format", "What the file browser ends the name with", *FORMATS)
    camera: choice("Camera", "What films the video", *_CAMERAS, options={"SKIP_SAVE"})
    background: choice(
        "Background", "What the video shows behind the NeRF", ("WHITE", "White", "White"), ("BLACK", "Black", "Black")
    )

    def draw(self, context: Any) -> None:
        layout = form(self)
        scene = context.scene
        layout.prop(self, "file_format")
        if self.file_format != "MP4":
            draw_mesh_settings(layout.column(), scene.nerfkiln, can_texture=self.file_format != "PLY")
            return
        layout.prop(self, "camera")
        layout.prop(self, "background")
        column = layout.column(align=True)
        column.prop(scene.render, "resolution_x", text="Size X")
        column.prop(scene.render, "resolution_y", text="Y")
        column.prop(scene.render, "resolution_percentage", text="%")
        column = layout.column(align=True)
        column.prop(scene, "frame_start", text="Frame Start")
        column.prop(scene, "frame_end", text="End")

    def steps(self, scene: SceneRef) -> Steps[str]:
        path = workspace.absolute(self.filepath)
        return export_steps(scene, path, self.camera == "TURNTABLE", float(self.background == "WHITE"))


class SplatProperties:
    blending: choice(
        "For",
        "What the splats are trained for, as programs blend them differently",
        ("display", "Web and Games", "With the colours that the scene's view transform gives"),
        ("linear", "Blender", "With the scene's light, for a renderer that has a view transform of its own"),
    )
    up: choice(
        "Up",
        "The file's axis that points up",
        ("-y", "-Y", "For most web viewers"),
        ("y", "Y", "For Blender's importer of SPZ"),
        ("z", "Z", "For Blender's importer of PLY"),
    )

    def suit_up(self: Any) -> bool:
        """Up follows For and the format, so that the file stands upright where it is to go. Returns if it changed."""
        suited = _UP_IN_BLENDER.get(self.file_format, "-y") if self.blending == "linear" else "-y"
        if suited == getattr(self, "_last_suited", None):
            return False
        self.up = self._last_suited = suited
        return True


class NERFKILN_OT_export_splats(ExportProperties, SplatProperties, ExportOperator):
    """Write the NeRF as Gaussian splats, or as a web page that shows them, as you have trimmed, turned and scaled it"""

    bl_label = "Export Splats"
    formats = SPLAT_FORMATS

    filter_glob: _filter_for(SPLAT_FORMATS)
    file_format: choice("Format", "What the file browser ends the name with", *SPLAT_FORMATS)
    title: StringProperty(name="Title", description="Of the page. By default the file's name", options={"SKIP_SAVE"})

    def choose_file(self, context: bpy.types.Context) -> set[Any]:
        self.suit_up()
        return super().choose_file(context)

    def check(self, context: bpy.types.Context) -> bool:
        return super().check(context) | self.suit_up()

    def draw(self, context: Any) -> None:
        layout = form(self)
        layout.prop(self, "file_format")
        layout.prop(self, "title" if self.file_format == "HTML" else "blending")
        if self.file_format in ("PLY", "SPZ", "SOG"):
            layout.prop(self, "up")
        draw_splat_settings(layout, context.scene.nerfkiln)

    def steps(self, scene: SceneRef) -> Steps[str]:
        return export_splats_steps(scene, workspace.absolute(self.filepath), self.blending, self.up, self.title)


class NERFKILN_MT_export(bpy.types.Menu):
    bl_label = "Export"
    bl_description = (
        "Write the NeRF as a mesh, splats, a web page or a video, as you have trimmed, turned and scaled it"
    )

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.operator_context = "INVOKE_DEFAULT"
        if (obj := roster.current_object(context.scene)) and obj.nerfkiln.moves:
            layout.operator("nerfkiln.export_animated_glb", text="Animated GLB...", icon="ARMATURE_DATA")
            layout.operator("nerfkiln.export_mesh_sequence", text="Mesh Sequence...", icon="RENDERLAYERS")
            layout.operator("nerfkiln.export_splat_sequence", text="Splat Sequence...", icon="RENDERLAYERS")
            layout.separator()
        for name in ("GLB", "OBJ", "PLY"):
            layout.operator("nerfkiln.export", text=f"Mesh as {name}...", icon="MESH_DATA").file_format = name
        layout.separator()
        for name, label, _ in SPLAT_FORMATS:
            text, icon = (label, "WORLD") if name == "HTML" else (f"Splats as {label}", "OUTLINER_OB_POINTCLOUD")
            layout.operator("nerfkiln.export_splats", text=f"{text}...", icon=icon).file_format = name
        layout.separator()
        for name, label, _ in _CAMERAS:
            button = layout.operator("nerfkiln.export", text=f"{label} Video...", icon="FILE_MOVIE")
            button.file_format = "MP4"
            button.camera = name


def _draw_file_menu(menu: Any, context: bpy.types.Context) -> None:
    if roster.current_object(context.scene):
        menu.layout.menu("NERFKILN_MT_export", text="NeRF")


def register(undo: ExitStack) -> None:
    bpy.types.TOPBAR_MT_file_export.append(_draw_file_menu)
    undo.callback(bpy.types.TOPBAR_MT_file_export.remove, _draw_file_menu)

"""Export of an animation: its operators, and their part of the Export menu."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import bpy
from bpy.props import StringProperty

from nerfkiln.protocol.animations import MESH_SUFFIXES, SPLAT_SUFFIXES

from ..link.steps import Steps
from ..scene import nerfs, roster
from ..workflows import sequences, workspace
from ..workflows.session import SceneRef
from .export import FORMATS, SPLAT_FORMATS, ExportOperator, ExportProperties, SplatProperties
from .jobs import FileJobOperator
from .properties import choice, count, switch
from .results import draw_mesh_settings, draw_splat_settings
from .widgets import draw_properties, form, hint


def _among(formats: list[tuple[str, str, str]], suffixes: tuple[str, ...]) -> list[tuple[str, str, str]]:
    return [each for each in formats if f".{each[0].lower()}" in suffixes]


class FrameProperties:
    """Unless they are given, the NeRF is exported once through."""

    frame_start: count("Frame Start", "The first frame of the scene to export", 1, options={"SKIP_SAVE"})
    frame_end: count("End", "The last frame of the scene to export", 1, options={"SKIP_SAVE"})


class AnimationOperator(FileJobOperator):
    bl_options = set()  # noqa: RUF012
    is_clip = False
    if TYPE_CHECKING:  # Blender would take these for properties
        filepath: Any
        frame_start: Any
        frame_end: Any

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        obj = roster.current_object(context.scene)
        return nerfs.why_no_model(obj) or (None if obj.nerfkiln.moves else f"{obj.name} does not move")

    def frames(self, scene: Any) -> range:
        for name, usual in zip(("frame_start", "frame_end"), sequences.usual_frames(scene, self.is_clip), strict=True):
            if not self.properties.is_property_set(name):
                setattr(self, name, usual)
        return range(self.frame_start, self.frame_end + 1)

    def choose_file(self, context: Any) -> set[Any]:
        self.frames(context.scene)
        return super().choose_file(context)


class SequenceProperties(FrameProperties):
    filepath: StringProperty(subtype="FILE_PATH", options={"SKIP_SAVE"})  # the folder
    overwrite: switch(
        "Overwrite",
        "Also replace frames in the folder that Export did not write, or that you have changed",
        options={"SKIP_SAVE"},
    )


class SequenceOperator(AnimationOperator):
    """The name in the file browser is that of the folder."""

    def choose_file(self, context: Any) -> set[Any]:
        name = bpy.path.clean_name(roster.current_object(context.scene).name)
        self.filepath = str((Path(bpy.data.filepath).parent if bpy.data.filepath else Path.home()) / name)
        return super().choose_file(context)

    def draw_frames(self) -> Any:
        layout = form(self)
        hint(layout, "The name is that of a folder, which gets a file for each frame.")
        draw_properties(layout.column(align=True), self, "frame_start", "frame_end")
        draw_properties(layout, self, "overwrite", "file_format")
        return layout

    def sequence_steps(self: Any, scene: SceneRef, splats: sequences.Splats | None) -> Steps[str]:
        folder, suffix = workspace.absolute(self.filepath), f".{self.file_format.lower()}"
        return sequences.sequence_steps(scene, folder, suffix, self.frames(scene.get()), splats, self.overwrite)


class NERFKILN_OT_export_mesh_sequence(SequenceProperties, SequenceOperator):
    """Write a numbered mesh file for each frame, as the NeRF plays in the scene"""

    bl_label = "Export Mesh Sequence"

    file_format: choice("Format", "Of each frame's file", *_among(FORMATS, MESH_SUFFIXES), default="OBJ")

    def draw(self, context: Any) -> None:
        draw_mesh_settings(self.draw_frames().column(), context.scene.nerfkiln, can_texture=self.file_format != "PLY")

    def steps(self, scene: SceneRef) -> Steps[str]:
        return self.sequence_steps(scene, None)


class NERFKILN_OT_export_splat_sequence(SequenceProperties, SplatProperties, SequenceOperator):
    """Write a numbered file of Gaussian splats for each frame, as the NeRF plays in the scene"""

    bl_label = "Export Splat Sequence"

    file_format: choice("Format", "Of each frame's file", *_among(SPLAT_FORMATS, SPLAT_SUFFIXES))

    def choose_file(self, context: Any) -> set[Any]:
        self.suit_up()
        return super().choose_file(context)

    def check(self, context: bpy.types.Context) -> bool:
        return self.suit_up()

    def draw(self, context: Any) -> None:
        layout = self.draw_frames()
        layout.prop(self, "blending")
        if self.file_format in ("PLY", "SPZ", "SOG"):
            layout.prop(self, "up")
        draw_splat_settings(layout, context.scene.nerfkiln)
        hint(layout, "That time is the first frame's. Each later one takes a small part of it.")

    def steps(self, scene: SceneRef) -> Steps[str]:
        return self.sequence_steps(scene, sequences.Splats(self.blending, self.up))


class NERFKILN_OT_export_animated_glb(ExportProperties, FrameProperties, AnimationOperator, ExportOperator):
    """Write the NeRF as one textured mesh that moves, as it plays in the scene"""

    bl_label = "Export Animated GLB"
    formats = _among(FORMATS, (".glb",))
    is_clip = True

    filter_glob: StringProperty(default="*.glb", options={"HIDDEN"})
    file_format: choice("Format", "What the file browser ends the name with", *formats)

    def draw(self, context: Any) -> None:
        layout = form(self)
        draw_properties(layout.column(align=True), self, "frame_start", "frame_end")
        layout.prop(context.scene.nerfkiln, "mesh_faces")
        layout.prop(context.scene.nerfkiln, "texture_size", text="Texture")

    def steps(self, scene: SceneRef) -> Steps[str]:
        return sequences.glb_steps(scene, workspace.absolute(self.filepath), self.frames(scene.get()))

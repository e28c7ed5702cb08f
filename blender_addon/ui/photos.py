"""From photos or a video to a dataset, with its cameras in the scene."""

from pathlib import Path
from typing import Any

import bpy
from bpy.props import BoolProperty, IntProperty, StringProperty

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.image_headers import PHOTO_SUFFIXES

from ..link.commands import run_command
from ..link.steps import Steps
from . import preferences, workspace
from .jobs import JobOperator, SceneRef
from .layout import RELATIVE_PATHS, KilnPanel, paragraph
from .result_views import import_cameras_steps


def _frames_property() -> Any:
    description = "How many frames to take from a video. The sharpest of each stretch is chosen"
    return IntProperty(name="Video Frames", description=description, default=80, min=3, soft_max=400, max=5000)


def find_poses_steps(scene: SceneRef, source: Path, frames: int) -> Steps[str]:
    source = source.parent if source.suffix.lower() in PHOTO_SUFFIXES and source.is_file() else source
    folder = workspace.unused(workspace.folder(scene.get()) / "photos")
    arguments = ["poses", str(source), "-o", str(folder), "--frames", str(frames)]
    summary = yield from run_command(preferences.local_backend(), arguments, "Finding where the photos were taken")
    settings = scene.get().nerfkiln
    settings.train_on, settings.dataset = "DATASET", str(folder)
    yield from import_cameras_steps(scene)
    return f"{' '.join(summary.splitlines())} Press Train."


class NERFKILN_OT_find_poses(JobOperator):
    """Find where photos were taken from, add their cameras to the scene, and make them the dataset to train on"""

    bl_idname = "nerfkiln.find_poses"
    bl_label = "Find Poses"
    bl_options = {"INTERNAL", "UNDO"}  # noqa: RUF012

    source: StringProperty(  # type: ignore[valid-type]
        name="Source", description="A folder of photos, or a video", subtype="FILE_PATH", **RELATIVE_PATHS
    )
    frames: _frames_property()  # type: ignore[valid-type]

    def steps(self, scene: SceneRef) -> Steps[str]:
        if not self.source:
            raise KilnError("No photos are chosen. Choose a folder of photos, or a video.")
        return (yield from find_poses_steps(scene, workspace.absolute(self.source), self.frames))


class NERFKILN_OT_choose_photos(bpy.types.Operator):
    """Choose a video, or a folder of photos, and find where each picture was taken from"""

    bl_idname = "nerfkiln.choose_photos"
    bl_label = "Find Poses"
    bl_options = {"INTERNAL"}  # noqa: RUF012

    filepath: StringProperty(subtype="FILE_PATH", options={"HIDDEN", "SKIP_SAVE"})  # type: ignore[valid-type]
    filter_folder: BoolProperty(default=True, options={"HIDDEN"})  # type: ignore[valid-type]
    filter_image: BoolProperty(default=True, options={"HIDDEN"})  # type: ignore[valid-type]
    filter_movie: BoolProperty(default=True, options={"HIDDEN"})  # type: ignore[valid-type]
    frames: _frames_property()  # type: ignore[valid-type]

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        return NERFKILN_OT_find_poses.poll(context)

    def invoke(self, context: bpy.types.Context, event: bpy.types.Event) -> set[Any]:
        context.window_manager.fileselect_add(self)
        return {"RUNNING_MODAL"}

    def execute(self, context: bpy.types.Context) -> set[Any]:
        operators: Any = bpy.ops
        operators.nerfkiln.find_poses("INVOKE_DEFAULT", source=self.filepath, frames=self.frames)
        return {"FINISHED"}


class NERFKILN_PT_photos(KilnPanel, bpy.types.Panel):
    bl_label = "From Photos or Video"
    bl_parent_id = "NERFKILN_PT_train"
    bl_options: Any = {"DEFAULT_CLOSED"}  # noqa: RUF012

    def draw(self, context: bpy.types.Context) -> None:
        layout: Any = self.layout
        paragraph(layout, "Walk round a still subject and take 30 photos or more, or film it slowly.")
        layout.operator("nerfkiln.choose_photos", text="Find Poses...", icon="IMAGE_DATA")


classes = (NERFKILN_OT_find_poses, NERFKILN_OT_choose_photos, NERFKILN_PT_photos)

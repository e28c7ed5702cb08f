"""The Train panel's buttons for datasets that were not captured here."""

from typing import Any

import bpy
from bpy.props import BoolProperty, IntProperty, StringProperty

from nerfkiln.core.errors import KilnError

from ..link.steps import Steps
from ..workflows import datasets, workspace
from ..workflows.session import SceneRef
from .jobs import JobOperator, KilnOperator, busy
from .widgets import RELATIVE_PATHS, FoldedPanel, paragraph


def _frames_property() -> Any:
    description = "How many frames to take from a video. The sharpest of each stretch is chosen"
    return IntProperty(name="Video Frames", description=description, default=80, min=3, soft_max=400, max=5000)


class NERFKILN_OT_import_cameras(JobOperator):
    """Add the training dataset's cameras to the scene, each with its picture as its background"""

    bl_idname = "nerfkiln.import_cameras"
    bl_label = "Import Cameras"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return datasets.import_cameras_steps(scene)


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
        return datasets.find_poses_steps(scene, workspace.absolute(self.source), self.frames)


class NERFKILN_OT_choose_photos(KilnOperator):
    """Choose a video, or a folder of photos, and find where each picture was taken from"""

    bl_idname = "nerfkiln.choose_photos"
    bl_label = "Find Poses"

    filepath: StringProperty(subtype="FILE_PATH", options={"HIDDEN", "SKIP_SAVE"})  # type: ignore[valid-type]
    filter_folder: BoolProperty(default=True, options={"HIDDEN"})  # type: ignore[valid-type]
    filter_image: BoolProperty(default=True, options={"HIDDEN"})  # type: ignore[valid-type]
    filter_movie: BoolProperty(default=True, options={"HIDDEN"})  # type: ignore[valid-type]
    frames: _frames_property()  # type: ignore[valid-type]

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return busy()

    def invoke(self, context: bpy.types.Context, event: bpy.types.Event) -> set[Any]:
        context.window_manager.fileselect_add(self)
        return {"RUNNING_MODAL"}

    def act(self, context: Any) -> None:
        operators: Any = bpy.ops
        operators.nerfkiln.find_poses("INVOKE_DEFAULT", source=self.filepath, frames=self.frames)


class NERFKILN_PT_photos(FoldedPanel, bpy.types.Panel):
    bl_label = "From Photos or Video"
    bl_parent_id = "NERFKILN_PT_train"

    def draw(self, context: bpy.types.Context) -> None:
        layout: Any = self.layout
        paragraph(layout, "Walk round a still subject and take 30 photos or more, or film it slowly.")
        layout.operator("nerfkiln.choose_photos", text="Find Poses...", icon="IMAGE_DATA")


classes = (NERFKILN_OT_import_cameras, NERFKILN_OT_find_poses, NERFKILN_OT_choose_photos, NERFKILN_PT_photos)

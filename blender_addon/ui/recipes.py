"""Saves the panel's settings for `nerfkiln batch`."""

from typing import Any

import bpy
from bpy.props import BoolProperty, StringProperty
from bpy_extras.io_utils import ExportHelper

from nerfkiln.core.atomic import replacing
from nerfkiln.core.errors import KilnError

from ..batch.recipes import recipe_text
from . import workspace
from .capture_settings import options_of
from .layout import KilnPanel, paragraph


class NERFKILN_OT_save_recipe(bpy.types.Operator, ExportHelper):  # type: ignore[misc]
    """Save these settings as a recipe, with which `nerfkiln batch` captures a whole folder of assets"""

    bl_idname = "nerfkiln.save_recipe"
    bl_label = "Save Recipe"
    filename_ext = ".toml"

    filter_glob: StringProperty(default="*.toml", options={"HIDDEN"})  # type: ignore[valid-type]
    train: BoolProperty(  # type: ignore[valid-type]
        name="Train Too", description="Also train, score and mesh each asset, for the Train panel's time"
    )
    as_it_is: BoolProperty(  # type: ignore[valid-type]
        name="Keep Place and Light",
        description="Capture each file as it is, not centred, scaled and in studio light. For this scene on a farm",
    )

    def execute(self, context: Any) -> set[Any]:
        try:
            seconds = context.scene.nerfkiln.seconds if self.train else None
            text = recipe_text(options_of(context.scene, context.view_layer), seconds, self.as_it_is)
            path = workspace.absolute(self.properties.filepath)
            with replacing(path) as scratch:
                scratch.write_text(text, encoding="utf-8")
        except KilnError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        self.report({"INFO"}, f"Saved the recipe {path}")
        return {"FINISHED"}


class NERFKILN_PT_batch(KilnPanel, bpy.types.Panel):
    bl_label = "Many Assets"
    bl_parent_id = "NERFKILN_PT_capture"
    bl_options: Any = {"DEFAULT_CLOSED"}  # noqa: RUF012

    def draw(self, context: bpy.types.Context) -> None:
        layout: Any = self.layout
        paragraph(layout, "The command nerfkiln batch captures a whole folder of assets with these settings.")
        layout.operator("nerfkiln.save_recipe", text="Save Recipe...", icon="FILE_TEXT")


classes = (NERFKILN_OT_save_recipe, NERFKILN_PT_batch)

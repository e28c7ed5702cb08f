"""`scene.nerfkiln`: the settings that are saved in the .blend. None of them ever names a program or a host."""

import bpy
from bpy.props import FloatProperty, PointerProperty, StringProperty

from .capture_settings import CaptureSettings
from .result_settings import ResultSettings


class NERFKILN_PG_scene(CaptureSettings, ResultSettings, bpy.types.PropertyGroup):
    folder: StringProperty(  # type: ignore[valid-type]
        name="Folder",
        description="Where the dataset, models and results go. Leave it empty for a folder beside the .blend",
        subtype="DIR_PATH",
    )
    seconds: FloatProperty(  # type: ignore[valid-type]
        name="Time", description="How long to train", default=60, min=0.1, soft_max=1800, unit="TIME_ABSOLUTE"
    )


classes = (NERFKILN_PG_scene,)


def register() -> None:
    bpy.types.Scene.nerfkiln = PointerProperty(type=NERFKILN_PG_scene)  # type: ignore[attr-defined]


def unregister() -> None:
    del bpy.types.Scene.nerfkiln  # type: ignore[attr-defined]

"""`scene.nerfkiln`: the settings that are saved in the .blend. None of them ever names a program or a host."""

from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatProperty, PointerProperty, StringProperty

from ..link.methods import METHODS
from . import capture_settings, result_settings
from .capture_settings import CaptureSettings
from .layout import RELATIVE_PATHS
from .result_settings import ResultSettings

PRESETS = {"DRAFT": {"seconds": 15}, "GOOD": {"seconds": 60}, "BEST": {"seconds": 300}}


def _apply_preset(self: Any, context: bpy.types.Context) -> None:
    for presets in (PRESETS, capture_settings.PRESETS, result_settings.PRESETS):
        for name, value in presets[self.quality].items():
            setattr(self, name, value)


def _suit_capture(self: Any, context: bpy.types.Context) -> None:
    if METHODS[self.method].needs_times:
        self.animate = True


class NERFKILN_PG_scene(CaptureSettings, ResultSettings, bpy.types.PropertyGroup):
    folder: StringProperty(  # type: ignore[valid-type]
        name="Folder",
        description="Where the dataset, models and results go. Leave it empty for a folder beside the .blend",
        subtype="DIR_PATH",
        **RELATIVE_PATHS,
    )
    quality: EnumProperty(  # type: ignore[valid-type]
        name="Quality",
        description="Sets the views, the training time and the mesh's detail together",
        items=[
            ("DRAFT", "Draft", "A quick look"),
            ("GOOD", "Good", "Right for most scenes"),
            ("BEST", "Best", "More and larger views, and longer training"),
        ],
        default="GOOD",
        options=set(),
        update=_apply_preset,
    )
    seconds: FloatProperty(  # type: ignore[valid-type]
        name="Time",
        description="How long to train",
        default=PRESETS["GOOD"]["seconds"],
        min=0.1,
        soft_max=1800,
        step=500,
        precision=0,
        unit="TIME_ABSOLUTE",
        options=set(),
    )
    method: EnumProperty(  # type: ignore[valid-type]
        name="Method",
        description="The kind of field that a new NeRF is",
        items=[(name, choice.label, choice.tooltip) for name, choice in METHODS.items()],
        options=set(),
        update=_suit_capture,
    )
    refine_poses: BoolProperty(  # type: ignore[valid-type]
        name="Refine Cameras",
        description="Correct the cameras while training. For photographs: a capture's cameras are exact",
        options=set(),
    )
    wild: BoolProperty(  # type: ignore[valid-type]
        name="Uneven Photos",
        description="Allow for exposure that changes between pictures, and ignore things that pass by",
        options=set(),
    )
    train_on: EnumProperty(  # type: ignore[valid-type]
        name="Train On",
        description="Where the training images come from",
        items=[
            ("CAPTURE", "Capture", "The views that Capture rendered of this scene"),
            ("DATASET", "Dataset", "Any dataset folder: another tool's renders, or photographs with their cameras"),
        ],
        options=set(),
    )
    dataset: StringProperty(  # type: ignore[valid-type]
        name="Dataset", description="The folder of the dataset to train on", subtype="DIR_PATH", **RELATIVE_PATHS
    )


classes = (NERFKILN_PG_scene,)


def register() -> None:
    bpy.types.Scene.nerfkiln = PointerProperty(type=NERFKILN_PG_scene)  # type: ignore[attr-defined]


def unregister() -> None:
    del bpy.types.Scene.nerfkiln  # type: ignore[attr-defined]

"""`scene.nerfkiln`: the settings that are saved in the .blend. None of them ever names a program or a host.

A .blend stores a choice by its place in the list, so new ones go last.
"""

from contextlib import ExitStack
from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatProperty, PointerProperty, StringProperty

from nerfkiln.core.methods import METHODS

from ..capture.options import PRESETS as CAPTURE_PRESETS
from .capture_settings import CaptureSettings
from .result_settings import ResultSettings
from .widgets import RELATIVE_PATHS

_SECONDS = {"DRAFT": 15, "GOOD": 60, "BEST": 300}
_RESULT_PRESETS = {
    "DRAFT": {"mesh_resolution": 160, "mesh_faces": 30_000, "texture_size": 1024, "volume_resolution": 160},
    "GOOD": {"mesh_resolution": 256, "mesh_faces": 100_000, "texture_size": 2048, "volume_resolution": 256},
    "BEST": {"mesh_resolution": 512, "mesh_faces": 300_000, "texture_size": 4096, "volume_resolution": 512},
}


def _apply_preset(self: Any, context: bpy.types.Context) -> None:
    self.seconds = _SECONDS[self.quality]
    for name, value in {**CAPTURE_PRESETS[self.quality], **_RESULT_PRESETS[self.quality]}.items():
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
        default=_SECONDS["GOOD"],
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
        items=[(name, method.label, method.tooltip) for name, method in METHODS.items()],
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


def register(undo: ExitStack) -> None:
    bpy.types.Scene.nerfkiln = PointerProperty(type=NERFKILN_PG_scene)  # type: ignore[attr-defined]
    undo.callback(delattr, bpy.types.Scene, "nerfkiln")

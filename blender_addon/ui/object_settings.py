"""`object.nerfkiln`: what makes an empty a NeRF, or one of its regions."""

from contextlib import ExitStack
from typing import Any

import bpy
from bpy.props import (
    BoolProperty,
    EnumProperty,
    FloatProperty,
    FloatVectorProperty,
    IntVectorProperty,
    PointerProperty,
    StringProperty,
)

from ..scene import nerfs
from .widgets import RELATIVE_PATHS


def _move_over_source(self: Any, context: bpy.types.Context) -> None:
    nerfs.follow_over_source(self.id_data)


class NERFKILN_PG_object(bpy.types.PropertyGroup):
    model: StringProperty(  # type: ignore[valid-type]
        name="Model", description="The trained model that this object shows", subtype="FILE_PATH", **RELATIVE_PATHS
    )
    dataset: StringProperty(  # type: ignore[valid-type]
        name="Dataset", description="What it was trained on", subtype="DIR_PATH", **RELATIVE_PATHS
    )
    over_source: BoolProperty(  # type: ignore[valid-type]
        name="Over Source",
        description="Lay the NeRF exactly over what it was captured from. Switch off to send it back to its own place",
        options=set(),
        update=_move_over_source,
    )
    display: EnumProperty(  # type: ignore[valid-type]
        name="Display",
        description="What the viewport shows of the NeRF",
        items=[
            ("colour", "Colour", "As it renders"),
            ("depth", "Depth", "Distance from the eye: near is light, far is dark"),
            ("normals", "Normals", "Which way its surface faces: X is red, Y green and Z blue"),
        ],
    )
    compare: EnumProperty(  # type: ignore[valid-type]
        name="Compare",
        description="Through a held-out camera, compare the NeRF with Blender's render, which training never saw",
        items=[
            ("off", "Off", "Show the scene"),
            ("wipe", "Wipe", "The NeRF on the left, Blender's render on the right"),
            (
                "error",
                "Error",
                "A heat map of the difference: black is none, pale yellow is a quarter of white or more",
            ),
        ],
    )
    wipe: FloatProperty(  # type: ignore[valid-type]
        name="Wipe",
        description="Where the NeRF ends and Blender's render begins",
        default=0.5,
        min=0,
        max=1,
        subtype="FACTOR",
    )
    use_proxy: BoolProperty(  # type: ignore[valid-type]
        name="Shadows and Reflections",
        description="In renders, a hidden mesh of the NeRF casts its shadow and shows in mirrors",
        default=True,
        options=set(),
    )
    frames: IntVectorProperty(  # type: ignore[valid-type]
        name="Plays",
        description="The frames at which a moving NeRF starts and ends",
        size=2,
        default=(1, 250),
        options=set(),
    )
    region: EnumProperty(  # type: ignore[valid-type]
        name="Region",
        description="What this box or sphere does to the NeRF that is its parent",
        items=[
            ("NONE", "Off", "Nothing"),
            ("KEEP", "Keep", "Only what lies inside some keeping region stays"),
            ("ERASE", "Erase", "What lies inside is removed"),
        ],
    )
    moves: BoolProperty(options={"HIDDEN"})  # type: ignore[valid-type]
    centre: FloatVectorProperty(options={"HIDDEN"})  # type: ignore[valid-type]
    size: FloatVectorProperty(default=(1, 1, 1), options={"HIDDEN"})  # type: ignore[valid-type]
    own_place: FloatVectorProperty(size=16, options={"HIDDEN"})  # type: ignore[valid-type]
    has_own_place: BoolProperty(options={"HIDDEN"})  # type: ignore[valid-type]
    dataset_digest: StringProperty(options={"HIDDEN"})  # type: ignore[valid-type]


classes = (NERFKILN_PG_object,)


def register(undo: ExitStack) -> None:
    bpy.types.Object.nerfkiln = PointerProperty(type=NERFKILN_PG_object)  # type: ignore[attr-defined]
    undo.callback(delattr, bpy.types.Object, "nerfkiln")

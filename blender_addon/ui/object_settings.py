"""`object.nerfkiln`: what makes an empty a NeRF, or one of its regions. And what a scene remembers of its NeRFs."""

from contextlib import ExitStack
from typing import Any

import bpy
from bpy.props import (
    BoolProperty,
    CollectionProperty,
    EnumProperty,
    FloatProperty,
    FloatVectorProperty,
    IntProperty,
    IntVectorProperty,
    PointerProperty,
    StringProperty,
)

from ..scene import nerfs
from ..workflows.assets import paths
from .widgets import RELATIVE_PATHS


def _move_over_source(self: Any, context: bpy.types.Context) -> None:
    nerfs.follow_over_source(self.id_data)


def _note_place(self: Any, context: bpy.types.Context) -> None:
    self.place = paths.present_place()


class NERFKILN_PG_source_object(bpy.types.PropertyGroup):
    """Known by `name`. A pointer would keep a deleted source alive, and drag it into every file that took the NeRF."""

    uid: IntProperty()  # type: ignore[valid-type]  # its session_uid, which outlasts a renaming; 0 if it is gone
    matrix: FloatVectorProperty(size=16)  # type: ignore[valid-type]  # its matrix_world at the capture, by rows
    box: FloatVectorProperty(size=24)  # type: ignore[valid-type]  # the corners of its bound_box then


class NERFKILN_PG_source(bpy.types.PropertyGroup):
    """What a capture showed, and how."""

    objects: CollectionProperty(type=NERFKILN_PG_source_object)  # type: ignore[valid-type]
    title: StringProperty()  # type: ignore[valid-type]
    stamp: StringProperty()  # type: ignore[valid-type]
    options: StringProperty()  # type: ignore[valid-type]  # CaptureOptions, as JSON


class NERFKILN_PG_part(bpy.types.PropertyGroup):
    object: PointerProperty(type=bpy.types.Object)  # type: ignore[valid-type]


class NERFKILN_PG_object(bpy.types.PropertyGroup):
    model: StringProperty(  # type: ignore[valid-type]
        name="Model",
        description="The trained model that this object shows",
        subtype="FILE_PATH",
        update=_note_place,
        **RELATIVE_PATHS,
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
    version: IntProperty(options={"HIDDEN"})  # type: ignore[valid-type]  # of these settings; see scene/upgrade.py
    folder: StringProperty(options={"HIDDEN"})  # type: ignore[valid-type]  # empty if the model was not trained here
    place: IntProperty(options={"HIDDEN"})  # type: ignore[valid-type]  # see workflows/assets/paths.py
    method: StringProperty(options={"HIDDEN"})  # type: ignore[valid-type]
    score: FloatProperty(options={"HIDDEN"})  # type: ignore[valid-type]  # held-out PSNR in dB; 0 if unknown
    disk_bytes: FloatProperty(options={"HIDDEN"})  # type: ignore[valid-type]  # an IntProperty ends at 2 GB
    source: PointerProperty(type=NERFKILN_PG_source, options={"HIDDEN"})  # type: ignore[valid-type]
    mesh: PointerProperty(type=bpy.types.Object, options={"HIDDEN"})  # type: ignore[valid-type]  # that Bake made
    # Its children, while it is being saved: Blender appends and links only what an object points to.
    parts: CollectionProperty(type=NERFKILN_PG_part, options={"HIDDEN"})  # type: ignore[valid-type]


class NERFKILN_PG_assets(bpy.types.PropertyGroup):
    """`scene.nerfkiln_assets`."""

    current: IntProperty()  # type: ignore[valid-type]  # the session_uid of the NeRF that was last made or chosen
    dataset: StringProperty()  # type: ignore[valid-type]  # of the last capture, which Train takes
    source: PointerProperty(type=NERFKILN_PG_source)  # type: ignore[valid-type]  # of that capture


classes = (NERFKILN_PG_source_object, NERFKILN_PG_source, NERFKILN_PG_part, NERFKILN_PG_object, NERFKILN_PG_assets)


def register(undo: ExitStack) -> None:
    bpy.types.Object.nerfkiln = PointerProperty(type=NERFKILN_PG_object)  # type: ignore[attr-defined]
    undo.callback(delattr, bpy.types.Object, "nerfkiln")
    bpy.types.Scene.nerfkiln_assets = PointerProperty(type=NERFKILN_PG_assets)  # type: ignore[attr-defined]
    undo.callback(delattr, bpy.types.Scene, "nerfkiln_assets")

"""`object.nerfkiln`: what makes an empty a NeRF, or one of its regions. And what a scene remembers of its NeRFs."""

from contextlib import ExitStack
from typing import Any

import bpy
from bpy.props import (
    BoolProperty,
    CollectionProperty,
    FloatProperty,
    FloatVectorProperty,
    IntProperty,
    PointerProperty,
    StringProperty,
)

from ..scene import nerfs
from ..workflows.assets import paths
from ..workflows.stand_ins import upkeep
from .properties import choice, fixed_choice, fixed_switch, path
from .timeline import PlaybackSettings


def _move_over_source(self: Any, context: bpy.types.Context) -> None:
    nerfs.follow_over_source(self.id_data)


def _remake_stand_in(self: Any, context: bpy.types.Context) -> None:
    upkeep.insist()


def _note_place(self: Any, context: bpy.types.Context) -> None:
    self.place = paths.present_place()


class NERFKILN_PG_source_object(bpy.types.PropertyGroup):
    """Known by `name`. A pointer would keep a deleted source alive, and drag it into every file that took the NeRF."""

    uid: IntProperty()  # its session_uid, which outlasts a renaming; 0 if it is gone
    matrix: FloatVectorProperty(size=16)  # its matrix_world at the capture, by rows
    box: FloatVectorProperty(size=24)  # the corners of its bound_box then
    mover: IntProperty(default=-1)  # see `SourceObject`
    base: FloatVectorProperty(size=16)


class NERFKILN_PG_source(bpy.types.PropertyGroup):
    """What a capture showed, and how."""

    objects: CollectionProperty(type=NERFKILN_PG_source_object)
    title: StringProperty()
    stamp: StringProperty()
    options: StringProperty()  # CaptureOptions, as JSON


class NERFKILN_PG_part(bpy.types.PropertyGroup):
    object: PointerProperty(type=bpy.types.Object)


class NERFKILN_PG_object(PlaybackSettings, bpy.types.PropertyGroup):
    model: path("Model", "The trained model that this object shows", "FILE_PATH", update=_note_place)
    dataset: path("Dataset", "What it was trained on", "FILE_PATH")
    over_source: fixed_switch(
        "Over Source",
        "Lay the NeRF exactly over what it was captured from. Switch off to send it back to its own place",
        update=_move_over_source,
    )
    display: choice(
        "Display",
        "What the viewport shows of the NeRF",
        ("colour", "Colour", "As it renders"),
        ("depth", "Depth", "Distance from the eye: near is light, far is dark"),
        ("normals", "Normals", "Which way its surface faces: X is red, Y green and Z blue"),
    )
    compare: choice(
        "Compare",
        "Through a held-out camera, compare the NeRF with Blender's render, which training never saw",
        ("off", "Off", "Show the scene"),
        ("wipe", "Wipe", "The NeRF on the left, Blender's render on the right"),
        ("error", "Error", "A heat map of the difference: black is none, pale yellow is a quarter of white or more"),
    )
    wipe: FloatProperty(
        name="Wipe",
        description="Where the NeRF ends and Blender's render begins",
        default=0.5,
        min=0,
        max=1,
        subtype="FACTOR",
    )
    use_proxy: fixed_switch(
        "Shadows and Reflections",
        "In renders, a hidden mesh of the NeRF casts its shadow and shows in mirrors",
        default=True,
    )
    stand_in: fixed_choice(
        "Stand-In",
        "What is saved in the .blend, to render where NeRF Kiln is not installed",
        ("MESH", "Mesh", "Small and quick to make, with one colour for all angles"),
        (
            "SPLATS",
            "Splats",
            "With highlights and soft edges. Before Blender 5.3, it raises Cycles' transparent bounces",
        ),
        update=_remake_stand_in,
    )
    region: choice(
        "Region",
        "What this box or sphere does to the NeRF that is its parent",
        ("NONE", "Off", "Nothing"),
        ("KEEP", "Keep", "Only what lies inside some keeping region stays"),
        ("ERASE", "Erase", "What lies inside is removed"),
    )
    moves: BoolProperty(options={"HIDDEN"})
    centre: FloatVectorProperty(options={"HIDDEN"})
    size: FloatVectorProperty(default=(1, 1, 1), options={"HIDDEN"})
    own_place: FloatVectorProperty(size=16, options={"HIDDEN"})
    has_own_place: BoolProperty(options={"HIDDEN"})
    dataset_digest: StringProperty(options={"HIDDEN"})
    version: IntProperty(options={"HIDDEN"})  # of these settings; see scene/upgrade.py
    folder: StringProperty(options={"HIDDEN"})  # empty if the model was not trained here
    place: IntProperty(options={"HIDDEN"})  # see workflows/assets/paths.py
    method: StringProperty(options={"HIDDEN"})
    score: FloatProperty(options={"HIDDEN"})  # held-out PSNR in dB; 0 if unknown
    disk_bytes: FloatProperty(options={"HIDDEN"})  # an IntProperty ends at 2 GB
    source: PointerProperty(type=NERFKILN_PG_source, options={"HIDDEN"})
    mesh: PointerProperty(type=bpy.types.Object, options={"HIDDEN"})  # that Bake made
    # Its children, while it is being saved: Blender appends and links only what an object points to.
    parts: CollectionProperty(type=NERFKILN_PG_part, options={"HIDDEN"})


class NERFKILN_PG_assets(bpy.types.PropertyGroup):
    """`scene.nerfkiln_assets`."""

    current: IntProperty()  # the session_uid of the NeRF that was last made or chosen
    dataset: StringProperty()  # of the last capture, which Train takes
    source: PointerProperty(type=NERFKILN_PG_source)  # of that capture


def register(undo: ExitStack) -> None:
    bpy.types.Object.nerfkiln = PointerProperty(type=NERFKILN_PG_object)  # type: ignore[attr-defined]
    undo.callback(delattr, bpy.types.Object, "nerfkiln")
    bpy.types.Scene.nerfkiln_assets = PointerProperty(type=NERFKILN_PG_assets)  # type: ignore[attr-defined]
    undo.callback(delattr, bpy.types.Scene, "nerfkiln_assets")

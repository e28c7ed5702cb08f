"""`scene.nerfkiln`: the settings that are saved in the .blend. None of them ever names a program or a host.

A .blend stores a choice by its place in the list, so new ones go last.
"""

from contextlib import ExitStack
from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatProperty, IntProperty, PointerProperty, StringProperty

from nerfkiln.core.methods import METHODS
from nerfkiln.protocol.exports import LARGEST_TEXTURE, MOST_PLANES, MOST_POINTS, RESOLUTIONS

from ..capture.options import PRESETS as CAPTURE_PRESETS
from .capture_settings import CaptureSettings
from .widgets import RELATIVE_PATHS

_SECONDS = {"DRAFT": 15, "GOOD": 60, "BEST": 300}
_RESULT_PRESETS = {
    "DRAFT": {"mesh_resolution": 160, "mesh_faces": 30_000, "texture_size": 1024, "volume_resolution": 160},
    "GOOD": {"mesh_resolution": 256, "mesh_faces": 100_000, "texture_size": 2048, "volume_resolution": 256},
    "BEST": {"mesh_resolution": 512, "mesh_faces": 300_000, "texture_size": 4096, "volume_resolution": 512},
}


def _has_a_box(_: Any, obj: Any) -> bool:
    return obj.type in ("EMPTY", "MESH")


def _apply_preset(self: Any, context: bpy.types.Context) -> None:
    self.seconds = _SECONDS[self.quality]
    for name, value in {**CAPTURE_PRESETS[self.quality], **_RESULT_PRESETS[self.quality]}.items():
        setattr(self, name, value)


def _suit_capture(self: Any, context: bpy.types.Context) -> None:
    if METHODS[self.method].needs_times:
        self.animate = True


class ResultSettings:
    """A mixin of `scene.nerfkiln`."""

    mesh_placement: EnumProperty(  # type: ignore[valid-type]
        name="Place",
        description="Where meshes, points and volumes go",
        items=[
            ("IN_PLACE", "In Place", "Exactly where the source is"),
            ("BESIDE", "Beside", "Next to the source, to compare them"),
        ],
    )
    crop: PointerProperty(  # type: ignore[valid-type]
        name="Crop",
        description="Meshes, points and volumes keep only what is inside this object's box, laid over the source",
        type=bpy.types.Object,
        poll=_has_a_box,
    )
    mesh_resolution: IntProperty(  # type: ignore[valid-type]
        name="Detail",
        description="Voxels along the longest side of the surface",
        default=256,
        min=RESOLUTIONS[0],
        max=RESOLUTIONS[1],
    )
    mesh_faces: IntProperty(  # type: ignore[valid-type]
        name="Faces",
        description="Simplify the mesh to this many triangles. Zero keeps them all",
        default=100_000,
        min=0,
        soft_max=2_000_000,
    )
    mesh_colour: EnumProperty(  # type: ignore[valid-type]
        name="Colour",
        description="How the mesh holds its colour",
        items=[
            ("VERTICES", "Vertices", "A colour attribute. Quick, and as fine as the mesh is"),
            ("TEXTURE", "Texture", "UVs and a baked image. Slower, and sharp even on few faces"),
        ],
    )
    texture_size: IntProperty(  # type: ignore[valid-type]
        name="Size",
        description="The side of the baked texture",
        default=2048,
        min=64,
        max=LARGEST_TEXTURE,
        subtype="PIXEL",
    )
    mesh_smooth: BoolProperty(  # type: ignore[valid-type]
        name="Shade Smooth", description="Blend the normals across faces", default=True
    )
    point_count: IntProperty(  # type: ignore[valid-type]
        name="Points", description="How many points to spread over the surface", default=200_000, min=1, max=MOST_POINTS
    )
    volume_resolution: IntProperty(  # type: ignore[valid-type]
        name="Voxels",
        description="Voxels along the longest side of the volume",
        default=256,
        min=RESOLUTIONS[0],
        max=RESOLUTIONS[1],
    )
    card_count: IntProperty(  # type: ignore[valid-type]
        name="Cards",
        description="How many planes to cut the view into. More move more smoothly",
        default=32,
        min=1,
        max=MOST_PLANES,
    )
    view_source: EnumProperty(  # type: ignore[valid-type]
        name="From",
        description="Which cameras to render the NeRF from",
        items=[
            ("HELD_OUT", "Held-Out Cameras", "The dataset's test cameras, whose pictures training never saw"),
            ("ACTIVE", "Scene Camera", "The scene's camera, at the render size"),
            ("SELECTED", "Selected Cameras", "Every selected camera, at the render size"),
            ("ANIMATION", "Camera Animation", "The scene's camera over the frame range, with its markers"),
            ("TURNTABLE", "Turntable", "A new camera that circles the NeRF once over the frame range"),
            ("FILE", "Camera Path File", "A nerfstudio or instant-ngp camera path, or a transforms file"),
        ],
    )
    view_path: StringProperty(  # type: ignore[valid-type]
        name="File", description="The JSON file of the camera path", subtype="FILE_PATH", **RELATIVE_PATHS
    )
    view_format: EnumProperty(  # type: ignore[valid-type]
        name="Format",
        description="The kind of file that views are kept in",
        items=[
            ("EXR", "EXR", "Linear light, shown through the scene's view transform. Best for compositing"),
            ("PNG", "PNG", "8-bit colour, as the training images look"),
            ("MP4", "MP4", "One video of all the views, in colour over white"),
        ],
    )
    view_passes: EnumProperty(  # type: ignore[valid-type]
        name="Passes",
        description="What to render besides colour. Each becomes a hidden background of its camera",
        items=[
            ("ALPHA", "Alpha", "Opacity as an image of its own"),
            ("DEPTH", "Depth", "Distance along the camera's axis"),
            ("NORMALS", "Normals", "The surface's direction in the world"),
        ],
        options={"ENUM_FLAG"},
    )
    view_panorama: BoolProperty(  # type: ignore[valid-type]
        name="360° Panorama", description="See all around from each camera's place, with a level horizon"
    )
    view_stereo: BoolProperty(name="Stereo", description="Render a left and a right eye")  # type: ignore[valid-type]
    eye_distance: FloatProperty(  # type: ignore[valid-type]
        name="Eye Distance", description="How far apart the eyes are", default=0.065, min=1e-6, unit="LENGTH"
    )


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

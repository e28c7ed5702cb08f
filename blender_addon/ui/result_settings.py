"""The settings of all that is made from a NeRF. A .blend stores a choice by its place, so new ones go last."""

from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatProperty, IntProperty, PointerProperty, StringProperty

from nerfkiln.protocol.exports import LARGEST_TEXTURE, MOST_PLANES, MOST_POINTS, RESOLUTIONS

from .widgets import RELATIVE_PATHS


def _has_a_box(_: Any, obj: Any) -> bool:
    return obj.type in ("EMPTY", "MESH")


class ResultSettings:
    """A mixin of `scene.nerfkiln`."""

    mesh_placement: EnumProperty(  # type: ignore[valid-type]
        name="Place",
        description="Where meshes, points and volumes go",
        items=[
            ("IN_PLACE", "In Place", "Exactly where the source was captured. Hide the source, or the two will fight"),
            ("BESIDE", "Beside", "Next to the source, to compare them"),
            ("AT_NERF", "At the NeRF", "Where the NeRF is, turned and scaled as it is"),
        ],
        default="AT_NERF",
    )
    crop: PointerProperty(  # type: ignore[valid-type]
        name="Crop",
        description="Meshes, points, volumes and exports keep only what is inside this object's box",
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

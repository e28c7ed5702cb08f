"""`scene.nerfkiln`: the settings that are saved in the .blend. None of them ever names a program or a host."""

from contextlib import ExitStack
from typing import Any

import bpy
from bpy.props import FloatProperty, PointerProperty

from nerfkiln.core.methods import METHODS
from nerfkiln.protocol.exports import LARGEST_TEXTURE, MOST_DISTILLING_SECONDS, MOST_PLANES, MOST_POINTS, RESOLUTIONS
from nerfkiln.splats.formats import MOST_SPLATS

from ..capture.options import PRESETS as CAPTURE_PRESETS
from ..workflows.train import PRESET_SECONDS
from .capture_settings import CaptureSettings
from .properties import choice, count, fixed, fixed_choice, fixed_switch, path, switch
from .timeline import BakeTimeSettings

_SPLAT_SECONDS = {"DRAFT": 30, "GOOD": 0, "BEST": 420}
_RESULT_PRESETS = {
    "DRAFT": {"mesh_resolution": 160, "mesh_faces": 30_000, "texture_size": 1024, "volume_resolution": 160},
    "GOOD": {"mesh_resolution": 256, "mesh_faces": 100_000, "texture_size": 2048, "volume_resolution": 256},
    "BEST": {"mesh_resolution": 512, "mesh_faces": 300_000, "texture_size": 4096, "volume_resolution": 512},
}
_VOXEL_LIMITS = {"min": RESOLUTIONS[0], "max": RESOLUTIONS[1]}


def _has_a_box(_: Any, obj: Any) -> bool:
    return obj.type in ("EMPTY", "MESH")


def _apply_preset(self: Any, context: bpy.types.Context) -> None:
    self.seconds = PRESET_SECONDS[self.quality]
    self.splat_seconds = _SPLAT_SECONDS[self.quality]
    for name, value in {**CAPTURE_PRESETS[self.quality], **_RESULT_PRESETS[self.quality]}.items():
        setattr(self, name, value)


def _suit_capture(self: Any, context: bpy.types.Context) -> None:
    if METHODS[self.method].needs_times:
        self.animate = True


class NERFKILN_PG_scene(CaptureSettings, BakeTimeSettings, bpy.types.PropertyGroup):
    folder: path(
        "Folder", "Where the dataset, models and results go. Leave it empty for a folder beside the .blend", "DIR_PATH"
    )
    quality: fixed_choice(
        "Quality",
        "Sets the views, the training time and the mesh's detail together",
        ("DRAFT", "Draft", "A quick look"),
        ("GOOD", "Good", "Right for most scenes"),
        ("BEST", "Best", "More and larger views, and longer training"),
        default="GOOD",
        update=_apply_preset,
    )
    seconds: fixed(
        FloatProperty,
        "Time",
        "How long to train. Bake gives an animation three times a preset's time",
        default=PRESET_SECONDS["GOOD"],
        min=0.1,
        soft_max=1800,
        step=500,
        precision=0,
        unit="TIME_ABSOLUTE",
    )
    method: fixed_choice(
        "Method",
        "The kind of field that a new NeRF is. Until you choose one, a captured animation gets Moving Scene",
        *[(name, method.label, method.tooltip) for name, method in METHODS.items()],
        update=_suit_capture,
    )
    refine_poses: fixed_switch(
        "Refine Cameras", "Correct the cameras while training. For photographs: a capture's cameras are exact"
    )
    wild: fixed_switch(
        "Uneven Photos", "Allow for exposure that changes between pictures, and ignore things that pass by"
    )
    mask_meaning: fixed_choice(
        "Masks",
        "What a dataset's alpha, masks or plain background mean. A capture is always read as it was rendered",
        ("AUTO", "Automatic", "Tell from the pictures, and say what was chosen"),
        ("OBJECT", "Object", "They cut out the object, and the rest is empty space"),
        ("IGNORE", "Ignore", "They mark pixels that say nothing, such as passers-by. A plain background is kept"),
        ("OFF", "Off", "Use no masks, and keep a plain background. Transparent pixels are empty space"),
    )
    train_on: fixed_choice(
        "Train On",
        "Where the training images come from",
        ("CAPTURE", "Capture", "The views that Capture rendered of this scene"),
        ("DATASET", "Dataset", "Any dataset: another tool's renders, or photographs with their cameras"),
    )
    dataset: path("Dataset", "The dataset to train on: its folder, its zip, or its file of cameras", "FILE_PATH")

    # What is made from a NeRF
    bake_result: fixed_choice(
        "Result",
        "What Bake makes of the NeRF, as an object of its own and as its stand-in",
        ("MESH", "Mesh", "A coloured mesh, which any program can show"),
        ("SPLATS", "Splats", "Gaussian splats, which keep highlights and soft edges, and render with no add-on"),
    )
    mesh_placement: choice(
        "Place",
        "Where meshes, splats, points and volumes go",
        ("IN_PLACE", "In Place", "Exactly where the source was captured. Hide the source, or the two will fight"),
        ("BESIDE", "Beside", "Next to the source, to compare them"),
        ("AT_NERF", "At the NeRF", "Where the NeRF is, turned and scaled as it is"),
        default="AT_NERF",
    )
    crop: PointerProperty(
        name="Crop",
        description="Meshes, splats, points, volumes and exports keep only what is inside this object's box",
        type=bpy.types.Object,
        poll=_has_a_box,
    )
    mesh_resolution: count("Detail", "Voxels along the longest side of the surface", 256, **_VOXEL_LIMITS)
    mesh_faces: count(
        "Faces", "Simplify the mesh to this many triangles. Zero keeps them all", 100_000, min=0, soft_max=2_000_000
    )
    mesh_colour: choice(
        "Colour",
        "How the mesh holds its colour",
        ("VERTICES", "Vertices", "A colour attribute. Quick, and as fine as the mesh is"),
        ("TEXTURE", "Texture", "UVs and a baked image. Slower, and sharp even on few faces"),
    )
    texture_size: count("Size", "The side of the baked texture", 2048, min=64, max=LARGEST_TEXTURE, subtype="PIXEL")
    mesh_smooth: switch("Shade Smooth", "Blend the normals across faces", default=True)
    splat_count: count("Splats", "The most splats to make. Zero is automatic", 0, min=0, max=MOST_SPLATS)
    splat_seconds: fixed(
        FloatProperty,
        "Time",
        "How long the splats learn from the NeRF. Zero is automatic: up to two minutes",
        min=0,
        max=MOST_DISTILLING_SECONDS,
        soft_max=1800,
        step=500,
        precision=0,
        unit="TIME_ABSOLUTE",
    )
    point_count: count("Points", "How many points to spread over the surface", 200_000, min=1, max=MOST_POINTS)
    volume_resolution: count("Voxels", "Voxels along the longest side of the volume", 256, **_VOXEL_LIMITS)
    card_count: count(
        "Cards", "How many planes to cut the view into. More move more smoothly", 32, min=1, max=MOST_PLANES
    )
    view_source: choice(
        "From",
        "Which cameras to render the NeRF from",
        ("HELD_OUT", "Held-Out Cameras", "The dataset's test cameras, whose pictures training never saw"),
        ("ACTIVE", "Scene Camera", "The scene's camera, at the render size"),
        ("SELECTED", "Selected Cameras", "Every selected camera, at the render size"),
        ("ANIMATION", "Camera Animation", "The scene's camera over the frame range, with its markers"),
        ("TURNTABLE", "Turntable", "A new camera that circles the NeRF once over the frame range"),
        ("FILE", "Camera Path File", "A nerfstudio or instant-ngp camera path, or a transforms file"),
    )
    view_path: path("File", "The JSON file of the camera path", "FILE_PATH")
    view_format: choice(
        "Format",
        "The kind of file that views are kept in",
        ("EXR", "EXR", "Linear light, shown through the scene's view transform. Best for compositing"),
        ("PNG", "PNG", "8-bit colour, as the training images look"),
        ("MP4", "MP4", "One video of all the views, in colour over white"),
    )
    view_passes: choice(
        "Passes",
        "What to render besides colour. Each becomes a hidden background of its camera",
        ("ALPHA", "Alpha", "Opacity as an image of its own"),
        ("DEPTH", "Depth", "Distance along the camera's axis"),
        ("NORMALS", "Normals", "The surface's direction in the world"),
        options={"ENUM_FLAG"},
    )
    view_panorama: switch("360° Panorama", "See all around from each camera's place, with a level horizon")
    view_stereo: switch("Stereo", "Render a left and a right eye")
    eye_distance: FloatProperty(
        name="Eye Distance", description="How far apart the eyes are", default=0.065, min=1e-6, unit="LENGTH"
    )


def register(undo: ExitStack) -> None:
    bpy.types.Scene.nerfkiln = PointerProperty(type=NERFKILN_PG_scene)  # type: ignore[attr-defined]
    undo.callback(delattr, bpy.types.Scene, "nerfkiln")

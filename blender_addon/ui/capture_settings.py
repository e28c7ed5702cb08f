"""The capture settings."""

import math
from typing import Any

import bpy
from bpy.props import (
    FloatProperty,
    FloatVectorProperty,
    IntProperty,
    IntVectorProperty,
    PointerProperty,
    StringProperty,
)

from ..capture.options import OBJECT_FIELD_OF_VIEW, ROOM_FIELD_OF_VIEW, CaptureOptions, Rig
from .properties import choice, fixed, fixed_choice, fixed_switch, path

_DEFAULTS = CaptureOptions()

_SUBJECTS = [
    ("SCENE", "Whole Scene", "Everything that shows in renders, floors and backdrops too"),
    ("SELECTED", "Selected Objects", "The selected objects and their children, whatever they are"),
    ("COLLECTION", "Collection", "The objects of one collection"),
    ("AUTO", "Automatic", "What is selected, or else the scene without its floors, backdrops, walls and stray objects"),
]
_AUTOMATIC_RIG = ("AUTO", "Automatic", "Through a place, inside a room, from above for a floor, else all round")
_PLACE_RIG = (
    "PLACE",
    "Through a Place",
    "Wherever a viewer can be in a building, a street or a landscape, and from above",
)
_RIGS = [
    ("SPHERE", "Sphere", "Evenly all round the subject"),
    ("HEMISPHERE", "Hemisphere", "Evenly round the subject, from the horizon up"),
    ("RINGS", "Rings", "Level circles round the subject"),
    ("ANGLES", "List of Angles", "One camera for each azimuth and elevation that you list"),
    ("GRID", "Forward-Facing Grid", "A grid on the active camera's side of the subject, or else at the front"),
    ("ROOM", "Inside a Room", "In the free space between the walls, looking every way"),
    ("MESH_VERTICES", "Mesh Vertices", "One camera on each vertex of a mesh, facing the subject"),
    ("MESH_FACES", "Mesh Faces", "One camera on each face of a mesh, facing the subject"),
    ("SCENE_CAMERAS", "Scene Cameras", "The scene's own cameras, at its render size"),
    ("ANIMATION", "Animated Camera", "The active camera at each frame, with its constraints and markers"),
    ("FILE", "Transforms File", "The cameras of an existing transforms.json"),
]


def _auto_first(items: list[tuple[str, str, str]]) -> list[tuple[str, str, str, int]]:
    """A .blend stores a choice by its place in `items`, which each keeps as its number."""
    return sorted(((*item, number) for number, item in enumerate(items)), key=lambda item: item[0] != "AUTO")


def _angles(name: str, description: str, default: tuple[float, float], least: float, most: float) -> Any:
    limits = {"min": math.radians(least), "max": math.radians(most), "default": [math.radians(a) for a in default]}
    return fixed(FloatVectorProperty, name, description, size=2, unit="ROTATION", step=100, precision=0, **limits)


def _rig_fields(prefix: str, kinds: list[tuple[str, str, str]], default: str) -> dict[str, Any]:
    def suit_lens(self: Any, context: bpy.types.Context) -> None:
        """A room needs a wide lens. One that the artist chose stays."""
        usual = [math.radians(angle) for angle in (OBJECT_FIELD_OF_VIEW, ROOM_FIELD_OF_VIEW)]
        left, taken = usual if getattr(self, f"{prefix}rig") == "ROOM" else reversed(usual)
        if all(math.isclose(angle, left, rel_tol=1e-5) for angle in getattr(self, f"{prefix}field_of_view")):
            setattr(self, f"{prefix}field_of_view", (taken, taken))

    lens = (OBJECT_FIELD_OF_VIEW, OBJECT_FIELD_OF_VIEW)
    fields = {
        "rig": fixed_choice("Rig", "Where the cameras go", *_auto_first(kinds), default=default, update=suit_lens),
        "projection": fixed_choice(
            "Lens",
            "The kind of camera",
            ("PERSPECTIVE", "Perspective", "An ordinary lens"),
            ("ORTHOGRAPHIC", "Orthographic", "Parallel rays"),
            ("EQUIRECTANGULAR", "Equirectangular", "A whole panorama from each place. It needs Cycles"),
        ),
        "elevation": _angles("Elevation", "The lowest and highest angle above the horizon", Rig.elevation, -90, 90),
        "field_of_view": _angles("Field of View", "The narrowest and widest, along the longer side", lens, 1, 170),
        "distance": fixed(
            FloatVectorProperty,
            "Distance",
            "The nearest and farthest. At 1 the subject just fits the frame",
            size=2,
            default=Rig.distance,
            min=0.02,
            soft_max=4,
            max=1000,
        ),
        "rings": fixed(IntProperty, "Rings", "How many circles", default=Rig.rings, min=1, soft_max=20, max=1000),
        "angles": fixed(
            StringProperty,
            "Angles",
            "Azimuth and elevation in degrees, with a semicolon after each pair. Azimuth 0 is the front, 90 the right",
            default="0, 20; 90, 20; 180, 20; 270, 20",
        ),
        "rig_mesh": fixed(
            PointerProperty,
            "Mesh",
            "The mesh that carries the cameras. It is not rendered",
            type=bpy.types.Object,
            poll=lambda _, item: item.type == "MESH",
        ),
        "rig_file": path("File", "The transforms.json to take cameras from", "FILE_PATH"),
        "frames": fixed(
            IntVectorProperty,
            "Frames",
            "The first frame, the last and the step. With a step of 0, the scene's own range is used",
            size=3,
            default=(1, 250, 0),
        ),
    }
    return {prefix + name: field for name, field in fields.items()}


def _switch(key: str, name: str, description: str) -> dict[str, Any]:
    return {key: fixed_switch(name, description, default=getattr(_DEFAULTS, key))}


def _count(key: str, name: str, description: str, least: int, usual: int, most: int) -> dict[str, Any]:
    limits = {"default": getattr(_DEFAULTS, key), "min": least, "soft_max": usual, "max": most}
    return {key: fixed(IntProperty, name, description, **limits)}


class CaptureSettings:
    """A mixin of `scene.nerfkiln`."""


CaptureSettings.__annotations__ = {
    "subject": fixed_choice("Subject", "What the cameras see", *_auto_first(_SUBJECTS), default="AUTO"),
    "collection": fixed(PointerProperty, "Collection", "The collection to capture", type=bpy.types.Collection),
    **_switch("surroundings", "Keep Surroundings", "Other objects stay unseen, but still light, shadow and reflect"),
    **_rig_fields("", [*_RIGS, _AUTOMATIC_RIG, _PLACE_RIG], "AUTO"),
    **_rig_fields("test_", [("SAME", "Same as Training", "Other places on the training rig"), *_RIGS], "SAME"),
    **_count("views", "Views", "How many views to train on", 1, 500, 100_000),
    **_count("val_views", "Validation Views", "How many views to set aside for tuning other tools", 0, 100, 100_000),
    **_count("test_views", "Test Views", "How many views to keep from training, for an honest score", 0, 200, 100_000),
    "detail": fixed(
        FloatProperty,
        "Detail",
        "The width of a pixel on what a viewer of a place stands near. At 0 it follows from the images' size",
        min=0,
        soft_max=0.2,
        step=0.1,
        precision=3,
        unit="LENGTH",
    ),
    **_count("seed", "Seed", "Another number gives other cameras and other noise", 0, 100, 2**31 - 1),
    **_switch("animate", "Animated Scene", "Spread the views over the frame range, and record the time of each"),
    "engine": fixed_choice(
        "Engine",
        "What renders the views",
        ("SCENE", "Scene's Engine", "The one in the render properties"),
        ("CYCLES", "Cycles", "Path tracing"),
        ("EEVEE", "EEVEE", "Quick on a GPU. Its screen-space effects differ a little from view to view"),
        ("WORKBENCH", "Workbench", "Solid shading, with no materials or lights"),
    ),
    **_switch("use_gpu", "Use GPU", "Let Cycles use the GPUs in Blender's preferences, or else any that it finds"),
    "size": fixed(
        IntVectorProperty, "Size", "Width and height in pixels", size=2, default=_DEFAULTS.size, min=4, max=16384
    ),
    **_count("samples", "Samples", "For each pixel, or 0 for the scene's. Training averages noise", 0, 1024, 1 << 20),
    "denoise": fixed_choice(
        "Denoise",
        "Whether Cycles' denoiser runs on each view",
        ("AUTO", "If Noisy", "Quickly, where trial views are too noisy to train on, as most rooms are"),
        ("ON", "Always", "With the scene's denoiser settings"),
        ("OFF", "Never", "Keep the noise"),
    ),
    "background": fixed_choice(
        "Background",
        "What is behind the subject",
        ("TRANSPARENT", "Transparent", "Nothing: the images have alpha. It trains best"),
        ("WORLD", "World", "The scene's world"),
    ),
    **_switch("depth", "Depth", "Save depth maps. Training uses them to place opaque surfaces"),
    "normals": fixed_choice(
        "Normals",
        "Save normal maps",
        ("NONE", "None", "No normal maps"),
        ("WORLD", "World Space", "Along the scene's axes"),
        ("CAMERA", "Camera Space", "X right, Y up, Z towards the camera"),
    ),
    **_switch("albedo", "Albedo", "Save the surfaces' colours without light"),
    **_switch("masks", "Object Masks", "Save which object each pixel shows"),
    **_switch("point_cloud", "Point Cloud", "Save coloured points on the surface, to start Gaussian splats from"),
    **_switch("true_mesh", "True Mesh", "Save the subject's own triangles, to measure reconstructions against"),
    **_switch(
        "optics",
        "Mirrors and Glass",
        "Save polished mirrors and clear glass, so that the NeRF's rays bounce and bend there. "
        "With glass, each training view is rendered twice",
    ),
    **_switch(
        "materials",
        "Materials",
        "Save what the NeRF needs for true reflections and fine texture. Training views are then sharp and not "
        "denoised. Bake always does this",
    ),
    "exports": choice(
        "Also Write For",
        "Copies of the dataset in the layouts of other tools",
        ("NERF", "NeRF", "The layout of the original NeRF's synthetic scenes"),
        ("INSTANT_NGP", "instant-ngp", "For instant-ngp"),
        ("NERFSTUDIO", "nerfstudio", "For nerfstudio, with depth and points"),
        ("COLMAP", "COLMAP", "With points and tracks, for Gaussian-splat trainers"),
        options={"ENUM_FLAG"},
    ),
    "flatten": fixed_choice(
        "Flatten Onto",
        "A background for the exported images, for tools that drop alpha",
        ("AUTO", "Automatic", "Black for COLMAP, whose trainers often drop alpha. The others keep it"),
        ("NONE", "Keep Alpha", "The images stay transparent"),
        ("WHITE", "White", "A white background"),
        ("BLACK", "Black", "A black background"),
    ),
    "show_subject": fixed_switch(
        "Show Subject", "Mark the subject in the viewport while this tab is open", default=True
    ),
    "show_rig": fixed_switch("Show Cameras", "Draw the rig in the viewport while this tab is open", default=True),
}

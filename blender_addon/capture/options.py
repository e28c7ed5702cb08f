"""What to capture, as plain data. Nothing here imports Blender, so recipes and batches can use it."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, get_args

from nerfkiln.core.errors import KilnError, brief
from nerfkiln.core.validation import read_settings

_FittedRig = Literal["SPHERE", "HEMISPHERE", "RINGS", "GRID", "ROOM", "PLACE"]
# These name their cameras one by one, so the number of views is theirs.
_PlacedRig = Literal["ANGLES", "MESH_VERTICES", "MESH_FACES"]
# These do, and bring their own lenses and image sizes too.
_CalibratedRig = Literal["SCENE_CAMERAS", "ANIMATION", "FILE"]
RigKind = Literal[_FittedRig, _PlacedRig, _CalibratedRig, "AUTO"]
CALIBRATED_RIGS = get_args(_CalibratedRig)
LISTED_RIGS = get_args(_PlacedRig) + CALIBRATED_RIGS

OBJECT_FIELD_OF_VIEW = 40.0  # degrees: about that of Blender's default 50 mm lens
ROOM_FIELD_OF_VIEW = 90.0  # wide, so that views of nearby walls still overlap

PRESETS: dict[str, dict[str, Any]] = {
    "DRAFT": {"views": 32, "test_views": 4, "size": (256, 256), "samples": 4, "denoise": "AUTO"},
    "GOOD": {"views": 64, "test_views": 6, "size": (400, 400), "samples": 8, "denoise": "AUTO"},
    "BEST": {"views": 120, "test_views": 12, "size": (800, 800), "samples": 64, "denoise": "ON"},
}
# An animation has poses to cover as well as sides, so it gets more views, with fewer samples each.
ANIMATED_PRESETS: dict[str, dict[str, Any]] = {
    "DRAFT": PRESETS["DRAFT"] | {"views": 48},
    "GOOD": PRESETS["GOOD"] | {"views": 144, "samples": 4},
    "BEST": PRESETS["BEST"] | {"views": 288, "samples": 32},
}

_HELD_OUT_SAMPLE_FACTOR = 4  # training averages its views' noise away. A score cannot, so its views get half as much
# Bake saves time on the views that only score it. Saving it on the training views speckled the highlights of metal.
_BAKED_HELD_OUT_FACTOR, _FEWEST_HELD_OUT_SAMPLES = 2, 16
# The share of `samples` for a place's training views, with materials. Many views overlap, so the shader averages
# their noise away, and more pixels serve it better than cleaner ones. Light indoors is noisier.
OUTDOOR_EFFORT, INDOOR_EFFORT = 1 / 8, 1 / 2

# Stored batches lack these, and are redone if their settings seem to have changed. So they are stored only when set.
_LATER_KEYS = ("subject", "exclude", "materials", "detail")

# docs/limits.md lists these.
MOST_VIEWS = 100_000  # in a split, and in a rig that lists its cameras
SIDE_RANGE = (4, 16384)  # pixels
_LAST_FRAME = 1_048_574  # Blender's

_WHERE = "Capture settings"  # starts each refusal


@dataclass(frozen=True)
class Rig:
    """Where cameras go. Pairs are ranges, and angles are in degrees."""

    kind: RigKind = "AUTO"  # which becomes one that suits the subject
    projection: Literal["PERSPECTIVE", "ORTHOGRAPHIC", "EQUIRECTANGULAR"] = "PERSPECTIVE"
    elevation: tuple[float, float] = (-80.0, 80.0)
    distance: tuple[float, float] = (1.0, 1.0)  # 1 just frames the subject
    field_of_view: tuple[float, float] | None = None  # across the longer side; None suits the kind of rig
    rings: int = 5
    angles: tuple[tuple[float, float], ...] = ()  # azimuth from the front (-Y) towards +X, and elevation
    mesh: str = ""  # an object's name
    file: str = ""  # a transforms.json
    frames: tuple[int, int, int] | None = None  # first, last and step; None is the scene's range

    def __post_init__(self) -> None:
        _check_range("elevation", self.elevation, -90, 90)
        _check_range("distance", self.distance, 0.01, 1000)
        _check_range("field_of_view", self.field_of_view or (1, 1), 1, 170)
        _check_range("rings", (self.rings,), 1, 1000)
        _check_range("the elevation of each angle", [elevation for _, elevation in self.angles], -90, 90)
        _check_range("the azimuth of each angle", [azimuth for azimuth, _ in self.angles], -3600, 3600)
        _check_range("the number of angles", (len(self.angles),), 0, MOST_VIEWS)
        _check_range("each of frames", self.frames or (), -_LAST_FRAME, _LAST_FRAME)
        if self.frames and (self.frames[1] < self.frames[0] or self.frames[2] < 1):
            raise KilnError("The rig's frame range is empty. Give a first frame, a later last one, and a step from 1.")

    @property
    def is_on_mesh(self) -> bool:
        return self.kind in ("MESH_VERTICES", "MESH_FACES")


@dataclass(frozen=True)
class CaptureOptions:
    """Its fields and those of `Rig` are the keys of a recipe's [capture] table, and batches store them."""

    subject: Literal["AUTO", "SCENE"] = "AUTO"  # without `objects`: the scene less its staging, or all of it
    objects: tuple[str, ...] | None = None  # names, with their children
    exclude: tuple[str, ...] = ()  # names that are never of the subject, even as children or in an instanced collection
    surroundings: bool = True  # whether the other objects still light, shadow and reflect
    rig: Rig = dataclasses.field(default_factory=Rig)
    test_rig: Rig | None = None  # for the val and test splits
    views: int = PRESETS["GOOD"]["views"]
    val_views: int = 0
    test_views: int = PRESETS["GOOD"]["test_views"]
    detail: float = 0.0  # of a place, in scene units for each pixel. 0 follows from `size`
    seed: int = 0
    animate: bool = False  # spread the views over the frame range, and record a time for each

    engine: Literal["SCENE", "CYCLES", "EEVEE", "WORKBENCH"] = "SCENE"
    use_gpu: bool = True
    size: tuple[int, int] = PRESETS["GOOD"]["size"]
    samples: int = PRESETS["GOOD"]["samples"]  # 0 keeps the scene's
    denoise: Literal["AUTO", "ON", "OFF"] = PRESETS["GOOD"]["denoise"]  # AUTO goes by trial views
    background: Literal["TRANSPARENT", "WORLD"] = "TRANSPARENT"

    depth: bool = True
    normals: Literal["NONE", "WORLD", "CAMERA"] = "NONE"
    albedo: bool = False
    masks: bool = False
    point_cloud: bool = False
    true_mesh: bool = False
    optics: bool = True
    materials: bool = False  # see `materials.py`

    exports: tuple[Literal["NERF", "INSTANT_NGP", "NERFSTUDIO", "COLMAP"], ...] = ()
    flatten: Literal["AUTO", "NONE", "WHITE", "BLACK"] = "AUTO"  # the background of exported images

    def __post_init__(self) -> None:
        _check_range("views", (self.views,), 1, MOST_VIEWS)
        _check_range("val_views and test_views", (self.val_views, self.test_views), 0, MOST_VIEWS)
        _check_range("detail", (self.detail,), 0, 1e9)
        _check_range("size", self.size, *SIDE_RANGE)
        _check_range("samples", (self.samples,), 0, 1 << 20)
        _check_range("seed", (self.seed,), 0, 2**31 - 1)

    @property
    def rigs(self) -> list[Rig]:
        return [self.rig, self.test_rig] if self.test_rig else [self.rig]

    @property
    def is_place(self) -> bool:
        return any(rig.kind == "PLACE" for rig in self.rigs)

    @cached_property
    def rig_meshes(self) -> set[str]:
        return {rig.mesh for rig in self.rigs if rig.is_on_mesh}

    @property
    def export_layouts(self) -> list[str]:
        """`exports`, as nerfkiln.datasets.writers names them."""
        return [name.lower().replace("_", "-") for name in self.exports]

    @property
    def needs_points(self) -> bool:
        return self.point_cloud or bool({"NERFSTUDIO", "COLMAP"} & set(self.exports))

    @property
    def needs_depth(self) -> bool:
        return self.depth or self.needs_points

    @property
    def serves_shader_alone(self) -> bool:
        """Whether the training views need not be good to look at, nor suit another tool."""
        return self.materials and not self.exports and self.denoise != "ON"

    def sample_factor(self, split: str) -> float:
        """How many times `samples` its views get."""
        if not self.samples or self.denoise == "ON" or split not in ("val", "test"):
            return 1
        if not self.serves_shader_alone:
            return _HELD_OUT_SAMPLE_FACTOR
        return min(max(_FEWEST_HELD_OUT_SAMPLES / self.samples, _BAKED_HELD_OUT_FACTOR), _HELD_OUT_SAMPLE_FACTOR)

    def as_animation(self) -> "CaptureOptions":
        """With `animate`, and an animation's views and samples in place of a preset's. Others stay as they were set."""
        for name, still in PRESETS.items():
            if all(getattr(self, key) == still[key] for key in ("views", "samples")):
                wanted = ANIMATED_PRESETS[name]
                return dataclasses.replace(self, animate=True, views=wanted["views"], samples=wanted["samples"])
        return dataclasses.replace(self, animate=True)

    def to_json(self) -> dict[str, Any]:
        """Plain values for JSON or TOML. Those that are None are left out."""
        fields = dataclasses.asdict(self, dict_factory=lambda pairs: {k: v for k, v in pairs if v is not None})
        unset = {key for key in _LATER_KEYS if fields[key] == getattr(CaptureOptions, key)}
        return {key: value for key, value in fields.items() if key not in unset}

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "CaptureOptions":
        """The inverse of `to_json`. Any key may be missing, and "preset" names the defaults."""
        fields = dict(fields)
        preset = fields.pop("preset", "GOOD")
        presets = ANIMATED_PRESETS if fields.get("animate") is True else PRESETS
        if (defaults := presets.get(str(preset).upper())) is None:
            raise KilnError(f"{_WHERE}: preset is {preset!r}, but should be one of {', '.join(PRESETS)}.")
        return read_settings(CaptureOptions, defaults | fields, _WHERE)


def parse_angles(text: str) -> tuple[tuple[float, float], ...]:
    """Read "azimuth, elevation; azimuth, elevation", in degrees."""
    angles = []
    for pair in filter(str.strip, text.replace("°", " ").replace("\N{MINUS SIGN}", "-").split(";")):
        try:
            azimuth, elevation = map(float, pair.replace(",", " ").split())
        except ValueError:
            azimuth = elevation = math.nan
        if not math.isfinite(azimuth + elevation):
            raise KilnError(f'"{pair.strip()}" is not an azimuth and an elevation. Write angles as "0, 20; 90, 22.5".')
        angles.append((azimuth, elevation))
    return tuple(angles)


def _check_range(name: str, values: Iterable[float], least: float, most: float) -> None:
    for value in values:
        if not least <= value <= most:
            shown = f"{value:g}" if isinstance(value, float) else brief(value)
            raise KilnError(f"{_WHERE}: {name} is {shown}. Choose a value from {least:,} to {most:,}.")

"""The requests that the server gives to a worker process: exports, finding poses, and the self-check."""

import functools
import itertools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.colour import REC709, WorkingSpace
from nerfkiln.core.files import short_name
from nerfkiln.core.geometry import Region
from nerfkiln.core.validation import numbers
from nerfkiln.protocol.instances import check_camera, check_limit, check_regions, check_size, is_invertible
from nerfkiln.protocol.messages import Answer, Done, Reply, Request, is_store_name
from nerfkiln.splats.cloud import Blending
from nerfkiln.splats.formats import MOST_SPLATS, Up

# The command line has the same limits.
RESOLUTIONS = (16, 1024)
LARGEST_TEXTURE = 8192
MOST_POINTS = 20_000_000
MOST_PLANES = 100
MOST_DISTILLING_SECONDS = 24 * 3600
MOST_TURNTABLE_FRAMES = 100_000
VIDEO_FRAMES = (3, 5000)  # that poses are found for

CROP_SLABS = 6  # the regions that `cropped` may add
_SLAB_REACH = 500  # half sides of a crop box: far beyond any region, and near enough for float32 to hold its wall


def cropped(regions: list[Region], crop: Region | None) -> list[Region]:
    """Regions that leave only what `regions` leave inside the `crop` box."""
    if crop is None:
        return regions
    if not any(region.keep for region in regions):
        return [*regions, crop]
    # Keeping regions add up, so one more would widen them. Instead, all beyond each of the six walls is erased.
    slabs = np.tile(np.diag([*[_SLAB_REACH] * 3, 1.0]), (CROP_SLABS, 1, 1))
    slabs[:, :3, 3] = (_SLAB_REACH + 1) * np.vstack([np.eye(3), -np.eye(3)])
    return [*regions, *(Region("box", False, crop.matrix @ slab) for slab in slabs)]


def material_files(name: str) -> tuple[str, str]:
    """The material library and the texture that go beside a textured OBJ."""
    return f"{name}.mtl", f"{name}_texture.png"


def free_material_name(obj: Path, replaceable: str = "") -> str:
    """The OBJ's own name, or else that with the first number under which neither of its `material_files` exists."""
    stem = "".join(letter if letter.isprintable() else " " for letter in short_name(obj).stem)
    stem = "_".join(stem.replace("#", " ").split()) or "material"  # to most readers, a space or a hash ends a name
    names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    return next(
        name
        for name in names
        if name == replaceable or not any(obj.with_name(file).exists() for file in material_files(name))
    )


def _check_matrix(matrix: np.ndarray) -> None:
    if not is_invertible(numbers(matrix, (4, 4), name="transform")):
        raise ValueError("a transform has no inverse")


def check_names(*names: str) -> None:
    if not all(is_store_name(name) and "/" not in name for name in names):
        raise ValueError("a file lies outside its folder")


def _within(lowest: int, highest: int, name: str) -> object:
    return functools.partial(check_limit, lowest=lowest, highest=highest, name=name)


Transform = Annotated[np.ndarray, _check_matrix]  # (4, 4)
TextureSize = Annotated[int, _within(0, LARGEST_TEXTURE, "The texture's size")]  # 0 colours the vertices instead
Resolution = Annotated[int, _within(*RESOLUTIONS, "The number of voxels")]  # along the longest side
SplatCount = Annotated[int, _within(0, MOST_SPLATS, "The number of splats")]  # at most; 0 leaves it to the backend
SplatSeconds = Annotated[float, _within(0, MOST_DISTILLING_SECONDS, "The time in seconds")]  # of distilling; 0 likewise


@dataclass(frozen=True, eq=False)
class EditedModel:
    """A model as its regions leave it, at one moment."""

    path: str
    regions: list[Region] = field(default_factory=list)
    time: float = 0.0
    loose_only: bool = False  # without the surfaces that true motion carries

    def check(self) -> None:
        check_regions(self.regions, spare=CROP_SLABS)
        numbers(self.time, (), 0, 1, "time")


class FolderRequest(Request[Answer]):
    folder: str  # a new one for the files. It appears whole, or not at all


class ExportRequest(FolderRequest[Answer]):
    model: Annotated[EditedModel, EditedModel.check]
    attachment: str = field(default="", kw_only=True)  # an exchange file with further input


class ShapeExport(ExportRequest[Answer]):
    """Its folder gets `exchange.ARRAYS`."""

    resolution: Resolution
    crop: Annotated[Region | None, lambda crop: check_regions([crop] if crop else [])]


class MeshMade(Reply):
    distance: float | None  # its mean distance from the attached triangles, if there are any


class ExportMesh(ShapeExport[MeshMade]):
    faces: int  # at most; 0 keeps them all
    texture_size: TextureSize = 0


class ExportMeshFile(ShapeExport[Done]):
    """Its folder gets the file `name`, in display colours: those of the attached look, if there is one."""

    faces: int
    texture_size: TextureSize
    matrix: Transform  # from the model's world to the file's
    name: str  # ending in .glb, .obj or .ply
    material: str  # what the `material_files` of a textured OBJ are named after

    def check(self) -> None:
        super().check()
        check_names(self.name, *material_files(self.material))


class ExportPoints(ShapeExport[Done]):
    count: Annotated[int, _within(1, MOST_POINTS, "The number of points")]


class ExportVolume(ShapeExport[Done]):
    pass


class SplatsMade(Reply):
    count: int


class ExportSplats(ExportRequest[SplatsMade]):
    """Its folder gets `exchange.ARRAYS`, of splats that are trained for Blender's blending."""

    count: SplatCount
    seconds: SplatSeconds


class ExportSplatFile(ExportSplats):
    """Its folder gets the file `name` instead. Display colours are those of the attached look, if there is one."""

    name: str
    matrix: Transform  # from the model's world to the file's, with Z up
    blending: Blending
    up: Up
    title: str

    def check(self) -> None:
        super().check()
        check_names(self.name)


class ExportPlanes(ExportRequest[Done]):
    """Its folder gets planes.json and EXR planes."""

    camera: Annotated[Camera, check_camera]
    count: Annotated[int, _within(1, MOST_PLANES, "The number of cards")]
    matrix: Transform = field(default_factory=lambda: np.eye(4))  # from the model's world to the camera's
    working_space: WorkingSpace = REC709


class ViewsMade(Reply):
    linear: bool  # whether the model's colours are scene-linear light
    bounds: np.ndarray  # (2, 3) the model's


class RenderViews(ExportRequest[ViewsMade]):
    """Of the attached shots. Its folder gets the pictures or `exchange.VIDEO`, and their `exchange.CAMERAS`."""

    file_format: Literal["exr", "png", "mp4"]
    passes: list[Literal["colour", "alpha", "depth", "normals"]]
    fps: float
    size: tuple[int, int]  # of a turntable or a panorama
    # Frames, in place of attached shots.
    turntable: Annotated[int, _within(0, MOST_TURNTABLE_FRAMES, "The number of frames")] = 0
    panorama: bool = False
    eye_distance: float = 0.0  # 0 renders one eye
    matrix: Transform = field(default_factory=lambda: np.eye(4))  # from the model's world to a turntable's
    background: float = 1.0  # the grey behind a video
    working_space: WorkingSpace = REC709  # of EXR files

    def check(self) -> None:
        super().check()
        if self.turntable or self.panorama:
            check_size(*self.size)


class ReadCameraPath(ExportRequest[Done]):
    """Its folder gets `exchange.CAMERAS`, with one for each frame. The model gives a size, if the file has none."""

    file: str
    fps: float


class PosesFound(Reply):
    photos: int
    placed: int
    error: float  # the mean, in pixels
    warnings: list[str]


class FindPoses(FolderRequest[PosesFound]):
    """Its folder becomes a dataset."""

    source: str  # a folder of photos, or a video
    frames: Annotated[int, _within(*VIDEO_FRAMES, "The number of frames")]  # to take from a video


class BackendFacts(Reply):
    device: str  # in words
    notes: list[str]
    versions: dict[str, str]  # by the name of each part


class SelfCheck(Request[BackendFacts]):
    pass

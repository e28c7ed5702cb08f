"""The requests that the server gives to a worker process: exports, finding poses, and the self-check."""

import itertools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.geometry import Region
from nerfkiln.core.validation import numbers
from nerfkiln.protocol.instances import check_camera, check_regions, check_size, is_invertible
from nerfkiln.protocol.messages import Answer, Done, Reply, Request, is_store_name
from nerfkiln.protocol.wire import message

# The command line has the same limits.
RESOLUTIONS = (16, 1024)
LARGEST_TEXTURE = 8192
MOST_POINTS = 20_000_000
MOST_PLANES = 100
MOST_TURNTABLE_FRAMES = 100_000

_SLAB_REACH = 500  # half sides of a crop box: far beyond any region, and near enough for float32 to hold its wall


def cropped(regions: list[Region], crop: Region | None) -> list[Region]:
    """Regions that leave only what `regions` leave inside the `crop` box."""
    if crop is None:
        return regions
    if not any(region.keep for region in regions):
        return [*regions, crop]
    # Keeping regions add up, so one more would widen them. Instead, all beyond each of the six walls is erased.
    slabs = np.tile(np.diag([*[_SLAB_REACH] * 3, 1.0]), (6, 1, 1))
    slabs[:, :3, 3] = (_SLAB_REACH + 1) * np.vstack([np.eye(3), -np.eye(3)])
    return [*regions, *(Region("box", False, crop.matrix @ slab) for slab in slabs)]


def material_files(name: str) -> tuple[str, str]:
    """The material library and the texture that go beside a textured OBJ."""
    return f"{name}.mtl", f"{name}_texture.png"


def free_material_name(obj: Path, replaceable: str = "") -> str:
    """The OBJ's own name, or else that with the first number under which neither of its `material_files` exists."""
    stem = "_".join(obj.stem.replace("#", " ").split())  # to most readers, a space or a hash ends a name
    names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    return next(
        name
        for name in names
        if name == replaceable or not any(obj.with_name(file).exists() for file in material_files(name))
    )


def _check_matrix(matrix: np.ndarray) -> None:
    if not is_invertible(numbers(matrix, (4, 4), name="transform")):
        raise ValueError("a transform has no inverse")


@dataclass(frozen=True, eq=False)
class EditedModel:
    """A model as its regions leave it, at one moment."""

    path: str
    regions: list[Region] = field(default_factory=list)
    time: float = 0.0  # 0 to 1


@message
class FolderRequest(Request[Answer]):
    folder: str  # a new one for the files. It appears whole, or not at all


@message
class ExportRequest(FolderRequest[Answer]):
    model: EditedModel
    attachment: str = field(default="", kw_only=True)  # an exchange file with further input

    def check(self) -> None:
        check_regions(self.model.regions)
        numbers(self.model.time, (), 0, 1, "time")


@message
class ShapeExport(ExportRequest[Answer]):
    """Its folder gets `exchange.ARRAYS`."""

    resolution: int  # voxels along the longest side
    crop: Region | None

    def check(self) -> None:
        super().check()
        check_regions([self.crop] if self.crop else [])
        numbers(self.resolution, (), *RESOLUTIONS, "resolution")


@message
class MeshMade(Reply):
    distance: float | None  # its mean distance from the attached triangles, if there are any


@message
class ExportMesh(ShapeExport[MeshMade]):
    faces: int  # at most; 0 keeps them all
    texture_size: int = 0  # 0 colours the vertices instead

    def check(self) -> None:
        super().check()
        numbers(self.texture_size, (), 0, LARGEST_TEXTURE, "texture size")


@message
class ExportMeshFile(ShapeExport[Done]):
    """Its folder gets the file `name`, in display colours: those of the attached look, if there is one."""

    faces: int
    texture_size: int
    matrix: np.ndarray  # (4, 4) from the model's world to the file's
    name: str  # ending in .glb, .obj or .ply
    material: str  # what the `material_files` of a textured OBJ are named after

    def check(self) -> None:
        super().check()
        numbers(self.texture_size, (), 0, LARGEST_TEXTURE, "texture size")
        _check_matrix(self.matrix)
        if not all(is_store_name(name) and "/" not in name for name in (self.name, *material_files(self.material))):
            raise ValueError("a file lies outside its folder")


@message
class ExportPoints(ShapeExport[Done]):
    count: int

    def check(self) -> None:
        super().check()
        numbers(self.count, (), 1, MOST_POINTS, "count")


@message
class ExportVolume(ShapeExport[Done]):
    pass


@message
class ExportPlanes(ExportRequest[Done]):
    """Its folder gets planes.json and EXR planes."""

    camera: Camera
    count: int
    matrix: np.ndarray = field(default_factory=lambda: np.eye(4))  # from the model's world to the camera's

    def check(self) -> None:
        super().check()
        check_camera(self.camera)
        _check_matrix(self.matrix)
        numbers(self.count, (), 1, MOST_PLANES, "count")


@message
class ViewsMade(Reply):
    linear: bool  # whether the model's colours are scene-linear light
    bounds: np.ndarray  # (2, 3) the model's


@message
class RenderViews(ExportRequest[ViewsMade]):
    """Of the attached shots. Its folder gets the pictures or `exchange.VIDEO`, and their `exchange.CAMERAS`."""

    file_format: Literal["exr", "png", "mp4"]
    passes: list[Literal["colour", "alpha", "depth", "normals"]]
    fps: float
    size: tuple[int, int]  # of a turntable or a panorama
    turntable: int = 0  # so many frames round the model, in place of attached shots
    panorama: bool = False
    eye_distance: float = 0.0  # 0 renders one eye
    matrix: np.ndarray = field(default_factory=lambda: np.eye(4))  # from the model's world to a turntable's
    background: float = 1.0  # the grey behind a video

    def check(self) -> None:
        super().check()
        _check_matrix(self.matrix)
        numbers(self.turntable, (), 0, MOST_TURNTABLE_FRAMES, "number of frames")
        if self.turntable or self.panorama:
            check_size(*self.size)


@message
class ReadCameraPath(ExportRequest[Done]):
    """Its folder gets `exchange.CAMERAS`, with one for each frame. The model gives a size, if the file has none."""

    file: str
    fps: float


@message
class PosesFound(Reply):
    photos: int
    placed: int
    error: float  # the mean, in pixels
    warnings: list[str]


@message
class FindPoses(FolderRequest[PosesFound]):
    """Its folder becomes a dataset."""

    source: str  # a folder of photos, or a video
    frames: int  # to take from a video


@message
class BackendFacts(Reply):
    device: str  # in words
    notes: list[str]
    versions: dict[str, str]  # by the name of each part


@message
class SelfCheck(Request[BackendFacts]):
    pass

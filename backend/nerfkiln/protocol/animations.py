"""The requests that export a whole animation. Like all exports, they go to a worker process."""

from functools import partial
from typing import Annotated

from nerfkiln.core.validation import numbers
from nerfkiln.protocol.exports import (
    ExportRequest,
    Resolution,
    SplatCount,
    SplatSeconds,
    TextureSize,
    check_names,
)
from nerfkiln.protocol.messages import Answer, Done, Reply
from nerfkiln.splats.cloud import Blending
from nerfkiln.splats.formats import Up

MOST_FRAMES = 100_000  # of a sequence. The command line has the same limit
LAST_NUMBER = 1_048_574  # of its first frame: Blender's last

MESH_SUFFIXES = (".obj", ".ply", ".glb")
SPLAT_SUFFIXES = (".ply", ".spz", ".sog", ".glb", ".usdz")


class AnimationExport(ExportRequest[Answer]):
    """But for a moving mesh, its frames are the attached shots, whose cameras give only their times."""


class ExportMovingMesh(AnimationExport[Done]):
    """Of the carried surfaces. Its folder gets `exchange.ARRAYS`, with a pose for each time, or else each frame."""

    faces: int  # at most; 0 keeps them all
    texture_size: TextureSize
    times: Annotated[list[float], partial(numbers, lowest=0, highest=1, name="time")]


class ExportAnimatedGlb(AnimationExport[Done]):
    """Its folder gets the file `name`."""

    faces: int
    texture_size: TextureSize
    name: Annotated[str, check_names]
    fps: Annotated[float, partial(numbers, lowest=1e-6, name="frame rate")]


class SequenceMade(Reply):
    count: int  # of the frames that show something
    warnings: list[str]


class ExportSequence(AnimationExport[SequenceMade]):
    """The files go to `destination`, by the rule of `core.outputs`. Its folder, on that disk, stays empty."""

    destination: str
    suffix: str
    first: Annotated[int, partial(numbers, lowest=0, highest=LAST_NUMBER, name="first frame")]
    overwrite: bool
    inputs: list[str]  # files that must not be replaced


class ExportMeshSequence(ExportSequence):
    resolution: Resolution
    faces: int
    texture_size: TextureSize

    def check(self) -> None:
        super().check()
        if self.suffix not in MESH_SUFFIXES:
            raise ValueError("a mesh has no such format")


class ExportSplatSequence(ExportSequence):
    count: SplatCount
    seconds: SplatSeconds  # for the first frame
    blending: Blending
    up: Up

    def check(self) -> None:
        super().check()
        if self.suffix not in SPLAT_SUFFIXES:
            raise ValueError("splats have no such format")

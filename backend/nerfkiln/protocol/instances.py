"""A NeRF object as one camera sees it, the preview frames of it, and the limits on the geometry in any message."""

from dataclasses import astuple, dataclass

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import GarbledError
from nerfkiln.core.geometry import Region
from nerfkiln.core.validation import numbers
from nerfkiln.protocol.wire import Message

LARGEST_SIDE = 16384  # pixels
MOST_REGIONS = 256
LARGEST_NUMBER = 1e12  # so that the product of three still fits in float32
_FLATTEST = 1e-9  # the least ratio of scales at which a transform still has a useful inverse


@dataclass(frozen=True, eq=False)
class NerfInstance:
    model: str  # its path where the backend runs
    camera: Camera  # in the scene's world
    matrix: np.ndarray  # (4, 4) from the model's world to the scene's
    regions: list[Region]  # in the model's world
    near: float  # the clipping depths, in scene units
    far: float
    lift: float = 0.0  # how much nearer than the truth its depth is to be, in scene units

    def check(self) -> None:
        check_camera(self.camera)
        check_regions(self.regions)
        _check_affine(self.matrix)
        numbers([self.near, self.far, self.lift], (3,), -LARGEST_NUMBER, LARGEST_NUMBER, "clipping")


@dataclass(frozen=True)
class Shutter:
    """A moving NeRF as the shutter opens, halfway, and as it closes."""

    offsets: tuple[float, float, float]  # frames from the one that is rendered
    times: tuple[float, float, float]  # the model's. Those of a loop run on beyond 0 and 1

    def check(self) -> None:
        numbers([self.offsets, self.times], (2, 3), -LARGEST_NUMBER, LARGEST_NUMBER, "shutter")


@dataclass(frozen=True, eq=False)
class PreviewFrame:
    """Its camera has the size of its pictures, and may be a crop of the one that was asked for. Rows run downwards."""

    serial: int  # of the request that it answers
    final: bool  # nothing better will follow
    camera: Camera
    matrix: np.ndarray  # the instance's
    pictures: np.ndarray  # (1 or 2, h, w, 4) as `Encoding.to_rec709` gives light; the second is the truth of a wipe
    depth: np.ndarray  # (h, w) in scene units, premultiplied by the first picture's alpha so that it can be filtered
    psnr: float = 0.0  # of a comparison

    def packed(self) -> "PackedFrame":
        colour = np.minimum(self.pictures, np.finfo(np.float16).max).astype("<f2")
        payload = self.depth.astype("<f4").tobytes() + colour.tobytes()
        return PackedFrame(self.serial, self.final, self.camera, self.matrix, self.psnr, payload)


class PackedFrame(Message):
    """A preview frame on the wire: float32 depth, then its pictures in float16."""

    only_newest = True

    serial: int
    final: bool
    camera: Camera
    matrix: np.ndarray
    psnr: float
    payload: bytes

    def check(self) -> None:
        check_camera(self.camera)
        _check_affine(self.matrix)
        if len(self.payload) / (self.camera.width * self.camera.height) not in (4 + 8, 4 + 2 * 8):
            raise ValueError("the pixels do not have the size that it declares")

    def unpacked(self) -> PreviewFrame:
        shape = (self.camera.height, self.camera.width)
        depth = np.frombuffer(self.payload, "<f4", shape[0] * shape[1]).reshape(shape).copy()
        pictures = np.frombuffer(self.payload, "<f2", offset=depth.nbytes).reshape(-1, *shape, 4).astype(np.float32)
        return PreviewFrame(self.serial, self.final, self.camera, self.matrix, pictures, depth, self.psnr)


def is_invertible(matrix: np.ndarray) -> bool:
    """Whether a (4, 4) transform leaves any volume, and is of a size that can be computed with."""
    if not (np.abs(matrix) < LARGEST_NUMBER).all():
        return False
    scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    return bool(scales[-1] > max(_FLATTEST * scales[0], 1 / LARGEST_NUMBER))


def check_limit(value: float, lowest: float, highest: float, name: str) -> None:
    """For what an artist can set. The message then tells of the limit, and not of a garbled link."""
    if not lowest <= value <= highest:
        raise GarbledError(
            f"{name} is {value:,}, but the limits are {lowest:,} and {highest:,}. Change it, then try again."
        )


def check_size(width: int, height: int) -> None:
    check_limit(width, 1, LARGEST_SIDE, "The picture's width in pixels")
    check_limit(height, 1, LARGEST_SIDE, "The picture's height in pixels")


def check_camera(camera: Camera) -> None:
    check_size(camera.width, camera.height)
    _check_affine(camera.pose)
    numbers([camera.fx, camera.fy], (2,), 1 / LARGEST_NUMBER, LARGEST_NUMBER, "focal length")
    numbers([camera.cx, camera.cy, *astuple(camera.distortion)], None, -LARGEST_NUMBER, LARGEST_NUMBER, "lens")


def check_regions(regions: list[Region], spare: int = 0) -> None:
    """So many of them may be ours, and not the artist's."""
    if len(regions) > MOST_REGIONS + spare:
        check_limit(len(regions), 0, MOST_REGIONS, "The number of the NeRF's regions")
    for region in regions:
        _check_affine(region.matrix)


def _check_affine(matrix: np.ndarray) -> None:
    numbers(matrix, (4, 4), name="transform")
    matrix[3] = (0, 0, 0, 1)  # which Blender's single precision only comes close to, in an inverted view
    if not is_invertible(matrix):
        raise ValueError("a transform has no inverse")

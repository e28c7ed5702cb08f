"""A layer, which is one NeRF object as one camera sees it, and the preview frames of it, as they cross the link."""

import dataclasses
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from nerfkiln.core.cameras import Camera, Distortion, Projection
from nerfkiln.core.regions import Region
from nerfkiln.protocol.messages import GarbledError, Message, is_number, numbers

LARGEST_SIDE = 16384  # pixels
MOST_REGIONS = 256
_LARGEST_NUMBER = 1e12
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

    def to_fields(self) -> dict[str, Any]:
        regions = [region.to_json() for region in self.regions]
        return {**vars(self), "camera": self.camera.to_json(), "matrix": self.matrix.tolist(), "regions": regions}

    @staticmethod
    def from_message(message: Message) -> "NerfInstance":
        if len(message["regions"]) > MOST_REGIONS:
            raise GarbledError(f"a NeRF has over {MOST_REGIONS} regions")
        near, far, lift = _moderate([message["near"], message["far"], message["lift"]], (3,))
        regions = [_region(fields) for fields in message["regions"]]
        return NerfInstance(
            message["model"], _camera(message["camera"]), _affine(message["matrix"]), regions, near, far, lift
        )


@dataclass(frozen=True, eq=False)
class PreviewFrame:
    """Its camera has the size of its pictures, and may be a crop of the one that was asked for. Rows run downwards."""

    serial: int  # of the request that it answers
    final: bool  # nothing better will follow
    camera: Camera
    matrix: np.ndarray  # the layer's
    pictures: np.ndarray  # (1 or 2, h, w, 4) premultiplied linear colour; the second is the truth of a wipe
    depth: np.ndarray  # (h, w) in scene units, premultiplied by the first picture's alpha so that it can be filtered
    psnr: float = 0.0  # of a comparison

    def to_message(self, request: int) -> Message:
        fields: dict[str, Any] = {"id": request, "serial": self.serial, "final": self.final, "psnr": self.psnr}
        fields |= {"camera": self.camera.to_json(), "matrix": self.matrix.tolist(), "pictures": len(self.pictures)}
        colour = np.minimum(self.pictures, np.finfo(np.float16).max).astype("<f2")
        return Message("frame", fields, self.depth.astype("<f4").tobytes() + colour.tobytes())

    @staticmethod
    def from_message(message: Message) -> "PreviewFrame":
        camera, count = _camera(message["camera"]), message["pictures"]
        shape, pixels = (camera.height, camera.width), camera.height * camera.width
        if count not in (1, 2) or len(message.payload) != pixels * (4 + 8 * count):
            raise GarbledError("a frame does not have the size that it declares")
        depth = np.frombuffer(message.payload, "<f4", pixels).reshape(shape).copy()
        pictures = np.frombuffer(message.payload, "<f2", offset=4 * pixels).reshape(count, *shape, 4).astype(np.float32)
        matrix = _affine(message["matrix"])
        return PreviewFrame(message["serial"], message["final"], camera, matrix, pictures, depth, message["psnr"])


def is_invertible(matrix: np.ndarray) -> bool:
    """Whether a (4, 4) transform leaves any volume, and is of a size that can be computed with."""
    if not (np.abs(matrix) < _LARGEST_NUMBER).all():
        return False
    scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    return bool(scales[-1] > max(_FLATTEST * scales[0], 1 / _LARGEST_NUMBER))


def _moderate(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = numbers(value, shape)
    if (np.abs(array) >= _LARGEST_NUMBER).any():
        raise GarbledError("a number is out of range")
    return array


def _affine(value: Any) -> np.ndarray:
    matrix = numbers(value, (4, 4))
    matrix[3] = (0, 0, 0, 1)
    if not is_invertible(matrix):
        raise GarbledError("a transform has no inverse")
    return matrix


def _region(fields: Any) -> Region:
    if not isinstance(fields, dict) or fields.get("shape") not in ("box", "sphere"):
        raise GarbledError("a region is no box or sphere")
    return Region(fields["shape"], bool(fields.get("keep")), _affine(fields.get("matrix")))


def _camera(fields: dict[str, Any]) -> Camera:
    width, height, lens = fields.get("width"), fields.get("height"), fields.get("distortion")
    if not (type(width) is int and type(height) is int and 0 < width <= LARGEST_SIDE and 0 < height <= LARGEST_SIDE):
        raise GarbledError(f"a picture's sides are not 1 to {LARGEST_SIDE} pixels")
    fx, fy, cx, cy = _moderate([fields.get(name) for name in ("fx", "fy", "cx", "cy")], (4,)).tolist()
    if min(fx, fy) < 1 / _LARGEST_NUMBER or fields.get("projection") not in get_args(Projection):
        raise GarbledError("a camera has no known lens")
    if not isinstance(lens, dict):
        raise GarbledError("a camera has no distortion")
    terms = _moderate([lens.get(term.name) for term in dataclasses.fields(Distortion)], (6,)).tolist()
    time = fields["time"] if is_number(fields.get("time")) else None
    pose = _affine(fields.get("pose"))
    return Camera(pose, width, height, fx, fy, cx, cy, fields["projection"], Distortion(*terms), time)

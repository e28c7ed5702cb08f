"""A binary COLMAP model for Gaussian-splat trainers.

They know only centred pinholes, hold out every eighth image by name, and draw nothing nearer than 0.2 units.
"""

import math
import struct
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.cameras import Camera
from nerfkiln.core.colour import Colour
from nerfkiln.core.files import write_json
from nerfkiln.datasets.dataset import HOLD_OUT_EVERY, ExportTransform, Frame
from nerfkiln.datasets.writers.points import PointCloud
from nerfkiln.datasets.writers.views import ExportViews, centred_pinhole

_PINHOLE = 1  # COLMAP's id of that camera model
_SAFE_DEPTH = 0.4  # twice the trainers' near plane
_NEAREST_PERCENTILE = 0.1  # of the depths, so that one stray point does not decide the scale
_TRACK_LENGTH = 10  # images that observe one point, on average, at most: longer tracks only make the files large


def write_colmap(views: ExportViews, folder: Path) -> list[str]:
    dataset, cloud = views.dataset, views.cloud
    held_out = dataset.test or dataset.val
    frames = _interleaved(dataset.train, held_out)
    cameras = [centred_pinhole(frame.camera) for frame in frames]
    has_alpha = False
    for index, (frame, camera) in enumerate(zip(frames, cameras, strict=True)):
        picture = views.picture(frame, camera)
        has_alpha |= bool((picture[..., 3:] < 255).any())
        views.codec.write_png(folder / "images" / _image_name(index), picture)
    visible = dict(zip(dataset.train, cloud.visible, strict=True))
    observed = _observations(cloud, cameras, [visible.get(frame, np.empty(0, int)) for frame in frames])
    depths = np.concatenate([c.project(cloud.positions[seen])[1] for c, seen in zip(cameras, observed, strict=True)])
    shortfall = _SAFE_DEPTH / np.percentile(depths, _NEAREST_PERCENTILE) if len(depths) else 1
    scale = 10.0 ** max(0, math.ceil(math.log10(shortfall)))  # a power of ten, which is easy to undo by hand
    _write_model(folder / "sparse" / "0", cameras, cloud, observed, scale)
    warnings = _split_warnings(len(dataset.train), len(held_out))
    if scale != 1:
        write_json(folder / "scale.json", ExportTransform(np.zeros(3), scale).to_json())
        warnings.append(f"Splat trainers cannot draw so small a scene, so the COLMAP model is {scale:g} times larger.")
    if any(camera is not frame.camera for frame, camera in zip(frames, cameras, strict=True)):
        warnings.append("Splat trainers know only centred lenses, so the COLMAP images were resampled to those.")
    if has_alpha:
        warnings.append("Many splat trainers drop alpha. If edges look ragged, flatten the images onto a background.")
    if not len(depths):
        warnings.append("There is no depth to make points from, and splat trainers need some to start.")
    if views.has_masks:
        warnings.append("Splat trainers share no way to read masks, so they were left out.")
    return warnings


def splat_command(folder: Path, background: Colour | None) -> list[str | Path]:
    white = background is not None and min(background) == 1
    return ["python", "train.py", "-s", folder, "--eval", "--resolution", "1", *["--white_background"] * white]


def _interleaved(train: list[Frame], held_out: list[Frame]) -> list[Frame]:
    """Every eighth is held out, and no other: held-out views repeat if they are too few, and are left if too many."""
    if not held_out:
        return train
    frames = []
    run = HOLD_OUT_EVERY - 1
    slots = -(-len(train) // run)
    for slot in range(slots):
        chosen = slot % len(held_out) if slots >= len(held_out) else slot * len(held_out) // slots
        frames += [held_out[chosen], *train[slot * run : (slot + 1) * run]]
    return frames


def _split_warnings(train: int, held_out: int) -> list[str]:
    slots = -(-train // (HOLD_OUT_EVERY - 1))
    if held_out in (0, slots):
        return []
    change = "some of them twice" if held_out < slots else "not all of them"
    return [f"Splat trainers test on every eighth image, which takes {slots} test views: the export has {change}."]


def _observations(cloud: PointCloud, cameras: list[Camera], visible: list[np.ndarray]) -> list[np.ndarray]:
    """For each image, the points that it observes. A point needs two observations."""

    def tally(lists: list[np.ndarray]) -> np.ndarray:
        return np.bincount(np.concatenate(lists), minlength=len(cloud.positions))

    random = np.random.default_rng(0)
    counts = tally(visible)
    observed = []
    for camera, seen in zip(cameras, visible, strict=True):
        pixels = camera.project(cloud.positions[seen])[0]
        framed = ((pixels > 0) & (pixels < (camera.width, camera.height))).all(1)
        observed.append(seen[framed & (random.random(len(seen)) * counts[seen] < _TRACK_LENGTH)])
    counts = tally(observed)
    return [seen[counts[seen] >= 2] for seen in observed]


def _image_name(index: int) -> str:
    return f"{index:06d}.png"


def _write_model(
    folder: Path, cameras: list[Camera], cloud: PointCloud, observed: list[np.ndarray], scale: float
) -> None:
    """COLMAP's ids count from 1."""
    lenses = {camera.lens: camera for camera in cameras}
    lens_ids = {lens: key for key, lens in enumerate(lenses, 1)}
    camera_records = [
        struct.pack("<Ii2Q4d", lens_ids[lens], _PINHOLE, c.width, c.height, c.fx, c.fy, c.cx, c.cy)
        for lens, c in lenses.items()
    ]
    image_records = []
    for index, (camera, seen) in enumerate(zip(cameras, observed, strict=True)):
        rotation = (camera.pose[:3, :3] * (1, -1, -1)).T  # world to camera, with Y down and Z forward
        translation = -rotation @ camera.position * scale
        keypoints = np.empty(len(seen), [("pixel", "<f8", 2), ("point", "<u8")])
        keypoints["pixel"] = camera.project(cloud.positions[seen])[0]
        keypoints["point"] = seen + 1
        head = struct.pack("<I7dI", index + 1, *_quaternion(rotation), *translation, lens_ids[camera.lens])
        name = _image_name(index).encode() + b"\0"
        image_records.append(head + name + struct.pack("<Q", len(seen)) + keypoints.tobytes())
    _write_records(folder / "cameras.bin", camera_records)
    _write_records(folder / "points3D.bin", list(_point_records(cloud, observed, scale)))
    _write_records(folder / "images.bin", image_records)


def _point_records(cloud: PointCloud, observed: list[np.ndarray], scale: float) -> Iterable[bytes]:
    """Each ends in its track: the image and the keypoint of every observation."""
    points = np.concatenate(observed)
    pairs = [np.stack([np.full(len(seen), image), np.arange(len(seen))], 1) for image, seen in enumerate(observed, 1)]
    observations = np.concatenate(pairs).astype("<u4")[np.argsort(points, kind="stable")]
    indices, lengths = np.unique(points, return_counts=True)
    for index, length, end in zip(indices.tolist(), lengths.tolist(), np.cumsum(lengths).tolist(), strict=True):
        head = struct.pack("<Q3d3BdQ", index + 1, *cloud.positions[index] * scale, *cloud.colours[index], 0, length)
        yield head + observations[end - length : end].tobytes()


def _quaternion(rotation: np.ndarray) -> np.ndarray:
    """(w, x, y, z). `products` is 4 q q^T, so every row is a multiple of q, and the largest is the most exact."""
    skew = rotation - rotation.T
    products = np.empty((4, 4))
    products[0, 0] = 1 + np.trace(rotation)
    products[0, 1:] = products[1:, 0] = skew[2, 1], skew[0, 2], skew[1, 0]
    products[1:, 1:] = rotation + rotation.T + (1 - np.trace(rotation)) * np.eye(3)
    row = products[products.diagonal().argmax()]
    return row / np.linalg.norm(row)


def _write_records(path: Path, records: list[bytes]) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(struct.pack("<Q", len(records)) + b"".join(records))

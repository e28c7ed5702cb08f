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
from nerfkiln.datasets.dataset import Frame
from nerfkiln.datasets.writers.pinholes import centred
from nerfkiln.datasets.writers.points import Cloud
from nerfkiln.datasets.writers.source import Colour, Source
from nerfkiln.datasets.writers.transforms import describe_move, write_json

PROJECTIONS = ("perspective", "fisheye")

_PINHOLE = 1
_HOLD_OUT_EVERY = 8
_SAFE_DEPTH = 0.4
_TRACK_LENGTH = 10  # on average, at most: longer tracks only make the files large


def write(source: Source, folder: Path) -> list[str]:
    dataset, cloud = source.dataset, source.cloud()
    held_out = dataset.test or dataset.val
    frames = _in_order(dataset.train, held_out)
    cameras = [centred(frame.camera) for frame in frames]
    names = [f"{index:06d}.png" for index in range(len(frames))]
    has_alpha = False
    for frame, camera, name in zip(frames, cameras, names, strict=True):
        picture = source.picture(frame, camera)
        has_alpha |= bool((picture[..., 3:] < 255).any())
        source.codec.write_png(folder / "images" / name, picture)
    sightings = dict(zip(dataset.train, cloud.sightings, strict=True))
    tracks = _tracks(cloud, cameras, [sightings.get(frame, np.empty(0, int)) for frame in frames])
    depths = np.concatenate([c.project(cloud.positions[seen])[1] for c, seen in zip(cameras, tracks, strict=True)])
    scale = 10.0 ** max(0, math.ceil(math.log10(_SAFE_DEPTH / np.percentile(depths, 0.1)))) if len(depths) else 1.0
    model = folder / "sparse" / "0"
    lenses = list(dict.fromkeys(map(_lens, cameras)))
    _write(model / "cameras.bin", [struct.pack("<Ii2Q4d", n, _PINHOLE, *lens) for n, lens in enumerate(lenses, 1)])
    _write(model / "points3D.bin", _point_records(cloud, tracks, scale))
    numbers = {lens: number for number, lens in enumerate(lenses, 1)}
    _write(
        model / "images.bin",
        [
            _image_record(index + 1, camera, numbers[_lens(camera)], names[index], cloud, tracks[index], scale)
            for index, camera in enumerate(cameras)
        ],
    )
    warnings = _split_warnings(len(dataset.train), len(held_out))
    if scale != 1:
        write_json(folder / "scale.json", describe_move(np.zeros(3), scale))
        warnings.append(f"Splat trainers cannot draw so small a scene, so the COLMAP model is {scale:g} times larger.")
    if any(camera is not frame.camera for frame, camera in zip(frames, cameras, strict=True)):
        warnings.append("Splat trainers know only centred lenses, so the COLMAP images were resampled to those.")
    if has_alpha:
        warnings.append("Many splat trainers drop alpha. If edges look ragged, flatten the images onto a background.")
    if not len(depths):
        warnings.append("There is no depth to make points from, and splat trainers need some to start.")
    if source.has_masks:
        warnings.append("Splat trainers share no way to read masks, so they were left out.")
    return warnings


def command(folder: Path, background: Colour | None) -> list[str | Path]:
    white = background is not None and min(background) == 1
    return ["python", "train.py", "-s", folder, "--eval", "--resolution", "1", *["--white_background"] * white]


def _in_order(train: list[Frame], held_out: list[Frame]) -> list[Frame]:
    """Every eighth is held out, and no other: held-out views repeat if they are too few, and are left if too many."""
    if not held_out:
        return train
    frames, run = [], _HOLD_OUT_EVERY - 1
    slots = -(-len(train) // run)
    for slot in range(slots):
        chosen = slot % len(held_out) if slots >= len(held_out) else slot * len(held_out) // slots
        frames += [held_out[chosen], *train[slot * run : (slot + 1) * run]]
    return frames


def _split_warnings(train: int, held_out: int) -> list[str]:
    slots = -(-train // (_HOLD_OUT_EVERY - 1))
    if held_out in (0, slots):
        return []
    change = "some of them twice" if held_out < slots else "not all of them"
    return [f"Splat trainers test on every eighth image, which takes {slots} test views: the export has {change}."]


def _tracks(cloud: Cloud, cameras: list[Camera], sightings: list[np.ndarray]) -> list[np.ndarray]:
    """For each image, the points that it observes. A point needs two observations."""

    def tally(lists: list[np.ndarray]) -> np.ndarray:
        return np.bincount(np.concatenate(lists), minlength=len(cloud.positions))

    random, counts, tracks = np.random.default_rng(0), tally(sightings), []
    for camera, seen in zip(cameras, sightings, strict=True):
        pixels = camera.project(cloud.positions[seen])[0]
        framed = ((pixels > 0) & (pixels < (camera.width, camera.height))).all(1)
        tracks.append(seen[framed & (random.random(len(seen)) * counts[seen] < _TRACK_LENGTH)])
    counts = tally(tracks)
    return [seen[counts[seen] >= 2] for seen in tracks]


def _lens(camera: Camera) -> tuple[float, ...]:
    return camera.width, camera.height, camera.fx, camera.fy, camera.cx, camera.cy


def _image_record(
    number: int, camera: Camera, lens: int, name: str, cloud: Cloud, seen: np.ndarray, scale: float
) -> bytes:
    rotation = (camera.pose[:3, :3] * (1, -1, -1)).T  # world to camera, with Y down and Z forward
    keypoints = np.empty(len(seen), [("pixel", "<f8", 2), ("point", "<u8")])
    keypoints["pixel"], keypoints["point"] = camera.project(cloud.positions[seen])[0], seen + 1
    head = struct.pack("<I7dI", number, *_quaternion(rotation), *-rotation @ camera.position * scale, lens)
    return head + name.encode() + b"\0" + struct.pack("<Q", len(seen)) + keypoints.tobytes()


def _point_records(cloud: Cloud, tracks: list[np.ndarray], scale: float) -> Iterable[bytes]:
    points = np.concatenate(tracks)
    sights = [np.stack([np.full(len(seen), image), np.arange(len(seen))], 1) for image, seen in enumerate(tracks, 1)]
    observations = np.concatenate(sights).astype("<u4")[np.argsort(points, kind="stable")]
    indices, lengths = np.unique(points, return_counts=True)
    for index, length, end in zip(indices.tolist(), lengths.tolist(), np.cumsum(lengths).tolist(), strict=True):
        head = struct.pack("<Q3d3BdQ", index + 1, *cloud.positions[index] * scale, *cloud.colours[index], 0, length)
        yield head + observations[end - length : end].tobytes()


def _quaternion(rotation: np.ndarray) -> np.ndarray:
    """(w, x, y, z). Every row of this matrix is a multiple of it, and the largest is the most exact."""
    skew = rotation - rotation.T
    products = np.empty((4, 4))
    products[0, 0] = 1 + np.trace(rotation)
    products[0, 1:] = products[1:, 0] = skew[2, 1], skew[0, 2], skew[1, 0]
    products[1:, 1:] = rotation + rotation.T + (1 - np.trace(rotation)) * np.eye(3)
    row = products[products.diagonal().argmax()]
    return row / np.linalg.norm(row)


def _write(path: Path, records: Iterable[bytes]) -> None:
    listed = list(records)
    with replacing(path) as scratch:
        scratch.write_bytes(struct.pack("<Q", len(listed)) + b"".join(listed))

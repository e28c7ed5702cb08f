"""instant-ngp's layout. It trains on every JSON in a folder, so each held-out split has a folder of its own."""

from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.datasets.writers.source import Colour, Source
from nerfkiln.datasets.writers.transforms import describe_views, write_json

PROJECTIONS = ("perspective", "fisheye")

_FILL = 0.9  # of its unit cube
_OPEN_AABB_SCALE = 32  # how many cubes across it models, when there is more than the subject to see
_DEPTH_LEVELS = 65535


def write(source: Source, folder: Path) -> list[str]:
    dataset, codec = source.dataset, source.codec
    centre, points = source.placement()
    scale = _FILL / 2 / float(np.abs(points - centre).max())
    header: dict[str, Any] = {"scale": scale, "offset": (0.5 - centre * scale).tolist()}
    bounded = dataset.bounds is not None and source.background is None
    header["aabb_scale"] = 1 if bounded else _OPEN_AABB_SCALE
    deepest = max((float(codec.read_depth(frame).max()) for frame in source.frames if frame.depth), default=0.0)
    if deepest:
        header["integer_depth_scale"] = deepest / _DEPTH_LEVELS
    for split, frames in reversed(source.splits.items()):
        root, files = folder if split == "train" else folder / split, []
        for index, frame in enumerate(frames):
            paths = {"file_path": f"images/r_{index:04d}.png"}
            codec.write_png(root / paths["file_path"], source.picture(frame, frame.camera))
            if frame.mask:  # it finds these by name, and ignores what is not black
                codec.write_png(
                    root / f"images/dynamic_mask_r_{index:04d}.png", ~codec.read_mask(frame) * np.uint8(255)
                )
            if frame.depth and deepest:
                paths["depth_path"] = f"depth/r_{index:04d}.png"
                levels = codec.read_depth(frame) * (_DEPTH_LEVELS / deepest)
                codec.write_png(root / paths["depth_path"], levels.round().astype(np.uint16))
            files.append(paths)
        if frames:
            write_json(root / "transforms.json", {**header, **describe_views([f.camera for f in frames], files)})
    if any(frame.camera.projection == "perspective" and frame.camera.distortion.k3 for frame in source.frames):
        return ["instant-ngp ignores the k3 of a perspective lens. Undistort first, by converting to colmap."]
    return []


def command(folder: Path, background: Colour | None) -> list[str | Path]:
    return ["instant-ngp", folder]

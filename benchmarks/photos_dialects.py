"""Checks the cameras that we read from other tools' JSON files against the files' own numbers.

python -m benchmarks.photos_dialects FILE.json...

What is expected is worked out here, from each tool's conventions, with none of our reader's code.
"""

import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from nerfkiln.datasets.readers import read_cameras

SIZE = (800, 600)  # for files that state none
TERMS = ("k1", "k2", "k3", "k4", "p1", "p2")
TOLERANCE = 1e-4

Expected = tuple[np.ndarray, list[float]]  # the (3, 4) pose; then width, height, fx, fy, cx, cy, time and TERMS


def expect(document: dict[str, Any]) -> Iterator[Expected]:
    for frame in document.get("frames", []):
        known = document | frame
        width, height = known.get("w", SIZE[0]), known.get("h", SIZE[1])
        fx = known.get("fl_x") or width / 2 / math.tan(known["camera_angle_x"] / 2)
        lens = [width, height, fx, known.get("fl_y", fx), known.get("cx", width / 2), known.get("cy", height / 2)]
        yield np.array(frame["transform_matrix"])[:3], lens + [known.get(key, 0) for key in ("time", *TERMS)]
    for frame in document.get("camera_path", []):
        lens = _pinhole(document["render_width"], document["render_height"], frame["fov"], frame.get("render_time", 0))
        yield np.reshape(frame["camera_to_world"], (4, 4))[:3], lens
    for frame in document.get("path", []):
        axes = Rotation.from_quat(frame["R"]).as_matrix() * [1, -1, -1]
        pose = np.column_stack([axes, (np.array(frame["T"]) - 0.5) / 0.33])[[2, 0, 1]]
        yield pose, _pinhole(*SIZE, frame["fov"], 0)


def _pinhole(width: float, height: float, vertical_degrees: float, time: float) -> list[float]:
    focal = height / 2 / math.tan(math.radians(vertical_degrees) / 2)
    return [width, height, focal, focal, width / 2, height / 2, time, *[0] * len(TERMS)]


def largest_difference(path: Path) -> tuple[int, float]:
    cameras, largest = read_cameras(path, SIZE), 0.0
    for camera, (pose, numbers) in zip(cameras, expect(json.loads(path.read_bytes())), strict=True):
        pose = pose / [*np.linalg.norm(pose[:, :3], axis=0), 1]  # a scaled camera sees what an unscaled one does
        read = [camera.width, camera.height, camera.fx, camera.fy, camera.cx, camera.cy, camera.time or 0]
        read += [getattr(camera.distortion, term) for term in TERMS]
        largest = max(largest, np.abs(camera.pose[:3] - pose).max(), np.abs(np.subtract(read, numbers)).max())
    return len(cameras), largest


def main() -> None:
    results = {path: largest_difference(path) for path in map(Path, sys.argv[1:])}
    for path, (count, largest) in results.items():
        print(f"{path.name}: {count} cameras, which differ by at most {largest:.1e}")
    sys.exit(__doc__ if not results else int(any(largest > TOLERANCE for _, largest in results.values())))


if __name__ == "__main__":
    main()

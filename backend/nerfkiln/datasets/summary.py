"""What `nerfkiln inspect` reports about a dataset."""

from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.dataset import Dataset


def summarise(dataset: Dataset) -> dict[str, Any]:
    splits = {"train": dataset.train, "val": dataset.val, "test": dataset.test}
    frames = [frame for split in splits.values() for frame in split]
    cameras = [frame.camera for frame in frames]
    lenses = Counter((c.width, c.height, c.projection, c.fx, c.fy, c.cx, c.cy, c.distortion) for c in cameras)
    names = ("width", "height", "projection", "fx", "fy", "cx", "cy")
    positions = np.array([camera.position for camera in cameras])
    bounds, source = _bounds(dataset)
    return {
        "path": str(dataset.path),
        "format": dataset.format,
        "views": {name: len(split) for name, split in splits.items()},
        "sizes": [list(size) for size, _ in Counter((c.width, c.height) for c in cameras).most_common()],
        "intrinsics": [
            {**dict(zip(names, values, strict=True)), **asdict(distortion), "views": count}
            for (*values, distortion), count in lenses.most_common()
        ],
        "bounds": None if bounds is None else bounds.tolist(),
        "bounds_from": source,
        "camera_bounds": [positions.min(0).tolist(), positions.max(0).tolist()],
        "colour": "linear" if dataset.encoding.linear else "sRGB",
        "depth_maps": sum(frame.depth is not None for frame in frames),
        "masks": sum(frame.mask is not None for frame in frames),
        "points": 0 if dataset.points is None else len(dataset.points),
        "warnings": dataset.warnings,
    }


def _bounds(dataset: Dataset) -> tuple[np.ndarray | None, str | None]:
    """The best box that is known without opening an image."""
    if dataset.bounds is not None:
        return dataset.bounds, "capture"
    if dataset.points is not None:
        return np.percentile(dataset.points, [1, 99], axis=0), "points"
    framed = _framed_box([frame.camera for frame in dataset.train])
    return (None, None) if framed is None else (framed, "cameras")


def _framed_box(cameras: list[Camera]) -> np.ndarray | None:
    """The cube that fills a typical view, around the point nearest to all axes, if the cameras look at one."""
    poses = np.array([camera.pose for camera in cameras])
    positions, backs = poses[:, :3, 3], poses[:, :3, 2]
    across = np.eye(3) - backs[:, :, None] * backs[:, None, :]
    if np.linalg.eigvalsh(across.mean(0))[0] < 1e-3:
        return None
    centre = np.linalg.solve(across.sum(0), np.einsum("nij,nj->i", across, positions))
    distances = ((positions - centre) * backs).sum(1)
    spans = [
        max(camera.width / camera.fx, camera.height / camera.fy) * (1 if camera.projection == "orthographic" else far)
        for camera, far in zip(cameras, distances, strict=True)
    ]
    return centre + np.median(spans) * np.array([[-0.5], [0.5]]) if np.median(distances) > 0 else None

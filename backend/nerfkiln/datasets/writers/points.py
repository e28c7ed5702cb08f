"""A coloured point cloud, with the training views that see each point. Held-out views never contribute."""

from dataclasses import dataclass

import numpy as np

from nerfkiln.core.geometry import normalised
from nerfkiln.datasets.codec import Codec
from nerfkiln.datasets.dataset import Dataset, Frame

_POINTS = 100_000  # as many as Gaussian splatting starts a synthetic scene with
# A view sees a point if its depth map is within this many pixel widths of it. A slanted surface needs the slack.
_DEPTH_AGREEMENT = 2.0


@dataclass(frozen=True, eq=False)
class PointCloud:
    positions: np.ndarray  # (n, 3) in the world
    normals: np.ndarray  # (n, 3) unit, or zero where unknown
    colours: np.ndarray  # (n, 3) uint8 display values
    visible: list[np.ndarray]  # for each training view, the indices of the points that it sees


def gather_cloud(dataset: Dataset, codec: Codec) -> PointCloud:
    """From depth maps; failing those, the dataset's own points; failing those, the space inside every silhouette."""
    random = np.random.default_rng(0)
    share = -(-_POINTS // len(dataset.train))
    seeds = [_unproject_sample(frame, codec, share, random) for frame in dataset.train if frame.depth]
    positions, normals = np.concatenate([np.empty((2, 0, 3)), *seeds], 1)
    on_surface = len(positions) > 0
    if not on_surface:
        if dataset.points is not None:
            positions = np.asarray(dataset.points, float)
        elif dataset.bounds is not None:
            positions = random.uniform(dataset.bounds[0], dataset.bounds[1], (_POINTS, 3))
        normals = np.zeros_like(positions)
    is_carved = not on_surface and dataset.points is None
    sums = np.zeros((len(positions), 4))  # of premultiplied colour and of alpha, over the views
    outside = np.zeros(len(positions), bool)  # of some silhouette
    visible = []
    for frame in dataset.train:
        camera = frame.camera
        pixels, depth = camera.project(positions)
        framed = np.flatnonzero((depth > 0) & ((pixels >= 0) & (pixels < (camera.width, camera.height))).all(1))
        columns, rows = pixels[framed].astype(int).T
        rgba = codec.read_rgba(frame.image)[rows, columns]
        seen = codec.read_mask(frame)[rows, columns] & (rgba[:, 3] > 0)
        if on_surface:
            slack = _DEPTH_AGREEMENT * camera.pixel_width(depth[framed])
            seen &= np.abs(codec.read_depth(frame)[rows, columns] - depth[framed]) < slack
        outside[framed[rgba[:, 3] == 0]] = is_carved
        sums[framed[seen]] += np.c_[rgba[seen, :3], np.ones(seen.sum())] * rgba[seen, 3:]
        visible.append(framed[seen])
    kept = (sums[:, 3] > 0) & ~outside
    colours = (255 * sums[kept, :3] / sums[kept, 3:]).round().astype(np.uint8)
    renumbered = np.cumsum(kept, dtype=np.int32) - 1
    return PointCloud(positions[kept], normals[kept], colours, [renumbered[seen[kept[seen]]] for seen in visible])


def _unproject_sample(frame: Frame, codec: Codec, count: int, random: np.random.Generator) -> np.ndarray:
    """(2, n, 3) points and normals behind up to `count` pixels."""
    camera = frame.camera
    depth = codec.read_depth(frame)
    rows, columns = np.nonzero((depth > 0) & codec.read_mask(frame))
    chosen = random.choice(len(rows), min(count, len(rows)), replace=False)
    pixels = np.stack([columns[chosen], rows[chosen]], -1)

    def behind(step: np.ndarray) -> np.ndarray:
        """Steps past the picture's edge come round on the far side, and lose to the nearer neighbour."""
        near = (pixels + step) % (camera.width, camera.height)
        return camera.unproject(near + 0.5, depth[near[:, 1], near[:, 0]].astype(float))

    points = behind(np.zeros(2, int))
    tangents = []
    for step in np.eye(2, dtype=int):  # of two neighbours, the nearer is on the same surface
        after, before = behind(step) - points, points - behind(-step)
        nearer = np.linalg.norm(after, axis=1, keepdims=True) < np.linalg.norm(before, axis=1, keepdims=True)
        tangents.append(np.where(nearer, after, before))
    return np.stack([points, normalised(np.cross(tangents[1], tangents[0]))])

"""What a capture knows of its motion, as *ties*: pairs of a point and an *anchor* that are the same bit of matter.

A row is the point and its time (4), the anchor and its time (4), and a slack (3, and a zero). Places are in the grid.
The subject is at rest as it stands at `REST_TIME`. An anchor whose time is negative is itself a place at rest.
Otherwise it is the end that is nearer to that time, so that places at rest are handed on from frame to frame.

Blender's vector pass says only where in the picture a surface goes, and not how far off it then is. So, as in Neural
Scene Flow Fields (Li et al. 2021), just the projection is supervised: the anchor may slide along its slack.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nerfkiln import images
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import normalised
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.datasets.motion import Motion
from nerfkiln.scene.space import Space, to_grid
from nerfkiln.scene.views import TrainingViews

TIE_COLUMNS = 12
REST_TIME = 0.5
_MOST_TIES = 1 << 18  # of each kind
_MOST_TIES_A_VIEW = 2048
_MOST_POSED_VERTICES = 3e7  # in all the views together: a heavy mesh is posed for only some
_SLACK = 0.01  # sides
_COAT = 0.04  # sides: how far above a true surface things are taken to move with it


def find_ties(dataset: Dataset, space: Space, views: TrainingViews) -> Tensor | None:
    """(n, TIE_COLUMNS) for what the dataset's training `views` show, or None if nothing is known of its motion."""
    random, count = np.random.default_rng(0), min(_MOST_TIES // len(views.cameras) + 1, _MOST_TIES_A_VIEW)
    found = [np.empty((0, TIE_COLUMNS))]
    if dataset.motion is not None:
        found += _surface_ties(dataset.motion, dataset.train, space, views, count, random)
    if dataset.animation is not None:
        for frame in dataset.train:
            found += _flow_ties(frame, dataset.animation.frame_time, space, count // 2 + 1, random)
    ties = np.concatenate(found)
    ends = ties[:, [0, 1, 2, 4, 5, 6]]
    ties = ties[np.isfinite(ties).all(1) & (np.abs(ends - 0.5) < 0.5 - _SLACK).all(1)]
    return torch.from_numpy(ties.astype(np.float32)) if (ties[:, 3] != ties[:, 7]).any() else None


def _flow_ties(
    frame: Frame, frame_time: float, space: Space, count: int, random: np.random.Generator
) -> list[np.ndarray]:
    """From some of its pixels, to where they are a frame later and a frame earlier.

    One whose flow is not known is tied to itself. Otherwise a small thing that has flow would get all the ties' weight.
    """
    camera, time = frame.camera, frame.camera.time or 0.0
    flows = [(path, step) for path, step in ((frame.flow_forward, 1), (frame.flow_backward, -1)) if path]
    if not flows or not (frame.loose_depth or frame.depth):
        return []
    depths, found = images.read_depth(replace(frame, depth=frame.loose_depth or frame.depth)), []
    for path, step in flows:
        flow = images.read_linear(path)
        if flow.shape[:2] != depths.shape:
            raise KilnError(f"{path} does not have the size of its view. Capture the dataset again.")
        shown = np.argwhere(depths > 0)
        rows, columns = shown[random.permutation(len(shown))[:count]].T
        pixels, depth = np.stack([columns, rows], -1) + 0.5, depths[rows, columns]
        moved = pixels + flow[rows, columns, :2]
        now, then = (_in_grid(camera.unproject(each, depth), space) for each in (pixels, moved))
        slack = _SLACK * normalised(_in_grid(camera.unproject(moved, depth + _SLACK * space.side), space) - then)
        ends = [_timed(now, time), _timed(then, time + step * frame_time)]
        point, anchor = ends if abs(time - REST_TIME) > abs(time + step * frame_time - REST_TIME) else ends[::-1]
        anchor = np.where(flow[rows, columns, 2:3] > 0.5, anchor, point)
        found.append(np.hstack([point, anchor, _timed(slack, 0)]))
    return found


def _surface_ties(
    motion: Motion, frames: list[Frame], space: Space, views: TrainingViews, count: int, random: np.random.Generator
) -> list[np.ndarray]:
    """From points on and just above the true surfaces to their places at rest, where a view shows something there."""
    rest, found = motion.at(REST_TIME).vertices, []
    corners = motion.rest[motion.triangles]
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=-1)
    totals = np.cumsum(areas, dtype=float)
    stride = int(len(rest) * len(views.cameras) / _MOST_POSED_VERTICES) + 1
    for view in range(0, len(views.cameras), stride):
        camera, tried = views.cameras[view], count * stride
        pose = motion.at(camera.time or 0.0)
        faces = np.searchsorted(totals, random.random(tried) * totals[-1]).clip(max=len(totals) - 1)
        faces = faces[pose.shown[faces]]
        weights, heights = random.dirichlet(np.ones(3), len(faces)), _COAT * space.side * random.random(len(faces)) ** 3
        now, still = (
            motion.origin + _above(each[motion.triangles[faces]], weights, heights) for each in (pose.vertices, rest)
        )
        rows = np.hstack([_timed(_in_grid(now, space), camera.time or 0.0), _timed(_in_grid(still, space), -1)])
        is_seen = _is_seen(now, replace(frames[view], camera=camera), views.of_view(views.colours, view), space.side)
        found.append(np.pad(rows[is_seen], ((0, 0), (0, 4))))
    return found


def _above(corners: np.ndarray, weights: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """(n, 3), from (n, 3, 3) corners of triangles, (n, 3) barycentric weights and (n,) heights."""
    normals = normalised(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).astype(float))
    return (weights[..., None] * corners).sum(1) + heights[:, None] * normals


def _is_seen(points: np.ndarray, frame: Frame, colours: np.ndarray, side: float) -> np.ndarray:
    """Fur lies close to its surface. Smoke, which has no depth, and what only passes in front must not be pulled."""
    camera = frame.camera
    pixels, depth = camera.project(points)
    is_in_frame = (depth > 0) & ((pixels >= 0) & (pixels < (camera.width, camera.height))).all(1)
    columns, rows = np.where(is_in_frame[:, None], pixels, 0).astype(int).T
    is_near = np.abs(images.read_depth(frame)[rows, columns] - depth) < 2 * _COAT * side
    return is_in_frame & is_near & (colours[rows, columns, 3] > 0)


def _in_grid(points: np.ndarray, space: Space) -> np.ndarray:
    return to_grid(torch.from_numpy(space.to_model(points)), space.unbounded).numpy()


def _timed(points: np.ndarray, time: float) -> np.ndarray:
    return np.column_stack([points, np.full(len(points), time)])

"""What a carried shader learns from: the points of the posed triangles that training pixels show, or see through."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nerfkiln.carrying.figure import Figure, Points, Stance
from nerfkiln.carrying.kernels import SOLID
from nerfkiln.compute.host import large_zeros
from nerfkiln.core.view import View
from nerfkiln.datasets.dataset import Frame
from nerfkiln.optics.casting import dot, pixels_near
from nerfkiln.optics.triangles import Hits
from nerfkiln.scene.views import TrainingViews
from nerfkiln.shading.points import OPAQUE, Passes, pack_points, read_passes
from nerfkiln.shading.poses import NORMAL_ROW, POSE_ROWS

_MOST_POINTS = 6_000_000  # 580 MB
_DEPTH_SLACK = 1.0  # pixel widths by which a depth may lie off its triangle, and as much again for each unit of slope
_LEAST_COSINE = (
    0.15  # limits that slope. At a flatter angle, a ray that passes may have missed the outline, and no hole
)
_CLEAR = np.float16(0.5).view(np.uint16)  # alpha, compared as `OPAQUE` is
_VIEWS_FOR_HOLES = 48  # from which it is measured how solid each triangle is


class Seen(NamedTuple):
    """Points that one view tells of."""

    pixels: np.ndarray  # (n,) counted row by row
    points: Points
    is_hole: np.ndarray  # (n,)

    def take(self, rows: np.ndarray) -> "Seen":
        return Seen(self.pixels[rows], Points(*(each[rows] for each in self.points)), self.is_hole[rows])


def measure_solidity(figure: Figure, views: TrainingViews) -> None:
    """Fill `figure.solidity`. A triangle that may have holes is never quite `SOLID`, however it looked."""
    may_be_holed = figure.motion.cut_out
    if may_be_holed.any():
        holes, rays = np.zeros((2, len(may_be_holed)))
        for view in range(0, len(views.cameras), -(-len(views.cameras) // _VIEWS_FOR_HOLES)):
            seen = _look(figure, views, view)
            holes += np.bincount(seen.points.faces, seen.is_hole, len(holes))
            rays += np.bincount(seen.points.faces, minlength=len(rays))
        usual = holes.sum() / max(rays[may_be_holed].sum(), 1)  # it stands in for one more ray, as some have none
        figure.solidity[may_be_holed] = ((SOLID - 1) * (1 - (holes + usual) / (rays + 1)))[may_be_holed]


def take_carried_points(
    figure: Figure, views: TrainingViews, frames: Sequence[Frame], exposure: float
) -> tuple[Tensor, Tensor]:
    """Packed points, and their packed poses. The depths of `views` must still be as the cameras measure them."""

    def covered(view: int) -> int:
        return int(np.count_nonzero(_alpha(views, view) > OPAQUE))

    room = np.array(views.for_each(covered, figure.threads)) * (3 if figure.motion.cut_out.any() else 1)
    room = np.ceil(room * _MOST_POINTS / max(room.sum(), _MOST_POINTS)).astype(int)
    points, poses = (large_zeros((int(room.sum()), rows, 4), torch.float16) for rows in (5, POSE_ROWS))
    starts, one_at_a_time = room.cumsum() - room, threading.Lock()

    def gather(view: int) -> int:
        frame, camera = frames[view], views.cameras[view]
        with one_at_a_time:  # the stances share their tree
            seen, stance = _look(figure, views, view), _stance(figure, views, view)
            if len(seen.pixels) > room[view]:
                seen = seen.take(np.sort(np.random.default_rng(view).permutation(len(seen.pixels))[: room[view]]))
            rows = slice(starts[view], starts[view] + len(seen.pixels))
            places, poses[rows] = stance.places(seen.points), stance.poses(seen.points)
        poses[rows, 1, 3] = torch.from_numpy(seen.is_hole)
        colours = torch.from_numpy(views.of_view(views.colours, view).reshape(-1, 4).take(seen.pixels, 0))
        has_passes = all(getattr(frame, name) for name in Passes._fields)
        passes = read_passes(frame, camera).take(seen.pixels) if has_passes else _guessed(colours, poses[rows])
        pack_points(points[rows], places, seen.points.directions, colours, passes, exposure)
        return len(seen.pixels)

    end = 0
    for start, count in zip(starts, views.for_each(gather, figure.threads), strict=True):
        for array in (points.numpy(), poses.numpy()):
            array[end : end + count] = array[start : start + count]
        end += count
    return points[:end], poses[:end]


def _look(figure: Figure, views: TrainingViews, view: int) -> Seen:
    """Our own rays find the points. A pixel's alpha and depth only say whether it shows that point."""
    camera, stance, cut_out = views.cameras[view], _stance(figure, views, view), figure.motion.cut_out
    alpha = _alpha(views, view).ravel()
    is_wanted = alpha > OPAQUE
    if cut_out.any():
        rows, columns = pixels_near(View(camera), stance.box)
        is_wanted[rows * camera.width + columns] = True
    if views.usable is not None:
        is_wanted &= views.of_view(views.usable, view).ravel()
    pixels = np.flatnonzero(is_wanted)
    rays, depth_per_length = View(camera).rays(np.stack([pixels % camera.width, pixels // camera.width], -1) + 0.5)
    depths = np.zeros(len(pixels)) if views.depths is None else views.of_view(views.depths, view).take(pixels)
    parts = []

    def passes(rows: np.ndarray, hits: Hits) -> np.ndarray:
        directions, own = rays.directions[rows], hits.lengths * depth_per_length[rows]
        cosine = np.abs(dot(hits.normals, directions))
        slack = (
            _DEPTH_SLACK
            * camera.pixel_width(own)
            * (1 + np.sqrt(1 - cosine.clip(0, 1) ** 2) / cosine.clip(_LEAST_COSINE))
        )
        beyond = np.where(depths[rows] > 0, depths[rows] - own, 0) / slack
        is_hole = cut_out[hits.faces] & ((alpha[pixels[rows]] < _CLEAR) | (beyond > 1))
        tells = np.where(is_hole, cosine > _LEAST_COSINE, (alpha[pixels[rows]] > OPAQUE) & (np.abs(beyond) <= 1))
        parts.append([each[tells] for each in (pixels[rows], hits.faces, hits.weights, directions, is_hole)])
        return is_hole

    stance.hits(rays, passes)
    pixels, faces, weights, directions, is_hole = map(np.concatenate, zip(*parts, strict=True))
    return Seen(pixels, Points(faces, weights, directions), is_hole)


def _stance(figure: Figure, views: TrainingViews, view: int) -> Stance:
    return figure.at(views.cameras[view].time or 0.0)


def _alpha(views: TrainingViews, view: int) -> np.ndarray:
    return views.of_view(views.colours, view)[..., 3].view(np.uint16)


def _guessed(colours: Tensor, poses: Tensor) -> Passes:
    """For a capture that has no passes. The normals are the triangles', and the colours stand in for the albedo."""
    normals, albedo = poses[:, NORMAL_ROW].float().numpy(), (1 - (-colours.float()).exp()).numpy()
    return Passes(normals, normals, albedo, np.tile(np.array([0, 0, 0, 1], np.float32), (len(colours), 1)))

"""Rays as a place needs them to choose its blocks, whether they come from a camera or from a list."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nerfkiln.blocks.cache import Part
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.view import RayBatch, RenderOptions, View
from nerfkiln.interface import Rendered
from nerfkiln.scene.camera_table import CameraTable
from nerfkiln.scene.space import Space

_PARALLEL = 1e-12  # stands for 0 in a heading, so that a box's faces are met at some depth


@dataclass(frozen=True, eq=False)
class Bundle:
    """A ray's point at a depth is its origin plus so many headings. Points are offsets from `centre`, as floats."""

    centre: np.ndarray  # (3,)
    origins: Tensor  # (3, n)
    headings: Tensor  # (3, n)
    near: Tensor  # (n,) depths
    far: Tensor  # (n,)
    width: float  # of a pixel at a depth of 0, in the model's units
    widening: float  # what each unit of depth adds to that
    draw: Callable[[Part, Tensor], Rendered]  # has a part draw the rays with these numbers

    @staticmethod
    def of_view(view: View, positions: Tensor, runtime: Runtime) -> "Bundle":
        camera, pose = view.camera, view.pose_in_model
        eye = pose[:3, 3]  # about which single precision is the most exact
        if view.eye_offset:
            rays, depth_per_length = view.rays(positions.cpu().numpy().astype(np.float64))
            origins, headings = map(runtime.floats, (rays.origins - eye, rays.directions / depth_per_length[:, None]))
        else:
            table = CameraTable.of_view(view, Space(eye, 1.0, False), runtime)
            origins, directions, gains = table.rays(positions.new_zeros(1, dtype=torch.long), positions)
            origins, headings = origins.expand_as(directions), directions / gains[:, None]
        scale = abs(np.linalg.det(pose[:3, :3])) ** (1 / 3)
        width, further = (scale * float(camera.pixel_width(depth)) for depth in (0.0, 1.0))
        near, far = (positions.new_full((len(positions),), depth) for depth in (view.near, view.far))

        def draw(part: Part, rows: Tensor) -> Rendered:
            return part.sample(view, positions[rows])

        return Bundle(eye, origins.T.contiguous(), headings.T.contiguous(), near, far, width, further - width, draw)

    @staticmethod
    def of_rays(rays: RayBatch, options: RenderOptions, space: Space, runtime: Runtime) -> "Bundle":
        def draw(part: Part, rows: Tensor) -> Rendered:
            return part.cast(rays[rows.cpu().numpy()], options)

        columns = ((rays.origins - space.centre).T, rays.directions.T, rays.near, rays.far)
        origins, headings, near, far = map(runtime.floats, columns)
        return Bundle(space.centre, origins, headings, near, far, options.voxel_size, 0.0, draw)

    def __len__(self) -> int:
        return len(self.near)

    def may_meet(self, boxes: np.ndarray) -> list[int]:
        """Of (k, 2, 3) boxes, nearest first, those whose balls touch a cone round all the rays."""
        if not len(self):
            return []
        directions = self.headings / self.speeds
        axis = torch.nn.functional.normalize(directions.mean(1), dim=0)
        opening = math.acos(min(max(float((axis @ directions).min()), -1), 1)) if axis.any() else math.pi
        low, high = (each.cpu().numpy().astype(float) for each in (self.origins.amin(1), self.origins.amax(1)))
        apex = self.centre + (low + high) / 2
        offsets = boxes.mean(1) - apex
        radii = (np.linalg.norm(np.ptp(boxes, axis=1), axis=1) + np.linalg.norm(high - low)) / 2
        distances = np.linalg.norm(offsets, axis=1).clip(1e-30)
        angles = np.arccos((offsets @ axis.cpu().numpy() / distances).clip(-1, 1))
        is_met = (distances <= radii) | (angles <= opening + np.arcsin((radii / distances).clip(0, 1)))
        gaps = np.linalg.norm(apex.clip(boxes[:, 0], boxes[:, 1]) - apex, axis=1)
        return [index for index in np.lexsort((distances, gaps)).tolist() if is_met[index]]

    def crossing(self, box: np.ndarray, far: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers of the rays that enter a box before their (n,) `far`, and the depths at which they do."""
        low, high = ((corner - self.origins).mul_(self._inverses) for corner in self._corners(box))
        entry = low.minimum(high).amax(0).maximum(self.near)
        (rows,) = (entry < low.maximum(high).amin(0).minimum(far)).nonzero(as_tuple=True)
        return rows, entry[rows]

    def insideness(self, box: np.ndarray, overlap: float, rows: Tensor, depths: Tensor) -> Tensor:
        """Of these rays' points: 1 from `overlap` inside the box, a half on its face, and 0 from as far outside."""
        points, (low, high) = self.origins[:, rows] + depths * self.headings[:, rows], self._corners(box)
        return ((points - low).minimum(high - points) / (2 * overlap) + 0.5).clamp_(0, 1).prod(0)

    @cached_property
    def speeds(self) -> Tensor:
        """(n,) the length that a unit of depth takes."""
        return self.headings.square().sum(0).sqrt()

    @cached_property
    def _inverses(self) -> Tensor:
        return 1 / torch.where(self.headings.abs() < _PARALLEL, _PARALLEL, self.headings)

    def _corners(self, box: np.ndarray) -> Tensor:
        """(2, 3, 1)"""
        return self.near.new_tensor(box - self.centre)[..., None]

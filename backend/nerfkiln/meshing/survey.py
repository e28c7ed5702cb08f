"""A survey: depth and colour of a model, rendered from all sides, and what those pictures say about any point.

Density alone does not tell where a surface is: its level differs from place to place, and nothing trains the inside.
Rendered depth is what training did constrain.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from nerfkiln.compute.warp_launch import launch_rows
from nerfkiln.compute.warp_setup import wp
from nerfkiln.core.colour import Encoding
from nerfkiln.core.progress import Report, silent
from nerfkiln.meshing import survey_kernels as kernels
from nerfkiln.meshing.extent import Extent, NothingThere
from nerfkiln.meshing.survey_cameras import survey_cameras
from nerfkiln.model import Model

_Y_DOWN_Z_AHEAD = np.diag([1.0, -1.0, -1.0])
_SMALLEST_SHARE = 2048  # points that are worth a thread
_UNSEEN = np.array([-1e-6, 1e-6], np.float32)  # the vote that stands where no view has one: inside
_TOE = 0.25  # of displayed white: light below it is blended about linearly


class Survey:
    """Points and lengths go in and out in world units. Inside, the model's box is of unit size, for float32's sake."""

    def __init__(self, model: Model, extent: Extent, views: int, pixel_size: float, report: Report = silent) -> None:
        self.cameras = survey_cameras(model.viewpoints, extent, views, pixel_size)
        if not self.cameras:
            raise NothingThere
        self.eyes = np.array([camera.position for camera in self.cameras])
        self.pixel_size = pixel_size
        self.most_opaque = 0.0
        self._threads = model.runtime.threads
        self._encoding, self._origin, self._unit = model.encoding, extent.centre, extent.longest
        self._firsts = np.cumsum([0] + [camera.width * camera.height for camera in self.cameras])
        self._depth = np.full(self._firsts[-1], kernels.FAR, np.float32)
        self._colour = np.zeros((self._firsts[-1], 3), np.float16)
        for index, camera in enumerate(self.cameras):
            picture = model.render_view(replace(model.view(camera, voxel_size=pixel_size), antialias=False))
            self.most_opaque = max(self.most_opaque, float(picture.rgba[..., 3].max()))
            hit = np.flatnonzero(picture.surface > 0)
            rgba = picture.rgba.reshape(-1, 4)[hit]
            self._depth[self._firsts[index] + hit] = picture.surface.ravel()[hit] / self._unit
            self._colour[self._firsts[index] + hit] = to_blendable(rgba[:, :3] / rgba[:, 3:].clip(0.25), model.encoding)
            report((index + 1) / len(self.cameras))
        self._views = wp.array([self._view(index) for index in range(len(self.cameras))], kernels.View, device="cpu")

    def surface_points(self, stride: int) -> Iterator[np.ndarray]:
        """For each view, the (n, 3) points that every `stride`-th pixel shows."""
        for camera, first in zip(self.cameras, self._firsts, strict=False):
            depth = self._depth[first : first + camera.width * camera.height].reshape(camera.height, camera.width)
            rows, columns = (stride * index for index in np.nonzero(depth[::stride, ::stride] < kernels.FAR))
            yield camera.unproject(np.stack([columns, rows], 1) + 0.5, depth[rows, columns] * self._unit)

    def signed_distance(self, points: np.ndarray, band: float) -> np.ndarray:
        """(n,) distance to the surface as a share of `band`, from -1 inside to 1 outside."""
        sums = np.tile(_UNSEEN, (len(points), 1))
        self._launch(kernels.signed_distance, [band / self._unit], [self._local(points), sums])
        return sums[:, 0] / sums[:, 1]

    def depth_behind(self, points: np.ndarray) -> np.ndarray:
        """(n, views) how far behind the visible surface each point is: 0 if in plain sight, huge if out of frame."""
        result = np.empty((len(points), len(self.cameras)), np.float32)
        self._launch(kernels.depth_behind, [], [self._local(points), result])
        return result * np.float32(self._unit)

    def sees(self, points: np.ndarray, normals: np.ndarray, tolerance: float) -> np.ndarray:
        """(n,) whether some view shows a surface within `tolerance` of each point, from its front."""
        return self._gather(points, normals, tolerance)[0][:, 3] > 0

    def colours(
        self,
        points: np.ndarray,
        normals: np.ndarray,
        tolerance: float,
        fallback: np.ndarray | None = None,
        slopes: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """(n, 3) model colour of surface points, averaged over the views, less the sheen that `slopes` describe.

        Those that no view shows take their row of `fallback`, or else the colour of the nearest one that is shown.
        """
        sums, slanted, _ = self._gather(points, normals, tolerance)
        sums[:, :3] = (sums[:, :3] - slopes * slanted[:, 3:]).clip(0)
        seen = sums[:, 3] > 1e-3
        if fallback is not None:
            mean = from_blendable(sums[:, :3] / sums[:, 3:].clip(1e-3), self._encoding)
            return np.where(seen[:, None], mean, fallback)
        if not seen.any():
            raise NothingThere
        if not seen.all():
            donors = np.flatnonzero(seen)[:: 1 + seen.sum() // 300_000]
            tree = cKDTree(points[donors], balanced_tree=False, compact_nodes=False)
            sums[~seen] = sums[donors[tree.query(points[~seen], eps=1)[1]]]
        return from_blendable(sums[:, :3] / sums[:, 3:], self._encoding)

    def slant_moments(self, points: np.ndarray, normals: np.ndarray, tolerance: float) -> np.ndarray:
        """(n, 4) weighted sums about the views' means: of blendable colour times slant, then of slant squared."""
        sums, slanted, squares = self._gather(points, normals, tolerance)
        mean_slant = slanted[:, 3:] / sums[:, 3:].clip(1e-6)
        return np.column_stack([slanted[:, :3] - mean_slant * sums[:, :3], squares - mean_slant[:, 0] * slanted[:, 3]])

    def _gather(self, points: np.ndarray, normals: np.ndarray, tolerance: float) -> list[np.ndarray]:
        sums = [np.zeros((len(points), *shape), np.float32) for shape in ((4,), (4,), ())]
        colour = wp.array(self._colour, wp.vec3h, device="cpu", copy=False)
        rows = [self._local(points), np.ascontiguousarray(normals, np.float32), *sums]
        self._launch(kernels.surface_colour, [colour, tolerance / self._unit], rows)
        return sums

    def _local(self, points: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((points - self._origin) / self._unit, np.float32)

    def _view(self, index: int) -> Any:
        camera, view = self.cameras[index], kernels.View()
        view.eye = wp.vec3(*self._local(camera.position))
        view.to_camera = wp.mat33(*(_Y_DOWN_Z_AHEAD @ camera.pose[:3, :3].T).ravel())
        view.focal, view.centre = camera.fx, wp.vec2(camera.cx, camera.cy)
        view.width, view.height, view.first = camera.width, camera.height, int(self._firsts[index])
        return view

    def _launch(self, kernel: Any, shared: list[Any], rows: list[np.ndarray]) -> None:
        """Run a kernel over arrays that have a row for each point."""
        depth = wp.array(self._depth, float, device="cpu", copy=False)
        launch_rows(kernel, [self._views, depth, *shared], rows, self._threads, _SMALLEST_SHARE, kernels.RUN)


def to_blendable(colour: np.ndarray, encoding: Encoding) -> np.ndarray:
    """Model colour on a scale where averaging looks right: one glint of linear light would outweigh all else."""
    return np.log1p(colour.clip(0) * np.float32(2**encoding.exposure / _TOE)) if encoding.linear else colour


def from_blendable(value: np.ndarray, encoding: Encoding) -> np.ndarray:
    return np.expm1(value) * np.float32(_TOE / 2**encoding.exposure) if encoding.linear else value

"""Drawing true triangles that a carried shader colours, with the field of whatever is loose in front of them."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from nerfkiln.carrying.figure import Points
from nerfkiln.carrying.surface import PaintedStance, Standing
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.view import RayBatch, RenderOptions, View
from nerfkiln.interface import DensityField, RayCaster, RayTrace, Rendered, Representation
from nerfkiln.optics.casting import padded_lengths, pixels_near
from nerfkiln.optics.triangles import Hits
from nerfkiln.optics.wrapper import SHEET_THICKNESS
from nerfkiln.scene.space import GRID
from nerfkiln.shading.shader import Shader
from nerfkiln.shading.wrapper import shading_kernels, soft_kernels

if TYPE_CHECKING:
    from nerfkiln.shading.cpu import CpuShading
    from nerfkiln.shading.cuda import CudaShading
    from nerfkiln.shading.twin import TorchShading


class OverSurfaces(ABC):
    """`inner` holds what is loose, and is None if nothing is."""

    _pads_sheets = True  # for a mesh: see `padded_lengths`

    def __init__(self, inner: Representation | None, shader: Shader, runtime: Runtime) -> None:
        assert inner is None or (isinstance(inner, RayCaster) and isinstance(inner, DensityField))
        self.inner, self.shader, self._runtime = inner, shader, runtime
        self.kernels = shading_kernels(runtime)(shader, runtime)

    @abstractmethod
    def _standing(self, options: RenderOptions) -> Standing:
        """The triangles, at the time that is asked for."""

    def render(self, view: View) -> Rendered:
        width, painted = view.camera.width, self._painted(view.options)
        plain = self.inner.render(view) if self.inner else self._nothing(width * view.camera.height, view.options)
        rows, columns = pixels_near(view, painted.stance.box)
        rays, depth_per_length = view.rays(np.stack([columns, rows], -1) + 0.5)
        return self._overdrawn(plain, rows * width + columns, rays, depth_per_length, view.options)

    def sample(self, view: View, positions: Tensor) -> Rendered:
        plain = self.inner.sample(view, positions) if self.inner else self._nothing(len(positions), view.options)
        rays, depth_per_length = view.rays(positions.cpu().numpy().astype(np.float64))
        return self._overdrawn(plain, np.arange(len(rays)), rays, depth_per_length, view.options)

    def cast(self, rays: RayBatch, options: RenderOptions) -> Rendered:
        plain = self.inner.cast(rays, options) if self.inner else self._nothing(len(rays), options)
        return self._overdrawn(plain, np.arange(len(rays)), rays, np.ones(len(rays)), options)

    def query(
        self, points: np.ndarray, directions: np.ndarray | None, options: RenderOptions
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """To what cannot follow a ray, such as a volume, the surface is opaque and a voxel or a cell thick."""
        density = np.zeros(len(points), np.float32)
        colour = None if directions is None else np.zeros((len(points), 3), np.float32)
        if self.inner:
            density, colour = self.inner.query(points, directions, options)
        painted = self._painted(options)
        space, cell = painted.stance.space, self._thickness(painted, options)
        reach = cell / 2 if directions is None else cell  # colour reaches further, as it is interpolated
        faces, distances, weights = painted.stance.triangles.nearest_points(space.to_model(points), reach / space.side)
        near = np.flatnonzero(faces >= 0)
        found = Points(faces[near], weights[near], 0 * points[near] if directions is None else directions[near])
        is_within = painted.is_there(found, points[near]) & (distances[near] * space.side <= cell / 2)
        density[near[is_within]] = SHEET_THICKNESS / cell
        if colour is not None:
            colour[near] = painted.shade(found)[0].cpu().numpy()
        return density, colour

    def trace(self, ray: RayBatch, options: RenderOptions) -> RayTrace:
        """The field's samples, and then one on the surface."""
        painted = self._painted(options)
        hits = painted.hits(ray)
        before = RayTrace(*(np.empty((0, *shape)) for shape in ((), (3,), (), (3,), (), ())))
        if self.inner:
            before = self.inner.trace(replace(ray, far=hits.lengths), options)
        if hits.faces[0] < 0:
            return before
        colour = painted.shade(Points(hits.faces, hits.weights, ray.directions))[0].cpu().numpy()
        density, arriving = SHEET_THICKNESS / self._thickness(painted, options), 1 - before.weights.sum()
        one = np.ones(1)
        last = RayTrace(hits.lengths, ray.points(hits.lengths), density * one, colour, arriving * one, arriving * one)
        return RayTrace(
            *(np.concatenate(pair) for pair in zip(vars(before).values(), vars(last).values(), strict=True))
        )

    def _overdrawn(
        self, plain: Rendered, rows: np.ndarray, rays: RayBatch, depth_per_length: np.ndarray, options: RenderOptions
    ) -> Rendered:
        """In place: of the field's picture, those `rows` whose `rays` meet the surface."""
        painted, device = self._painted(options), self._runtime.device
        hits = painted.hits(rays)
        met = np.flatnonzero(hits.faces >= 0)
        chosen, rays, hits = torch.as_tensor(rows[met], device=device), rays[met], hits.take(met)
        drawn = self._surface_alone(painted, rays, hits, options)
        if self.inner and len(veiled := (plain.rgba[chosen, 3] > 0).nonzero()[:, 0]):
            some = veiled.cpu().numpy()
            _lay_over(drawn, veiled, self.inner.cast(replace(rays[some], far=hits.lengths[some]), options))
        drawn = drawn.scaled(self._runtime.floats(depth_per_length[met]))
        whole = replace(plain, exact=torch.zeros_like(plain.depth, dtype=torch.bool))
        for target, source in zip(vars(whole).values(), vars(drawn).values(), strict=True):
            if target is not None:
                target[chosen] = source
        return whole

    def _surface_alone(self, painted: PaintedStance, rays: RayBatch, hits: Hits, options: RenderOptions) -> Rendered:
        colours, normals = painted.shade(Points(hits.faces, hits.weights, rays.directions))
        surface = hits.lengths
        if options.voxel_size and self._pads_sheets:
            surface = padded_lengths(painted.stance.triangles, painted.stance.space, rays, hits, options.voxel_size)
        return Rendered(
            torch.nn.functional.pad(colours, (0, 1), value=1),
            self._runtime.floats(hits.lengths),
            self._runtime.floats(surface),
            torch.nn.functional.normalize(normals, dim=-1) if options.normals else None,
            colours.new_ones(len(colours), dtype=torch.bool),
        )

    def _nothing(self, count: int, options: RenderOptions) -> Rendered:
        shapes = [(count, 4), (count,), (count,)] + [(count, 3)] * options.normals
        return Rendered(*(torch.zeros(shape, device=self._runtime.device) for shape in shapes))

    def _painted(self, options: RenderOptions) -> PaintedStance:
        """In views that are fused into a mesh, each one's sharp reflections would stay as blotches."""
        kernels = self._soft_kernels if options.voxel_size else self.kernels
        return PaintedStance(self._standing(options), options.regions, kernels, self._runtime)

    def _thickness(self, painted: PaintedStance, options: RenderOptions) -> float:
        return options.voxel_size or max(
            float(np.ptp(painted.stance.box, axis=0).max()) / GRID, 1e-3 * painted.stance.pixel
        )

    def _loose_cells(self) -> np.ndarray | bool:
        """(GRID, GRID, GRID) of the inner cube. An unbounded field has half as many there."""
        if self.inner is None:
            return False
        occupied = self.inner.cells().occupied
        return np.kron(occupied, np.ones((GRID // len(occupied),) * 3, bool))

    @cached_property
    def _soft_kernels(self) -> "CpuShading | CudaShading | TorchShading":
        return soft_kernels(self.shader, self._runtime)


def _lay_over(behind: Rendered, rows: Tensor, front: Rendered) -> None:
    """In place: `front` over some rows of an opaque picture."""
    alpha = front.rgba[:, 3]
    behind.rgba[rows] = front.rgba + (1 - alpha[:, None]) * behind.rgba[rows]
    behind.depth[rows] = behind.depth[rows].lerp(front.depth, alpha)
    is_hidden = front.surface > 0
    behind.surface[rows[is_hidden]] = front.surface[is_hidden]
    assert behind.exact is not None
    behind.exact[rows[is_hidden]] = False
    if behind.normals is not None and front.normals is not None:
        behind.normals[rows[is_hidden]] = front.normals[is_hidden]

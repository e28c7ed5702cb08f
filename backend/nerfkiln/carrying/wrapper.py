"""A representation of carried surfaces, with the field of whatever is loose in front of them."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from nerfkiln.carrying.cells import path_cells, stance_cells
from nerfkiln.carrying.figure import Figure, Points
from nerfkiln.carrying.lamps import checked_lamps
from nerfkiln.carrying.surface import CarriedSurface, PaintedStance
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.view import RayBatch, RenderOptions, View
from nerfkiln.datasets.animation import Animation
from nerfkiln.datasets.motion import ARRAYS, Motion
from nerfkiln.interface import Cells, DensityField, Header, RayCaster, RayTrace, Rendered, Representation, State
from nerfkiln.optics.casting import padded_lengths, pixels_near
from nerfkiln.optics.triangles import Hits
from nerfkiln.optics.wrapper import SHEET_THICKNESS
from nerfkiln.scene.space import GRID
from nerfkiln.shading.shader import Shader
from nerfkiln.shading.wrapper import shader_state, shader_tensors, shading_kernels, soft_kernels, stored_shader

if TYPE_CHECKING:
    from nerfkiln.shading.cpu import CpuShading
    from nerfkiln.shading.cuda import CudaShading
    from nerfkiln.shading.twin import TorchShading

_PREFIX = "motion."


def has_field(state: State) -> bool:
    return Animation.from_json(state.fields["motion"]["animation"]).has_loose


class WithMotion:
    """`inner` holds what is loose, and is None if all is carried."""

    def __init__(
        self, inner: Representation | None, figure: Figure, shader: Shader, animation: Animation, runtime: Runtime
    ) -> None:
        assert inner is None or (isinstance(inner, RayCaster) and isinstance(inner, DensityField))
        self.inner, self.figure, self.shader, self._runtime = inner, figure, shader, runtime
        self._animation = animation
        self.kernels = shading_kernels(runtime)(shader, runtime)

    @staticmethod
    def from_state(inner: Representation | None, header: Header, state: State, runtime: Runtime) -> "WithMotion":
        """`state` comes from a file, so it may be anything. Raises ValueError or KeyError if it does not fit."""
        if inner is not None and not (isinstance(inner, RayCaster) and isinstance(inner, DensityField)):
            raise ValueError("it has true motion, which only a model that casts rays can use")
        stored = {name: state.tensors[_PREFIX + name].numpy() for name in ARRAYS if _PREFIX + name in state.tensors}
        motion = Motion.from_stored(state.fields["motion"], stored)
        lamps, solidity = (state.tensors[_PREFIX + name].numpy() for name in ("lamps", "solidity"))
        if solidity.shape != (len(motion.triangles),) or solidity.dtype != np.uint8:
            raise ValueError("it does not say of each triangle how solid it is")
        figure = Figure(motion, checked_lamps(lamps), solidity, header.space, runtime.threads)
        animation = Animation.from_json(state.fields["motion"]["animation"])
        return WithMotion(inner, figure, stored_shader(state, runtime, is_carried=True), animation, runtime)

    def state(self) -> State:
        inner, shader = self.inner.state() if self.inner else State({}, {}), shader_state(self.shader)
        motion = self.figure.motion.to_json() | {"animation": self._animation.to_json()}
        return State(inner.fields | shader.fields | {"motion": motion}, inner.tensors | shader.tensors | self._tensors)

    def load_state(self, state: State) -> None:
        if self.inner:
            self.inner.load_state(state)
        state.copy_into(shader_tensors(self.shader))

    def cells(self) -> Cells:
        """All that it passes through."""
        return replace(self._path_cells, occupied=self._path_cells.occupied | self._loose_cells())

    def cells_at(self, time: float) -> Cells:
        """A figure that goes far would fill few of the path's cells. So without a field, these are fitted round it."""
        cells = stance_cells(self.figure, self.figure.at(time), is_fitted=self.inner is None)
        return replace(cells, occupied=cells.occupied | self._loose_cells())

    def surface(self, options: RenderOptions, gain: float) -> CarriedSurface:
        painted = PaintedStance(self.figure, options.time, options.regions, self._soft_kernels, self._runtime)
        return CarriedSurface(painted, gain, self.inner is None, self._animation)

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
        """To what cannot follow a ray, such as a volume, the surface is opaque and a cell thick."""
        density = np.zeros(len(points), np.float32)
        colour = None if directions is None else np.zeros((len(points), 3), np.float32)
        if self.inner:
            density, colour = self.inner.query(points, directions, options)
        painted, space = self._painted(options), self.figure.space
        cell = self._thickness(painted)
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
        density, arriving = SHEET_THICKNESS / self._thickness(painted), 1 - before.weights.sum()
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
        if options.voxel_size:
            surface = padded_lengths(painted.stance.triangles, self.figure.space, rays, hits, options.voxel_size)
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
        return PaintedStance(self.figure, options.time, options.regions, kernels, self._runtime)

    def _thickness(self, painted: PaintedStance) -> float:
        return max(float(np.ptp(painted.stance.box, axis=0).max()) / GRID, 1e-3 * self.figure.motion.pixel)

    def _loose_cells(self) -> np.ndarray | bool:
        """(GRID, GRID, GRID) of the inner cube. An unbounded field has half as many there."""
        if self.inner is None:
            return False
        occupied = self.inner.cells().occupied
        return np.kron(occupied, np.ones((GRID // len(occupied),) * 3, bool))

    @cached_property
    def _path_cells(self) -> Cells:
        return path_cells(self.figure)

    @cached_property
    def _soft_kernels(self) -> "CpuShading | CudaShading | TorchShading":
        return soft_kernels(self.shader, self._runtime)

    @cached_property
    def _tensors(self) -> dict[str, Tensor]:
        arrays = self.figure.motion.arrays() | {"lamps": self.figure.lamps, "solidity": self.figure.solidity}
        return {_PREFIX + name: torch.tensor(array) for name, array in arrays.items() if array.size}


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

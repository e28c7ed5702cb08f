"""A field and its occupancy grid as a representation: the way between the world, in numpy, and model space."""

import functools
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.geometry import box_corners, region_table, survives_table
from nerfkiln.core.validation import numbers
from nerfkiln.core.view import RayBatch, RenderOptions, View
from nerfkiln.interface import Cells, RayTrace, Rendered, State
from nerfkiln.radiance.marching import MarchSettings, Sampler, Volume
from nerfkiln.radiance.renderer import RENDER_MIN_TRANSMITTANCE, Renderer, view_rays
from nerfkiln.radiance.sampling import FAR, Rays, is_occupied
from nerfkiln.scene.camera_table import CameraTable, pixel_centres
from nerfkiln.scene.space import GRID, Space, remoteness, to_grid

SHORTEST_STEP_LENGTH = 1e-4
_FARTHEST_START = 64  # sides. From further off, single precision would misplace the samples
_NORMAL_SPAN = 1.5  # step lengths, on each side of the surface
_VOXELS_A_STEP, _MOST_STEP_GROWTH = 0.75, 2  # for pictures that are fused into a mesh


class RadianceField:
    """A `RayCaster` and a `DensityField`."""

    def __init__(
        self,
        shape: Any,
        volume: Volume,
        sampler: Sampler,
        make_renderer: Callable[[Volume], Renderer],
        space: Space,
        runtime: Runtime,
    ) -> None:
        self.shape, self.volume, self.sampler = shape, volume, sampler
        self.space, self.runtime = space, runtime
        self._make_renderer = make_renderer
        self.step_length = 1.0  # when rendering

    @functools.cached_property
    def renderer(self) -> Renderer:
        return self._make_renderer(self.volume)

    def state(self) -> State:
        tensors = self._field_tensors() | {"occupied": pack_cells(self.volume.occupied)}
        fields = {"shape": asdict(self.shape), "step": self.step_length}
        if self.volume.slabs is not None:
            fields["slabs"], tensors["slabs"] = self.volume.slab_count, pack_cells(self.volume.slabs.cells)
        return State(fields, tensors)

    def load_state(self, state: State) -> None:
        step_length = float(numbers(state.fields["step"], (), SHORTEST_STEP_LENGTH, 1, "step"))
        occupied = unpack_cells(state.tensors["occupied"])
        self.check_shapes(state)
        field, slabs = self.volume.field, self.volume.slabs
        if slabs is not None:
            self.volume.set_slabs(slice(None), unpack_cells(state.tensors["slabs"], slabs.cells.shape))
        field.load_state_dict({name: state.tensors[f"field.{name}"] for name in field.state_dict()})
        self.step_length = step_length
        self.volume.occupied.copy_(occupied)
        self.volume.revision += 1

    def check_shapes(self, state: State) -> None:
        stored = {name: tensor.shape for name, tensor in state.tensors.items() if name.startswith("field.")}
        if stored != {name: tensor.shape for name, tensor in self._field_tensors().items()}:
            raise ValueError("its tensors do not have the shapes that its header states")

    def cells(self) -> Cells:
        inner = slice(GRID // 4, 3 * GRID // 4) if self.space.unbounded else slice(None)
        occupied = self.volume.occupied[inner, inner, inner].cpu().numpy().copy()
        return Cells(self.space.to_world(np.full(3, -0.5)), self.space.side / len(occupied), occupied)

    def render(self, view: View) -> Rendered:
        return self.sample(view, None)

    def sample(self, view: View, positions: Tensor | None) -> Rendered:
        camera, options = view.camera, view.options
        distance = np.linalg.norm(self.space.to_model(view.pose_in_model[:3, 3]))
        if view.eye_offset or (distance > _FARTHEST_START and not self.space.unbounded):
            # A table's rays all start at the camera, in single precision.
            wanted = camera.pixel_centres().reshape(-1, 2) if positions is None else positions.cpu().numpy()
            rays, depth_per_length = view.rays(wanted.astype(np.float64))
            return self.cast(rays, options).scaled(self.runtime.floats(depth_per_length))
        cameras = CameraTable.of_view(view, self.space, self.runtime)
        rendered = self.renderer.view(cameras, positions, self._step_length(options), self._regions(options))
        if options.normals:
            places = pixel_centres(camera.width, camera.height, self.runtime.device) if positions is None else positions
            inside, scale = view_rays(cameras, places)
            rendered = replace(rendered, normals=self._normals(inside, rendered.scaled(1 / scale), options))
        return rendered.scaled(self.space.side)

    def cast(self, rays: RayBatch, options: RenderOptions) -> Rendered:
        inside, skipped = self._in_model_space(rays, options)
        rendered = self.renderer.rays(inside, self._step_length(options), self._regions(options))
        normals = self._normals(inside, rendered, options) if options.normals else None
        ahead = self.runtime.floats(skipped)
        depth, surface = ((each + ahead * (each > 0)) * self.space.side for each in (rendered.depth, rendered.surface))
        return Rendered(rendered.rgba, depth, surface, normals)

    def query(
        self, points: np.ndarray, directions: np.ndarray | None, options: RenderOptions
    ) -> tuple[np.ndarray, np.ndarray | None]:
        inside = self.runtime.floats(self.space.to_model(points))
        if directions is None:
            return self._density(inside, options).cpu().numpy(), None
        positions, times, scale = self._locate(inside, options)
        density, colour = self.renderer.colour(positions, times, self.runtime.floats(directions))
        return (density * scale).cpu().numpy(), colour.cpu().numpy()

    @torch.no_grad()
    def trace(self, ray: RayBatch, options: RenderOptions) -> RayTrace:
        inside, skipped = self._in_model_space(ray, options)
        step_length = inside.near.new_tensor(self.step_length)
        settings = MarchSettings(step_length, RENDER_MIN_TRANSMITTANCE, self._regions(options))
        marched, side = self.sampler(self.volume, inside, settings), self.space.side
        samples = marched.samples
        points = inside.origins + samples.distances[:, None] * inside.directions
        extents = (samples.lengths * remoteness(points)[:, 0] ** 2).clamp(min=1e-12) * side
        columns = (samples.distances, points, marched.thickness / extents, marched.sample_colours, marched.arriving)
        distances, places, *rest = (each[marched.arriving > 0].cpu().numpy() for each in (*columns, marched.weights))
        return RayTrace((distances + skipped) * side, self.space.to_world(places), *rest)

    def _in_model_space(self, rays: RayBatch, options: RenderOptions) -> tuple[Rays, np.ndarray]:
        """The rays, started close enough for single precision, and the (n,) sides that each has skipped."""
        side, start = self.space.side, self.space.to_model(rays.origins)
        skipped = np.maximum(-(start * rays.directions).sum(-1) - _FARTHEST_START, 0) * (not self.space.unbounded)
        near = np.maximum(rays.near / side, self.space.near) - skipped
        far = np.minimum(rays.far / side, FAR) - skipped
        jitter, times, radii = (np.full(len(rays), value) for value in (0.5, options.time, 0.0))
        columns = (start + skipped[:, None] * rays.directions, rays.directions, near, far, jitter, times, radii)
        return Rays(*map(self.runtime.floats, columns)), skipped

    def _normals(self, rays: Rays, rendered: Rendered, options: RenderOptions) -> Tensor:
        """Against the slope of opacity, from the corners of a small cube round the point that each ray shows."""
        lengths = torch.where(rendered.surface > 0, rendered.surface, rendered.depth)
        hit, span = lengths > 0, _NORMAL_SPAN * self.step_length
        points = (rays.origins + lengths[:, None] * rays.directions)[hit]
        slope = torch.zeros_like(points)
        for outward in self.runtime.floats(box_corners(-np.ones(3), np.ones(3))):
            thickness = self._density(points + span * outward, options) * (span * self.space.side)
            slope -= thickness.log1p()[:, None] * outward
        normals = torch.zeros_like(rays.directions)
        normals[hit] = torch.nn.functional.normalize(slope, dim=-1, eps=1e-20)
        return normals

    def _density(self, points: Tensor, options: RenderOptions) -> Tensor:
        """For each scene unit, at (n, 3) points of model space."""
        positions, times, scale = self._locate(points, options)
        if self.runtime.backend == "fused-cuda":  # choosing the points would wait for the GPU, and cost more
            return scale * self.renderer.density(positions, times)
        held = scale > 0
        scale[held] *= self.renderer.density(positions[held], times[held])
        return scale

    def _locate(self, points: Tensor, options: RenderOptions) -> tuple[Tensor, Tensor, Tensor]:
        """Positions in the grid, times, and what turns the field's density into the world's: 0 where no ray samples."""
        positions, remote = to_grid(points, self.space.unbounded), remoteness(points)[:, 0]
        held, times = is_occupied(self.volume.occupied, positions), torch.full_like(remote, options.time)
        if self.volume.slabs is not None:
            held &= self.volume.slabs.holds(positions, times)
        if (regions := self._regions(options)) is not None:
            held &= survives_table(points, regions)
        if not self.space.unbounded:
            held &= remote <= 1
        return positions, times, held / (remote**2 * self.space.side)

    def _regions(self, options: RenderOptions) -> Tensor | None:
        return self.runtime.floats(region_table(options.regions, self.space.matrix)) if options.regions else None

    def _step_length(self, options: RenderOptions) -> float:
        allowed = _VOXELS_A_STEP * options.voxel_size / self.space.side
        return min(max(allowed, self.step_length), _MOST_STEP_GROWTH * self.step_length)

    def _field_tensors(self) -> dict[str, Tensor]:
        return {f"field.{name}": tensor for name, tensor in self.volume.field.state_dict().items()}


def pack_cells(cells: Tensor) -> Tensor:
    """Booleans as a file holds them: a bit each."""
    return torch.from_numpy(np.packbits(cells.cpu().numpy()))


def unpack_cells(bits: Tensor, shape: tuple[int, ...] = (GRID, GRID, GRID)) -> Tensor:
    return torch.from_numpy(np.unpackbits(bits.numpy()).astype(bool).reshape(shape))

"""A radiance field as its users see it: numpy in and out, in the scene's own coordinates and units."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime, torch_threads
from nerfkiln.core.cameras import Camera
from nerfkiln.core.regions import Region
from nerfkiln.fields.field import UNBOUNDED_THINNESS, Setting
from nerfkiln.fused.renderer import FusedRenderer
from nerfkiln.kernels import lattice
from nerfkiln.model.files import write_model_file
from nerfkiln.model.header import Header
from nerfkiln.model.methods import find_method
from nerfkiln.model.optics import Lengths, Scenery
from nerfkiln.model.picture import Picture, shrunk, smooth_silhouette
from nerfkiln.model.ray_trace import RayTrace, trace_ray
from nerfkiln.rendering.renderer import Rendered, Renderer
from nerfkiln.rendering.views import Views
from nerfkiln.rendering.volume import Volume

_MOST_RAYS_ACROSS_A_PIXEL = 4
_NORMAL_SPAN = 1.5  # rendering steps, on each side of the surface


@dataclass(frozen=True)
class Cells:
    """Where in the inner cube a model has anything."""

    corner: np.ndarray  # (3,)
    size: float  # of a cell
    occupied: np.ndarray  # booleans, indexed x, y, z


class Model:
    def __init__(self, header: Header, volume: Volume, runtime: Runtime, time: float = 0.0) -> None:
        self.header, self.volume, self.runtime, self.time = header, volume, runtime, time
        self.method, self.encoding, self.image_size = header.method, header.encoding, header.image_size
        self.viewpoints, self.unbounded = header.viewpoints, header.space.unbounded
        self.fused = runtime.kernels == "fused" and find_method(self.method).fused
        self.torch_threads = 1 if self.fused else runtime.threads
        self._space = header.space
        if header.tracer:
            header.tracer.threads = runtime.threads
        # The field learns light after exposure, where middle grey has the same value in every scene.
        self._gain = np.float32(2**-self.encoding.exposure if self.encoding.linear else 1)

    @staticmethod
    def untrained(header: Header, step: float, runtime: Runtime, seed: int = 0) -> "Model":
        method, generator = find_method(header.method), torch.Generator().manual_seed(seed)
        table_type = torch.float16 if runtime.kernels == "fused" and method.fused else torch.float32
        thinness = UNBOUNDED_THINNESS if header.space.unbounded else 1.0
        setting = Setting(runtime.operations, runtime.device, header.encoding.linear, generator, table_type, thinness)
        field = method.build(header.shape, setting)
        occupied = torch.ones((lattice.GRID,) * 3, dtype=torch.bool, device=runtime.device)
        return Model(header, Volume(field, occupied, header.space.unbounded, step, runtime.operations), runtime)

    @functools.cached_property
    def renderer(self) -> Renderer:
        if self.fused:
            return FusedRenderer(self.volume, self.runtime.threads, self.runtime.build)
        return Renderer(self.volume, find_method(self.method).sampler)

    @property
    def bounds(self) -> np.ndarray:
        """(2, 3) lowest and highest corner of what the model holds; of an unbounded one, within its inner cube."""
        cells = self.occupied_cells()
        occupied = cells.occupied if cells.occupied.any() else ~cells.occupied
        along = [np.flatnonzero(occupied.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        return cells.corner + cells.size * np.array([[used[0] for used in along], [used[-1] + 1 for used in along]])

    def occupied_cells(self) -> Cells:
        inner = slice(lattice.GRID // 4, 3 * lattice.GRID // 4) if self.unbounded else slice(None)
        occupied = self.volume.occupied[inner, inner, inner].cpu().numpy().copy()
        if self.header.tracer:
            occupied.flat[self.header.tracer.cells] = True
        return Cells(self._space.to_world(np.full(3, -0.5)), self._space.side / len(occupied), occupied)

    def render(self, camera: Camera, normals: bool = False, antialias: bool = True) -> Picture:
        """A (height, width) picture. With `antialias`, a pixel takes several rays if it covers many training
        pixels or lies on the silhouette."""
        across = self.rays_across_a_pixel(camera) if antialias else 1
        if across > 1:
            large = camera.resized(camera.width * across, camera.height * across)
            return shrunk(self.render(large, normals, antialias=False), across)
        camera = replace(camera, time=self.time if camera.time is None else camera.time)
        with torch_threads(self.torch_threads):
            rendered = self.renderer.view(Views.of([camera], self._space, self.runtime.device), camera.has_z_depth)
        picture = self._picture(rendered, (camera.height, camera.width))
        if self.header.tracer:
            picture = self.header.tracer.redraw(self._scenery, picture, camera)
        if antialias:
            smooth_silhouette(picture, camera, self.at(camera.time or 0).render_rays)
        if not normals:
            return replace(picture, normals=None)
        depth = np.where(picture.surface > 0, picture.surface, picture.depth)
        points = camera.unproject(camera.pixel_centres()[depth > 0], depth[depth > 0])
        return self.at(camera.time or 0)._with_normals(picture, points, depth > 0)

    def render_rays(
        self,
        origins: np.ndarray,
        directions: np.ndarray,
        near: np.ndarray | float | None = None,
        far: np.ndarray | float | None = None,
        normals: bool = False,
    ) -> Picture:
        """(n,) pixels for (n, 3) origins and unit directions. Depths, `near` and `far` are lengths along the rays."""
        origins = np.broadcast_to(origins, directions.shape)
        spans = 0.0 if near is None else near, np.inf if far is None else far
        if self.header.tracer:
            picture = self.header.tracer.render(self._scenery, origins, directions, *spans)
        else:
            picture = self._render_field(origins, directions, *spans)
        if not normals:
            return replace(picture, normals=None)
        depth = np.where(picture.surface > 0, picture.surface, picture.depth)
        return self._with_normals(picture, (origins + depth[:, None] * directions)[depth > 0], depth > 0)

    def trace(
        self, origin: np.ndarray, direction: np.ndarray, near: float | None = None, far: float | None = None
    ) -> RayTrace:
        """The samples of the ray from a (3,) origin along a (3,) direction, up to the first mirror or glass."""
        start, heading = np.asarray(origin, float)[None], np.asarray(direction, float)[None] / np.linalg.norm(direction)
        near, far = near or 0.0, np.inf if far is None else far
        if self.header.tracer:
            (far,) = self.header.tracer.surviving_hits(self._scenery, start, heading, near, far).lengths
        ray, ahead = self._rays(start, heading, near, far)
        with torch_threads(self.torch_threads):
            found = trace_ray(self.renderer, find_method(self.method).sampler, self.fused, ray, self._space)
        return replace(found, distances=found.distances + ahead * self._space.side, colour=found.colour * self._gain)

    def density(self, points: np.ndarray) -> np.ndarray:
        """(n,) for each scene unit, at (n, 3) points. It is zero wherever a ray would take no sample, but for
        mirrors and glass, which count as thin, opaque sheets."""
        with torch_threads(self.torch_threads):
            positions, times, scale = self._locate(points)
            held = scale > 0
            scale[held] *= self.renderer.density(positions[held], times[held])
        density = scale.cpu().numpy()
        if self.header.tracer:
            self.header.tracer.add_sheets(self._scenery, points, density)
        return density

    def query(self, points: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The density, and the (n, 3) colour that rays along (n, 3) unit directions meet."""
        with torch_threads(self.torch_threads):
            positions, times, scale = self._locate(points)
            density, colour = self.renderer.colour(
                positions, times, self._tensor(np.broadcast_to(directions, points.shape))
            )
            found = (density * scale).cpu().numpy(), colour.cpu().numpy() * self._gain
        if self.header.tracer:
            self.header.tracer.add_sheets(self._scenery, points, *found)
        return found

    def edited(self, regions: Sequence[Region]) -> "Model":
        """The same field, shared, with only what the boxes and spheres leave."""
        if not regions:
            return self
        to_world = np.diag([self._space.side] * 3 + [1.0])
        to_world[:3, 3] = self._space.centre
        rows = [
            [*(np.linalg.inv(region.matrix) @ to_world)[:3].ravel(), region.shape == "sphere", region.keep]
            for region in regions
        ]
        return Model(self.header, replace(self.volume, regions=self._tensor(np.array(rows))), self.runtime, self.time)

    def at(self, time: float) -> "Model":
        """The same field, shared, at a time from 0 to 1. It matters to moving scenes only; a camera's own time wins."""
        if not find_method(self.method).needs_times:
            return self
        return Model(self.header, self.volume, self.runtime, time)

    def coarsened(self, step: float) -> "Model":
        """The same field, shared, in quicker steps of up to `step` scene units and at most twice its own."""
        length = min(max(step / self._space.side, self.volume.step), 2 * self.volume.step)
        return Model(self.header, replace(self.volume, step=length), self.runtime, self.time)

    def for_averaging(self, padding: float) -> "Model":
        """The same field, shared. Its mirrors and glass change as `Tracer.for_averaging` says."""
        header = replace(self.header, tracer=self.header.tracer and self.header.tracer.for_averaging(padding))
        return Model(header, self.volume, self.runtime, self.time)

    def save(self, path: Path | str) -> None:
        write_model_file(Path(path), self.header, self.volume)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(np.array(values, np.float32, order="C"), device=self.runtime.device)

    @property
    def _scenery(self) -> Scenery:
        def survives(points: np.ndarray) -> np.ndarray:
            with torch_threads(self.torch_threads):
                return self.volume.survives(self._tensor(self._space.to_model(points))).cpu().numpy()

        return Scenery(self._render_field, None if self.volume.regions is None else survives)

    def _render_field(self, origins: np.ndarray, directions: np.ndarray, near: Lengths, far: Lengths) -> Picture:
        rays, ahead = self._rays(origins, directions, near, far)
        with torch_threads(self.torch_threads):
            picture = self._picture(self.renderer.rays(rays), (len(directions),))
        for depth in (picture.depth, picture.surface):
            depth += ahead * self._space.side * (depth > 0)
        return picture

    def _rays(
        self, origins: np.ndarray, directions: np.ndarray, near: Lengths, far: Lengths
    ) -> tuple[lattice.Rays, np.ndarray]:
        """Rays of model space, and how far along the given ones they start."""
        side, count = self._space.side, len(directions)
        # Starting each ray close to the model keeps single precision exact enough, however far away the eye is.
        start = self._space.to_model(origins)
        ahead = np.maximum(-(start * directions).sum(-1) - 64, 0) * (not self.unbounded)
        nearest = np.maximum(np.asarray(near) / side, self._space.near) - ahead
        farthest = np.minimum(np.asarray(far) / side, lattice.FAR) - ahead
        columns = (nearest, farthest, 0.5, self.time, 0.0)
        rays = lattice.Rays(
            self._tensor(start + ahead[:, None] * directions),
            self._tensor(directions),
            *(self._tensor(np.broadcast_to(column, count)) for column in columns),
        )
        return rays, ahead

    def _locate(self, points: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Positions in the grid, times, and what turns the field's density into the world's."""
        inside = self._tensor(self._space.to_model(points))
        positions = lattice.to_grid(inside, self.unbounded)
        remote = lattice.remoteness(inside)[:, 0]
        held = lattice.is_occupied(self.volume.occupied, positions) & self.volume.survives(inside)
        if not self.unbounded:
            held &= remote <= 1
        return positions, torch.full_like(remote, self.time), held / (remote**2 * self._space.side)

    def _picture(self, rendered: Rendered, shape: tuple[int, ...]) -> Picture:
        rgba = rendered.rgba.cpu().numpy().reshape(*shape, 4)
        if self._gain != 1:
            rgba[..., :3] *= self._gain
        depths = (depth.mul_(self._space.side) for depth in (rendered.depth, rendered.surface))
        return Picture(rgba, *(depth.cpu().numpy().reshape(shape) for depth in depths))

    def _with_normals(self, picture: Picture, points: np.ndarray, hit: np.ndarray) -> Picture:
        """Against the slope of opacity, from the corners of a small cube around each point, unless it has one."""
        span = _NORMAL_SPAN * self.volume.step * self._space.side
        slope = np.zeros(points.shape, np.float32)
        for corner in np.ndindex(2, 2, 2):
            outward = 2 * np.array(corner, np.float32) - 1
            slope -= np.log1p(self.density(points + span * outward) * span)[:, None] * outward
        normals = np.zeros((*hit.shape, 3), np.float32)
        normals[hit] = slope / np.maximum(np.linalg.norm(slope, axis=-1, keepdims=True), 1e-20)
        if picture.normals is not None:
            normals = np.where(picture.normals.any(-1, keepdims=True), picture.normals, normals)
        return replace(picture, normals=normals)

    def rays_across_a_pixel(self, camera: Camera) -> int:
        distance = 1.0 if camera.projection == "orthographic" else np.linalg.norm(camera.position - self._space.centre)
        covered = float(distance) / abs(camera.fx) / self.header.pixel_size
        return min(max(math.floor(covered + 0.25), 1), _MOST_RAYS_ACROSS_A_PIXEL)

"""Pictures and queries in model space, through any sampler. A fused back end has a subclass that does the same."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from nerfkiln.compute.runtime import free_bytes
from nerfkiln.interface import Rendered
from nerfkiln.radiance.field import Points
from nerfkiln.radiance.marching import Marched, MarchSettings, Sampler, TooManySamples, Volume
from nerfkiln.radiance.sampling import Rays, camera_rays
from nerfkiln.scene.camera_table import CameraTable, pixel_centres

RENDER_MIN_TRANSMITTANCE = 0.01  # a ray that is this nearly spent counts as opaque
_CPU_BATCH, _GPU_BATCH = 4096, 65536  # rays: the first stays in the cache, and the second fills a GPU
_POINTS_A_RAY = 8  # a batch of points is so many times larger
_FIRST_SAMPLES_PER_RAY = 16  # a guess, for the first batch: about what a trained surface takes
_SPARE_ROOM = 3  # times what a batch took, that must be free for the next to be twice as large


class Renderer:
    """`regions` come from `region_table`, for points of model space."""

    def __init__(self, volume: Volume, sampler: Sampler) -> None:
        self.volume, self._sampler = volume, sampler
        self._device = volume.occupied.device
        self._batch = _CPU_BATCH if self._device.type == "cpu" else _GPU_BATCH
        self.samples = 0  # evaluations of the density in the latest picture

    def view(
        self, cameras: CameraTable, positions: Tensor | None, step_length: float, regions: Tensor | None
    ) -> Rendered:
        """The table's one view, at (n, 2) image positions or else at every pixel. Depths are the table's."""
        if positions is None:
            width, height = cameras.layouts[0, :2].tolist()
            positions = pixel_centres(width, height, cameras.poses.device)
        rays, depth_per_length = view_rays(cameras, positions)
        return self.rays(rays, step_length, regions).scaled(depth_per_length)

    @torch.no_grad()
    def rays(self, rays: Rays, step_length: float, regions: Tensor | None) -> Rendered:
        """A ray takes anything from no samples to thousands, so each batch is sized by what the last one took."""
        free, footprint = free_bytes(self._device), self.volume.footprint
        most_samples = footprint.most_samples(free, training=False)
        most_rays = min(footprint.most_rays(free, step_length), self._batch)
        settings = MarchSettings(rays.near.new_tensor(step_length), RENDER_MIN_TRANSMITTANCE, regions)
        whole, self.samples = rays.near.new_empty(len(rays), 6), 0
        first, count = 0, max(min(most_rays, most_samples // _FIRST_SAMPLES_PER_RAY), 1)
        while first < len(rays):
            batch = rays[first : first + count]
            try:
                found, demand = self._march(batch, replace(settings, most_samples=most_samples if count > 1 else None))
            except (TooManySamples, torch.OutOfMemoryError) as error:
                if count == 1:
                    raise
                if isinstance(error, torch.OutOfMemoryError):  # another program has taken memory meanwhile
                    most_samples //= 2
                count = max(len(batch) // 2, 1)
                continue
            whole[first : first + count] = found
            first += count
            self.samples += sum(demand)
            if _SPARE_ROOM * max(demand) < most_samples:
                count = min(2 * count, most_rays)
        return Rendered(whole[:, :4], whole[:, 4], whole[:, 5])

    @torch.no_grad()
    def density(self, positions: Tensor, times: Tensor) -> Tensor:
        """The field itself at (n, 3) points of the grid, occupied or not."""
        return torch.cat([self.volume.field.density(points) for points in self._batches(positions, times)])

    @torch.no_grad()
    def colour(self, positions: Tensor, times: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Density and colour, likewise."""
        densities, colours = zip(*map(self.volume.field, self._batches(positions, times, directions)), strict=True)
        return torch.cat(densities), torch.cat(colours)

    def _batches(self, *columns: Tensor) -> Iterator[Points]:
        room = self.volume.footprint.most_samples(free_bytes(self._device), training=False)
        size = max(min(_POINTS_A_RAY * self._batch, room), 1)
        return itertools.starmap(Points, zip(*(column.split(size) for column in columns), strict=True))

    def _march(self, rays: Rays, settings: MarchSettings) -> tuple[Tensor, list[int]]:
        """(rays, 6) colour, alpha, depth and surface; and the samples of each pass."""
        marched = self._sampler(self.volume, rays, settings)
        alpha = torch.where(marched.alpha > 1 - RENDER_MIN_TRANSMITTANCE, 1, marched.alpha)
        scale = 1 / marched.alpha.clamp(min=1e-12)
        columns = torch.stack([alpha, marched.depth * scale, self._surface(marched)], -1)
        return torch.cat([marched.colour * (alpha * scale)[:, None], columns], -1), marched.demand.tolist()

    def _surface(self, marched: Marched) -> Tensor:
        """Within the sample in which transmittance passes one half, taking its density to be even."""
        samples = marched.samples
        crossing = (marched.arriving > 0.5) & (marched.arriving - marched.weights <= 0.5)
        share = torch.log(2 * marched.arriving) / marched.thickness
        extent = samples.lengths
        if self.volume.unbounded:  # undo the contraction
            extent = extent / (2 - 4 * (marched.points.positions - 0.5).abs().amax(-1)).clamp(1e-3, 1) ** 2
        distances = torch.where(crossing, samples.distances + (share - 0.5) * extent, 0)
        return torch.zeros_like(marched.alpha).scatter_reduce(0, samples.rays.long(), distances, "amax")


def view_rays(cameras: CameraTable, positions: Tensor) -> tuple[Rays, Tensor]:
    """`camera_rays` of a table's one view, with no jitter."""
    along = positions[:, 0]
    return camera_rays(cameras, torch.zeros_like(along, dtype=torch.int64), positions, torch.full_like(along, 0.5))

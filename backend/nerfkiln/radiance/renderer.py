"""Pictures and queries in model space, through any sampler. A fused back end has a subclass that does the same."""

import torch
from torch import Tensor

from nerfkiln.interface import Rendered
from nerfkiln.radiance.field import Points
from nerfkiln.radiance.marching import Marched, MarchSettings, Sampler, Volume
from nerfkiln.radiance.sampling import Rays, camera_rays
from nerfkiln.scene.camera_table import CameraTable, pixel_centres

RENDER_MIN_TRANSMITTANCE = 0.01  # a ray that is this nearly spent counts as opaque
_CPU_BATCH, _GPU_BATCH = 4096, 65536  # rays: the first stays in the cache, and the second fills a GPU
_POINTS_A_RAY = 8  # a batch of points is so many times larger


class Renderer:
    """`regions` come from `region_table`, for points of model space."""

    def __init__(self, volume: Volume, sampler: Sampler) -> None:
        self.volume, self._sampler = volume, sampler
        self._batch = _CPU_BATCH if volume.occupied.device.type == "cpu" else _GPU_BATCH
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
        settings = MarchSettings(rays.near.new_tensor(step_length), RENDER_MIN_TRANSMITTANCE, regions)
        parts, self.samples = [rays.near.new_zeros(0, 6)], 0
        for first in range(0, len(rays), self._batch):
            marched = self._sampler(self.volume, rays[first : first + self._batch], settings)
            alpha = torch.where(marched.alpha > 1 - RENDER_MIN_TRANSMITTANCE, 1, marched.alpha)
            scale = 1 / marched.alpha.clamp(min=1e-12)
            columns = torch.stack([alpha, marched.depth * scale, self._surface(marched)], -1)
            parts.append(torch.cat([marched.colour * (alpha * scale)[:, None], columns], -1))
            self.samples += int(marched.demand.sum())
        whole = torch.cat(parts)
        return Rendered(whole[:, :4], whole[:, 4], whole[:, 5])

    @torch.no_grad()
    def density(self, positions: Tensor, times: Tensor) -> Tensor:
        """The field itself at (n, 3) points of the grid, occupied or not."""
        size = _POINTS_A_RAY * self._batch
        batches = zip(positions.split(size), times.split(size), strict=True)
        return torch.cat([self.volume.field.density(Points(*batch)) for batch in batches])

    @torch.no_grad()
    def colour(self, positions: Tensor, times: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Density and colour, likewise."""
        size = _POINTS_A_RAY * self._batch
        batches = zip(positions.split(size), times.split(size), directions.split(size), strict=True)
        densities, colours = zip(*(self.volume.field(Points(*batch)) for batch in batches), strict=True)
        return torch.cat(densities), torch.cat(colours)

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

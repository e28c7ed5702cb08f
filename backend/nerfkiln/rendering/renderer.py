"""Pictures and queries, in model space. `fused.renderer` does the same for the default method, faster."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nerfkiln.fields.field import Points
from nerfkiln.kernels.lattice import Rays
from nerfkiln.rendering.tracing import Marching, Sampler, Traced
from nerfkiln.rendering.views import Views
from nerfkiln.rendering.volume import Volume

RENDER_STOP = 0.01  # a ray that is this nearly spent counts as opaque


@dataclass(frozen=True)
class Rendered:
    rgba: Tensor  # (rays, 4) premultiplied
    depth: Tensor  # (rays,) mean distance by weight; 0 where there is nothing
    surface: Tensor  # (rays,) distance at which opacity passes 1/2; 0 if it never does


class Renderer:
    def __init__(self, volume: Volume, sampler: Sampler) -> None:
        self.volume, self._sampler = volume, sampler
        self._batch = 4096 if volume.occupied.device.type == "cpu" else 65536  # rays
        self.samples = 0  # evaluations of the density in the latest picture

    def view(self, views: Views, z_depth: bool) -> Rendered:
        """Every pixel of the first view, row by row."""
        width, height = views.layouts[0, :2].tolist()
        pixels = torch.arange(width * height, device=views.poses.device)
        jitter = torch.full_like(pixels, 0.5, dtype=torch.float32)
        rays = views.rays(torch.zeros_like(pixels), pixels % width, pixels // width, jitter)
        rendered = self.rays(rays)
        scale = -(rays.directions @ views.poses[0, :, 2]) if z_depth else 1
        return Rendered(rendered.rgba, rendered.depth * scale, rendered.surface * scale)

    @torch.no_grad()
    def rays(self, rays: Rays) -> Rendered:
        marching = Marching(rays.near.new_tensor(self.volume.step), RENDER_STOP)
        parts, self.samples = [rays.near.new_zeros(0, 6)], 0
        for first in range(0, len(rays), self._batch):
            traced = self._sampler(self.volume, rays[first : first + self._batch], marching)
            alpha = torch.where(traced.alpha > 1 - RENDER_STOP, 1, traced.alpha)
            scale = 1 / traced.alpha.clamp(min=1e-12)
            columns = torch.stack([alpha, traced.depth * scale, self._surface(traced)], -1)
            parts.append(torch.cat([traced.colour * (alpha * scale)[:, None], columns], -1))
            self.samples += int(traced.demand.sum())
        whole = torch.cat(parts)
        return Rendered(whole[:, :4], whole[:, 4], whole[:, 5])

    @torch.no_grad()
    def density(self, positions: Tensor, times: Tensor) -> Tensor:
        """The field itself at (n, 3) points of the grid's cube, occupied or not."""
        size = 8 * self._batch
        batches = zip(positions.split(size), times.split(size), strict=True)
        return torch.cat([self.volume.field.density(Points(*batch)) for batch in batches])

    @torch.no_grad()
    def colour(self, positions: Tensor, times: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Density and colour, likewise."""
        size = 8 * self._batch
        batches = zip(positions.split(size), times.split(size), directions.split(size), strict=True)
        densities, colours = zip(*(self.volume.field(Points(*batch)) for batch in batches), strict=True)
        return torch.cat(densities), torch.cat(colours)

    def _surface(self, traced: Traced) -> Tensor:
        samples = traced.samples
        crossing = (traced.arriving > 0.5) & (traced.arriving - traced.weights <= 0.5)
        share = torch.log(2 * traced.arriving) / traced.thickness
        extent = samples.lengths
        if self.volume.unbounded:
            extent = extent / (2 - 4 * (traced.points.positions - 0.5).abs().amax(-1)).clamp(1e-3, 1) ** 2
        distances = torch.where(crossing, samples.distances + (share - 0.5) * extent, 0)
        return torch.zeros_like(traced.alpha).scatter_reduce(0, samples.rays.long(), distances, "amax")

"""The default method's pictures and queries, each in one native call."""

import torch
from torch import Tensor

from nerfkiln.compute.memory import large_zeros
from nerfkiln.fused.engine import Engine
from nerfkiln.fused.library import Build, Operation
from nerfkiln.kernels.lattice import Rays
from nerfkiln.rendering.renderer import RENDER_STOP, Rendered, Renderer
from nerfkiln.rendering.tracing import march_occupied
from nerfkiln.rendering.views import Views
from nerfkiln.rendering.volume import Volume

_SHORTCUTS = {"faint": 0.01, "clear": 0.005, "run_weight": 0.4, "run_reach": 3.0}  # see native/job.h


class FusedRenderer(Renderer):
    def __init__(self, volume: Volume, threads: int, build: Build) -> None:
        super().__init__(volume, march_occupied)
        self.engine = Engine(volume, threads, build)
        self.engine.job.assign(stop=RENDER_STOP, **_SHORTCUTS)

    def view(self, views: Views, z_depth: bool) -> Rendered:
        self.engine.look_through(views)
        self.engine.job.assign(z_depth=z_depth)
        return self._render(Operation.RENDER_VIEW, int(views.layouts[0, :2].prod()))

    def rays(self, rays: Rays) -> Rendered:
        spans = torch.stack([rays.near, rays.far], -1)
        self.engine.job.assign(origins=rays.origins.contiguous(), directions=rays.directions.contiguous(), spans=spans)
        return self._render(Operation.RENDER_RAYS, len(rays))

    def density(self, positions: Tensor, times: Tensor) -> Tensor:
        return self._query(positions, None, None)

    def colour(self, positions: Tensor, times: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        colours = positions.new_empty(len(positions), 4)
        return self._query(positions, directions.contiguous(), colours), colours[:, :3]

    def _query(self, positions: Tensor, directions: Tensor | None, colours: Tensor | None) -> Tensor:
        densities = positions.new_empty(len(positions))
        self.engine.job.assign(count=len(positions), origins=positions.contiguous(), directions=directions)
        self.engine.job.assign(densities=densities, colours=colours)
        self.engine.run(Operation.QUERY)
        return densities

    def _render(self, operation: Operation, count: int) -> Rendered:
        rgba, depth, surface = (large_zeros(shape) for shape in ((count, 4), (count,), (count,)))
        self.engine.job.assign(count=count, step=self.volume.step, colours=rgba, depths=depth, surfaces=surface)
        self.engine.run(operation)
        self.samples = self.engine.job.samples
        return Rendered(rgba, depth, surface)

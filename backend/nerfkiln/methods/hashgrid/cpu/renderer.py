"""The default method's pictures and queries, each in one native call."""

import torch
from torch import Tensor

from nerfkiln.compute.memory import large_zeros
from nerfkiln.compute.runtime import Runtime
from nerfkiln.interface import Rendered
from nerfkiln.methods.hashgrid.cpu.engine import Engine
from nerfkiln.methods.hashgrid.cpu.library import Operation
from nerfkiln.radiance.marching import Volume, march_occupied
from nerfkiln.radiance.renderer import RENDER_MIN_TRANSMITTANCE, Renderer
from nerfkiln.radiance.sampling import FAR, Rays
from nerfkiln.scene.camera_table import CameraTable

_SHORTCUTS = {"shading_roulette": 0.01, "clear": 0.005, "run_weight": 0.4, "run_reach": 3.0}  # see native/job.h


class CpuRenderer(Renderer):
    def __init__(self, volume: Volume, runtime: Runtime) -> None:
        super().__init__(volume, march_occupied)
        self.engine = Engine(volume, runtime)
        self.engine.job.assign(min_transmittance=RENDER_MIN_TRANSMITTANCE, **_SHORTCUTS)

    def view(
        self, cameras: CameraTable, positions: Tensor | None, step_length: float, regions: Tensor | None
    ) -> Rendered:
        job = self.engine.job
        self.engine.look_through(cameras)
        job.assign(z_depth=cameras.z_depth, near_depth=cameras.near_depth, far_depth=min(cameras.far_depth, FAR))
        job.assign(positions=None if positions is None else positions.contiguous())
        count = int(cameras.layouts[0, :2].prod()) if positions is None else len(positions)
        return self._render(Operation.RENDER_VIEW, count, step_length, regions)

    def rays(self, rays: Rays, step_length: float, regions: Tensor | None) -> Rendered:
        spans = torch.stack([rays.near, rays.far], -1)
        self.engine.job.assign(origins=rays.origins.contiguous(), directions=rays.directions.contiguous(), spans=spans)
        return self._render(Operation.RENDER_RAYS, len(rays), step_length, regions)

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

    def _render(self, operation: Operation, count: int, step_length: float, regions: Tensor | None) -> Rendered:
        job = self.engine.job
        rgba, depth, surface = (large_zeros(shape) for shape in ((count, 4), (count,), (count,)))
        job.assign(count=count, step_length=step_length, colours=rgba, depths=depth, surfaces=surface)
        job.assign(regions=regions, region_count=0 if regions is None else len(regions))
        if count:
            self.engine.run(operation)
        self.samples = job.samples
        return Rendered(rgba, depth, surface)

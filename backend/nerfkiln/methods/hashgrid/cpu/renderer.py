"""The default method's pictures and queries, each in one native call."""

import torch
from torch import Tensor

from nerfkiln.compute.host import large_zeros
from nerfkiln.compute.native.library import Operation
from nerfkiln.compute.runtime import Runtime
from nerfkiln.interface import Rendered
from nerfkiln.methods.hashgrid.constants import render_shortcuts
from nerfkiln.methods.hashgrid.cpu import jobs
from nerfkiln.methods.hashgrid.cpu.engine import CpuEngine, cameras_of
from nerfkiln.radiance.marching import Volume, march_occupied
from nerfkiln.radiance.renderer import RENDER_MIN_TRANSMITTANCE, Renderer
from nerfkiln.radiance.sampling import FAR, Rays
from nerfkiln.scene.camera_table import CameraTable


class CpuRenderer(Renderer):
    engine_type = CpuEngine

    def __init__(self, volume: Volume, runtime: Runtime) -> None:
        super().__init__(volume, march_occupied)
        self.engine = self.engine_type(volume, runtime, "RenderSpace")
        self.shortcuts = render_shortcuts(volume.field)
        self.shaded_samples = 0  # evaluations of the colour in the latest picture

    def view(
        self, cameras: CameraTable, positions: Tensor | None, step_length: float, regions: Tensor | None
    ) -> Rendered:
        job = jobs.RenderJob(
            count=int(cameras.layouts[0, :2].prod()) if positions is None else len(positions),
            cameras=cameras_of(cameras),
            positions=None if positions is None else positions.contiguous(),
            z_depth=cameras.z_depth,
            near_depth=cameras.near_depth,
            far_depth=min(cameras.far_depth, FAR),
        )
        return self._render(jobs.RENDER_VIEW, job, step_length, regions)

    def rays(self, rays: Rays, step_length: float, regions: Tensor | None) -> Rendered:
        job = jobs.RenderJob(
            count=len(rays),
            origins=rays.origins.contiguous(),
            directions=rays.directions.contiguous(),
            spans=torch.stack([rays.near, rays.far], -1),
            times=rays.times.contiguous(),
        )
        return self._render(jobs.RENDER_RAYS, job, step_length, regions)

    def density(self, positions: Tensor, times: Tensor) -> Tensor:
        return self._query(positions, times, None, None)

    def colour(self, positions: Tensor, times: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        colours = positions.new_empty(len(positions), 4)
        return self._query(positions, times, directions.contiguous(), colours), colours[:, :3]

    def _query(self, positions: Tensor, times: Tensor, directions: Tensor | None, colours: Tensor | None) -> Tensor:
        densities = positions.new_empty(len(positions))
        job = jobs.QueryJob(count=len(positions), points=positions.contiguous(), directions=directions)
        job.assign(times=times.contiguous(), densities=densities, colours=colours)
        self.engine.run(jobs.QUERY, job)
        return densities

    def _render(
        self, operation: Operation, job: jobs.RenderJob, step_length: float, regions: Tensor | None
    ) -> Rendered:
        rgba, depth, surface = (large_zeros(shape) for shape in ((job.count, 4), (job.count,), (job.count,)))
        job.assign(marching=self.engine.marching(step_length, RENDER_MIN_TRANSMITTANCE), **self.shortcuts)
        job.assign(regions=regions, region_count=0 if regions is None else len(regions))
        job.assign(colours=rgba, depths=depth, surfaces=surface)
        if job.count:  # an empty list of positions has no address, and would read as "every pixel"
            self.engine.run(operation, job)
        self.samples = job.samples
        self.shaded_samples = job.shaded_samples
        return Rendered(rgba, depth, surface)

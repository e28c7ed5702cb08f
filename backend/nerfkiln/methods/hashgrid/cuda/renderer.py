"""The default method's pictures and queries on a card. They need no memory beyond their results."""

import math

import torch
from torch import Tensor

from nerfkiln.compute.cuda.driver import Card
from nerfkiln.interface import Rendered
from nerfkiln.methods.hashgrid.constants import render_shortcuts
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.cuda.engine import CudaEngine
from nerfkiln.radiance.marching import Volume, march_occupied
from nerfkiln.radiance.renderer import RENDER_MIN_TRANSMITTANCE, Renderer
from nerfkiln.radiance.sampling import FAR, Rays
from nerfkiln.scene.camera_table import CameraTable

# Windows resets a card that one kernel holds for two seconds. So a launch gives each warp only so many rounds of
# samples, even if haze fills all 2 / step_length lattice points of every ray.
_ROUNDS_A_LAUNCH = 20_000


class CudaRenderer(Renderer):
    engine_type = CudaEngine

    def __init__(self, card: Card, volume: Volume) -> None:
        super().__init__(volume, march_occupied)
        self.engine = self.engine_type(card, volume)
        self.engine.job.assign(min_transmittance=RENDER_MIN_TRANSMITTANCE, **render_shortcuts(volume.field))
        self.colours = 0  # evaluations of the colour in the latest picture

    def view(
        self, cameras: CameraTable, positions: Tensor | None, step_length: float, regions: Tensor | None
    ) -> Rendered:
        job = self.engine.job
        self.engine.look_through(cameras)
        job.assign(z_depth=cameras.z_depth, near_depth=cameras.near_depth, far_depth=min(cameras.far_depth, FAR))
        job.assign(origins=None, positions=None if positions is None else self.engine.own_copy(positions))
        if positions is not None:
            return self._render(len(positions), math.ceil(len(positions) / program.WARP), step_length, regions)
        width, height = cameras.layouts[0, :2].tolist()
        patches = math.ceil(width / program.PATCH_WIDTH) * math.ceil(height / program.PATCH_HEIGHT)
        return self._render(width * height, patches, step_length, regions)

    def rays(self, rays: Rays, step_length: float, regions: Tensor | None) -> Rendered:
        origins, directions = self.engine.own_copy(rays.origins), self.engine.own_copy(rays.directions)
        self.engine.job.assign(origins=origins, directions=directions, spans=torch.stack([rays.near, rays.far], -1))
        self._set_times(rays.times)
        return self._render(len(rays), math.ceil(len(rays) / program.WARP), step_length, regions)

    def density(self, positions: Tensor, times: Tensor) -> Tensor:
        self._set_times(times)
        return self._query(positions, None, None)

    def colour(self, positions: Tensor, times: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        colours = self.engine.empty(len(positions), 4)
        self._set_times(times)
        return self._query(positions, self.engine.own_copy(directions), colours), colours[:, :3]

    def _set_times(self, times: Tensor) -> None:
        if self.volume.slabs is not None:
            self.engine.job.assign(times=self.engine.own_copy(times))

    def _query(self, positions: Tensor, directions: Tensor | None, colours: Tensor | None) -> Tensor:
        engine, densities = self.engine, self.engine.empty(len(positions))
        engine.job.assign(count=len(positions), origins=self.engine.own_copy(positions), directions=directions)
        engine.job.assign(densities=densities, colours=colours)
        with engine.running(marches=False) as run:
            run("query_points", math.ceil(len(positions) / program.TILE))
        self._let_go()
        return densities

    def _render(self, count: int, patches: int, step_length: float, regions: Tensor | None) -> Rendered:
        engine, job = self.engine, self.engine.job
        rendered = Rendered(engine.empty(count, 4), engine.empty(count), engine.empty(count))
        counts = engine.zeros(2, dtype=torch.int64)
        job.assign(count=count, colours=rendered.rgba, depths=rendered.depth, surfaces=rendered.surface, counts=counts)
        job.assign(step_length=step_length, regions=regions, region_count=0 if regions is None else len(regions))
        most = math.ceil(_ROUNDS_A_LAUNCH * step_length / 2) * engine.resident_warps("render_rays")
        with engine.running(marches=True) as run:
            for first in range(0, patches, most):
                end = min(first + most, patches)
                job.assign(first_patch=first, end_patch=end, claimed_patches=engine.zeros(1, dtype=torch.int32))
                run("render_rays", end - first)
        self._let_go()
        self.samples, self.colours = counts.tolist()
        return rendered

    def _let_go(self) -> None:
        """Of a call's large tensors. torch reuses memory in the stream's order, so the kernel may still be running."""
        names = ("origins", "directions", "spans", "times", "positions", "colours", "depths", "surfaces", "densities")
        self.engine.job.assign(**dict.fromkeys(names))

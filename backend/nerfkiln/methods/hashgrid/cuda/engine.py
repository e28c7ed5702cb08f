"""A hash-grid volume, laid before the CUDA kernels."""

import contextlib
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from nerfkiln.compute.cuda.driver import Card
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.cuda.job import Job
from nerfkiln.methods.hashgrid.design import HashGridField
from nerfkiln.radiance.field import DENSITY_SCALE
from nerfkiln.radiance.marching import Volume
from nerfkiln.scene.camera_table import CameraTable

Run = Callable[[str, int], None]  # a kernel's name, and how many warps could find work in it


class CudaEngine:
    def __init__(self, card: Card, volume: Volume) -> None:
        assert isinstance(volume.field, HashGridField)
        self.card, self.volume, self.field = card, volume, volume.field
        self.levels = len(self.field.encoding.levels)
        self.kernels = card.load(program.source(self.levels), program.KERNEL_THREADS)
        self._clearance_revision = -1
        self.job = Job(card.device)
        self.job.assign(
            table=self.field.encoding.table,
            levels=self.field.encoding.rows,
            weights=self.field.layers,
            network=self.empty(2 * program.weight_tiles(self.levels) * program.TILE**2, dtype=torch.float16),
            density_scale=DENSITY_SCALE * self.field.thinness,
            linear=self.field.linear,
            unbounded=volume.unbounded,
        )

    def empty(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.empty(shape, dtype=dtype, device=self.card.device)

    def zeros(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.zeros(shape, dtype=dtype, device=self.card.device)

    def resident_warps(self, name: str) -> int:
        """The most that a launch of this kernel has."""
        return self.kernels[name].resident_blocks * self.kernels[name].threads // program.WARP

    def look_through(self, cameras: CameraTable) -> None:
        self.job.assign(poses=cameras.poses, layouts=cameras.layouts, lenses=cameras.lenses, near=cameras.near)

    @contextlib.contextmanager
    def running(self, marches: bool) -> Iterator[Run]:
        """Bring the packed copies up to date, then run kernels on `job`, each as it stands at the time."""
        with self.card.launching() as launch:

            def run(name: str, warps: int) -> None:
                kernel = self.kernels[name]
                blocks = min(math.ceil(warps * program.WARP / kernel.threads), kernel.resident_blocks)
                launch(kernel, max(blocks, program.FEWEST_BLOCKS.get(name, 1)), self.job)

            run("pack_network", 0)
            if marches and self._clearance_revision != self.volume.revision:
                self._find_clearance(run)
            yield run

    def _find_clearance(self, run: Run) -> None:
        cells = self.volume.occupied.numel()
        empty_reach, scratch = self.empty(2, cells, dtype=torch.uint8)
        grids = (self.volume.occupied, empty_reach, scratch, empty_reach)
        for axis in range(3):
            self.job.assign(pass_axis=axis, pass_input=grids[axis], pass_output=grids[axis + 1])
            run("find_clearance", cells // program.WARP)
        self.job.assign(empty_reach=empty_reach)
        self._clearance_revision = self.volume.revision

"""A hash-grid volume, laid before the CUDA kernels."""

import contextlib
from collections.abc import Iterator

import torch

from nerfkiln.compute.cuda.driver import Card
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.cuda.grid import CudaGrid, Run
from nerfkiln.methods.hashgrid.cuda.job import Job
from nerfkiln.methods.hashgrid.design import HashGridField
from nerfkiln.radiance.field import DENSITY_SCALE
from nerfkiln.radiance.marching import Volume
from nerfkiln.scene.camera_table import CameraTable


class CudaEngine(CudaGrid):
    def __init__(self, card: Card, volume: Volume) -> None:
        field = volume.field
        assert isinstance(field, HashGridField)
        self.volume, self.levels = volume, len(field.encoding.levels)
        self._clearance_revision = -1
        kernels = card.load(program.source(self.levels), program.KERNEL_THREADS)
        job = Job(
            card.device, density_scale=DENSITY_SCALE * field.thinness, linear=field.linear, unbounded=volume.unbounded
        )
        super().__init__(card, kernels, job, field.encoding, field.layers)

    def look_through(self, cameras: CameraTable) -> None:
        self.job.assign(poses=cameras.poses, layouts=cameras.layouts, lenses=cameras.lenses, near=cameras.near)

    @contextlib.contextmanager
    def running(self, marches: bool) -> Iterator[Run]:
        """`launching`, with the empty reach up to date if the kernels will march."""
        with self.launching() as run:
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

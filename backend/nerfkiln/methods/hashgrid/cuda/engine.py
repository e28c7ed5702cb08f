"""A hash-grid volume, laid before the CUDA kernels."""

import contextlib
from collections.abc import Iterator

import torch

from nerfkiln.compute.cuda.driver import Card
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.cuda.grid import CudaGrid, Run
from nerfkiln.methods.hashgrid.cuda.job import FieldJob, Job
from nerfkiln.methods.hashgrid.design import HashGridField
from nerfkiln.radiance.field import DENSITY_SCALE
from nerfkiln.radiance.marching import Volume
from nerfkiln.scene.camera_table import CameraTable


class CudaEngine(CudaGrid):
    source = staticmethod(program.source)
    kernel_threads = program.KERNEL_THREADS
    job_type: type[FieldJob] = Job

    def __init__(self, card: Card, volume: Volume) -> None:
        field = volume.field
        assert isinstance(field, HashGridField)
        self.volume, self.levels = volume, len(field.encoding.levels)
        self._clearance_revision = -1
        kernels = card.load(self.source(self.levels), self.kernel_threads)
        job = self.job_type(
            card.device, density_scale=DENSITY_SCALE * field.thinness, linear=field.linear, unbounded=volume.unbounded
        )
        super().__init__(card, kernels, job, field.encoding, field.layers)

    def look_through(self, cameras: CameraTable) -> None:
        self.job.assign(poses=cameras.poses, layouts=cameras.layouts, lenses=cameras.lenses, near=cameras.near)
        self.job.assign(view_times=cameras.times)

    @contextlib.contextmanager
    def running(self, marches: bool) -> Iterator[Run]:
        """`launching`, with the empty reach up to date if the kernels will march."""
        with self.launching() as run:
            if marches and self._clearance_revision != self.volume.revision:
                self._find_clearance(run)
            yield run

    def _find_clearance(self, run: Run) -> None:
        cells, slabs = self.volume.occupied.numel(), self.volume.slab_count
        if "empty_reach" not in self.job.tensors:
            self.job.assign(empty_reach=self.empty(slabs, cells, dtype=torch.uint8), slabs=slabs)
        empty_reach, scratch = self.job.tensors["empty_reach"], self.empty(cells, dtype=torch.uint8)
        for slab, occupied in self.volume.grids_since(self._clearance_revision):
            grids = (occupied, empty_reach[slab], scratch, empty_reach[slab])
            for axis in range(3):
                self.job.assign(pass_axis=axis, pass_input=grids[axis], pass_output=grids[axis + 1])
                run("find_clearance", cells // program.WARP)
        self._clearance_revision = self.volume.revision

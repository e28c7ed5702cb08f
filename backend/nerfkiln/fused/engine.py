"""A hash-grid volume, laid before the native kernels."""

import torch
from torch import Tensor

from nerfkiln.compute.memory import large_zeros
from nerfkiln.fields.field import DENSITY_SCALE
from nerfkiln.fields.hashgrid import HashGridField
from nerfkiln.fused.job import Job
from nerfkiln.fused.library import Build, Operation, library
from nerfkiln.rendering.views import Views
from nerfkiln.rendering.volume import Volume


class Engine:
    def __init__(self, volume: Volume, threads: int, build: Build) -> None:
        assert isinstance(volume.field, HashGridField)
        self.volume, self.field, self.job = volume, volume.field, Job()
        self.library = library(len(self.field.encoding.levels), build)
        self._runner = self.library.bind(self.job, threads)
        self._packed_revision = -1
        self.job.assign(
            table=self.field.encoding.table,
            levels=self.field.encoding.rows,
            weights=self.field.layers,
            network=raw_bytes(self.library.network_bytes),
            density_scale=DENSITY_SCALE * self.field.thinness,
            linear=self.field.linear,
            occupied=volume.occupied,
            skipping=raw_bytes(self.library.skipping_bytes),
            unbounded=volume.unbounded,
            regions=volume.regions,
            region_count=0 if volume.regions is None else len(volume.regions),
            workspaces=[raw_bytes(self.library.workspace_bytes) for _ in range(threads)],
        )

    def look_through(self, views: Views) -> None:
        self.job.assign(poses=views.poses, layouts=views.layouts, lenses=views.lenses, near=views.near)

    def run(self, operation: Operation) -> None:
        """Bring the packed copies up to date, reset the counts and run."""
        job = self.job
        job.samples = job.shaded_samples = job.backward_samples = job.rays = job.squared_error = 0
        self._runner.run(Operation.PACK_NETWORK)
        if operation != Operation.QUERY and self._packed_revision != self.volume.revision:
            self._runner.run(Operation.PACK_OCCUPANCY)
            self._packed_revision = self.volume.revision
        self._runner.run(operation)


def raw_bytes(size: int) -> Tensor:
    return large_zeros((size,), torch.uint8)

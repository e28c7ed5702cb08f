"""A hash-grid volume, laid before the native kernels."""

import torch
from torch import Tensor

from nerfkiln.compute.memory import large_zeros
from nerfkiln.compute.runtime import Runtime
from nerfkiln.methods.hashgrid.cpu.job import Job
from nerfkiln.methods.hashgrid.cpu.library import Operation, library
from nerfkiln.methods.hashgrid.field import HashGridField
from nerfkiln.radiance.field import DENSITY_SCALE
from nerfkiln.radiance.marching import Volume
from nerfkiln.scene.camera_table import CameraTable


class Engine:
    def __init__(self, volume: Volume, runtime: Runtime) -> None:
        assert isinstance(volume.field, HashGridField)
        self.volume, self.field, self.job = volume, volume.field, Job()
        self.library = library(len(self.field.encoding.levels), runtime.build)
        self._runner = self.library.bind(self.job, runtime.threads)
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
            workspaces=[raw_bytes(self.library.workspace_bytes) for _ in range(runtime.threads)],
        )

    def look_through(self, cameras: CameraTable) -> None:
        self.job.assign(poses=cameras.poses, layouts=cameras.layouts, lenses=cameras.lenses, near=cameras.near)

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

"""A hash-grid volume, laid before the CPU's kernels."""

import torch
from torch import Tensor

from nerfkiln.compute.host import large_zeros
from nerfkiln.compute.native.library import Crew, Operation, Program, load
from nerfkiln.compute.runtime import Runtime
from nerfkiln.compute.structs import Struct
from nerfkiln.methods.hashgrid.cpu import jobs
from nerfkiln.methods.hashgrid.design import HashGridField
from nerfkiln.radiance.field import DENSITY_SCALE
from nerfkiln.radiance.marching import Volume
from nerfkiln.radiance.networks import HashEncoding
from nerfkiln.scene.camera_table import CameraTable


class GridEngine:
    """A table and its two networks. `workspace` names the C++ struct that each thread works in."""

    def __init__(
        self, program: Program, encoding: HashEncoding, layers: list[Tensor], runtime: Runtime, workspace: str
    ) -> None:
        self.levels = len(encoding.levels)
        self.library = load(program, runtime.build)
        self.crew = Crew(self.library, runtime.threads, self._size_of(workspace))
        network = self.allocate("Network")
        self.field = jobs.HashGrid(table=encoding.table, levels=encoding.rows, weights=layers, network=network)

    def allocate(self, struct: str, count: int = 1) -> Tensor:
        return large_zeros((count * self._size_of(struct),), torch.uint8)

    def run(self, operation: Operation, job: Struct) -> None:
        """On the weights as they now stand."""
        job.assign(field=self.field)
        self.crew.run(jobs.PACK_NETWORK, self.field)
        self.crew.run(operation, job)

    def _size_of(self, struct: str) -> int:
        return self.library.constants[f"sizeof({struct})"]


class CpuEngine(GridEngine):
    program = staticmethod(jobs.program)

    def __init__(self, volume: Volume, runtime: Runtime, workspace: str) -> None:
        field = volume.field
        assert isinstance(field, HashGridField)
        super().__init__(self.program(len(field.encoding.levels)), field.encoding, field.layers, runtime, workspace)
        self.field.assign(density_scale=DENSITY_SCALE * field.thinness, linear=field.linear, has_sky=field.unbounded)
        self._volume = volume
        self._occupancy = self.allocate("PackedOccupancy", volume.slab_count)
        self._packed_revision = -1

    def marching(self, step_length: float, min_transmittance: float) -> jobs.Marching:
        """Through the occupancy grid as it now stands."""
        if self._packed_revision != self._volume.revision:
            packed = self._occupancy.chunk(self._volume.slab_count)
            for slab, occupied in self._volume.grids_since(self._packed_revision):
                self.crew.run(jobs.PACK_OCCUPANCY, jobs.OccupancyJob(occupied=occupied, packed=packed[slab]))
            self._packed_revision = self._volume.revision
        return jobs.Marching(
            occupancy=self._occupancy,
            slabs=self._volume.slab_count,
            unbounded=self._volume.unbounded,
            step_length=step_length,
            min_transmittance=min_transmittance,
        )


def cameras_of(table: CameraTable) -> jobs.Cameras:
    return jobs.Cameras(
        poses=table.poses, layouts=table.layouts, lenses=table.lenses, times=table.times, near=table.near
    )

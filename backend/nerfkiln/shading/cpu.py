"""The shader's colours and training steps, each in one native call. kernels/cpu has the C++."""

import functools

import torch
from torch import Tensor

from nerfkiln.compute.native.library import Operation, Program, load
from nerfkiln.compute.runtime import Runtime
from nerfkiln.compute.structs import Struct, declared, member
from nerfkiln.methods.hashgrid import constants
from nerfkiln.methods.hashgrid.cpu import jobs
from nerfkiln.methods.hashgrid.cpu.engine import GridEngine
from nerfkiln.methods.hashgrid.cpu.stepper import update_job
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.shading.fused import (
    FOLDER,
    FusedShading,
    LightMaps,
    ShadeMembers,
    ShadingLoss,
    checked_poses,
    shader_constants,
)
from nerfkiln.shading.recipe import ShadingRecipe
from nerfkiln.shading.shader import Shader

CHUNK = 512  # points that one task takes forward and backward


@declared
class ShadeJob(Struct, ShadeMembers):
    field = member(jobs.HashGrid)


@declared
class ShadingJob(Struct):
    field = member(jobs.HashGrid)
    maps = member(LightMaps)
    update = member(jobs.UpdateJob)
    shell = member("float")
    points = member("const void*")
    poses = member("const u16*")
    count = member("int")
    loss = member(ShadingLoss)
    squared_errors = member("float*")  # for each chunk, summed over the steps


_SHADE, _TRAIN = Operation("shade_points", ShadeJob), Operation("train_shader", ShadingJob)


@functools.cache
def program(is_carried: bool) -> Program:
    header = constants.header(**shader_constants(is_carried), LAYERS=constants.LAYERS, CHUNK=CHUNK)
    return Program(
        f'{header}#include "shading.h"\n',
        (jobs.PACK_NETWORK, jobs.MEASURE_TABLE_SCRATCH, _SHADE, _TRAIN),
        (FOLDER / "cpu", FOLDER, jobs.FOLDER),
        tuple(f"sizeof({name})" for name in ("Network", "Gradients", "ShadingSpace")),
    )


class CpuShading(FusedShading):
    @staticmethod
    def prepare(runtime: Runtime, is_carried: bool = False) -> None:
        load(program(is_carried), runtime.build)

    def __init__(self, shader: Shader, runtime: Runtime) -> None:
        self._shader = shader
        self.engine = GridEngine(program(shader.is_carried), shader.encoding, shader.layers, runtime, "ShadingSpace")
        self._maps = LightMaps.of(shader.surroundings)

    def _shade(
        self, points: Tensor, directions: Tensor, settle: bool, poses: Tensor | None, materials: Tensor | None
    ) -> Tensor:
        colours = points.new_empty(len(points), 4)
        job = ShadeJob(maps=self._maps, shell=self._shader.shell, settle=settle, poses=poses, materials=materials)
        job.assign(count=len(points), points=points.contiguous(), directions=directions.contiguous(), colours=colours)
        self.engine.run(_SHADE, job)
        return colours

    def begin(
        self, points: Tensor, optimiser: Optimiser, recipe: ShadingRecipe, seed: int, poses: Tensor | None = None
    ) -> None:
        most_chunks = _chunks(max(recipe.first_batch, recipe.last_batch))
        self._recipe, self._errors = recipe, torch.zeros(most_chunks, device="cpu")
        self.job = job = ShadingJob(maps=self._maps, shell=self._shader.shell)
        job.assign(
            points=points,
            poses=checked_poses(self._shader, points, poses),
            count=len(points),
            squared_errors=self._errors,
        )
        job.assign(update=update_job(self.engine, optimiser, recipe, seed, most_chunks))

    def take_steps(self, first_step: int, steps: int, batch: int, lr_scale: float, is_two_sided: bool) -> float:
        update = self.job.update
        update.first_step, update.steps, update.chunks = first_step, steps, _chunks(batch)
        update.table_lr, update.network_lr = lr_scale * self._recipe.table_lr, lr_scale * self._recipe.network_lr
        self.job.assign(loss=ShadingLoss.of(self._recipe, is_two_sided))
        self._errors.zero_()
        self.engine.run(_TRAIN, self.job)
        return float(self._errors.sum()) / (steps * update.chunks * CHUNK)


def _chunks(batch: int) -> int:
    """An even number keeps two threads level."""
    return 2 * -(-batch // (2 * CHUNK))

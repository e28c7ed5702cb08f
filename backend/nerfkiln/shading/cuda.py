"""The shader on a card: one launch for any number of colours, and two for a step. kernels/cuda has the C++."""

import functools
import math

import torch
from torch import Tensor

from nerfkiln.compute.cuda import driver
from nerfkiln.compute.cuda.nvrtc import Source
from nerfkiln.compute.runtime import Runtime
from nerfkiln.compute.structs import declared, member
from nerfkiln.methods.hashgrid.cuda.grid import CudaGrid, within_reach
from nerfkiln.methods.hashgrid.cuda.job import GridJob
from nerfkiln.methods.hashgrid.cuda.program import THREADS, TILE, WARP, grid_source
from nerfkiln.radiance.losses import LIGHT_ERROR_LIMIT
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

KERNEL_THREADS = {
    "shade_points": THREADS["RENDER"],
    "learn_from_points": THREADS["BACKWARD"],
    "apply_updates": THREADS["UPDATE"],
    "pack_network": THREADS["UPDATE"],
}
BLOCK_POINTS = THREADS["BACKWARD"] // WARP * TILE  # that a block takes forward and backward together
# The loss limits its gradients, so a step need not measure them. That limit is scaled to this: the layers may magnify
# it 500 times before a half saturates, and a gradient two million times smaller is still a normal number.
_SCALED_LIMIT = 128.0


@declared
class CudaShadingJob(GridJob, ShadeMembers):
    # A step
    loss = member(ShadingLoss)
    truths = member("const void*")  # `truth_count` SurfacePoints
    true_poses = member("const u16*")  # as many Poses, if they are carried
    truth_count = member("int")
    batch = member("int")  # a multiple of BLOCK_POINTS
    gradient_scale = member("float")
    squared_error = member("double*")  # (1,) added to


@functools.cache
def source(is_carried: bool = False) -> Source:
    paths = [*FOLDER.iterdir(), *(FOLDER / "cuda").iterdir()]
    return grid_source("shading.cu", paths, CudaShadingJob, **shader_constants(is_carried))


class CudaShading(FusedShading):
    @staticmethod
    def prepare(runtime: Runtime, is_carried: bool = False) -> None:
        driver.card_of(runtime.device).load(source(is_carried), KERNEL_THREADS)

    def __init__(self, shader: Shader, runtime: Runtime) -> None:
        self._shader, self._runtime, card = shader, runtime, driver.card_of(runtime.device)
        self.job = CudaShadingJob(card.device, maps=LightMaps.of(shader.surroundings), shell=shader.shell)
        kernels = card.load(source(shader.is_carried), KERNEL_THREADS)
        self._grid = CudaGrid(card, kernels, self.job, shader.encoding, shader.layers)

    def _shade(
        self, points: Tensor, directions: Tensor, settle: bool, poses: Tensor | None, materials: Tensor | None
    ) -> Tensor:
        grid, colours = self._grid, self._grid.empty(len(points), 4)
        self.job.assign(count=len(points), points=grid.own_copy(points), directions=grid.own_copy(directions))
        poses = None if poses is None else poses.clone()  # aligned
        self.job.assign(settle=settle, poses=poses, colours=colours, materials=materials)
        with grid.launching() as run:
            run("shade_points", math.ceil(len(points) / WARP))
        # Torch reuses memory in the stream's order, so the kernel may still be running.
        self.job.assign(points=None, directions=None, poses=None, colours=None, materials=None)
        return colours

    def begin(
        self, points: Tensor, optimiser: Optimiser, recipe: ShadingRecipe, seed: int, poses: Tensor | None = None
    ) -> None:
        self._recipe = recipe
        self._grid.learn_with(optimiser, recipe, seed)
        of_green = recipe.pass_weight * (recipe.pass_delta + 2 * recipe.hue_boost * recipe.hue_delta)
        limits = (of_green, recipe.height_weight, recipe.steering * recipe.steering_limit)
        self.job.assign(gradient_scale=_SCALED_LIMIT / max(LIGHT_ERROR_LIMIT, *limits))
        poses = checked_poses(self._shader, points, poses)
        arrays = {"truths": points} if poses is None else {"truths": points, "true_poses": poses}
        self.job.assign(truth_count=len(points), **within_reach(arrays, self._runtime))

    def take_steps(self, first_step: int, steps: int, batch: int, lr_scale: float, is_two_sided: bool) -> float:
        job, grid, recipe = self.job, self._grid, self._recipe
        squared_error = grid.zeros(1, dtype=torch.float64)
        job.assign(loss=ShadingLoss.of(recipe, is_two_sided), squared_error=squared_error)
        job.assign(batch=BLOCK_POINTS * math.ceil(batch / BLOCK_POINTS))
        job.assign(table_lr=lr_scale * recipe.table_lr, network_lr=lr_scale * recipe.network_lr)
        with grid.launching() as run:
            for step in range(first_step, first_step + steps):
                job.step_number = step
                run("learn_from_points", job.batch // TILE)
                run("apply_updates", grid.resident_warps("apply_updates"))
        return float(squared_error) / (steps * job.batch)

"""A moving field on the hash grid's CUDA kernels, with those of kernels/cuda."""

import functools
import math
from dataclasses import replace
from typing import Any

import torch

from nerfkiln.compute.cuda import driver
from nerfkiln.compute.cuda.nvrtc import Source
from nerfkiln.compute.runtime import Runtime
from nerfkiln.compute.structs import declared, member
from nerfkiln.methods.dynamic import jobs
from nerfkiln.methods.dynamic.design import DESIGN
from nerfkiln.methods.dynamic.field import MovingField
from nerfkiln.methods.dynamic.twin import MovingImplementation
from nerfkiln.methods.hashgrid.cuda import card_recipe, program
from nerfkiln.methods.hashgrid.cuda.engine import CudaEngine
from nerfkiln.methods.hashgrid.cuda.job import FieldJob
from nerfkiln.methods.hashgrid.cuda.renderer import CudaRenderer
from nerfkiln.methods.hashgrid.cuda.stepper import CudaStepper
from nerfkiln.methods.hashgrid.design import LEVELS
from nerfkiln.radiance.learner import TrainState
from nerfkiln.radiance.marching import Volume

KERNEL_THREADS = program.KERNEL_THREADS | {
    "pull_ties": program.THREADS["TRACE"],
    "update_time_grids": program.THREADS["UPDATE"],
}


@declared
class MovingFieldJob(FieldJob):
    moving = member(jobs.Moving)


@functools.cache
def source(levels: int) -> Source:
    return program.field_source("moving.cu", (jobs.FOLDER / "cuda").iterdir(), MovingFieldJob, levels, **jobs.CONSTANTS)


class MovingEngine(CudaEngine):
    source = staticmethod(source)
    kernel_threads = KERNEL_THREADS
    job_type = MovingFieldJob

    def __init__(self, card: driver.Card, volume: Volume) -> None:
        super().__init__(card, volume)
        assert isinstance(volume.field, MovingField)
        self.job.assign(moving=jobs.moving_of(volume.field))


class MovingCudaRenderer(CudaRenderer):
    engine_type = MovingEngine


class MovingCudaStepper(CudaStepper):
    engine_type = MovingEngine

    def __init__(self, card: driver.Card, train: TrainState) -> None:
        super().__init__(card, train)
        buffers = {name: self._buffers(len(train.optimiser.parameters[f"{name}.table"])) for name in jobs.GRIDS}
        self.engine.job.assign(moving=jobs.learning(train, **buffers))
        self.step_kernels = (*["pull_ties"] * (train.ties is not None), *self.step_kernels, "update_time_grids")

    def _buffers(self, entries: int) -> dict[str, Any]:
        spans = math.ceil(entries / (program.LINE * program.SPAN))
        touched = self.engine.zeros(spans, program.SPAN, dtype=torch.uint8)
        return {"gradient": self.engine.zeros(entries, 4), "touched": touched, "touched_spans": spans}


class MovingOnCuda(MovingImplementation):
    table_type = torch.float16

    def __init__(self, runtime: Runtime) -> None:
        self.card = driver.card_of(runtime.device)
        super().__init__(runtime, replace(DESIGN, recipe=functools.partial(card_recipe, self.card, DESIGN)))

    def prepare(self) -> float:
        self.card.load(source(LEVELS), KERNEL_THREADS)
        return super().prepare()

    def renderer(self, volume: Volume) -> CudaRenderer:
        return MovingCudaRenderer(self.card, volume)

    def stepper(self, train: TrainState) -> CudaStepper:
        return MovingCudaStepper(self.card, train)

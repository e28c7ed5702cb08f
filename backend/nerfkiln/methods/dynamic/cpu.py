"""A moving field on the hash grid's CPU kernels, with those of kernels/cpu."""

import functools

import torch

from nerfkiln.compute.host import large_zeros
from nerfkiln.compute.native.library import Operation, Program, load
from nerfkiln.compute.runtime import MOST_THREADS, Runtime
from nerfkiln.compute.structs import Struct, declarations, declared, member
from nerfkiln.methods.dynamic import jobs
from nerfkiln.methods.dynamic.field import MovingField
from nerfkiln.methods.dynamic.twin import MovingImplementation
from nerfkiln.methods.hashgrid.cpu import jobs as still
from nerfkiln.methods.hashgrid.cpu.engine import CpuEngine
from nerfkiln.methods.hashgrid.cpu.renderer import CpuRenderer
from nerfkiln.methods.hashgrid.cpu.stepper import CpuStepper
from nerfkiln.methods.hashgrid.design import LEVELS
from nerfkiln.radiance.learner import TrainState
from nerfkiln.radiance.marching import Volume

_SAMPLES_A_THREAD_SECOND = {"bfloat16": 1.5e6, "float32": 0.9e6}  # round figures: see `Implementation.prepare`
_TRAIN = Operation("train_moving", still.TrainJob)


@declared
class MovingJob(Struct):
    """What `HashGrid.moving` points at."""

    grids = member(jobs.Moving)
    gradients = member("struct OffsetGradients*")  # for each chunk
    scratch = member("Quad*", MOST_THREADS)  # for each thread, all zeros at first: `scratch_entries`, then their flags
    scratch_entries = member("int")


@functools.cache
def program(levels: int) -> Program:
    base = still.program(levels, **jobs.CONSTANTS)
    return Program(
        f'{base.code}{declarations([MovingJob])}#include "moving.h"\n',
        tuple(_TRAIN if each is still.TRAIN else each for each in base.operations),
        (*base.folders, jobs.FOLDER / "cpu"),
        (*base.constants, "sizeof(OffsetGradients)"),
    )


class MovingEngine(CpuEngine):
    program = staticmethod(program)

    def __init__(self, volume: Volume, runtime: Runtime, workspace: str) -> None:
        super().__init__(volume, runtime, workspace)
        assert isinstance(volume.field, MovingField)
        self.moving = MovingJob(grids=jobs.moving_of(volume.field))
        self.field.assign(moving=torch.frombuffer(self.moving, dtype=torch.uint8))


class MovingCpuRenderer(CpuRenderer):
    engine_type = MovingEngine


class MovingCpuStepper(CpuStepper):
    engine_type = MovingEngine
    operation = _TRAIN

    def __init__(self, train: TrainState) -> None:
        super().__init__(train)
        engine, field = self.engine, train.model.volume.field
        assert isinstance(engine, MovingEngine) and isinstance(field, MovingField)
        entries = max(field.offsets.largest_half, field.changes.largest_half)
        engine.moving.assign(
            grids=jobs.learning(train),
            gradients=engine.allocate("OffsetGradients", self._most_chunks),
            # A byte for every four entries, and the kernels read 64 of those at once.
            scratch=[large_zeros((entries + entries // 64 + 8, 4)) for _ in engine.crew.workspaces],
            scratch_entries=entries,
        )


class MovingOnCpu(MovingImplementation):
    table_type = torch.float16

    def prepare(self) -> float:
        precision = "bfloat16" if load(program(LEVELS), self.runtime.build).bfloat16 else "float32"
        return _SAMPLES_A_THREAD_SECOND[precision] * self.runtime.threads

    def renderer(self, volume: Volume) -> CpuRenderer:
        return MovingCpuRenderer(volume, self.runtime)

    def stepper(self, train: TrainState) -> CpuStepper:
        return MovingCpuStepper(train)

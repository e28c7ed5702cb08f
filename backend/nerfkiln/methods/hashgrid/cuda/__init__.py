"""The default method's whole training step and whole picture, in CUDA C++. kernels/kernels.cu is the place to start."""

from dataclasses import replace
from functools import partial

import torch

from nerfkiln.compute.cuda import driver
from nerfkiln.compute.runtime import Runtime
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.cuda.occupancy import CudaOccupancy
from nerfkiln.methods.hashgrid.cuda.renderer import CudaRenderer
from nerfkiln.methods.hashgrid.cuda.stepper import CudaStepper
from nerfkiln.methods.hashgrid.design import LEVELS
from nerfkiln.radiance.marching import Volume
from nerfkiln.radiance.method import FieldDesign, RadianceImplementation
from nerfkiln.radiance.recipe import Recipe, Workload
from nerfkiln.radiance.stepper import TrainState


class CudaImplementation(RadianceImplementation):
    table_type = torch.float16

    def __init__(self, design: FieldDesign, runtime: Runtime) -> None:
        def recipe(workload: Workload) -> Recipe:
            """The CPU's. A GPU's wider batches only hide the cost of many launches; this step has three."""
            return design.recipe(replace(workload, on_gpu=False))

        self.card = driver.card_of(runtime.device)
        super().__init__(replace(design, recipe=recipe, occupancy=partial(CudaOccupancy, self.card)), runtime)

    def prepare(self) -> float:
        self.card.load(program.source(LEVELS), program.KERNEL_THREADS)
        return super().prepare()

    def renderer(self, volume: Volume) -> CudaRenderer:
        return CudaRenderer(self.card, volume)

    def stepper(self, train: TrainState) -> CudaStepper:
        return CudaStepper(self.card, train)

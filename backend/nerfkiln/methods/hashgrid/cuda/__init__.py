"""The default method's whole training step and whole picture, in CUDA C++. kernels/kernels.cu is the place to start."""

from dataclasses import replace
from functools import partial

import torch

from nerfkiln.compute.cuda import driver
from nerfkiln.compute.runtime import Runtime
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.cuda.renderer import CudaRenderer
from nerfkiln.methods.hashgrid.cuda.stepper import CudaOccupancy, CudaStepper
from nerfkiln.methods.hashgrid.design import LEVELS
from nerfkiln.radiance.learner import TrainState
from nerfkiln.radiance.marching import Volume
from nerfkiln.radiance.method import FieldDesign, RadianceImplementation
from nerfkiln.radiance.recipe import Recipe, Workload

# A multiprocessor traces sixteen rays at once, of about a dozen samples each. A step with fewer takes hardly less time.
_SAMPLES_A_MULTIPROCESSOR = 192


class CudaImplementation(RadianceImplementation):
    table_type = torch.float16

    def __init__(self, design: FieldDesign, runtime: Runtime) -> None:
        self.card = driver.card_of(runtime.device)
        recipe, occupancy = partial(card_recipe, self.card, design), partial(CudaOccupancy, self.card)
        super().__init__(replace(design, recipe=recipe, occupancy=occupancy), runtime)

    def prepare(self) -> float:
        self.card.load(program.source(LEVELS), program.KERNEL_THREADS)
        return super().prepare()

    def renderer(self, volume: Volume) -> CudaRenderer:
        return CudaRenderer(self.card, volume)

    def stepper(self, train: TrainState) -> CudaStepper:
        return CudaStepper(self.card, train)


def card_recipe(card: driver.Card, design: FieldDesign, workload: Workload) -> Recipe:
    """The CPU's small batches, which learn most from each sample, but enough to fill the card.

    A GPU's usual batches are far wider only to hide the cost of torch's many launches. This step has three.
    """
    recipe = design.recipe(replace(workload, on_gpu=False))
    least = _SAMPLES_A_MULTIPROCESSOR * card.multiprocessors
    return replace(recipe, first_batch=max(recipe.first_batch, least), last_batch=max(recipe.last_batch, least))

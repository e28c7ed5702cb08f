"""A moving field's steps through torch's autograd, and the way to a model of either release."""

import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.interface import Header, Representation, State, TrainingTask
from nerfkiln.methods.dynamic import released
from nerfkiln.methods.dynamic.design import DESIGN, MovingRecipe
from nerfkiln.methods.dynamic.field import MovingField
from nerfkiln.methods.dynamic.learner import MovingLearner
from nerfkiln.radiance.learner import RadianceLearner, Stepper, TrainState
from nerfkiln.radiance.marching import Marched
from nerfkiln.radiance.method import FieldDesign, RadianceImplementation
from nerfkiln.radiance.pixel_sampler import Drawn
from nerfkiln.radiance.representation import RadianceField
from nerfkiln.radiance.sampling import Rays
from nerfkiln.radiance.slabs import SLAB_GRID, doubled
from nerfkiln.radiance.torch_stepper import TorchStepper
from nerfkiln.scene.bounds import POSE_SLACK
from nerfkiln.scene.moving_hull import carve_slabs


class MovingStepper(TorchStepper):
    """Each ray comes with a tie, which its jitter picks."""

    def __init__(self, state: TrainState, fixed: bool | None = None) -> None:
        super().__init__(state, fixed)
        self._ties = None if state.ties is None else state.ties.to(self._device)

    def _loss(self, marched: Marched, rays: Rays, drawn: Drawn, appearance: Tensor | None) -> tuple[Tensor, Tensor]:
        loss, errors = super()._loss(marched, rays, drawn, appearance)
        if self._ties is None:
            return loss, errors
        field, recipe, count = self._state.model.volume.field, self._state.recipe, len(self._ties)
        assert isinstance(field, MovingField) and isinstance(recipe, MovingRecipe)
        misses = field.tie_loss(self._ties[(drawn.jitter * count).long().clamp(max=count - 1)])
        return loss + recipe.tie_weight * (misses * drawn.usable).sum(), errors


class MovingImplementation(RadianceImplementation):
    """The fused back ends extend it. A model of 0.1.0 is never given to those."""

    learner_type = MovingLearner

    def __init__(self, runtime: Runtime, design: FieldDesign = DESIGN) -> None:
        super().__init__(design, runtime)
        self._released = RadianceImplementation(released.DESIGN, runtime)

    def stepper(self, train: TrainState) -> Stepper:
        return MovingStepper(train)

    def load(self, header: Header, state: State) -> RadianceField:
        return self._released.load(header, state) if released.is_released(state) else super().load(header, state)

    def start(self, task: TrainingTask, model: Representation | None) -> RadianceLearner:
        if isinstance(model, RadianceField) and model.volume.slabs is None:
            return self._released.start(task, model)
        learner = super().start(task, model)
        volume, space = learner.model.volume, task.header.space
        assert volume.slabs is not None
        if not space.unbounded:
            slack = POSE_SLACK * task.options.refine_poses
            hull = carve_slabs(task.free_space, space, volume.slab_count, SLAB_GRID // 2, slack)
            volume.slabs.hull = torch.from_numpy(hull).to(self.runtime.device)
            if model is None:
                volume.set_slabs(slice(None), doubled(volume.slabs.hull))
        return learner

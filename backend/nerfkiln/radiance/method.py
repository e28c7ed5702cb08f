"""From a field, and a few choices about it, to a whole method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from nerfkiln.compute.runtime import Runtime
from nerfkiln.compute.sizing import within_memory
from nerfkiln.core.validation import structure
from nerfkiln.interface import Header, Implementation, Representation, State, TrainingTask
from nerfkiln.radiance.error_map import ErrorMap
from nerfkiln.radiance.field import Field, FieldSetup
from nerfkiln.radiance.kernels import kernels_for
from nerfkiln.radiance.learner import RadianceLearner, Stepper, TrainState
from nerfkiln.radiance.marching import Sampler, Volume, march_occupied
from nerfkiln.radiance.occupancy import MakeOccupancy, StillOccupancy, new_hit_mask
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.radiance.recipe import Recipe, Workload, default_recipe
from nerfkiln.radiance.renderer import Renderer
from nerfkiln.radiance.representation import RadianceField
from nerfkiln.radiance.slabs import Slabs
from nerfkiln.radiance.torch_stepper import TorchStepper
from nerfkiln.scene.camera_table import CameraTable
from nerfkiln.scene.refinement import ViewRefinement
from nerfkiln.scene.space import GRID, to_grid

_SAMPLES_A_THREAD_SECOND = 0.15e6  # a round figure: see `Implementation.prepare`


@dataclass(frozen=True)
class FieldDesign:
    """What tells one ray-marched method from another."""

    shape_type: type  # a dataclass of the field's own sizes, which checks them; the model file stores it
    choose_shape: Callable[[Workload], Any]
    field: Callable[[Any, FieldSetup], Field]
    recipe: Callable[[Workload], Recipe] = default_recipe
    sampler: Sampler = march_occupied
    occupancy: MakeOccupancy = StillOccupancy

    def implementations(self) -> dict[str, Callable[[Runtime], Implementation]]:
        """Those that every design has."""
        return dict.fromkeys(("portable", "reference"), partial(RadianceImplementation, self))


class RadianceImplementation:
    """In torch, on the portable or the reference kernels. A fused back end overrides the members down to `stepper`."""

    table_type = torch.float32
    learner_type = RadianceLearner

    def __init__(self, design: FieldDesign, runtime: Runtime) -> None:
        self.design, self.runtime = design, runtime

    def prepare(self) -> float:
        if self.runtime.kernels == "portable":
            kernels_for(self.runtime).compile_for(self.runtime.device)
        return _SAMPLES_A_THREAD_SECOND * self.runtime.threads

    def renderer(self, volume: Volume) -> Renderer:
        return Renderer(volume, self.design.sampler)

    def stepper(self, train: TrainState) -> Stepper:
        return TorchStepper(train)

    def load(self, header: Header, state: State) -> RadianceField:
        shape: Any = structure(self.design.shape_type, state.fields["shape"], strict=True)
        # No size that a file declares is allocated until its tensors bear it out.
        no_memory = replace(self.runtime, device=torch.device("meta"), kernels="reference")
        self.build(header, shape, runtime=no_memory).check_shapes(state)
        with self.runtime.working():
            model = self.build(header, shape)
            model.load_state(state)
        return model

    def start(self, task: TrainingTask, model: Representation | None) -> RadianceLearner:
        header, options, device = task.header, task.options, self.runtime.device
        detail, noise = header.space.side / header.pixel_size, task.views.noise()

        def choose(memory: int) -> tuple[Recipe, Any]:
            workload = Workload(
                task.work,
                detail,
                header.space.unbounded,
                task.views.depths is not None,
                self.runtime.on_gpu,
                memory,
                options.method_options,
                task.shape_only,
                noise,
                task.rough_depths is not None,
                len(task.views.cameras),
                len({camera.time for camera in task.views.cameras}),
                max(task.views.cameras[0].width, task.views.cameras[0].height),
            )
            return self.design.recipe(workload), self.design.choose_shape(workload) if model is None else None

        recipe, shape = within_memory(self.runtime, choose)
        if model is None:
            assert task.hull
            model = self.build(header, shape, options.seed)
            model.step_length = recipe.first_step_length * recipe.render_step_share
            model.volume.occupied.copy_(torch.from_numpy(task.hull()))
            eyes = to_grid(torch.from_numpy(header.space.to_model(header.viewpoints)), header.space.unbounded)
            model.volume.field.begin(model.volume.occupied, eyes)
        assert isinstance(model, RadianceField)
        cameras = CameraTable.of(task.views.cameras, header.space, self.runtime)
        train = TrainState(
            model,
            header.encoding.linear,
            recipe,
            task.views if task.rough_depths is None else replace(task.views, depths=task.rough_depths),
            cameras,
            ErrorMap(task.free_space, recipe, options.wild, device),
            ViewRefinement(cameras, options.refine_poses, options.wild),
            Optimiser(model.volume.field, model.volume.kernels, recipe),
            new_hit_mask(device),
            options.seed,
            task.ties,
        )
        return self.learner_type(train, self.stepper(train), self.design.occupancy)

    def build(self, header: Header, shape: Any, seed: int = 0, runtime: Runtime | None = None) -> RadianceField:
        """Untrained, and with all of its space occupied."""
        runtime = runtime or self.runtime
        space, generator = header.space, torch.Generator().manual_seed(seed)
        setup = FieldSetup(runtime, header.encoding.linear, generator, space.unbounded, self.table_type)
        occupied = torch.ones((GRID,) * 3, dtype=torch.bool, device=runtime.device)
        field = self.design.field(shape, setup)
        slabs = Slabs(field.slabs, runtime.device) if field.slabs else None
        volume = Volume(field, occupied, space.unbounded, kernels_for(runtime), slabs=slabs)
        return RadianceField(shape, volume, self.design.sampler, self.renderer, space, runtime)

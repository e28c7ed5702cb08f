"""Training a carried shader, and beside it the field of whatever is loose."""

from dataclasses import replace

import numpy as np

from nerfkiln.carrying import kernels
from nerfkiln.carrying.figure import Figure
from nerfkiln.carrying.lamps import lamps_of
from nerfkiln.carrying.loose import limit_free_space, supply_shortened_rays
from nerfkiln.carrying.points import measure_solidity, take_carried_points
from nerfkiln.carrying.wrapper import WithMotion
from nerfkiln.compute.runtime import Runtime
from nerfkiln.compute.warp import wp
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.interface import Header, Implementation, Representation, State, TrainingTask
from nerfkiln.optics import triangles
from nerfkiln.radiance.kernels import kernels_for
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.radiance.recipe import Workload
from nerfkiln.scene.hull import FreeSpace
from nerfkiln.scene.views import TrainingViews, load_views, read_probe
from nerfkiln.shading.learner import ShadedLearner, surroundings_of
from nerfkiln.shading.recipe import carried_recipe, shader_shape
from nerfkiln.shading.wrapper import new_shader, shading_kernels, stored_shader

# Round figures: see `Implementation.prepare`.
_POINTS_A_THREAD_SECOND = {"fused": 1.5e6, "portable": 0.15e6, "reference": 0.15e6}
_FIELD_WORK_SHARE = 0.7  # the shader's steps take the rest
_EVEN_SKY = np.ones((4, 2, 3), np.float16)  # the probe of a capture that has none


def prepare_carried(runtime: Runtime) -> None:
    """Compile the carried shader, and the kernels that meet and shadow triangles."""
    shading_kernels(runtime).prepare(runtime, is_carried=True)
    for module in (kernels, triangles):
        wp.load_module(module, device="cpu")


class CarriedImplementation:
    """For the `carried` layer of a capture. `inner` learns the loose layer, and is None if there is none.

    Call `read` before `load` and `start`.
    """

    def __init__(self, inner: Implementation | None, carried: Dataset, runtime: Runtime) -> None:
        assert carried.animation
        self._inner, self._dataset, self._animation, self._runtime = inner, carried, carried.animation, runtime

    def prepare(self) -> float:
        runtime = self._runtime
        prepare_carried(runtime)
        return self._inner.prepare() if self._inner else _POINTS_A_THREAD_SECOND[runtime.kernels] * runtime.threads

    def correct(self, maps: list[FreeSpace]) -> None:
        """In place. The loose layer is clear where a carried surface stands, but says nothing of the space behind."""
        if self._inner:
            limit_free_space(maps, self._dataset.train)

    def read(self, views: TrainingViews, header: Header, downscale: float) -> TrainingViews:
        """`views` show the loose layer if there is one, with depths as the cameras measure them. Use the result in
        their place."""
        dataset, threads, exposure = self._dataset, self._runtime.threads, header.encoding.exposure
        assert dataset.motion
        own = load_views(dataset, downscale, True, threads) if self._inner else views
        probe = read_probe(dataset, 2**exposure) if dataset.probe else _EVEN_SKY
        self._surroundings, self._noise = surroundings_of(probe, self._runtime), own.noise()
        solidity = np.full(len(dataset.motion.triangles), kernels.SOLID, np.uint8)
        self._figure = Figure(dataset.motion, lamps_of(self._surroundings.probe), solidity, header.space, threads)
        measure_solidity(self._figure, own)
        self._points, self._poses = take_carried_points(self._figure, own, dataset.train, exposure)
        if not len(self._points):
            raise KilnError(
                f"No view of {dataset.path} shows a surface where its motion says that one is. "
                "Capture it again, or train with the option shading=off."
            )
        if self._inner is None:
            return views
        del own
        return supply_shortened_rays(views, dataset.train, header.space, threads)

    def load(self, header: Header, state: State) -> WithMotion:
        inner = self._inner.load(header, state) if self._inner else None
        shader = stored_shader(state, self._runtime, is_carried=True)
        return WithMotion(inner, self._figure, shader, self._animation, self._runtime)

    def start(self, task: TrainingTask, model: Representation | None) -> ShadedLearner:
        runtime, figure, seed = self._runtime, self._figure, task.options.seed
        detail = figure.rest_side / task.header.pixel_size
        workload = Workload(task.work, detail, False, True, runtime.on_gpu, runtime.free_bytes(), noise=self._noise)
        if isinstance(model, WithMotion):
            shader, model = model.shader, model.inner
        else:
            spread = max(figure.rest_side / max(np.ptp(figure.at(0.5).box, axis=0).max(), figure.motion.pixel), 1)
            shader = new_shader(shader_shape(workload, spread), 0.0, self._surroundings, runtime, seed, is_carried=True)
        inner = self._inner.start(replace(task, work=task.work * _FIELD_WORK_SHARE), model) if self._inner else None
        carried = WithMotion(inner.model if inner else None, figure, shader, self._animation, runtime)
        recipe = carried_recipe(workload)
        optimiser = Optimiser(shader, kernels_for(runtime), recipe)
        carried.kernels.begin(self._points, optimiser, recipe, seed, self._poses)
        return ShadedLearner(inner, carried, optimiser, recipe)

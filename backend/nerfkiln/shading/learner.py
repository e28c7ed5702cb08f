"""Training a shader beside the field that gives it a shape."""

from dataclasses import replace

import numpy as np
import torch

from nerfkiln import images
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.interface import Burst, BurstStats, Header, Implementation, Learner, Representation, State, TrainingTask
from nerfkiln.radiance.kernels import kernels_for
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.radiance.recipe import Workload
from nerfkiln.scene.views import TrainingViews, depths_to_lengths, read_probe
from nerfkiln.shading.points import take_surface_points
from nerfkiln.shading.recipe import ShadingRecipe, shader_shape, shading_recipe
from nerfkiln.shading.surroundings import MAP_SIZES, Surroundings
from nerfkiln.shading.wrapper import PREFIX, Shaded, WithShading, new_shader, stored_shader

# With true depth and clean colours the shape is soon learned, so the field is sized for a small share of the work, and
# the shader takes several steps for each of its own.
_FIELD_WORK_SHARE = 0.08
_STEPS_A_FIELD_STEP = 2
_LONGEST_BURST = 8  # steps, where there is no field to say
SHELL = 1.0  # training pixels: about the most by which the field's surface is off
MOST_POINTS = 12_000_000  # 480 MB


def has_materials(dataset: Dataset) -> bool:
    passes = ((frame.normals, frame.base_normals, frame.albedo, frame.emission, frame.depth) for frame in dataset.train)
    return bool(dataset.probe) and dataset.depth_is_exact and dataset.encoding.linear and all(map(all, passes))


class ShadedImplementation:
    """`inner`, with a shader. Making one replaces the colours of `views` by the albedo, which has no noise and looks
    the same from every side: the field learns a cleaner shape from it. If mirrors or glass are traced, that is
    the albedo of the bare views."""

    def __init__(
        self, inner: Implementation, dataset: Dataset, views: TrainingViews, header: Header, runtime: Runtime
    ) -> None:
        if not has_materials(dataset) or views.depths is None:
            raise KilnError(f"{dataset.path} lacks files of the model's materials. Copy it whole, or bake it again.")
        self._inner, self._runtime = inner, runtime
        self._probe = read_probe(dataset, 2**header.encoding.exposure)
        self._noise = views.noise()
        self._points = _surface_points(views, dataset, header, runtime.threads)
        if not len(self._points):
            raise KilnError(f"No view of {dataset.path} shows a solid surface. Train with the option shading=off.")
        self.prepare = inner.prepare

    def load(self, header: Header, state: State) -> WithShading:
        return WithShading(self._inner.load(header, state), stored_shader(state, self._runtime), header, self._runtime)

    def start(self, task: TrainingTask, model: Representation | None) -> "ShadedLearner":
        header, runtime, seed = task.header, self._runtime, task.options.seed
        detail = header.space.side / header.pixel_size
        workload = Workload(task.work, detail, False, True, runtime.on_gpu, runtime.free_bytes(), noise=self._noise)
        if isinstance(model, WithShading):
            shader = model.shader
            model = model.inner
        else:
            surroundings = surroundings_of(self._probe, runtime)
            shader = new_shader(shader_shape(workload), SHELL / detail, surroundings, runtime, seed)
        inner = self._inner.start(replace(task, work=task.work * _FIELD_WORK_SHARE, shape_only=True), model)
        shaded, recipe = WithShading(inner.model, shader, header, runtime), shading_recipe(workload)
        optimiser = Optimiser(shader, kernels_for(runtime), recipe)
        shaded.kernels.begin(self._points, optimiser, recipe, seed)
        return ShadedLearner(inner, shaded, optimiser, recipe)


def surroundings_of(probe: np.ndarray, runtime: Runtime) -> Surroundings:
    size = min(probe.shape[1], MAP_SIZES[0])  # a probe for mirrors is finer than any map
    return Surroundings(images.resize(probe.astype(np.float32), size, 2 * size).astype(np.float16), runtime.device)


def _surface_points(views: TrainingViews, dataset: Dataset, header: Header, threads: int) -> torch.Tensor:
    """The bare views show what lies behind traced glass, and the others show the glass's own texture."""
    if not dataset.optics:
        return take_surface_points(views, dataset.train, header, MOST_POINTS, threads)
    from nerfkiln.optics import load_bare_views  # that package needs Warp

    most = MOST_POINTS // 4  # joining them makes a copy
    outer = take_surface_points(views, dataset.train, header, most, threads)
    bare = load_bare_views(views, dataset, threads)
    depths_to_lengths(views, header.space.side)
    return torch.cat([outer, take_surface_points(views, bare, header, most, threads)])


class ShadedLearner:
    """The shader takes so many `steps` for each of `inner`'s. With no `inner` learner, only the shader learns."""

    def __init__(
        self,
        inner: Learner | None,
        model: Shaded,
        optimiser: Optimiser,
        recipe: ShadingRecipe,
        steps: int = _STEPS_A_FIELD_STEP,
        prefix: str = PREFIX,
    ) -> None:
        self._steps = steps
        self._inner, self.model, self._optimiser, self._recipe = inner, model, optimiser, recipe
        self.longest_burst = inner.longest_burst if inner else _LONGEST_BURST
        self._tensors = {prefix + name: tensor for name, tensor in optimiser.tensors().items()}

    def advance(self, burst: Burst) -> BurstStats:
        recipe, stats = self._recipe, self._inner.advance(burst) if self._inner else BurstStats(0, 0.0)
        first, steps = burst.first_step * self._steps, burst.steps * self._steps
        batch, lr_scale = recipe.batch(burst.fraction), burst.lr_scale * recipe.lr_scale(burst.fraction, first)
        error = self.model.kernels.take_steps(first, steps, batch, lr_scale, burst.fraction > recipe.two_sided_from)
        is_sound = np.isfinite(stats.error) and self._optimiser.is_finite()
        return BurstStats(stats.samples + steps * batch, error if is_sound else np.nan)

    def state(self) -> State:
        inner = self._inner.state() if self._inner else State({}, {})
        return State(inner.fields, inner.tensors | self._tensors)

    def load_state(self, state: State) -> None:
        if self._inner:
            self._inner.load_state(state)
        state.copy_into(self._tensors)

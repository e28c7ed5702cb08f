"""Training a shader on the visual hull of photos, beside their field.

The hull's normals only start the shader off. After that the light steers them, and between its steps the surroundings
are corrected to what the photos show. The values were found by trial on glossy assets under an HDRI.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.colour import TONE_TOE
from nerfkiln.core.geometry import farthest_points, normalised
from nerfkiln.core.validation import numbers
from nerfkiln.gloss.grids import look_up, nearest_nodes
from nerfkiln.gloss.hull import Hull, known_pixels, silhouette_of
from nerfkiln.gloss.lighting import LearnedSurroundings, mirrored
from nerfkiln.gloss.overlay import as_shares, plain_rays
from nerfkiln.gloss.photos import WithGloss
from nerfkiln.gloss.trust import TRUST_SIDE, gap_between, sample_of, sample_size, trust_on_hull
from nerfkiln.interface import Burst, BurstStats, Header, Implementation, Learner, Representation, State, TrainingTask
from nerfkiln.methods.hashgrid.design import LEVELS
from nerfkiln.radiance.kernels import kernels_for
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.radiance.recipe import Workload
from nerfkiln.radiance.sampling import FAR
from nerfkiln.shading.learner import ShadedLearner
from nerfkiln.shading.points import Passes, SurfacePoints, pack_points
from nerfkiln.shading.recipe import ShadingRecipe, shader_shape, shading_recipe
from nerfkiln.shading.wrapper import new_shader

_FIELD_WORK_SHARE = 0.65
_HULL_VIEWS, _SILHOUETTE_SIZE = 100, 256  # at most
_WORK_A_POINT, _FEWEST_POINTS, _MOST_POINTS = 40, 100_000, 4_000_000  # finding one costs about four samples
_OPAQUE = 252  # of 255
_CELLS_A_PIXEL, _COARSEST = 0.7, 8  # a finer grid would learn each view's reflections by heart
_SHELL = 0.5  # training pixels

# Training goes in rounds. The first teaches the hull's normals, and each later one begins with chores.
_ROUNDS = 16
_ROUGH_ROUNDS = 6  # in which the surroundings are corrected only in broad strokes
_LAST_CORRECTION = 13  # the shader needs the rest to settle on them
_TRUST_ROUNDS = (4, _ROUNDS - 1)  # the first is for previews, and for a run that is stopped
_FIRST_PASS_WEIGHT, _LATER_PASS_WEIGHT = 100.0, 0.3
_MEAN_SIDE = 48  # nodes of the grid that gives each place's mean colour


class GlossyImplementation:
    """`inner`, with a shader for what its photos reflect."""

    def __init__(self, inner: Implementation, runtime: Runtime) -> None:
        self._inner, self._runtime = inner, runtime
        self._found: tuple[Hull, Tensor] | None = None  # a GPU's run is started several times over
        self.prepare = inner.prepare

    def load(self, header: Header, state: State) -> WithGloss:
        return WithGloss.stored(self._inner.load(header, state), header, state, self._runtime)

    def start(self, task: TrainingTask, model: Representation | None) -> Learner:
        header, runtime, begun = task.header, self._runtime, model if isinstance(model, WithGloss) else None
        if self._found is None:
            hull = begun.hull if begun else _hull_of(task, runtime)
            self._found = hull, _hull_points(task, hull, runtime)
        hull, points = self._found
        if not (begun or len(points)):
            return self._inner.start(task, model)
        detail = header.space.side / header.pixel_size
        workload = Workload(task.work, detail, False, False, runtime.on_gpu, runtime.free_bytes())
        inner = self._inner.start(replace(task, work=task.work * _FIELD_WORK_SHARE), begun.inner if begun else model)
        if begun is None:
            surroundings = LearnedSurroundings.even(runtime.device)
            shader = new_shader(_shape(workload), _SHELL / detail, surroundings, runtime, task.options.seed)
            begun = WithGloss(inner.model, shader, as_shares(np.zeros((TRUST_SIDE,) * 3)), hull, header, runtime)
        return GlossyLearner(inner, begun, points, task, workload, runtime)


class GlossyLearner:
    def __init__(
        self, inner: Learner, model: WithGloss, points: Tensor, task: TrainingTask, workload: Workload, runtime: Runtime
    ) -> None:
        self.model, self.longest_burst = model, inner.longest_burst
        self._points, self._runtime, self._seed, self._recipe = points, runtime, task.options.seed, _recipe(workload)
        self._gap = gap_between(task.header.space.to_model(task.header.viewpoints))
        self._sample_size = sample_size(workload)
        self._optimiser = Optimiser(model.shader, kernels_for(runtime), self._recipe)
        self._shaded = ShadedLearner(inner, model, self._optimiser, self._recipe, steps=1)
        self._round = -1
        self._begin()

    def advance(self, burst: Burst) -> BurstStats:
        before, now = self._round, min(math.floor(burst.fraction * _ROUNDS), _ROUNDS - 1)
        if before > 0:  # a run that is given more time goes back in its schedule, but not to the start
            now = max(now, 1)
        if now != before:
            self._round, random = now, np.random.default_rng([self._seed, burst.first_step, 3])
            if before < 0:
                self._guess_surroundings(self._sample(random, 3))
            elif now <= _LAST_CORRECTION:
                self._correct_surroundings(self._sample(random))
            if any(before < each <= now for each in _TRUST_ROUNDS):
                self.model.set_shares(trust_on_hull(self.model, self._sample(random), self._gap, random, self._runtime))
            if before < 1 <= now:
                self._begin()
        return self._shaded.advance(burst)

    def state(self) -> State:
        state = self._shaded.state()
        return State(state.fields | {"round": self._round}, state.tensors)

    def load_state(self, state: State) -> None:
        self._round = int(numbers(state.fields["round"], (), -1, _ROUNDS - 1, "round"))
        self._begin()
        self._shaded.load_state(state)

    def _begin(self) -> None:
        recipe = replace(self._recipe, pass_weight=_FIRST_PASS_WEIGHT if self._round < 1 else _LATER_PASS_WEIGHT)
        self.model.kernels.begin(self._points, self._optimiser, recipe, self._seed)

    def _sample(self, random: np.random.Generator, times: int = 1) -> SurfacePoints:
        return sample_of(self._points, times * self._sample_size, random)

    def _guess_surroundings(self, truth: SurfacePoints) -> None:
        """From how much brighter than its mean each place is, when it mirrors each direction."""
        light, nodes = truth.light.numpy(), nearest_nodes(truth.places.numpy() - 0.5, _MEAN_SIDE)
        means = np.stack([np.bincount(nodes, each)[nodes] for each in light.T], -1) / np.bincount(nodes)[nodes, None]
        weights, directions = 1 / (means + TONE_TOE), mirrored(truth.directions.numpy(), truth.normals.numpy())
        self.model.surroundings.correct(directions, weights * light, weights * means, blur=2)

    def _correct_surroundings(self, truth: SurfacePoints) -> None:
        """A point counts by how much of its light is a sharp reflection."""
        kernels, device = self.model.kernels, self._runtime.device
        places, directions = truth.places.to(device), truth.directions.to(device)
        found = kernels.colours(places, directions, False).cpu().numpy()
        with self.model.surroundings.without_sharp_maps():
            rest = kernels.colours(places, directions, False).cpu().numpy()
        normals = normalised(kernels.materials(places).normal.cpu().numpy())
        if np.isfinite(found).all() and np.isfinite(normals).all():  # or else the trainer is about to roll back
            weights, along = (
                (found - rest).clip(0) / (found + TONE_TOE) ** 2,
                mirrored(truth.directions.numpy(), normals),
            )
            blur = int(self._round <= _ROUGH_ROUNDS)
            self.model.surroundings.correct(along, weights * truth.light.numpy(), weights * found, blur)


def _shape(workload: Workload) -> GridShape:
    usual = shader_shape(workload)
    finest = max(round(min(usual.finest, _CELLS_A_PIXEL * workload.detail)), 2 * _COARSEST)
    return GridShape(LEVELS, _COARSEST, finest, min(usual.table_bits, round(math.log2(4 * finest**2))))


def _recipe(workload: Workload) -> ShadingRecipe:
    """There are no passes, so only the light can teach the finest levels."""
    usual = shading_recipe(workload)
    return replace(
        usual,
        last_batch=max(usual.first_batch, usual.last_batch // 2),
        light_shares=(1.0,) * LEVELS,
        hue_boost=0.0,
        height_weight=0.0,
        tilt_prior=10.0,
        two_sided_from=math.inf,
    )


def _hull_of(task: TrainingTask, runtime: Runtime) -> Hull:
    views, header = task.views, task.header
    headings = normalised(header.space.to_model(np.array([camera.position for camera in views.cameras])))
    chosen = set(farthest_points(headings, min(_HULL_VIEWS, len(headings))))
    found = views.for_each(
        lambda view: silhouette_of(views, view, _SILHOUETTE_SIZE) if view in chosen else None, runtime.threads
    )
    return Hull.of([each for each in found if each], header.space, True, runtime.device)


def _hull_points(task: TrainingTask, hull: Hull, runtime: Runtime) -> Tensor:
    """Packed, for a random share of the opaque pixels. Each one's light stands in for its albedo."""
    views, space, slopes = task.views, task.header.space, hull.slopes()

    def opaque(view: int) -> np.ndarray:
        is_opaque, known = views.of_view(views.colours, view)[..., 3] > _OPAQUE, known_pixels(views, view)
        return np.flatnonzero(is_opaque if known is None else is_opaque & known)

    total = sum(views.for_each(lambda view: len(opaque(view)), runtime.threads))
    share = np.clip(task.work / _WORK_A_POINT, _FEWEST_POINTS, _MOST_POINTS) / max(total, 1)

    def gather(view: int) -> Tensor:
        camera, pixels = views.cameras[view], opaque(view)
        pixels = pixels[np.random.default_rng(view).random(len(pixels)) < share]
        origins, directions = camera.rays(np.stack([pixels % camera.width, pixels // camera.width], -1) + 0.5)
        ends = (np.full(len(pixels), end) for end in (space.near, FAR))
        met, places = hull.meet(plain_rays(*map(runtime.floats, (space.to_model(origins), directions, *ends))))
        rows, normals = met.cpu().numpy(), normalised(look_up(slopes, places).cpu().numpy())
        light = (views.colours[views.firsts[view] + pixels[rows]] / 255).square()
        normals = np.pad(normals, ((0, 0), (0, 1)))
        no_emission = np.tile(np.array([0, 0, 0, 1], np.float32), (len(rows), 1))
        packed = torch.zeros(len(rows), 5, 4, dtype=torch.float16)
        passes = Passes(normals, normals, light.numpy(), no_emission)
        pack_points(packed, places.cpu().numpy() + 0.5, directions[rows], light, passes, 0.0)
        return packed

    return torch.cat(views.for_each(gather, 1 if runtime.on_gpu else runtime.threads))

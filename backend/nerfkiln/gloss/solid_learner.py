"""Training a shader on a capture's solid pixels, beside a field that learns all of them.

A pixel is *solid* if it shows one opaque surface, and nothing before it. The capture marks those.
"""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from nerfkiln import images
from nerfkiln.compute.host import large_zeros
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.validation import numbers
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.gloss.grids import gathered
from nerfkiln.gloss.overlay import as_shares
from nerfkiln.gloss.solids import WithSolids
from nerfkiln.gloss.trust import TRUST_SIDE, sample_of, sample_size, trust_on_solids
from nerfkiln.interface import Burst, BurstStats, Header, Implementation, Learner, Representation, State, TrainingTask
from nerfkiln.radiance.kernels import kernels_for
from nerfkiln.radiance.learner import RadianceLearner
from nerfkiln.radiance.method import RadianceImplementation
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.radiance.recipe import Workload
from nerfkiln.scene.hull import mended
from nerfkiln.scene.space import GRID
from nerfkiln.scene.views import TrainingViews, read_probe
from nerfkiln.shading.learner import MOST_POINTS, SHELL, ShadedLearner, has_materials, surroundings_of
from nerfkiln.shading.points import OPAQUE, pack_points, read_passes
from nerfkiln.shading.recipe import shader_shape, shading_recipe
from nerfkiln.shading.wrapper import new_shader

_LEAST_SOLID = 0.03  # of the subject's pixels. Fewer are not worth a shader
_SMALLEST_BATCH = 1024
_JUDGED_AT = (0.2, 0.9)  # of the budget. The first is for previews, and for a run that is stopped
_DEPTH_WEIGHT = 0.2  # ten times the usual, or the field digs into metal to place reflections, and rays end too deep
_PIXELS_A_CELL = 2.0  # of the grid of shares, at least: each must be seen by enough of them
# Of the pixels whose first surface lies in a cell: the solid shares at which the shader starts, and counts in full.
# That is under 1 even on bare metal, whose outline is never solid.
_SOME_SOLID, _ALL_SOLID = 0.25, 0.6


def has_solids(dataset: Dataset) -> bool:
    """Whether it is a still capture with materials, of a subject that is only in part solid."""
    is_partial = dataset.bounds is not None and not (dataset.depth_is_exact or dataset.animation)
    return is_partial and has_materials(replace(dataset, depth_is_exact=True))


def with_solid_depths(views: TrainingViews, dataset: Dataset, threads: int) -> TrainingViews:
    """With the depths of the solid pixels alone, which are exact. If there are hardly any, `views` itself."""
    depths = large_zeros((len(views.colours),))

    def read(view: int) -> tuple[int, int]:
        frame, camera = dataset.train[view], views.cameras[view]
        assert frame.base_normals
        marks = images.resize(images.read_linear(frame.base_normals)[..., 3] > 0.5, camera.width, camera.height)
        alpha = views.of_view(views.colours, view)[..., 3].view(np.uint16)
        # Amid fur or smoke, a pixel here and there passes by chance.
        is_solid = ndimage.binary_opening(marks & (alpha > OPAQUE), np.ones((3, 3)))
        views.of_view(depths, view)[:] = is_solid * images.read_depth(replace(frame, camera=camera))
        return np.count_nonzero(is_solid), np.count_nonzero(alpha)

    solid, covered = np.sum(views.for_each(read, threads), 0)
    return replace(views, depths=depths) if solid > _LEAST_SOLID * covered else views


class SolidsImplementation:
    """`inner`, with a shader for its solid surfaces. `views` have their depths, as lengths by now."""

    def __init__(
        self, inner: Implementation, dataset: Dataset, views: TrainingViews, header: Header, runtime: Runtime
    ) -> None:
        self._inner, self._runtime = _held_to_depth(inner), runtime
        self._probe = read_probe(dataset, 2**header.encoding.exposure)
        self._points = _solid_points(views, dataset, header, runtime.threads)
        places, is_solid = _first_surfaces(views, dataset, header)
        self._solidity, self._solid_share = _where_solid(places, is_solid, header), float(is_solid.mean())
        self._surface, self._veils = _cells_at(places), ndimage.maximum_filter(_cells_at(places[~is_solid]), 3)
        self.prepare = inner.prepare

    def load(self, header: Header, state: State) -> WithSolids:
        return WithSolids.stored(self._inner.load(header, state), header, state, self._runtime)

    def start(self, task: TrainingTask, model: Representation | None) -> Learner:
        header, runtime, seed = task.header, self._runtime, task.options.seed
        detail = header.space.side / header.pixel_size
        workload = Workload(
            task.work, detail, False, True, runtime.on_gpu, runtime.free_bytes(), noise=task.views.noise()
        )
        if isinstance(model, WithSolids):
            inner = self._inner.start(task, model.inner)
        else:
            carved = task.hull  # which lacks any pane that some view saw edge on
            assert carved
            inner = self._inner.start(replace(task, hull=lambda: mended(carved(), self._surface)), model)
            surroundings = surroundings_of(self._probe, runtime)
            shader = new_shader(shader_shape(workload), SHELL / detail, surroundings, runtime, seed)
            model = WithSolids(inner.model, shader, as_shares(np.zeros_like(self._solidity)), header, runtime)
        usual = shading_recipe(workload)
        # The fewer the solid pixels, the more of the time is left to the field.
        batch = max(round(self._solid_share * (usual.first_batch * usual.last_batch) ** 0.5), _SMALLEST_BATCH)
        recipe = replace(usual, first_batch=batch, last_batch=batch)
        optimiser = Optimiser(model.shader, kernels_for(runtime), recipe)
        model.kernels.begin(self._points, optimiser, recipe, seed)
        shaded = model

        def judge(step: int) -> None:
            sample = sample_of(self._points, sample_size(workload), np.random.default_rng([seed, step, 3]))
            trust = ndimage.zoom(trust_on_solids(shaded, sample, runtime), len(self._solidity) / TRUST_SIDE, order=1)
            shaded.set_shares(self._solidity * trust)

        assert isinstance(inner, RadianceLearner)
        hit_mask, veils = inner.train.hit_mask, torch.from_numpy(np.flatnonzero(self._veils)).to(runtime.device)
        both = ShadedLearner(inner, model, optimiser, recipe, steps=1)
        return SolidsLearner(both, judge, lambda: hit_mask.index_fill_(0, veils, 1))


class SolidsLearner:
    """`judge(step)` sets the shader's shares anew. `keep_veils` saves their cells from being emptied as haze."""

    def __init__(self, shaded: ShadedLearner, judge: Callable[[int], None], keep_veils: Callable[[], object]) -> None:
        self._shaded, self._judge, self._keep_veils, self._judged = shaded, judge, keep_veils, 0
        self.model, self.longest_burst = shaded.model, shaded.longest_burst

    def advance(self, burst: Burst) -> BurstStats:
        due = sum(burst.fraction >= each for each in _JUDGED_AT)
        if due > self._judged:
            self._judge(burst.first_step)
        self._judged = due  # it falls when a run is given more time
        self._keep_veils()
        return self._shaded.advance(burst)

    def state(self) -> State:
        state = self._shaded.state()
        return State(state.fields | {"judged": self._judged}, state.tensors)

    def load_state(self, state: State) -> None:
        self._judged = int(numbers(state.fields["judged"], (), 0, len(_JUDGED_AT), "schedule"))
        self._shaded.load_state(state)


def _held_to_depth(implementation: Implementation) -> Implementation:
    assert isinstance(implementation, RadianceImplementation)
    held, design = copy.copy(implementation), implementation.design
    held.design = replace(design, recipe=lambda workload: replace(design.recipe(workload), depth_weight=_DEPTH_WEIGHT))
    return held


def _solid_points(views: TrainingViews, dataset: Dataset, header: Header, threads: int) -> Tensor:
    """Packed. Beyond about `MOST_POINTS`, each view gives a random share of its solid pixels."""
    depths = views.depths
    assert depths is not None
    counts = np.array([np.count_nonzero(views.of_view(depths, view)) for view in range(len(views.cameras))])
    counts = np.ceil(counts * MOST_POINTS / max(counts.sum(), MOST_POINTS)).astype(int)
    points, ends = large_zeros((int(counts.sum()), 5, 4), torch.float16), counts.cumsum()

    def gather(view: int) -> None:
        camera, lengths = views.cameras[view], views.of_view(depths, view)
        pixels = np.sort(np.random.default_rng(view).permutation(np.flatnonzero(lengths))[: counts[view]])
        origins, directions = camera.rays(np.stack([pixels % camera.width, pixels // camera.width], -1) + 0.5)
        places = header.space.to_model(origins) + lengths.take(pixels)[:, None] * directions + 0.5
        colours, passes = views.colours[views.firsts[view] + pixels], read_passes(dataset.train[view], camera)
        rows = points[ends[view] - len(pixels) : ends[view]]
        pack_points(rows, places, directions, colours, passes.take(pixels), header.encoding.exposure)

    views.for_each(gather, threads)
    return points


def _first_surfaces(views: TrainingViews, dataset: Dataset, header: Header) -> tuple[np.ndarray, np.ndarray]:
    """(n, 3) points in model space where pixels first meet anything but smoke, and whether each pixel is solid."""
    assert views.depths is not None
    points, marks = [], []
    for view, (frame, camera) in enumerate(zip(dataset.train, views.cameras, strict=True)):
        stride = -(-max(camera.width, camera.height) // (2 * GRID))
        first = images.read_depth(replace(frame, camera=camera))
        rows, columns = (stride * index for index in np.nonzero(first[::stride, ::stride]))
        found = camera.unproject(np.stack([columns, rows], -1) + 0.5, first[rows, columns])
        points.append(header.space.to_model(found).astype(np.float32))
        marks.append(views.of_view(views.depths, view)[rows, columns] > 0)
    return np.concatenate(points), np.concatenate(marks)


def _cells_at(places: np.ndarray) -> np.ndarray:
    """Of the occupancy grid, as booleans."""
    cells = np.zeros((GRID,) * 3, bool)
    cells[*((places + 0.5) * GRID).clip(0, GRID - 1).astype(int).T] = True
    return cells


def _where_solid(places: np.ndarray, is_solid: np.ndarray, header: Header) -> np.ndarray:
    """A grid of how far the shader may count."""
    side = int(np.clip(header.space.side / header.pixel_size / _PIXELS_A_CELL, 8, GRID))
    solid, seen = (
        ndimage.uniform_filter(gathered(places, values, side), 3) for values in (is_solid, np.ones(len(places)))
    )
    ratio = solid / np.maximum(seen, 1 / 3**3)  # one pixel, after the filter
    return ((ratio - _SOME_SOLID) / (_ALL_SOLID - _SOME_SOLID)).clip(0, 1)

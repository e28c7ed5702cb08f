"""Training one part. With a budget in steps, its bytes depend on its job alone, and not on where or when it is done."""

import copy
import functools
import math
import time
from collections.abc import Generator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from nerfkiln.blocks.cache import Part
from nerfkiln.core.errors import KilnError
from nerfkiln.core.options import TrainOptions
from nerfkiln.core.validation import numbers
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.interface import Header, Learner, State, TrainingTask
from nerfkiln.model.files import blaming
from nerfkiln.model.parts import PartLoader, part_bytes, part_state
from nerfkiln.radiance.kernels import kernels_for
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.radiance.recipe import Workload
from nerfkiln.scene.bounds import unbounded_hull
from nerfkiln.scene.hull import FreeSpace, free_space_maps
from nerfkiln.scene.rough_depth import load_rough_depth
from nerfkiln.scene.views import depths_to_lengths, load_views, suitable_downscale
from nerfkiln.shading import WithShading
from nerfkiln.shading.learner import ShadedLearner
from nerfkiln.shading.wrapper import new_shader
from nerfkiln.training.blocks.evidence import Loose, gather
from nerfkiln.training.blocks.jobs import Job
from nerfkiln.training.blocks.recipes import PartRecipe, SceneryRecipe
from nerfkiln.training.budget import Clock, Throughput
from nerfkiln.training.checkpoint import LoopState
from nerfkiln.training.loop import Loop
from nerfkiln.training.setup import prepare_kernels
from nerfkiln.training.shrinking import rounded_by_step

if TYPE_CHECKING:
    from nerfkiln.training.blocks.scenery import BlockScenery, SceneryChooser

_SLICE_SECONDS = 0.02  # between pauses
_LEAST_TRAINING_SHARE = 0.4  # of a part's seconds, however long its views took to read
_FEWEST_STEPS = 32  # with fewer, a block would stand in the place as a box of fog
_ROUNDING = {True: 0.15, False: 0.08}  # see `rounded_by_step`, by whether there is a shader
_EARLIEST_AGAIN = 0.6  # of its schedule, at which a finished part goes on: its steps are as short as they get
_MOST_PHOTO_PIXELS = 60e6  # in memory at once
_FIELD_SHARES = (0.4, 0.75)  # the least and the most of the work, beside triangles
_LEAST_LOOSE = 0.002  # of the pixels, that a field is taken to have

_Recipe = TypeVar("_Recipe", bound=PartRecipe)
_Setup = Generator[None, None, Learner]


class Workshop:
    """What the parts of a run are trained with. `dataset` is as the model reads it."""

    def __init__(self, dataset: Dataset, options: TrainOptions, loader: PartLoader) -> None:
        self.dataset = replace(dataset, encoding=loader.header.encoding)  # a newer one may have another exposure
        self.options, self.loader, self.runtime = options, loader, loader.runtime
        shading = self.runtime if loader.surroundings else None
        round_figure = prepare_kernels(loader.implementation, shading, self.runtime.note)
        self.throughput = Throughput(self.runtime.trial_rate or round_figure)
        self.has_scenery = bool(dataset.scenery and loader.surroundings)
        if self.has_scenery:
            _ = self.chooser  # before any clock starts

    @functools.cached_property
    def chooser(self) -> "SceneryChooser":
        from nerfkiln.training.blocks.scenery import SceneryChooser, prepare  # only this needs Warp

        assert self.loader.surroundings
        prepare(self.runtime)
        return SceneryChooser(self.dataset, self.loader.surroundings.probe, self.runtime.threads)


class PartTraining:
    """`amount` is its budget, in `unit`. One in seconds pays for reading the views too."""

    def __init__(self, workshop: Workshop, job: Job, unit: str, amount: float) -> None:
        self.job = job
        self.part: Part | None = None  # as far as it has been learned
        self.clock = Clock(unit, max(round(amount), _FEWEST_STEPS) if unit == "steps" else amount)
        self._workshop, self._runtime, self._loader = workshop, workshop.runtime, workshop.loader
        self._work = self.clock.expected_work(workshop.throughput)
        self._first_fraction = 0.0
        self._space = job.bounds.space(self._loader.header.space.unbounded)
        self._seed = (workshop.options.seed + job.block + 1) % (1 << 63)

    def run(self) -> Generator[None, None, bytes]:
        """It pauses often, and ends with the part as it is stored."""
        started, whole = time.perf_counter(), self._loader.header
        if self.job.begins_as:
            self._go_on_from(self.job.begins_as)
        header = replace(whole, space=self._space, pixel_size=self.job.footprint)
        setup, spent = (self._from_photos if self._space.unbounded else self._from_depth)(header), 0.0
        while True:
            try:
                with self._runtime.working():
                    next(setup)
            except StopIteration as end:
                learner = end.value
                break
            spent += time.perf_counter() - started
            yield
            started = time.perf_counter()
        if self.clock.unit == "seconds":
            spent += time.perf_counter() - started
            self.clock.total = max(self.clock.total - spent, _LEAST_TRAINING_SHARE * self.clock.total)
        loop = Loop(learner, self.clock, LoopState(self._work), self._runtime, _FEWEST_STEPS, self._first_fraction)
        self._loop, self.part = loop, learner.model
        while not loop.done:
            loop.advance(_SLICE_SECONDS)
            yield
        return self.content()

    def content(self) -> bytes:
        """The `part` as it is stored, however far it has come."""
        loop, learner = self._loop, self._loop.learner
        with self._runtime.working():
            loop.make_sound()
            state = rounded_by_step(learner.model.state(), learner.state(), _ROUNDING[bool(self._loader.surroundings)])
        tensors = {name: tensor for name, tensor in state.tensors.items() if name != "surroundings"}
        counts = {"steps": self.clock.steps, "samples": self.clock.samples}
        schedule = {"work": self._work, "fraction": 1.0 if loop.done else loop.fraction}
        return part_bytes(self._space, State(state.fields | counts | schedule, tensors))

    def _go_on_from(self, digest: str) -> None:
        """As if one run had had both budgets, so that a small one neither coarsens the part nor shakes it up."""
        with blaming(self._loader.files.model or Path()):
            self._space, state = part_state(self._loader.files.read(digest), self._space.unbounded)
            work = float(numbers(state.fields["work"], (), 0, 1e30, "part's work"))
            fraction = float(numbers(state.fields["fraction"], (), 0, 1, "part's fraction"))
        if fraction < 1:
            self._work, self._first_fraction = work, fraction
        else:
            self._work += work
            self._first_fraction = max(work / self._work, _EARLIEST_AGAIN)

    def _from_depth(self, header: Header) -> _Setup:
        earlier: Any = self._loader(self.job.begins_as) if self.job.begins_as else None
        workshop, scenery = self._workshop, None
        if earlier and "scenery" in earlier.state().fields:
            scenery = yield from workshop.chooser.again(earlier, self.job, header)
        elif workshop.has_scenery and not earlier:
            scenery = yield from workshop.chooser.choose(self.job, header, self._recipe(SceneryRecipe, header))
        learner = yield from (
            self._on_scenery(header, scenery, earlier) if scenery else self._field(header, 1.0, None, earlier)
        )
        if learner is None:
            raise KilnError(f"No view shows a solid surface in block {self.job.block + 1}. Give a larger --block-size.")
        return learner

    def _on_scenery(
        self, header: Header, scenery: "BlockScenery", earlier: Any
    ) -> Generator[None, None, Learner | None]:
        """The triangles and the field share the work by how much of the block each shows."""
        from nerfkiln.scenery import WithScenery
        from nerfkiln.training.blocks.scenery import gather_points, scenery_learner

        runtime, surroundings, inner, share = self._runtime, self._loader.surroundings, None, 0.0
        if scenery.loose_share is not None:
            share = min(max(scenery.loose_share**0.5, _FIELD_SHARES[0]), _FIELD_SHARES[1])
            loose = Loose(scenery.is_loose, max(scenery.loose_share, _LEAST_LOOSE))
            inner = yield from self._field(header, share, loose, earlier and earlier.inner)
        recipe, frames = self._recipe(SceneryRecipe, header, 1 - share if inner else 1), self._workshop.dataset.train
        shown = yield from gather_points(scenery.surfaces, frames, self.job, header, recipe.points, earlier is None)
        if shown is None:
            return inner
        assert surroundings
        shape = recipe.shader_shape
        shader = (
            earlier.shader if earlier else new_shader(shape, 0.0, surroundings, runtime, self._seed, is_carried=True)
        )
        model = WithScenery(inner.model if inner else None, scenery.surfaces, shader, runtime)
        return scenery_learner(model, shown, recipe, inner, share, runtime, self._seed)

    def _recipe(self, kind: type[_Recipe], header: Header, share: float = 1.0) -> _Recipe:
        runtime, detail = self._runtime, header.space.side / header.pixel_size
        workload = Workload(share * self._work, detail, False, True, runtime.on_gpu, runtime.free_bytes())
        return kind(workload, self.job.kind == "coarse", self._loader.surroundings is not None)

    def _field(
        self, header: Header, share: float, loose: Loose | None, earlier: Any
    ) -> Generator[None, None, Learner | None]:
        """With its shader, for a `share` of the work. None if no view shows it anything."""
        runtime, options, surroundings = self._runtime, self._workshop.options, self._loader.surroundings
        recipe, frames = self._recipe(PartRecipe, header, share), self._workshop.dataset.train
        downscale = options.downscale or 1
        found = yield from gather(self.job, frames, header, recipe.appetite, downscale, runtime.threads, loose)
        assert found.views.supplied
        if not len(found.views.supplied.rays) or (found.points is not None and not len(found.points)):
            return None
        implementation: Any = copy.copy(self._loader.implementation)
        implementation.design = recipe.field(found.noise)
        unknown = [FreeSpace(camera, camera.width, np.zeros((1, 1), np.float32)) for camera in found.views.cameras]
        plain = TrainOptions(seed=self._seed)
        task = TrainingTask(
            header, found.views, unknown, lambda: found.hull, share * self._work, plain, surroundings is not None
        )
        if surroundings is None or found.points is None:
            return implementation.start(task, earlier)
        inner = implementation.start(task, earlier and earlier.inner)
        shader = (
            earlier.shader
            if earlier
            else new_shader(recipe.shader_shape, recipe.shell, surroundings, runtime, self._seed)
        )
        shaded, rates = WithShading(inner.model, shader, header, runtime), recipe.shading()
        optimiser = Optimiser(shader, kernels_for(runtime), rates)
        shaded.kernels.begin(found.points, optimiser, rates, self._seed)
        return ShadedLearner(inner, shaded, optimiser, rates)

    def _from_photos(self, header: Header) -> _Setup:
        """An ordinary unbounded model, of whole photos."""
        runtime, whole, options = self._runtime, self._workshop.dataset, self._workshop.options
        dataset = replace(whole, train=[whole.train[view] for view, *_ in sorted(self.job.windows)])
        pixels = sum(frame.camera.width * frame.camera.height for frame in dataset.train)
        suitable = max(suitable_downscale(dataset, self._work), math.ceil(math.sqrt(pixels / _MOST_PHOTO_PIXELS)))
        downscale = options.downscale or suitable
        views = load_views(dataset, downscale, False, runtime.threads, header.reading)
        yield
        has_rough_depth = options.use_depth and dataset.has_rough_depth
        rough = load_rough_depth(dataset, views, runtime.threads) if has_rough_depth else None
        if rough:
            depths_to_lengths(replace(views, depths=rough.depths), header.space.side)
        maps = free_space_maps(views, runtime.threads)
        task = TrainingTask(
            replace(header, pixel_size=header.pixel_size * downscale),
            views,
            maps,
            lambda: unbounded_hull(maps, header.space),
            self._work,
            replace(options, seed=self._seed),
            rough_depths=rough and rough.depths,
        )
        return self._loader.implementation.start(task, self._loader(self.job.begins_as) if self.job.begins_as else None)

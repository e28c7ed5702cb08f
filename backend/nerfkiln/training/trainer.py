"""A run that trains one model: from its dataset to a loop at work on it, and from there to its file."""

import gc
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from nerfkiln.compute.runtime import Runtime, Say, log_warning, torch_threads
from nerfkiln.core.files import write_bytes
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.identity import identity_of
from nerfkiln.interface import Learner, State, TrainOptions
from nerfkiln.mattes.meaning import choose_reading, describe_reading
from nerfkiln.mattes.pictures import as_read
from nerfkiln.methods import pick_implementation
from nerfkiln.model import Model
from nerfkiln.model.files import blaming, read_model_file, write_model_file
from nerfkiln.scene.views import load_views, suitable_downscale
from nerfkiln.training.budget import Progress, Throughput, rehearse
from nerfkiln.training.checkpoint import Checkpoint, LoopState, check_same_dataset
from nerfkiln.training.loop import Loop
from nerfkiln.training.setup import carrying, checked_views, learner_maker, may_shade, prepare_kernels, too_few_views
from nerfkiln.training.shrinking import Shrinker

_FAR_OFF = 3  # times the work that was rehearsed: a model of that size may go at another throughput


class Trainer:
    # What a run in blocks tells of itself: see `blocks.trainer`.
    blocks = None
    activity = "Training"
    is_worth_saving = True

    def __init__(
        self,
        dataset: Dataset,
        options: TrainOptions,
        runtime: Runtime,
        resume: Path | None = None,
        report: Say = log_warning,
    ) -> None:
        """The budget pays neither for reading the images and compiling, nor for anything before a GPU's first step."""
        started = time.perf_counter()
        earlier = None if resume is None else read_model_file(Path(resume), with_training=True)
        checkpoint = Checkpoint.of(earlier, options)
        options, self._clock, self._report = checkpoint.options, checkpoint.clock, report
        identity = identity_of(dataset)
        reading = earlier.header.reading if earlier else choose_reading(dataset, options.masks)
        remarks = describe_reading(dataset, reading)
        dataset = checked_views(as_read(dataset, reading), options)
        if earlier:
            check_same_dataset(earlier, dataset, identity)
        carried, runtime, dataset = carrying(dataset, options, earlier, runtime, report) or (None, runtime, dataset)
        implementation, runtime = (
            (carried, runtime)
            if carried
            else pick_implementation(options.method, runtime, report, earlier.state if earlier else None)
        )
        self._notes_said = len(runtime.notes)
        for remark in filter(None, [*remarks, too_few_views(dataset)]):
            runtime.note(remark)
        may_be_shaded = may_shade(dataset, options, earlier)
        round_figure = prepare_kernels(implementation, runtime if may_be_shaded else None, report)
        self._loop = checkpoint.loop or LoopState(
            self._clock.expected_work(Throughput(runtime.trial_rate or round_figure))
        )
        downscale = options.downscale or suitable_downscale(dataset, self._loop.work)
        self._options = replace(options, downscale=downscale)
        with torch_threads(1):  # the images have threads of their own
            views = load_views(dataset, downscale, options.use_depth, runtime.threads, reading)
        if teacher := options.method_options.get("teacher"):
            from nerfkiln.training.distilling import with_teacher

            views = with_teacher(views, dataset.encoding, Path(teacher), runtime)
        if downscale > 1:
            first = views.cameras[0]
            runtime.note(f"Training at {first.width} x {first.height}, 1/{downscale:g} of the images' size.")
        self._shrinker = Shrinker(views, runtime)
        loaded = time.perf_counter()

        with runtime.working():
            make_learner, materials_seconds = learner_maker(
                dataset,
                identity,
                reading,
                views,
                self._options,
                implementation,
                runtime,
                earlier,
                may_be_shaded,
                self._loop.work,
                report,
                carried,
            )
            if runtime.on_gpu:
                self._rehearse(make_learner, is_sized=checkpoint.loop is not None)
            self.learner, self.model = make_learner(self._loop.work)
            if earlier and checkpoint.learner:
                with blaming(earlier.path):
                    self.learner.load_state(checkpoint.learner)
        self._say_notes()
        self.began = self.progress
        # Setting up may use all of a short budget, which must still teach something.
        fewest_steps = self._clock.steps + (self._clock.fraction < 1)
        self._running = Loop(self.learner, self._clock, self._loop, runtime, fewest_steps)
        self._shrunk: tuple[State, State] | None = None
        # A finished model that gets no more budget stays as it is. Rounding it again would lose a little more.
        is_final = earlier and self.done and "packed" in earlier.features
        self._final_content = earlier.path.read_bytes() if earlier and is_final else None
        ready = time.perf_counter()
        self.load_seconds = (ready if runtime.on_gpu else loaded + materials_seconds) - started
        self._clock.seconds += ready - started - self.load_seconds

    @property
    def done(self) -> bool:
        return self._running.done

    @property
    def progress(self) -> Progress:
        return self._clock.progress

    def advance(self, seconds: float = 0.05) -> None:
        """Train for about this long. Time between calls does not count against the budget."""
        self._running.advance(seconds)
        self._say_notes()

    def save(self, path: Path, exact: bool = False) -> None:
        """A finished run is made small, unless it is wanted `exact`. That rounds `model` itself too."""
        if self._final_content is not None:
            write_bytes(Path(path), self._final_content)
            return
        self._running.make_sound()
        self._say_notes()
        is_small = self.done and not exact
        if is_small and not self._shrunk:
            self._running.forget_snapshot()  # shrinking is the peak of a long run's memory
            with self.model.runtime.working():
                self._shrunk = self._shrinker.shrink(self.model, self.learner.state())
        state, learner = (is_small and self._shrunk) or (self.model.representation.state(), self.learner.state())
        training = Checkpoint(self._options, self._clock, self._loop, learner).to_state()
        write_model_file(Path(path), self.model.header, state, training, packed=is_small)

    def close(self) -> None:
        """It holds nothing but memory."""

    def _say_notes(self) -> None:
        for note in self.model.runtime.notes[self._notes_said :]:
            self._report(f"Note: {note}")
            self._notes_said += 1

    def _rehearse(self, make_learner: Callable[[float], tuple[Learner, Model]], is_sized: bool) -> None:
        """Warm the GPU up on this very scene, and size a new run for the throughput that it shows."""
        for _ in range(2):
            rehearsed = self._loop.work
            throughput = rehearse(make_learner(rehearsed)[0])
            gc.collect()  # a learner holds cycles, and the next is sized by the memory that is free
            torch.cuda.empty_cache()
            if not is_sized:
                self._loop.work = self._clock.expected_work(throughput)
            if rehearsed / _FAR_OFF <= self._loop.work <= rehearsed * _FAR_OFF:
                break

"""The training loop, advanced a moment at a time so that its caller can draw, report and stop."""

import gc
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from nerfkiln.compute.runtime import Runtime, Say, log_warning, torch_threads
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import write_bytes
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.identity import identity_of
from nerfkiln.interface import Burst, Learner, State, TrainOptions
from nerfkiln.mattes.meaning import choose_reading, describe_reading
from nerfkiln.mattes.pictures import as_read
from nerfkiln.methods import pick_implementation
from nerfkiln.model import Model
from nerfkiln.model.files import blaming, read_model_file, write_model_file
from nerfkiln.scene.views import load_views, suitable_downscale
from nerfkiln.training.budget import Progress, Throughput, rehearse
from nerfkiln.training.checkpoint import Checkpoint, LoopState, check_same_dataset
from nerfkiln.training.setup import carrying, checked_views, learner_maker, may_shade, prepare_kernels, too_few_views
from nerfkiln.training.shrinking import Shrinker

_SECONDS_BETWEEN_SNAPSHOTS = 10.0  # the most that a blow-up can cost
_LEAST_LR_SCALE = 1 / 16  # so four blow-ups are survived
_FAR_OFF = 3  # times the work that was rehearsed: a model of that size may go at another throughput


class Trainer:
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
            (carried, runtime) if carried else pick_implementation(options.method, runtime, report)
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
                carried,
            )
            if runtime.on_gpu:
                self._rehearse(make_learner, is_sized=checkpoint.loop is not None)
            self.learner, self.model = make_learner(self._loop.work)
            if earlier and checkpoint.learner:
                with blaming(earlier.path):
                    self.learner.load_state(checkpoint.learner)
            self._keep_snapshot()
        self._say_notes()
        self.began = self.progress
        # Setting up may use all of a short budget, which must still teach something.
        self._fewest_steps = self._clock.steps + (self._clock.fraction < 1)
        self._shrunk: tuple[State, State] | None = None
        # A finished model that gets no more budget stays as it is. Rounding it again would lose a little more.
        is_final = earlier and self.done and "packed" in earlier.features
        self._final_content = earlier.path.read_bytes() if earlier and is_final else None
        self._step_seconds = 0.0
        ready = time.perf_counter()
        self.load_seconds = (ready if runtime.on_gpu else loaded + materials_seconds) - started
        self._clock.seconds += ready - started - self.load_seconds

    @property
    def done(self) -> bool:
        return self._clock.fraction >= 1 and self._clock.steps >= self._fewest_steps

    @property
    def progress(self) -> Progress:
        return self._clock.progress

    def advance(self, seconds: float = 0.05) -> None:
        """Train for about this long. Time between calls does not count against the budget."""
        until = self._clock.seconds + seconds
        with self.model.runtime.working():
            while not self.done:
                started = time.perf_counter()
                self._take_burst(until - self._clock.seconds)
                self._clock.seconds += time.perf_counter() - started
                if self._clock.seconds >= until:
                    break
        self._say_notes()

    def save(self, path: Path, exact: bool = False) -> None:
        """A finished run is made small, unless it is wanted `exact`. That rounds `model` itself too."""
        if self._final_content is not None:
            write_bytes(Path(path), self._final_content)
            return
        if not self._is_finite():
            self._roll_back()
        is_small = self.done and not exact
        if is_small and not self._shrunk:
            self._snapshot: list[State] = []  # no step follows, and shrinking is the peak of a long run's memory
            with self.model.runtime.working():
                self._shrunk = self._shrinker.shrink(self.model, self.learner.state())
        state, learner = (is_small and self._shrunk) or (self.model.representation.state(), self.learner.state())
        training = Checkpoint(self._options, self._clock, self._loop, learner).to_state()
        write_model_file(Path(path), self.model.header, state, training, packed=is_small)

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

    def _take_burst(self, seconds: float) -> None:
        clock = self._clock
        burst = Burst(clock.steps, self._burst_length(seconds), clock.fraction, self._loop.lr_scale)
        started = time.perf_counter()
        stats = self.learner.advance(burst)
        self._step_seconds = (time.perf_counter() - started) / burst.steps
        clock.steps += burst.steps
        clock.samples += stats.samples
        is_snapshot_due = clock.seconds - self._snapshot_at > _SECONDS_BETWEEN_SNAPSHOTS
        if not math.isfinite(stats.error) or (is_snapshot_due and not self._is_finite()):
            self._roll_back()
        elif is_snapshot_due:
            self._keep_snapshot()

    def _burst_length(self, seconds: float) -> int:
        """Only a budget of time lets the caller's `seconds` shorten it: other runs must repeat exactly."""
        clock, longest = self._clock, self.learner.longest_burst
        length = min(longest - clock.steps % longest, max(clock.steps, 2))  # short at first, while its cost is unknown
        if clock.unit == "steps":
            return max(min(length, round(clock.total) - clock.steps), 1)
        if clock.unit == "seconds" and self._step_seconds:
            return max(min(length, math.ceil(min(clock.total - clock.seconds, seconds) / self._step_seconds)), 1)
        return length

    def _states(self) -> tuple[State, State]:
        return self.learner.model.state(), self.learner.state()

    def _is_finite(self) -> bool:
        return all(state.is_finite() for state in self._states())

    def _keep_snapshot(self) -> None:
        self._snapshot = []  # free the last one first
        self._snapshot = [state.copy() for state in self._states()]
        self._snapshot_at = self._clock.seconds

    def _roll_back(self) -> None:
        """Return the model and its learner to the last snapshot, and go on more gently."""
        self.learner.model.load_state(self._snapshot[0])
        self.learner.load_state(self._snapshot[1])
        self._loop.lr_scale /= 2
        if self._loop.lr_scale < _LEAST_LR_SCALE:
            raise KilnError("Training keeps blowing up, even at low rates. Check the images and the camera poses.")
        rate = f"1/{1 / self._loop.lr_scale:g} of the first rate"
        self.model.runtime.note(f"Training blew up, and went back to its last good state at {rate}.")
        self._say_notes()

"""The training loop, advanced a moment at a time so that its caller can draw, report and stop."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from nerfkiln.compute.runtime import Runtime, torch_threads
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.model.files import write_model_file
from nerfkiln.model.methods import find_method
from nerfkiln.training import snapshots
from nerfkiln.training.checkpoint import Ledger, read_checkpoint, training_state
from nerfkiln.training.clock import Clock, Progress
from nerfkiln.training.compiling import load_kernels
from nerfkiln.training.fused_stepper import FusedStepper
from nerfkiln.training.options import DEFAULT_SECONDS, TrainOptions
from nerfkiln.training.pixels import load_pixels, suitable_downscale
from nerfkiln.training.setup import check_method, chosen_views, prepare
from nerfkiln.training.stepper import Burst, Stepper
from nerfkiln.training.torch_stepper import TorchStepper

_STEPS_BETWEEN_DEALS = 192
_STEPS_BETWEEN_ADJUSTMENTS = 16
_SECONDS_BETWEEN_SNAPSHOTS = 10.0
_LEAST_CAUTION = 1 / 16


class Trainer:
    def __init__(
        self,
        dataset: Dataset,
        options: TrainOptions,
        runtime: Runtime,
        resume: Path | None = None,
        report: Callable[[str], object] = lambda text: None,
    ) -> None:
        started = time.perf_counter()
        checkpoint = None if resume is None else read_checkpoint(Path(resume), dataset, options, runtime)
        options = checkpoint.options if checkpoint else options
        check_method(dataset, options)
        dataset = chosen_views(dataset, options)
        fused = runtime.kernels == "fused" and find_method(options.method).fused
        self.kernels = runtime.kernels if fused or runtime.kernels != "fused" else "portable"
        self._report = report
        load_kernels(runtime, self.kernels, report)
        self._clock = checkpoint.clock if checkpoint else Clock(*(options.budget or ("seconds", DEFAULT_SECONDS)))
        self._ledger = (checkpoint and checkpoint.ledger) or Ledger(self._clock.expected_work(runtime, fused))
        self._options = options = replace(
            options, downscale=options.downscale or suitable_downscale(dataset, self._ledger.work)
        )
        assert options.downscale is not None
        with torch_threads(1):
            pixels = load_pixels(dataset, options.downscale, options.use_depth, runtime.threads)
        if options.downscale > 1:
            size = f"{pixels.cameras[0].width} x {pixels.cameras[0].height}"
            report(f"Training at {size}, 1/{options.downscale:g} of the images' size.")
        loaded = time.perf_counter()
        self.load_seconds = loaded - started

        with torch_threads(1 if fused else runtime.threads):
            earlier = checkpoint.earlier if checkpoint else None
            self.lesson, self._occupancy = prepare(dataset, pixels, options, runtime, self._ledger.work, earlier)
            self.model = self.lesson.model
            self._stepper: Stepper = FusedStepper(self.lesson) if fused else TorchStepper(self.lesson)
            self._state = snapshots.training_tensors(self.lesson, self._occupancy, self._stepper)
            if checkpoint:
                snapshots.restore(self.lesson, self._state, checkpoint.arrays)
                if not self.lesson.attention.tickets.any():  # the file had none that fit
                    self._ledger.next_deal = 0
        optimiser = self.lesson.optimiser
        self._dense_state = [*optimiser.means.values(), *(optimiser.parameters[name].data for name in optimiser.means)]
        self.began = self.progress
        self._last_good: dict[str, np.ndarray] = {}
        self._last_good_at = -math.inf
        self._step_seconds = 0.0
        self._clock.seconds += time.perf_counter() - loaded

    @property
    def done(self) -> bool:
        return self._clock.fraction >= 1 and self._clock.steps > 0

    @property
    def progress(self) -> Progress:
        return self._clock.progress

    def advance(self, seconds: float = 0.05) -> None:
        """Train for about this long. Time between calls does not count against the budget."""
        until = self._clock.seconds + seconds
        with torch_threads(self.model.torch_threads):
            while not self.done:
                started = time.perf_counter()
                self._take_burst(until - self._clock.seconds)
                self._clock.seconds += time.perf_counter() - started
                if self._clock.seconds >= until:
                    break

    def save(self, path: Path) -> None:
        if not self._is_finite():
            self._roll_back()
        arrays = snapshots.as_arrays(self._state)
        state = training_state(self._options, self._clock, self._ledger, self._occupancy.candidates, arrays)
        write_model_file(Path(path), self.model.header, self.model.volume, state)

    def _take_burst(self, seconds: float) -> None:
        clock, ledger, recipe = self._clock, self._ledger, self.lesson.recipe
        self._maintain()
        ledger.shortest_step = min(ledger.shortest_step, recipe.step(clock.fraction))
        self.model.volume.step = ledger.shortest_step * recipe.render_share
        rate_scale = ledger.caution * recipe.rate_scale(clock.fraction, clock.steps)
        batch = recipe.batch(clock.fraction)
        burst = Burst(clock.steps, self._burst_length(seconds), ledger.shortest_step, batch, rate_scale, clock.fraction)
        started = time.perf_counter()
        outcome = self._stepper.run(burst)
        self._step_seconds = (time.perf_counter() - started) / burst.steps
        clock.steps += burst.steps
        clock.samples += outcome.samples
        # The kernels clamp a NaN away before it can reach the error, but it soon reaches the networks.
        if not math.isfinite(outcome.mean_error + float(sum(each.sum() for each in self._dense_state))):
            self._roll_back()
        elif clock.steps % _STEPS_BETWEEN_ADJUSTMENTS == 0:
            self.lesson.adjustments.update(clock.steps, rate_scale)

    def _burst_length(self, seconds: float) -> int:
        """Only a budget of time lets the caller's `seconds` shorten it: other runs must repeat exactly."""
        clock, longest = self._clock, self._stepper.longest_burst
        length = min(longest - clock.steps % longest, max(clock.steps, 2))  # short at first, while the pace is unknown
        if clock.unit == "steps":
            return max(min(length, round(clock.total) - clock.steps), 1)
        if clock.unit == "seconds" and self._step_seconds:
            return max(min(length, math.ceil(min(clock.total - clock.seconds, seconds) / self._step_seconds)), 1)
        return length

    def _maintain(self) -> None:
        """The slow chores. They fall due by steps and use the step's own seed, so that a resumed run repeats them."""
        clock, ledger, recipe = self._clock, self._ledger, self.lesson.recipe
        if clock.steps >= ledger.next_deal:
            self.lesson.attention.deal(np.random.default_rng([self._options.seed, clock.steps, 0]), clock.fraction)
            ledger.next_deal = clock.steps + _STEPS_BETWEEN_DEALS
        if clock.steps >= ledger.next_refresh:
            if clock.steps:
                clock.samples += self._occupancy.refresh(
                    ledger.refreshes, np.random.default_rng([self._options.seed, clock.steps, 1])
                )
                ledger.refreshes += 1
            ledger.next_refresh = clock.steps + recipe.steps_between_refreshes(
                self._occupancy.cost, ledger.refreshes, clock.fraction
            )
        if not self._last_good or clock.seconds - self._last_good_at > _SECONDS_BETWEEN_SNAPSHOTS:
            self._last_good_at = clock.seconds
            if not self._last_good or self._is_finite():
                self._last_good = {
                    name: array.copy()
                    for name, array in snapshots.as_arrays(snapshots.model_tensors(self.lesson)).items()
                }
            else:
                self._roll_back()

    def _is_finite(self) -> bool:
        tensors = (snapshots.model_tensors(self.lesson) | self._state).values()
        return all(math.isfinite(tensor.sum(dtype=torch.float32)) for tensor in tensors if tensor.is_floating_point())

    def _roll_back(self) -> None:
        """Return to the last good weights, with the optimiser afresh and more gently."""
        for tensor in self._state.values():
            tensor.nan_to_num_(0, 0, 0)
        snapshots.restore(self.lesson, snapshots.model_tensors(self.lesson), self._last_good)
        self._ledger.caution /= 2
        if self._ledger.caution < _LEAST_CAUTION:
            raise KilnError("Training keeps blowing up, even at low rates. Check the images and the camera poses.")
        self._report("Training blew up, and went back to its last good state at half the rate.")

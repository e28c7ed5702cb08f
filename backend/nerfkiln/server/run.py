"""One run of training, as Blender directs it. However it ends, what was learnt is saved."""

import itertools
import math
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.evaluation.scoring import QuickScore
from nerfkiln.evaluation.verdict import why_it_failed
from nerfkiln.protocol.messages import RunState, Train, Trained
from nerfkiln.server.channel import GO_ON, UNTIL_WOKEN, Slices, Tell, Work, note
from nerfkiln.server.models import Models, describe
from nerfkiln.training import TrainOptions
from nerfkiln.training.choice import AnyTrainer, start_training
from nerfkiln.training.saving import locked

_SLICE_SECONDS = 0.02  # the longest that a moved viewport waits for training
_REPORT_SECONDS = 0.25  # as often as the panel is redrawn
_FIRST_SAVE_SECONDS = 5.0  # early, so that a crash soon after the start has something to resume
_SAVE_SECONDS = 30.0
_SCORE_SECONDS = 1.0
_SCORE_REST = 30  # training has at least this many times as long as scoring it took
_LEAST_SECONDS = 0.1  # a trainer needs some budget, even if a render took the device in the last moment
_WAITING = "Waiting for Blender's render"


class TrainingRun:
    def __init__(self, request: Train, models: Models, tell: Tell) -> None:
        self.paused = False
        self.stopped = False
        self.lent = False  # Blender is rendering, and has the device and its memory
        self._request = request
        self._models = models
        self._tell = tell
        self._path = Path(request.model)
        self._saved_steps: int | None = None
        self._state = RunState()
        self._notes: list[list[str]] = []  # the runtime's, which grow as training goes on, and the dataset's
        self._lock_warnings: list[str] = []
        self._save_failure = ""  # of the last save

    def work(self) -> Work:
        if self._request.seconds <= 0:
            raise KilnError("The training time must be above zero.")
        self._say("Reading the dataset")
        dataset = read_dataset(Path(self._request.dataset))
        with locked(self._path, self._lock_warnings.append):
            resume, rebake = self._request.resume, [list(box) for box in self._request.rebake]
            while not (yield from self._train(dataset, resume, rebake)):
                self._models.release()
                self._state.phase = "waiting"
                self._say(_WAITING)
                while self.lent and not self.stopped:
                    yield UNTIL_WOKEN
                if self.stopped:
                    break
                resume, rebake = True, []  # the file knows which blocks are still to do
        return Trained(self._state)

    def _train(self, dataset: Dataset, resume: bool, rebake: list[list[float]]) -> Slices[bool]:
        """Train until the end, and return True, or until Blender wants the device."""
        request = self._request
        self._state.phase = "preparing"
        self._say("Choosing a device")
        runtime = self._models.runtime(self._log_and_say)
        self._say("Loading the images")
        seconds = max(request.seconds - self._state.seconds, _LEAST_SECONDS)
        options = TrainOptions(
            seconds=seconds,
            method=request.method,
            refine_poses=request.refine_poses,
            wild=request.wild,
            masks=request.masks,
            rebake=rebake,
        )
        trainer = start_training(dataset, options, runtime, self._path, resume, self._log_and_say, self._models.crew())
        quick_score = QuickScore(trainer.model, dataset)
        self._describe(dataset, trainer)
        self._models.trainers[request.model] = trainer
        try:
            yield from self._advance(trainer, quick_score)
            self._save(trainer)
        except GeneratorExit:
            self._save(trainer)
            raise
        finally:
            del self._models.trainers[request.model]
            self._models.changing.discard(request.model)
            trainer.close()
        self._record(list(quick_score.scores()))
        if trainer.done and (score := self._state.score):
            steps = trainer.progress.steps
            self._state.failure = why_it_failed(trainer.model, dataset, quick_score, score[1], steps) or ""
        self._describe(dataset, trainer)
        return trainer.done or self.stopped

    def _advance(self, trainer: AnyTrainer, quick_score: QuickScore) -> Slices[None]:
        state = self._state
        report_at = state.seconds
        score_at = state.seconds + _SCORE_SECONDS / 2
        save_at = state.seconds + _FIRST_SAVE_SECONDS
        while not (trainer.done or self.stopped):
            if self.paused or self.lent:
                self._models.changing.discard(self._request.model)
                self._try_to_save(trainer)
                if self.lent and not self._save_failure:
                    return  # Unsaved, the model must keep its memory through the render.
                state.phase = "waiting" if self.lent else "paused"
                self._say(_WAITING if self.lent else "Paused")
                yield UNTIL_WOKEN
                continue
            self._models.changing.add(self._request.model)
            trainer.advance(_SLICE_SECONDS)
            state.phase = "training"
            state.seconds = max(self._request.seconds - trainer.progress.seconds_left, 0)
            state.steps, state.blocks = trainer.progress.steps, trainer.blocks
            if state.seconds >= report_at:
                report_at = state.seconds + _REPORT_SECONDS
                self._say(trainer.activity)
            if state.seconds >= score_at:
                yield GO_ON
                cost = yield from self._score(quick_score)
                score_at = state.seconds + max(_SCORE_SECONDS, _SCORE_REST * cost)
            # The last save changes the model, so it is never aside.
            if state.seconds >= save_at and trainer.is_worth_saving and not trainer.done:
                save_at = state.seconds + _SAVE_SECONDS
                yield from self._save_aside(trainer)
            yield GO_ON

    def _score(self, quick_score: QuickScore) -> Slices[float]:
        """A view a slice, as a preview may be waiting. Return how many seconds it took."""
        scores = []
        cost = 0.0
        began = time.perf_counter()
        for score in quick_score.scores():
            scores.append(score)
            cost += time.perf_counter() - began
            yield GO_ON
            began = time.perf_counter()
        self._record(scores)
        return cost

    def _describe(self, dataset: Dataset, trainer: AnyTrainer) -> None:
        """A model's own bounds are loose until it has learnt where space is empty, so the dataset's come first."""
        facts = describe(trainer.model, dataset.animation.frames if dataset.animation else None)
        self._state.model = facts if dataset.bounds is None else replace(facts, bounds=dataset.bounds)
        self._state.device = trainer.model.runtime.description
        self._notes = [trainer.model.runtime.notes, dataset.warnings, self._lock_warnings]
        self._gather_notes()

    def _gather_notes(self) -> None:
        self._state.notes = list(
            filter(None, [self._state.failure, self._save_failure, *itertools.chain(*self._notes)])
        )

    def _record(self, scores: list[float]) -> None:
        if scores and math.isfinite(psnr := fmean(scores)):
            self._state.score = (self._state.seconds, psnr)

    def _save(self, trainer: AnyTrainer) -> None:
        if trainer.progress.steps != self._saved_steps or not self._path.exists():
            trainer.save(self._path)
            self._saved_steps = trainer.progress.steps
            self._state.saved_seconds = self._state.seconds
        self._save_failure = ""

    def _try_to_save(self, trainer: AnyTrainer) -> None:
        """A full disk, or a program that holds the file, may be gone by the next save. Only the last must succeed."""
        try:
            self._save(trainer)
        except KilnError as error:
            note(str(error))
            self._save_failure = f"The model could not be saved, and will be tried again. {error}"

    def _save_aside(self, trainer: AnyTrainer) -> Slices[None]:
        """Training waits for the disk, but previews, which only read the model, go on."""
        with ThreadPoolExecutor(1) as pool:
            saving = pool.submit(self._try_to_save, trainer)
            while not saving.done():
                yield _SLICE_SECONDS
            saving.result()

    def _log_and_say(self, text: str) -> None:
        note(text)
        self._say(text.rstrip("."))

    def _say(self, text: str) -> None:
        self._state.text = text
        self._gather_notes()
        self._state.memory = self._models.bytes_in_use()
        self._tell(self._state)

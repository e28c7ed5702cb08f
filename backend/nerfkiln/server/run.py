"""One run of training, as Blender directs it. However it ends, what was learnt is saved."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean
from typing import Any

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.evaluation.scoring import QuickScore
from nerfkiln.protocol.messages import Message
from nerfkiln.server.channel import note
from nerfkiln.server.models import Models, describe
from nerfkiln.server.tasks import GO_ON, UNTIL_WOKEN, Slices, Work
from nerfkiln.training import Trainer, TrainOptions
from nerfkiln.training.locking import locked

_SLICE_SECONDS = 0.02
_REPORT_SECONDS = 0.25
_FIRST_SAVE_SECONDS = 5.0
_SAVE_SECONDS = 30.0
_SCORE_SECONDS = 1.0
_SCORE_REST = 30  # training has at least this many times as long as scoring it took


class Run:
    def __init__(self, request: Message, models: Models, report: Callable[..., None]) -> None:
        self.paused = self.stopped = False
        self.yielded = False  # Blender is rendering, and has the device and its memory
        self._request, self._models, self._report = request, models, report
        self._name, self._path = request["model"], Path(request["model"])
        self._earlier_seconds = 0.0  # trained by this run before its present trainer was made
        self._saved_steps: int | None = None
        self._details: dict[str, Any] = {"seconds": 0.0, "saved_seconds": None, "psnr": None}

    def work(self) -> Work:
        if self._request["seconds"] <= 0:
            raise KilnError("The training time must be above zero.")
        self._say("Reading the dataset")
        dataset = read_dataset(Path(self._request["dataset"]))
        self._details["warnings"] = dataset.warnings
        with locked(self._path):
            resume = self._request["resume"]
            while not (yield from self._train(dataset, resume)):
                self._models.release()
                self._say("Waiting for Blender's render")
                while self.yielded and not self.stopped:
                    yield UNTIL_WOKEN
                if self.stopped:
                    break
                resume = True
        return self._details

    def _train(self, dataset: Dataset, resume: bool) -> Slices[bool]:
        """Train until the end, and return True, or until Blender wants the device."""
        self._say("Choosing a device")
        runtime = self._models.runtime(self._tell)
        self._details |= {"device": runtime.description, "notes": list(runtime.notes)}
        self._say("Loading the images")
        recipe = {name: self._request[name] for name in ("method", "refine_poses", "wild")}
        options = TrainOptions(seconds=max(self._request["seconds"] - self._earlier_seconds, 0.1), **recipe)
        trainer = Trainer(dataset, options, runtime, resume=self._path if resume else None, report=self._tell)
        self._measure(dataset, trainer)
        self._models.trainers[self._name] = trainer
        self._quick_score = QuickScore(trainer.model, dataset)
        try:
            yield from self._advance(trainer)
        except GeneratorExit:
            self._save(trainer)
            raise
        finally:
            del self._models.trainers[self._name]
            self._models.changing.discard(self._name)
        self._save(trainer)
        self._details |= {"psnr": self._quick_score.psnr(), "psnr_seconds": self._details["seconds"]}
        self._measure(dataset, trainer)
        self._earlier_seconds = self._details["seconds"]
        return trainer.done or self.stopped

    def _advance(self, trainer: Trainer) -> Slices[None]:
        save_at, score_at, report_at = _FIRST_SAVE_SECONDS, _SCORE_SECONDS / 2, 0.0
        while not (trainer.done or self.stopped or self.yielded):
            if self.paused:
                self._models.changing.discard(self._name)
                self._save(trainer)
                self._say("Paused")
                yield UNTIL_WOKEN
                continue
            self._models.changing.add(self._name)
            trainer.advance(_SLICE_SECONDS)
            progress = trainer.progress
            self._details |= {
                "seconds": max(self._request["seconds"] - progress.seconds_left, 0),
                "steps": progress.steps,
            }
            seconds = self._details["seconds"] - self._earlier_seconds
            if seconds >= report_at:
                report_at = seconds + _REPORT_SECONDS
                self._say("Training")
            if seconds >= score_at:
                yield GO_ON
                score_at = seconds + max(_SCORE_SECONDS, _SCORE_REST * (yield from self._score()))
            if seconds >= save_at:
                save_at = seconds + _SAVE_SECONDS
                yield from self._save_aside(trainer)
            yield GO_ON

    def _measure(self, dataset: Dataset, trainer: Trainer) -> None:
        """A model's own bounds are loose until it has learnt where space is empty."""
        self._details |= describe(trainer.model)
        if dataset.bounds is not None:
            self._details["bounds"] = dataset.bounds.tolist()

    def _score(self) -> Slices[float]:
        """A view a slice, as a preview may be waiting. Return how many seconds it took."""
        scores, cost, began = [], 0.0, time.perf_counter()
        for score in self._quick_score.scores():
            scores.append(score)
            cost += time.perf_counter() - began
            yield GO_ON
            began = time.perf_counter()
        self._details |= {"psnr": fmean(scores) if scores else None, "psnr_seconds": self._details["seconds"]}
        return cost

    def _save(self, trainer: Trainer) -> None:
        if trainer.progress.steps != self._saved_steps:
            trainer.save(self._path)
            self._saved_steps, self._details["saved_seconds"] = trainer.progress.steps, self._details["seconds"]

    def _save_aside(self, trainer: Trainer) -> Slices[None]:
        """Training waits for the disk, but previews, which only read the model, go on."""
        with ThreadPoolExecutor(1) as pool:
            saving = pool.submit(self._save, trainer)
            while not saving.done():
                yield _SLICE_SECONDS
            saving.result()

    def _tell(self, news: str) -> None:
        note(news)
        self._say(news.rstrip("."))

    def _say(self, text: str) -> None:
        fraction = min(self._details["seconds"] / self._request["seconds"], 1.0)
        self._details |= {"memory": self._models.bytes_in_use(), "paused": self._name not in self._models.changing}
        self._report(text, fraction, **self._details)

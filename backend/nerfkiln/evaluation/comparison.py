"""Training methods for equal times, and writing how each came along."""

import csv
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nerfkiln import images
from nerfkiln.core.atomic import replacing
from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.evaluation.curves import curves_svg
from nerfkiln.evaluation.metrics import over_white, psnr, ssim
from nerfkiln.evaluation.sheets import sheet
from nerfkiln.model import Model
from nerfkiln.scene.views import resize_straight
from nerfkiln.training import Trainer

_MOMENTS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)  # shares of the budget at which a curve has a point
_SHOWN = (1 / 32, 1 / 8, 1 / 2, 1)  # and those that get a snapshot
_CURVE_RAYS = 8192
_SNAPSHOT_SIDE = 200


@dataclass(frozen=True, eq=False)
class Moment:
    seconds: float
    steps: int
    samples: int
    psnr: float  # of a fixed scatter of the scored pixels
    snapshot: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Result:
    name: str
    moments: list[Moment]
    psnr: float  # of every scored pixel, at the end
    ssim: float


class Judge:
    """Some of the held-out views, at the size that is trained on."""

    def __init__(self, dataset: Dataset, views: int, downscale: float) -> None:
        if not dataset.test:
            raise KilnError(f"{dataset.path} has no held-out views to compare on. Add a test split, or more images.")
        count, random = min(views, len(dataset.test)), np.random.default_rng(0)
        self._views: list[tuple[Camera, np.ndarray, np.ndarray, np.ndarray]] = []
        for frame in (dataset.test[(2 * index + 1) * len(dataset.test) // (2 * count)] for index in range(count)):
            camera = frame.camera.shrunk(downscale)
            truth = over_white(resize_straight(images.read_rgba(frame.image), camera.width, camera.height))
            usable = images.resize(images.read_mask(frame), camera.width, camera.height)
            usable = usable if usable.any() else ~usable
            scatter = random.choice(np.argwhere(usable), _CURVE_RAYS // count + 1)
            self._views.append((camera, truth, usable, scatter))
        self.truth = self._views[0][1]

    def scores(self, model: Model, antialias: bool = True) -> tuple[float, float]:
        """Mean PSNR and SSIM."""
        scores = []
        for camera, truth, usable, _ in self._views:
            render = np.where(usable[..., None], _shown(model, camera, antialias), truth)
            scores.append((psnr(truth[usable], render[usable]), ssim(truth, render)))
        mean_psnr, mean_ssim = np.mean(scores, 0).tolist()
        return mean_psnr, mean_ssim

    def estimate(self, model: Model) -> float:
        scores = []
        for camera, truth, _, scatter in self._views:
            rgba = model.render_view(model.view(camera), scatter[:, ::-1]).rgba
            scores.append(psnr(truth[tuple(scatter.T)], over_white(model.encoding.to_display(rgba))))
        return float(np.mean(scores))

    def snapshot(self, model: Model) -> np.ndarray:
        camera = self._views[0][0]
        return _shown(model, camera.shrunk(max(camera.width / _SNAPSHOT_SIDE, camera.height / _SNAPSHOT_SIDE, 1)))


def follow(name: str, trainer: Trainer, judge: Judge, report: Callable[[float], None]) -> Result:
    """Train to the end. Scoring stops the clock."""
    moments = []
    for share in _MOMENTS:
        while not trainer.done and (trainer.progress.fraction < share or not trainer.progress.steps):
            trainer.advance(0.02)
            report(trainer.progress.fraction)
        now, snapshot = trainer.progress, judge.snapshot(trainer.model) if share in _SHOWN else None
        moments.append(Moment(now.seconds, now.steps, now.samples, judge.estimate(trainer.model), snapshot))
    return Result(name, moments, *judge.scores(trainer.model))


def write_results(folder: Path, results: list[Result], truth: np.ndarray) -> None:
    ends = [(each.name, *_counts(each.moments[-1]), f"{each.psnr:.3f}", f"{each.ssim:.5f}") for each in results]
    _write_table(folder / "scores.csv", ("method", "seconds", "steps", "samples", "psnr", "ssim"), ends)
    points = [(each.name, *_counts(moment), f"{moment.psnr:.3f}") for each in results for moment in each.moments]
    _write_table(folder / "curves.csv", ("method", "seconds", "steps", "samples", "psnr"), points)
    with replacing(folder / "curves.svg") as scratch:
        curves = {each.name: [(moment.seconds, moment.psnr) for moment in each.moments] for each in results}
        scratch.write_text(curves_svg(curves), encoding="utf-8")
    rows = []
    for each in results:
        shown = [(moment, moment.snapshot) for moment in each.moments if moment.snapshot is not None]
        cells = [(f"{each.name}\n{moment.seconds:.1f} s, {moment.psnr:.1f} dB", seen) for moment, seen in shown]
        rows.append([*cells, ("Truth", truth)])
    images.write_png(folder / "progress.png", sheet(rows, _SNAPSHOT_SIDE))


def _shown(model: Model, camera: Camera, antialias: bool = False) -> np.ndarray:
    return over_white(model.encoding.to_display(model.render(camera, antialias=antialias).rgba))


def _counts(moment: Moment) -> tuple[str, int, int]:
    return f"{moment.seconds:.2f}", moment.steps, moment.samples


def _write_table(path: Path, heading: tuple[str, ...], rows: Iterable[Iterable[object]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([heading, *rows])

"""Compares the methods at equal time, for docs/benchmarks.md.

    .venv/bin/python -m benchmarks.methods CHAIR --work FOLDER [JOB ...]

CHAIR is the NeRF paper's synthetic chair. A job is named like "chair/voxels", and "chair" stands for all of that kind.
FOLDER keeps the captures, the pictures and each job's result; with no job named, those without a result are run.
Training has one thread, and its budget is counted in processor time, so that other programs do not shorten it.
"""

import argparse
import functools
import json
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import trimesh

from benchmarks import methods_pictures
from benchmarks.surface_scores import score_surface, visible_part
from nerfkiln import images
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.devices import choose_runtime
from nerfkiln.evaluation.scoring import Evaluator
from nerfkiln.images.ball import ball_dataset
from nerfkiln.meshing.mesh import MeshOptions, make_mesh
from nerfkiln.model import Model
from nerfkiln.training import Trainer, TrainOptions

SECONDS = 60.0
VIEWS = 4
STATIC = ("hashgrid", "voxels", "surface", "nerf")
ABLATIONS: dict[str, dict[str, str]] = {
    "complete": {},
    "no-hierarchy": {"hierarchy": "off"},
    "no-encoding": {"encoding": "none"},
    "no-view-dependence": {"view_dependence": "off"},
    "none-of-the-three": {"hierarchy": "off", "encoding": "none", "view_dependence": "off"},
}
Figures = dict[str, float]


class Benchmark:
    def __init__(self, chair: Path, work: Path) -> None:
        self.work, self._chair, self._runtime = work, chair, choose_runtime("cpu", threads=1)
        kinds: dict[str, tuple[Callable[[str], Figures], Any]] = {
            "chair": (self.chair, STATIC),
            "longer": (self.longer, ["voxels"]),
            "ball": (self.ball, STATIC),
            "ablation": (self.ablation, ABLATIONS),
            "still": (self.still, ["hashgrid", "surface"]),
            "moving": (self.moving, ["hashgrid", "dynamic"]),
        }
        self.jobs = {
            f"{kind}/{name}": functools.partial(run, name) for kind, (run, names) in kinds.items() for name in names
        }

    def chair(self, method: str) -> Figures:
        """At 800x800 and at 200x200. `nerf` is too slow for the first, and trains at the second."""
        if method == "nerf":
            return self._small_nerf("chair/nerf", {}, SECONDS)
        dataset = read_dataset(self._chair)
        trainer = self._train(dataset, method)
        model, full, quarter = trainer.model, Evaluator(dataset, VIEWS, 1), Evaluator(dataset, VIEWS, 4)
        self._keep(f"chair/{method}", model, dataset, [3], 400)
        figures = dict(zip(("psnr", "ssim"), full.scores(model), strict=True)) | {"psnr_200": quarter.scores(model)[0]}
        if method == "hashgrid":
            figures["psnr_without_antialiasing"] = full.scores(model, antialias=False)[0]
            figures["psnr_200_without_antialiasing"] = quarter.scores(model, antialias=False)[0]
        return figures | _effort(trainer)

    def longer(self, method: str) -> Figures:
        """Twice the time."""
        dataset = read_dataset(self._chair)
        trainer = self._train(dataset, method, 2 * SECONDS)
        psnr, ssim = Evaluator(dataset, VIEWS, 1).scores(trainer.model)
        return {"psnr": psnr, "ssim": ssim} | _effort(trainer)

    def ball(self, method: str) -> Figures:
        dataset = ball_dataset(self.work / "ball" / "dataset", 24, 64)
        trainer = self._train(dataset, method, SECONDS / 6)
        return {"psnr": Evaluator(dataset, VIEWS, 1).scores(trainer.model)[0]} | _effort(trainer)

    def ablation(self, name: str) -> Figures:
        return self._small_nerf(f"ablation/{name}", ABLATIONS[name], SECONDS / 2)

    def still(self, method: str) -> Figures:
        dataset = self._capture("still")
        trainer = self._train(dataset, method)
        mesh, true = (
            make_mesh(trainer.model, MeshOptions(resolution=192)),
            trimesh.load_mesh(dataset.path / "mesh.ply", process=False),
        )
        truth = np.array(true.vertices), np.array(true.faces)
        scores = score_surface((mesh.vertices, mesh.faces), visible_part(truth, trainer.model.viewpoints))
        for name, shape in ((method, (mesh.vertices, mesh.faces)), ("truth", truth)):
            images.write_png(self.work / "still" / f"{name}.png", methods_pictures.clay(shape, dataset))
        trainer.model.save(self.work / "still" / f"{method}.nerf")
        figures = {"chamfer_percent": 100 * scores.chamfer, "f_score": scores.f_score}
        return figures | {"psnr": Evaluator(dataset, VIEWS, 1).scores(trainer.model)[0]} | _effort(trainer)

    def moving(self, method: str) -> Figures:
        dataset = self._capture("moving")
        held_out = {frame.camera.time for frame in dataset.test}
        train = [frame for frame in dataset.train if frame.camera.time not in held_out]
        dataset = replace(dataset, train=train, test=sorted(dataset.test, key=lambda frame: frame.camera.time or 0))
        trainer = self._train(dataset, method)
        self._keep(f"moving/{method}", trainer.model, dataset, [1, 4, 7, 10], 200)
        psnr, ssim = Evaluator(dataset, len(dataset.test), 1).scores(trainer.model)
        return {"psnr": psnr, "ssim": ssim, "training_views": len(train)} | _effort(trainer)

    def _small_nerf(self, job: str, options: dict[str, str], seconds: float) -> Figures:
        dataset = read_dataset(self._chair)
        trainer = self._train(dataset, "nerf", seconds, downscale=4, options=options)
        self._keep(job, trainer.model, dataset, [3], 200)
        psnr, ssim = Evaluator(dataset, VIEWS, 4).scores(trainer.model)
        return {"psnr_200": psnr, "ssim_200": ssim} | _effort(trainer)

    def _train(
        self,
        dataset: Dataset,
        method: str,
        seconds: float = SECONDS,
        downscale: int = 1,
        options: dict[str, str] | None = None,
    ) -> Trainer:
        asked = TrainOptions(seconds, method=method, method_options=options or {}, downscale=downscale, use_depth=False)
        clock = SimpleNamespace(perf_counter=time.process_time)
        with mock.patch("nerfkiln.training.trainer.time", clock), mock.patch("nerfkiln.training.loop.time", clock):
            trainer = Trainer(dataset, asked, self._runtime)
            while not trainer.done:
                trainer.advance(1)
        return trainer

    def _capture(self, scene: str) -> Dataset:
        if not (self.work / scene / "dataset" / "transforms_train.json").exists():
            subprocess.run([sys.executable, "-m", "benchmarks.scenes.tabletop", scene, self.work / scene], check=True)
        return read_dataset(self.work / scene / "dataset")

    def _keep(self, job: str, model: Model, dataset: Dataset, views: Any, side: int) -> None:
        """Some held-out views side by side, and their truth."""
        frames = [dataset.test[view] for view in views]
        seen = [model.render(frame.camera.resized(side, side)).rgba for frame in frames]
        images.write_png(self.work / f"{job}.png", np.hstack([model.encoding.to_display(rgba) for rgba in seen]))
        images.write_png(
            (self.work / job).with_name("truth.png"), np.hstack([images.read_rgba(frame.image) for frame in frames])
        )
        model.save(self.work / f"{job}.nerf")


def _effort(trainer: Trainer) -> Figures:
    progress = trainer.progress
    return {"seconds": progress.seconds, "steps": progress.steps, "million_samples": progress.samples / 1e6}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("chair", type=Path)
    parser.add_argument("jobs", nargs="*")
    parser.add_argument("--work", type=Path, required=True)
    arguments = parser.parse_intermixed_args()
    work = arguments.work.resolve()
    benchmark = Benchmark(arguments.chair, work)
    for job, run in benchmark.jobs.items():
        result = work / f"{job}.json"
        if {job, job.partition("/")[0]} & set(arguments.jobs) or not (arguments.jobs or result.exists()):
            result.parent.mkdir(parents=True, exist_ok=True)
            result.write_text(json.dumps(run()))
        if result.exists():
            figures = json.loads(result.read_text())
            print(f"{job:28}", ", ".join(f"{name} {value:.4g}" for name, value in figures.items()), flush=True)
    methods_pictures.write_sheets(work, list(ABLATIONS))


if __name__ == "__main__":
    main()

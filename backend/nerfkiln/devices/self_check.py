"""`python -m nerfkiln.devices.self_check DEVICE KERNELS THREADS`: whether that path works here, and how fast it is.

It runs as a child, since a bad access ruins a CUDA context and an illegal instruction ends a process.
Its last line of output is a `CheckResult`, as JSON.
"""

import json
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch

from nerfkiln import load_model
from nerfkiln.compute.runtime import Runtime
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.devices import twins
from nerfkiln.devices.cache import CheckResult
from nerfkiln.evaluation.scoring import QuickScore
from nerfkiln.images.ball import ball_dataset
from nerfkiln.interface import TrainingTask, TrainOptions
from nerfkiln.methods import pick_implementation
from nerfkiln.model import Model
from nerfkiln.radiance.learner import RadianceLearner
from nerfkiln.scene.hull import free_space_maps
from nerfkiln.scene.views import load_views
from nerfkiln.training.budget import REHEARSED_FRACTION, rehearse
from nerfkiln.training.trainer import Trainer

_STEPS = 50
_LEAST_GAIN = 3.0  # dB
_PICTURE_TOLERANCE = 0.005  # of the mean difference
# The trial's model has the size of a short bake's, so that its table outgrows the same caches.
_TRIAL_WORK, _TRIAL_PIXELS_A_SIDE = 3e7, 400


def examine(runtime: Runtime) -> CheckResult:
    """Raises an exception if the runtime does not work."""
    pick_implementation("hashgrid", runtime)[0].prepare()
    with runtime.working():
        if runtime.kernels != "fused":
            twins.check_operations(runtime)
        if runtime.kernels != "reference" or runtime.on_gpu:
            twins.check_gradients(runtime)
    with tempfile.TemporaryDirectory() as folder:
        dataset = ball_dataset(Path(folder), views=12, size=40)
        model = check_training(runtime, dataset)
        speed, samples_a_second = _trial(model, dataset)
    return CheckResult("", speed, samples_a_second, model.runtime.notes)


def check_training(runtime: Runtime, dataset: Dataset) -> Model:
    """Train, then draw the model with the plain kernels on the host too."""
    trainer = Trainer(dataset, TrainOptions(steps=_STEPS), runtime)
    score = QuickScore(trainer.model, dataset)
    before = score.psnr() or 0.0
    while not trainer.done:
        trainer.advance(1.0)
    if not (score.psnr() or 0.0) > before + _LEAST_GAIN:
        raise ArithmeticError(f"{_STEPS} steps of training learned nothing")
    trainer.model.save(dataset.path / "ball.nerf")
    plain = load_model(dataset.path / "ball.nerf", twins.twin_of(runtime))
    camera = dataset.test[0].camera
    if not np.abs(trainer.model.render(camera).rgba - plain.render(camera).rgba).mean() < _PICTURE_TOLERANCE:
        raise ArithmeticError("its picture differs from the reference")
    return trainer.model


def _trial(model: Model, dataset: Dataset) -> tuple[float, float]:
    """The two measures of `CheckResult`, for a new and larger model of the same scene."""
    implementation, runtime = pick_implementation(model.method, model.runtime)
    header = replace(model.header, pixel_size=model.header.space.side / _TRIAL_PIXELS_A_SIDE)
    views, cells = load_views(dataset, 1, False, 1), model.occupied_cells().occupied
    task = TrainingTask(header, views, free_space_maps(views), lambda: cells, _TRIAL_WORK, TrainOptions())
    with runtime.working():
        learner = implementation.start(task, None)
        throughput = rehearse(learner)
    assert isinstance(learner, RadianceLearner)
    steps_a_second = throughput.samples_a_second / throughput.samples_a_step
    return steps_a_second * learner.train.recipe.batch(REHEARSED_FRACTION), throughput.samples_a_second


def main(device: str, kernels: str, threads: str) -> None:
    print(json.dumps(asdict(examine(Runtime(torch.device(device), kernels, int(threads))))))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Short training runs."""

from dataclasses import replace

import numpy as np
import torch

from nerfkiln.compute.runtime import Runtime
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.evaluation.scoring import QuickScore
from nerfkiln.training import Trainer, TrainOptions


def on_cpu(kernels="fused", threads=1, **changes):
    return replace(Runtime(torch.device("cpu"), kernels, threads), **changes)


def start(folder, runtime=None, resume=None, report=lambda text: None, **options):
    return Trainer(read_dataset(folder), TrainOptions(**options), runtime or on_cpu(), resume, report)


def held_out_psnr(trainer, folder):
    return QuickScore(trainer.model, read_dataset(folder)).psnr()


def finish(trainer):
    while not trainer.done:
        trainer.advance(1)
    return trainer


def weights(model):
    return torch.cat([tensor.flatten().float() for tensor in model.representation.state().tensors.values()])


def under_a_sky(camera, rgba, index):
    """A `paint` for the ball that leaves no pixel clear, which makes the scene unbounded."""
    sky = 0.5 + 0.4 * np.sin(4 * camera.rays(camera.pixel_centres())[1])
    return np.dstack([rgba[..., :3] * rgba[..., 3:] + sky * (1 - rgba[..., 3:]), np.ones(rgba.shape[:2])])


def result_of(slices):
    """Run a generator to its end."""
    while True:
        try:
            next(slices)
        except StopIteration as end:
            return end.value

"""`python -m nerfkiln.devices.self_check DEVICE KERNELS THREADS`: whether that path works on this machine.

It runs as a child, since a bad access ruins a CUDA context and an illegal instruction ends a process.
Its last line of output is the number of rays it then rendered in a second.
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from nerfkiln import load_model
from nerfkiln.compute.runtime import Runtime
from nerfkiln.devices.ball import ball_dataset
from nerfkiln.evaluation.scoring import QuickScore
from nerfkiln.interface import TrainOptions
from nerfkiln.radiance.kernels import REFERENCE, Kernels, kernels_for
from nerfkiln.radiance.kernels.levels import geometric_levels, level_rows
from nerfkiln.radiance.sampling import Rays
from nerfkiln.scene.space import GRID
from nerfkiln.training.trainer import Trainer

_HOST = torch.device("cpu")
_STEPS = 50
_LEAST_GAIN = 3.0  # dB


def exercise(kernels: Kernels, device: torch.device, unbounded: bool) -> dict[str, Tensor]:
    """Every kernel's results and gradients, on the same inputs whatever the device."""
    generator = torch.Generator().manual_seed(0)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, device=_HOST).to(device)

    count, levels = 300, geometric_levels(4, 4, 64, 1 << 10)
    origins, directions = 2 * uniform(count, 3) - 1, torch.nn.functional.normalize(uniform(count, 3) - 0.5, dim=-1)
    rays = Rays(origins, directions, 0.1 * uniform(count), 1 + uniform(count), *uniform(3, count))
    occupied = (
        (uniform(4, 4, 4) > 0.4)
        .repeat_interleave(GRID // 4, 0)
        .repeat_interleave(GRID // 4, 1)
        .repeat_interleave(GRID // 4, 2)
    )
    limits = torch.full((count,), 12, dtype=torch.int32, device=device)
    samples = kernels.march(rays, occupied, unbounded, origins.new_tensor(0.05), 1, limits, 4096)

    points, table = (
        uniform(4096, 3).requires_grad_(),
        uniform(sum(level.entries for level in levels), 4).requires_grad_(),
    )
    features = kernels.encode(points, table, level_rows(levels, device))
    sums, alpha, weights, _ = kernels.composite(features[:, 0], features[:, -4:], samples.starts, uniform(count), 0.0)
    loss = (sums * uniform(count, 4)).sum() + (alpha * uniform(count)).sum() + (weights * uniform(4096)).sum()
    at_points, at_table = torch.autograd.grad(loss, [points, table])
    updated, variance = table.detach().clone(), uniform(len(table))
    kernels.update_table(updated, uniform(*table.shape).round() * 2, variance, origins.new_tensor(0.1), 0.9, 1.5, 0.1)
    results = {
        "starts": samples.starts,
        "distances": samples.distances,
        "lengths": samples.lengths,
        "features": features,
    }
    results |= {"sums": sums, "weights": weights, "point gradients": at_points, "table gradients": at_table}
    return {name: value.detach().cpu() for name, value in (results | {"table": updated, "variance": variance}).items()}


def check_kernels(runtime: Runtime) -> None:
    for unbounded in (False, True):
        found, expected = (
            exercise(kernels_for(runtime), runtime.device, unbounded),
            exercise(REFERENCE, _HOST, unbounded),
        )
        for name in expected:
            if not torch.allclose(found[name], expected[name], rtol=2e-3, atol=2e-3):
                raise ArithmeticError(f"its {name} differ from the reference")


def check_training(runtime: Runtime, folder: Path) -> float:
    """Train, then draw the model with the plain kernels on the host too. Returns rays a second."""
    dataset = ball_dataset(folder, views=12, size=40)
    trainer = Trainer(dataset, TrainOptions(steps=_STEPS), runtime)
    score = QuickScore(trainer.model, dataset)
    before = score.psnr() or 0.0
    while not trainer.done:
        trainer.advance(1.0)
    if not (score.psnr() or 0.0) > before + _LEAST_GAIN:
        raise ArithmeticError(f"{_STEPS} steps of training learned nothing")
    trainer.model.save(folder / "ball.nerf")
    plain = load_model(folder / "ball.nerf", replace(runtime, device=_HOST, kernels="reference"))
    camera = dataset.test[0].camera
    if not np.abs(trainer.model.render(camera).rgba - plain.render(camera).rgba).mean() < 0.005:
        raise ArithmeticError("its picture differs from the reference")
    started = time.perf_counter()
    trainer.model.render(camera.resized(96, 96))
    return 96 * 96 / (time.perf_counter() - started)


def main(device: str, kernels: str, threads: str) -> None:
    runtime = Runtime(torch.device(device), kernels, int(threads))
    check_kernels(runtime)
    with tempfile.TemporaryDirectory() as folder:
        print(check_training(runtime, Path(folder)))


if __name__ == "__main__":
    main(*sys.argv[1:])

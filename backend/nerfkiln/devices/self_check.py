"""`python -m nerfkiln.devices.self_check DEVICE KERNELS THREADS [METHOD]`: whether that path works, and how fast it is.

It runs as a child, since a bad access ruins a CUDA context and an illegal instruction ends a process.
It compares the kernels with their twins in plain torch on the host, and a difference raises ArithmeticError.
Its last line of output is a `CheckResult`, as JSON.
"""

import json
import platform
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from nerfkiln import load_model
from nerfkiln.compute.cores import performance_cores
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.colour import Encoding
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.devices.choice import CheckResult
from nerfkiln.devices.shader_check import check_shader
from nerfkiln.evaluation.scoring import QuickScore
from nerfkiln.images.ball import ball_cameras, ball_dataset
from nerfkiln.interface import Header, TrainingTask, TrainOptions
from nerfkiln.methods import pick_implementation
from nerfkiln.methods.hashgrid.design import LONG_LEVELS
from nerfkiln.model import Model
from nerfkiln.radiance.kernels import kernels_for
from nerfkiln.radiance.kernels.reference import WIDTHS, geometric_levels, level_rows, with_planes
from nerfkiln.radiance.learner import RadianceLearner, StepBatch, TrainState
from nerfkiln.radiance.method import RadianceImplementation
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.sampling import Rays
from nerfkiln.scene.hull import free_space_maps
from nerfkiln.scene.space import GRID, Space
from nerfkiln.scene.views import TrainingViews, load_views
from nerfkiln.training.budget import REHEARSED_FRACTION, rehearse
from nerfkiln.training.trainer import Trainer

_HOST = torch.device("cpu")
_PROVEN_MACHINES = ("x86_64", "AMD64")  # the tests run the shader on real ones, which spares users its compilation
_OPERATION_TOLERANCE = 2e-3  # the two sides add up in different orders, in single precision

# Smooth along a ray, and the finer volumes are hashed. A short run's kernels are checked by training.
_SHAPE = GridShape(LONG_LEVELS, coarsest=3, finest=16, table_bits=10, planes=(6, 12))
_VIEWS, _RAYS_A_VIEW = 6, 32  # few, since plain torch takes every step too
_STEP_LENGTH, _MOST_SAMPLES_A_RAY = 1 / 48, 128  # room for a ray to cross the whole scene
_GRADIENT_TOLERANCE = 0.2  # of a gradient's norm. The two sides jitter their rays differently, and round differently

_STEPS = 50  # enough for the ball to appear
_LEAST_GAIN = 3.0  # dB
_PICTURE_TOLERANCE = 0.005  # of the mean difference
# The trial's model has the size of a short bake's, so that its table outgrows the same caches.
_TRIAL_WORK, _TRIAL_PIXELS_A_SIDE = 3e7, 400


def examine(runtime: Runtime) -> CheckResult:
    """Raises an exception if the runtime does not work."""
    pick_implementation("hashgrid", runtime)[0].prepare()
    with runtime.working():
        if runtime.kernels != "fused":
            check_operations(runtime)
        if runtime.kernels != "reference" or runtime.on_gpu:
            check_gradients(runtime)
        if runtime.kernels == "fused" and (runtime.on_gpu or platform.machine() not in _PROVEN_MACHINES):
            check_shader(runtime, twin_of(runtime))
    with tempfile.TemporaryDirectory() as folder:
        dataset = ball_dataset(Path(folder), views=12, size=40)
        model = check_training(runtime, dataset)
        trials = [_trial(model, dataset, threads) for threads in _thread_counts(runtime)]
    return replace(max(trials, key=lambda trial: trial.speed), notes=model.runtime.notes)


def examine_splats(runtime: Runtime) -> CheckResult:
    from nerfkiln.devices.splat_check import check_splats

    with runtime.working():
        check_splats(runtime, twin_of(runtime))
    return CheckResult()


def examine_moving(runtime: Runtime) -> CheckResult:
    from nerfkiln.devices.moving_check import check_moving

    with runtime.working():
        check_moving(runtime, twin_of(runtime))
    return CheckResult()


def _thread_counts(runtime: Runtime) -> list[int]:
    """A step ends with its slowest task. Whether efficiency cores help or hold it up depends on the processor."""
    fast = None if runtime.on_gpu else performance_cores()
    return [fast, runtime.threads] if fast and fast < runtime.threads else [runtime.threads]


def twin_of(runtime: Runtime) -> Runtime:
    return Runtime(_HOST, "reference", runtime.threads)


def check_operations(runtime: Runtime) -> None:
    for unbounded in (False, True):
        found, expected = (operation_results(each, unbounded) for each in (runtime, twin_of(runtime)))
        for name in expected:
            if not torch.allclose(found[name], expected[name], _OPERATION_TOLERANCE, _OPERATION_TOLERANCE):
                raise ArithmeticError(f"its {name} differ from the reference")


def check_gradients(runtime: Runtime) -> float:
    """Of whole training steps. Returns the largest relative error."""
    errors = {}
    for unbounded in (False, True):
        found, expected = (step_gradients(each, unbounded) for each in (runtime, twin_of(runtime)))
        for name, truth in expected.items():
            errors[name, unbounded] = error = float((found[name] - truth).norm() / truth.norm())
            if not error < _GRADIENT_TOLERANCE:
                raise ArithmeticError(f"its gradient of {name} is {error:.0%} off the reference")
    return max(errors.values())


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
    plain = load_model(dataset.path / "ball.nerf", twin_of(runtime))
    camera = dataset.test[0].camera
    if not np.abs(trainer.model.render(camera).rgba - plain.render(camera).rgba).mean() < _PICTURE_TOLERANCE:
        raise ArithmeticError("its picture differs from the reference")
    return trainer.model


def _trial(model: Model, dataset: Dataset, threads: int) -> CheckResult:
    """The speed of a new and larger model of the same scene."""
    implementation, runtime = pick_implementation(model.method, replace(model.runtime, threads=threads))
    header = replace(model.header, pixel_size=model.header.space.side / _TRIAL_PIXELS_A_SIDE)
    views, cells = load_views(dataset, 1, False, 1), model.occupied_cells().occupied
    task = TrainingTask(header, views, free_space_maps(views), lambda: cells, _TRIAL_WORK, TrainOptions())
    with runtime.working():
        learner = implementation.start(task, None)
        throughput = rehearse(learner)
    assert isinstance(learner, RadianceLearner)
    steps_a_second = throughput.samples_a_second / throughput.samples_a_step
    speed = steps_a_second * learner.train.recipe.batch(REHEARSED_FRACTION)
    return CheckResult("", speed, throughput.samples_a_second, threads)


def operation_results(runtime: Runtime, unbounded: bool) -> dict[str, Tensor]:
    """Every single operation's results and gradients, on the same inputs whatever the device."""
    kernels, device, generator = kernels_for(runtime), runtime.device, torch.Generator().manual_seed(0)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, device=_HOST).to(device)

    count, rows = 300, 4096
    origins, directions = 2 * uniform(count, 3) - 1, torch.nn.functional.normalize(uniform(count, 3) - 0.5, dim=-1)
    rays = Rays(origins, directions, 0.1 * uniform(count), 1 + uniform(count), *uniform(3, count))
    occupied = (uniform(4, 1, 4, 1, 4, 1) > 0.4).expand((4, GRID // 4) * 3).reshape(GRID, GRID, GRID)
    limits = torch.full((count,), 12, dtype=torch.int32, device=device)
    samples = kernels.march(rays, occupied, unbounded, origins.new_tensor(0.05), 1, limits, rows)
    results = {"starts": samples.starts, "distances": samples.distances, "lengths": samples.lengths}

    levels = with_planes(geometric_levels(4, 4, 64, 1 << 10), [20])
    points = uniform(rows, 3).requires_grad_()
    table = uniform(sum(level.entries for level in levels), 4).requires_grad_()
    features = kernels.encode(points, table, level_rows(levels, device))
    sums, alpha, weights, _ = kernels.composite(features[:, 0], features[:, -4:], samples.starts, uniform(count), 0.0)
    loss = (sums * uniform(count, 4)).sum() + (alpha * uniform(count)).sum() + (weights * uniform(rows)).sum()
    at_points, at_table = torch.autograd.grad(loss, [points, table])
    results |= {"features": features, "sums": sums, "weights": weights}
    results |= {"point gradients": at_points, "table gradients": at_table}

    updated, variance = table.detach().clone(), uniform(len(table))
    kernels.update_table(updated, uniform(*table.shape).round() * 2, variance, origins.new_tensor(0.1), 0.9, 1.5, 0.1)
    results |= {"table": updated, "variances": variance}

    side, voxel_count = 9, 600
    links = ((uniform(side, side, side) * 1.5 - 0.5) * voxel_count).int().clamp(min=-1)  # a third have no row
    for width in WIDTHS:
        voxels = uniform(voxel_count, width).requires_grad_()
        blends = kernels.encode(points, voxels, level_rows(geometric_levels(1, side - 1, side - 1, 1), device), links)
        at_points, at_voxels = torch.autograd.grad((blends * uniform(rows, width)).sum(), [points, voxels])
        found = {"values": blends, "point gradients": at_points, "table gradients": at_voxels}
        results |= {f"{name} of voxels {width} wide": value for name, value in found.items()}
    return {name: value.detach().cpu() for name, value in results.items()}


def step_gradients(runtime: Runtime, unbounded: bool) -> dict[str, Tensor]:
    """`gradients_of` the default method, with a random table."""
    implementation, _ = pick_implementation("hashgrid", runtime)
    assert isinstance(implementation, RadianceImplementation)
    task, generator = one_pixel_views(unbounded), torch.Generator().manual_seed(0)
    model = implementation.build(task.header, _SHAPE)
    table = model.volume.field.get_parameter("encoding.table").detach()
    table.copy_((0.5 * torch.randn(table.shape, generator=generator, device=_HOST)).half())
    return gradients_of(implementation, implementation.start(task, model).train)


def gradients_of(implementation: RadianceImplementation, train: TrainState) -> dict[str, Tensor]:
    """What the optimiser holds after steps that move nothing: the networks' mean gradients, and the sizes of the
    tables'. They share one scale, which is taken out, since the optimisers ignore it too.

    Each stepper draws its pixels in its own way. So it takes `one_pixel_views`, and a step has only one view to draw.
    """
    # No roulette may thin the samples, and no ray may end early, as its jitter would decide where.
    recipe = replace(train.recipe, shading_roulette=1e-9, backward_roulette=0.0, min_transmittance=0.0)
    stepper = implementation.stepper(replace(train, recipe=recipe))
    for view in range(_VIEWS):
        train.error_map.draw_table.fill_(view)
        stepper.samples_per_ray.fill_(_MOST_SAMPLES_A_RAY)
        stepper.run(StepBatch(view, 1, _STEP_LENGTH, _RAYS_A_VIEW * _MOST_SAMPLES_A_RAY, lr_scale=0.0))
    gradients = {name: each.sqrt() for name, each in train.optimiser.variances.items()} | train.optimiser.means
    scale = torch.cat([mean.flatten() for mean in train.optimiser.means.values()]).norm()
    return {name: (gradient / scale).cpu() for name, gradient in gradients.items()}


def one_pixel_views(unbounded: bool) -> TrainingTask:
    cameras = ball_cameras(_VIEWS, 1)
    colours = torch.tensor(np.random.default_rng(0).integers(64, 256, (_VIEWS, 4), np.uint8), device=_HOST)
    views = TrainingViews(cameras, list(range(_VIEWS)), colours, None, None)
    viewpoints = np.array([camera.position for camera in cameras])
    header = Header("hashgrid", Space(np.full(3, 0.1), 3.0, unbounded), Encoding(), (1, 1), viewpoints, 0.1)
    return TrainingTask(header, views, free_space_maps(views), None, 0.0, TrainOptions())


if __name__ == "__main__":
    device, kernels, threads = sys.argv[1:4]
    examiner = {"": examine, "splats": examine_splats, "dynamic": examine_moving}["".join(sys.argv[4:])]
    print(json.dumps(asdict(examiner(Runtime(torch.device(device), kernels, int(threads))))))

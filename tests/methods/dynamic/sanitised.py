"""A program for tests/native/test_sanitisers.py: hard use of a moving field's kernels."""

import functools
import sys
from pathlib import Path

import numpy as np
import torch

from nerfkiln.compute.native import library
from nerfkiln.devices.moving_check import random_rays
from nerfkiln.methods.dynamic.cpu import MovingCpuStepper
from nerfkiln.radiance.learner import StepBatch
from nerfkiln.radiance.sampling import Rays
from tests.methods.dynamic.rigs import rough_state
from tests.native import sanitised
from tests.native.sanitised import assert_same, spoil, strange
from tests.runs import on_cpu


def use(threads, unbounded, random, is_spoiled, change=lambda values, random: values):
    """Returns all that was rendered and learned."""
    train = rough_state(on_cpu(threads=threads), unbounded, first_batch=640, last_batch=640)
    field, renderer, found = train.model.volume.field, train.model.renderer, []
    field.follow_schedule(1)
    for values in (train.ties, train.cameras.times, field.offsets.table.detach(), field.changes.table.detach()):
        values.copy_(change(values.float(), random))
    for count in sanitised.COUNTS[:-1]:
        if is_spoiled:
            spoil(renderer.engine.crew.workspaces, random)
        rays = Rays(*(change(each, random) for each in vars(random_rays(count, torch.device("cpu"))).values()))
        found += [
            *renderer.colour(rays.origins + 0.5, rays.times, rays.directions),
            renderer.rays(rays, 0.1, None).rgba,
        ]
    stepper = MovingCpuStepper(train)
    if is_spoiled:
        spoil([stepper.engine.moving.tensors["gradients"]], random)
    found += sanitised.take_steps(train, stepper, random if is_spoiled else None)
    stepper.run(StepBatch(4, 2, 1 / 20, 500, 1.0))
    return found


def main(root):
    library._compile = functools.partial(sanitised.compile_sanitised, root)
    sanitised.allocate_where_the_sanitiser_looks()
    random = np.random.default_rng(0)
    for unbounded in (False, True):
        assert_same(use(sanitised.THREADS, unbounded, random, True), use(1, unbounded, random, False))
        use(sanitised.THREADS, unbounded, random, True, strange)
    print("clean")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

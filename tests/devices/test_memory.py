"""Torch's marching stays within the memory that is free, whatever the method. Every tensor's bytes are counted."""

import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.errors import KilnError
from nerfkiln.core.view import View
from nerfkiln.devices.self_check import one_pixel_views
from nerfkiln.images.ball import ball_cameras
from nerfkiln.methods import pick_implementation
from nerfkiln.radiance import renderer
from nerfkiln.radiance.learner import StepBatch
from nerfkiln.radiance.torch_stepper import TorchStepper
from nerfkiln.scene.space import GRID
from tests.runs import finish, on_cpu, start
from tests.training.pretend_card import HostAsGpu

FREE = {"nerf": 256 << 20, "dynamic": 256 << 20}  # their samples are so large that a step's fewest rays need this
USUALLY_FREE = 64 << 20
CASES = [(method, "portable") for method in ("hashgrid", "nerf", "voxels", "surface", "dynamic")]
CASES += [("hashgrid", "reference"), ("voxels", "reference")]


class PeakMemory(TorchDispatchMode):
    """Of the tensors that are made within it."""

    def __init__(self):
        super().__init__()
        self.alive, self.peak = {}, 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        given = {storage.data_ptr() for storage in storages((args, kwargs))}
        for storage in storages(result):
            if (address := storage.data_ptr()) not in given:
                self.alive[address] = storage.nbytes()
                weakref.finalize(storage, self.alive.pop, address, None)
        self.peak = max(self.peak, sum(self.alive.values()))
        return result


def storages(values):
    return [each.untyped_storage() for each in tree_leaves(values) if torch.is_tensor(each) and not each.is_sparse]


@pytest.fixture
def hazy(monkeypatch):
    """Makes the state of an untrained, unbounded model at a GPU's size: its rays take hundreds of samples."""

    def make(method, kernels):
        for owner in (renderer, Runtime):
            monkeypatch.setattr(owner, "free_bytes", lambda _: FREE.get(method, USUALLY_FREE))
        implementation, _ = pick_implementation(method, HostAsGpu(torch.device("cpu"), kernels, 1))
        task = replace(one_pixel_views(unbounded=True), hull=lambda: np.ones((GRID,) * 3, bool))
        return implementation.start(task, None).train

    return make


@pytest.mark.parametrize(("method", "kernels"), CASES)
def test_a_picture_and_a_step_take_at_most_half_of_what_is_free(hazy, method, kernels):
    train = hazy(method, kernels)
    train.model.step_length = 1 / 200
    with PeakMemory() as rendering:
        train.model.render(View(ball_cameras(1, 12)[0]))
    stepper = TorchStepper(train, fixed=kernels == "portable")
    with PeakMemory() as training:
        for step in range(2):
            stepper.run(StepBatch(step, 1, 1 / 200, 1 << 20, 0.0))
    free = FREE.get(method, USUALLY_FREE)
    assert train.model.renderer.samples > 2 * train.model.volume.footprint.most_samples(free, training=False)
    assert free / 50 < rendering.peak < free / 2
    assert free / 50 < training.peak < free / 2


def test_a_picture_is_the_same_in_smaller_batches_and_after_running_out(hazy, monkeypatch):
    model, view = hazy("hashgrid", "portable").model, View(ball_cameras(1, 12)[0])
    expected, density = model.render(view).rgba, model.volume.field.density

    def cramped(points):
        if len(points.positions) > room:
            raise torch.OutOfMemoryError
        return density(points)

    monkeypatch.setattr(model.volume.field, "density", cramped)
    room = 300
    torch.testing.assert_close(model.render(view).rgba, expected)
    room = 0
    with pytest.raises(KilnError, match="out of memory"), model.runtime.working():
        model.render(view)


def test_running_out_in_training_shrinks_the_batch_and_says_so(ball_dataset, monkeypatch):
    step, said = TorchStepper.step, []

    def cramped(stepper):
        if len(stepper.rows) > room:
            raise torch.OutOfMemoryError
        step(stepper)

    monkeypatch.setattr(TorchStepper, "step", cramped)
    room = 70
    assert finish(start(ball_dataset, on_cpu("portable"), report=said.append, steps=2)).progress.steps == 2
    assert sum("smaller batches" in line for line in said) == 1
    room = 0
    with pytest.raises(KilnError, match="out of memory"):
        finish(start(ball_dataset, on_cpu("portable"), steps=2))

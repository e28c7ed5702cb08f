"""As much of the path for graphics cards as runs without one."""

import functools
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from nerfkiln import load_model
from nerfkiln.compute import memory
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.devices import cache as verdicts
from nerfkiln.devices import choose_runtime, self_check
from nerfkiln.evaluation.scoring import score_views
from nerfkiln.radiance import learner, method, pixel_sampler
from nerfkiln.radiance.kernels import REFERENCE
from nerfkiln.radiance.torch_stepper import TorchStepper
from tests.runs import finish, held_out_psnr, on_cpu, start, under_a_sky
from tests.scenes import write_ball_dataset
from tests.training.pretend_card import CARD, PretendCard


@pytest.fixture
def fixed_buffers(monkeypatch):
    monkeypatch.setattr(method, "TorchStepper", functools.partial(TorchStepper, fixed=True))


@pytest.fixture
def card(monkeypatch):
    monkeypatch.setattr(memory, "large_zeros", lambda shape, dtype: torch.zeros(shape, dtype=dtype, device=CARD))
    with PretendCard():
        yield CARD


def test_the_pretend_card_refuses_mixing(card):
    there = torch.ones(3, device=card)
    assert (there.cpu() + torch.ones(3)).numpy().sum() == 6
    with pytest.raises(RuntimeError, match="host and on the card"):
        2 * there + torch.ones(3)
    with pytest.raises(RuntimeError, match="numpy"):
        there[1:].numpy()


@pytest.mark.parametrize(("kernels", "images_fit"), [("portable", True), ("portable", False), ("reference", True)])
def test_host_and_card_are_never_mixed(tmp_path, card, monkeypatch, kernels, images_fit):
    monkeypatch.setattr(pixel_sampler, "_MOST_OF_THE_GPU", images_fit)
    monkeypatch.setattr(method, "TorchStepper", functools.partial(TorchStepper, fixed=kernels == "portable"))
    monkeypatch.setattr(learner, "STEPS_AN_UPDATE", 2)
    folder = write_ball_dataset(tmp_path, 8, 16, exposure=0, depth=True, paint=None if images_fit else under_a_sky)
    runtime, path = Runtime(card, kernels, 1), tmp_path / "model.nerf"
    first = finish(start(folder, runtime, steps=2, refine_poses=True, wild=True))
    first.learner.occupancy.refresh(0, np.random.default_rng(0), first.learner.train.hit_mask)
    first.save(path)
    resumed = finish(start(folder, runtime, path, steps=1))
    whole = next(score_views(resumed.model, read_dataset(folder))).psnr
    assert resumed.progress.steps == 3 and held_out_psnr(resumed, folder) == pytest.approx(whole, abs=0.01)
    model = load_model(path, runtime)
    assert model.representation.volume.occupied.device == card
    assert model.render(read_dataset(folder).test[0].camera, normals=True).rgba.any()
    assert model.query(model.bounds, np.eye(3)[:2])[1].shape == (2, 3)


class NoWaiting(TorchDispatchMode):
    """Refuses the operations whose results the host would have to wait for."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        by_mask = "index" in operation.__name__ and isinstance(args[1], list)
        by_mask = by_mask and any(index is not None and index.dtype == torch.bool for index in args[1])
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operation.tags)
        if by_mask or (waits and operation != torch.ops.aten.index.Tensor):
            raise RuntimeError(f"{operation} waits for the device")
        return operation(*args, **kwargs or {})


def test_a_step_on_fixed_buffers_never_waits_for_the_device(tmp_path):
    folder = write_ball_dataset(tmp_path, 8, 16, paint=under_a_sky)
    train = start(folder, on_cpu("portable"), steps=2, refine_poses=True, wild=True).learner.train
    fixed, growing = TorchStepper(train, fixed=True), TorchStepper(train, fixed=False)
    for stepper in (fixed, growing):
        stepper.size_buffers(1024)
        stepper.step_length.fill_(0.05)
    with NoWaiting():
        fixed.step()
        with pytest.raises(RuntimeError, match="waits"):
            growing.step()


def test_fixed_buffers_learn(ball_dataset, fixed_buffers):
    assert held_out_psnr(finish(start(ball_dataset, on_cpu("portable"), steps=48)), ball_dataset) > 20


def test_running_out_of_memory_shrinks_the_batch_and_then_says_so(ball_dataset, monkeypatch):
    room, step = [70], TorchStepper.step

    def cramped(stepper):
        if len(stepper.rows) > room[0]:
            raise torch.OutOfMemoryError
        step(stepper)

    monkeypatch.setattr(TorchStepper, "step", cramped)
    assert finish(start(ball_dataset, on_cpu("portable"), steps=2)).progress.steps == 2
    room[0] = 0
    with pytest.raises(KilnError, match="out of memory"):
        finish(start(ball_dataset, on_cpu("portable"), steps=2))


def test_the_self_check_finds_a_wrong_kernel(monkeypatch):
    runtime, wrong = on_cpu("portable"), replace(REFERENCE, encode=lambda *given: 1.01 * REFERENCE.encode(*given))
    monkeypatch.setattr(self_check, "kernels_for", lambda runtime: wrong)
    with pytest.raises(ArithmeticError, match="features differ"):
        self_check.check_kernels(runtime)


def test_kernels_that_crash_are_passed_over_and_remembered(tmp_path, monkeypatch):
    monkeypatch.setenv("NERFKILN_CACHE", str(tmp_path))
    crash = "import os, sys; os._exit(9) if 'fused' in sys.argv else print(1)"
    monkeypatch.setattr(verdicts, "CHECKER", (sys.executable, "-c", crash))
    for checks in (2, 0):
        said = []
        runtime = choose_runtime("cpu", report=said.append)
        assert (runtime.kernels, len(said)) == ("portable", checks)
        assert "failed its self-check" in runtime.notes[0]
        assert "code 9" in runtime.notes[0]


@pytest.mark.parametrize("asked", [{"device": "tpu"}, {"device": "cuda:99"}, {"kernels": "x"}, {"threads": 0}])
def test_what_cannot_be_had_is_refused_by_name(asked):
    with pytest.raises(KilnError, match=str(*asked.values())):
        choose_runtime(**asked)

"""The CPU's kernels against their twin. The builds of other processors take a compilation each, and are long tests."""

from dataclasses import replace

import pytest
import torch

from nerfkiln.compute.runtime import NativeBuild
from nerfkiln.core.view import View
from nerfkiln.devices import self_check
from nerfkiln.devices.moving_check import check_moving, random_rays
from nerfkiln.images.ball import ball_cameras
from nerfkiln.methods.dynamic import field
from nerfkiln.methods.dynamic.cpu import MovingCpuStepper
from nerfkiln.methods.dynamic.twin import MovingStepper
from nerfkiln.radiance import torch_stepper
from nerfkiln.radiance.learner import StepBatch
from nerfkiln.radiance.networks import HashEncoding
from tests.methods.dynamic import rigs
from tests.native import twins
from tests.native.builds import BUILDS
from tests.runs import on_cpu

STEP = StepBatch(first_step=7, steps=1, step_length=1 / 24, samples=4096, lr_scale=1.0)
OTHER_BUILDS = [name for name, build in BUILDS.items() if build != NativeBuild()]


def compare_steps(build, unbounded, monkeypatch):
    fused = rigs.rough_state(on_cpu(threads=2, build=build), unbounded, shading_roulette=1e-9, backward_roulette=0)
    plain = rigs.rough_state(on_cpu("reference"), unbounded)
    before, stepper = rigs.tables_of(plain), MovingCpuStepper(fused)
    stepper.samples_per_ray[0] = 40
    stepper.run(STEP)
    if is_rounded := stepper.engine.library.bfloat16:
        encode = HashEncoding.forward
        monkeypatch.setattr(HashEncoding, "forward", lambda *given: (e := encode(*given)) + (e.bfloat16() - e).detach())
        monkeypatch.setattr(twins.Network, "forward", twins._rounded_forward)
    monkeypatch.setattr(torch_stepper, "_LOSS_SCALE", 1.0)
    twin = MovingStepper(plain)
    twin.rows = twin.pixels.gather(*twins.pixels_drawn_by(stepper.job, plain))
    twin.step_length.fill_(STEP.step_length)
    twin.lr_scale.fill_(1)
    twin.step()
    errors = rigs.step_errors(fused, plain, before)
    assert max(errors.values()) < (0.01 if is_rounded else 0.003), errors


@pytest.mark.parametrize("unbounded", [False, True])
def test_a_step_equals_its_twin(unbounded, monkeypatch):
    compare_steps(NativeBuild(), unbounded, monkeypatch)


@pytest.mark.parametrize("name", OTHER_BUILDS)
def test_so_it_does_in_every_other_build(name, monkeypatch):
    compare_steps(BUILDS[name], False, monkeypatch)


def test_a_level_learns_only_once_it_is_open():
    train = rigs.rough_state(on_cpu())
    moving, stepper = train.model.volume.field, MovingCpuStepper(train)
    for progress, has_learned in ((0.4, False), (0.5, True)):
        moving.follow_schedule(progress)
        stepper.run(STEP)
        for name in ("encoding", "offsets", "changes"):
            last_level = int(getattr(moving, name).rows[-1, 1])
            variances = train.optimiser.variances[f"{name}.table"]
            assert variances[:last_level].any() and variances[last_level:].any() == has_learned, name


def test_pictures_and_rays_follow_time_as_the_twins_do():
    fused, plain = (rigs.rough_state(on_cpu(kernels)).model for kernels in ("fused", "reference"))
    fused.step_length = plain.step_length = 1 / 48
    view, pictures = View(ball_cameras(1, 10)[0]), []
    for time in (0.1, 0.6):
        view = replace(view, options=replace(view.options, time=time))
        pictures.append(fused.render(view).rgba)
        assert twins.relative_error(pictures[-1], plain.render(view).rgba) < 0.02
    assert twins.relative_error(*pictures) > 0.2
    rays = random_rays(100, torch.device("cpu"))
    assert twins.relative_error(*(each.renderer.rays(rays, 1 / 48, None).rgba for each in (fused, plain))) < 0.02


def test_the_self_check_passes_with_room_to_spare_and_fails_against_another_loss(monkeypatch):
    assert check_moving(on_cpu(), on_cpu("reference")) < 0.5
    monkeypatch.setattr(field, "TIE_SOFTNESS", 10.0)  # the kernels are already compiled with the true one
    with pytest.raises(ArithmeticError, match=r"gradient of offsets\.table"):
        self_check.examine_moving(on_cpu())

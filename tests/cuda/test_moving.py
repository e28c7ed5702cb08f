"""A moving field's kernels against their twin."""

from dataclasses import replace

import pytest

from nerfkiln.core.view import View
from nerfkiln.devices.moving_check import check_moving
from nerfkiln.images.ball import ball_cameras
from nerfkiln.methods.dynamic.cuda import MovingCudaStepper
from nerfkiln.methods.dynamic.twin import MovingStepper
from tests.cuda.rigs import NO_ROULETTE, relative_error, runtime_of, take_step, take_twin_step, using
from tests.methods.dynamic import rigs
from tests.runs import on_cpu

RAYS = 70


def states(card, unbounded=False):
    with using(card):
        ours = rigs.rough_state(runtime_of(card), unbounded, **NO_ROULETTE)
    return ours, rigs.rough_state(on_cpu("reference"), unbounded)


def compare_steps(card, unbounded):
    ours, twin = states(card, unbounded)
    before, stepper = rigs.tables_of(twin), MovingCudaStepper(card, ours)
    take_step(stepper, RAYS)
    take_twin_step(twin, stepper.engine.job, RAYS, MovingStepper)
    errors = rigs.step_errors(ours, twin, before)
    assert max(errors.values()) < 0.003, errors
    grids = stepper.engine.job.tensors["moving"]
    assert not any(grids[name][each].any() for name in ("offsets", "changes") for each in ("gradient", "touched"))


def test_a_step_matches_the_twins(newest_card):
    compare_steps(newest_card, unbounded=False)


def test_so_does_an_unbounded_one_on_the_oldest_path(oldest_card):
    compare_steps(oldest_card, unbounded=True)


@pytest.mark.parametrize("time", [0.1, 1.0])
def test_a_picture_matches_the_twins(newest_card, time):
    view = View(ball_cameras(1, 10)[0])
    view, pictures = replace(view, options=replace(view.options, time=time)), []
    for train in states(newest_card):
        train.model.step_length = 1 / 48
        pictures.append(train.model.render(view).rgba)
    assert relative_error(*pictures) < 0.02


def test_the_self_check_passes_with_room_to_spare(newest_card):
    with using(newest_card):
        assert check_moving(runtime_of(newest_card), on_cpu("reference")) < 0.5

"""A training step against torch's autograd."""

import math
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import torch

from nerfkiln.core.cameras import Distortion
from nerfkiln.core.errors import KilnError
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.cuda.program import Sum
from nerfkiln.methods.hashgrid.cuda.stepper import CudaStepper
from nerfkiln.radiance.learner import StepBatch
from nerfkiln.radiance.occupancy import REFRESH_SLICES
from nerfkiln.radiance.optimiser import MEAN_BETA
from nerfkiln.scene.camera_table import CameraTable
from nerfkiln.scene.refinement import GAIN, OFFSET, SHIFT, TURN
from nerfkiln.scene.space import GRID
from nerfkiln.scene.views import BRIGHTEST, SuppliedRays
from tests.cuda import emulator
from tests.cuda.rigs import (
    NO_ROULETTE,
    STEP_LENGTH,
    random_bits,
    relative_error,
    rounded_networks,
    spoiled_stepper,
    take_step,
    take_twin_step,
    with_recipe,
)

RAYS = 100
GRADIENT_TOLERANCE = 0.002  # they are rounded to halves, of 11 bits, at each of five layers


def unchanged(train):
    return train


def in_smoke(train):
    """No change; but the step must mark some."""
    return train


def with_every_lens(train):
    lenses = [
        {"distortion": Distortion(k1=-0.2, p1=0.02)},
        {"projection": "fisheye", "distortion": Distortion(k1=0.1)},
        {"projection": "orthographic", "fx": 14.0, "fy": 14.0},
        {"projection": "equirectangular"},
    ]
    cameras = [replace(camera, **lenses[index % 4]) for index, camera in enumerate(train.views.cameras)]
    return replace(train, cameras=CameraTable.of(cameras, train.model.space, train.model.runtime))


def with_masks_and_mirrors(train):
    generator, count = torch.Generator().manual_seed(0), len(train.views.colours)
    rays = torch.rand(50, 12, generator=generator)
    rays[:, :3] -= 0.5
    rays[:, 3] = torch.where(rays[:, 3] < 0.5, rays[:, 3] / 4, 1e9)
    rays[:, 4:7] = torch.nn.functional.normalize(rays[:, 4:7] - 0.5)
    rays[:, 7] = rays[:, 7].round()
    rays[:, 11] = rays[:, 11].maximum(1 - rays[:, 7])
    rows = torch.randint(-50, 50, (count,), generator=generator, dtype=torch.int32).clamp(min=-1)
    usable = torch.rand(count, generator=generator) < 0.7
    return replace(train, views=replace(train.views, usable=usable, supplied=SuppliedRays(rows, rays)))


def with_highlights(train):
    train.views.colours[::3, :3] = BRIGHTEST
    return train


def with_appearances(train):
    appearances = train.refinement.appearances
    appearances += 0.1 * torch.randn(appearances.shape, generator=torch.Generator().manual_seed(0)).to(appearances)
    return train


def with_tiny_gradients(train):
    """Far below the smallest half."""
    return with_recipe(train, huber_delta=1e-8)


CASES = {
    "plain": ("plain", unchanged),
    "smoke": ("smoke", in_smoke),
    "light and depth": ("captured", unchanged),
    "unbounded, wild, poses": ("photos", with_appearances),
    "lenses, poses": ("shaky", with_every_lens),
    "masks, mirrors": ("captured", with_masks_and_mirrors),
    "revival": ("smoke", lambda train: with_recipe(train, revival_weight=0.05)),
    "highlights": ("sunlit", with_highlights),
    "tiny gradients": ("plain", with_tiny_gradients),
    **{f"{levels} levels": (f"{levels} levels", unchanged) for levels in (4, 12, 16)},
}


def moment_errors(ours, twin):
    """After one step from an empty optimiser, its moments are the gradients."""
    means = {f"mean of {name}": (ours.optimiser.means[name], mean) for name, mean in twin.optimiser.means.items()}
    sizes = {
        name: (ours.optimiser.variances[name].sqrt(), each.sqrt()) for name, each in twin.optimiser.variances.items()
    }
    return {name: relative_error(*pair) for name, pair in (means | sizes).items()}


def changes(train, before):
    return {name: value.detach().cpu() - before[name] for name, value in train.optimiser.parameters.items()}


def errors_of_a_step(scene, change, card, step_number):
    """Of the gradients, and of the parameters' changes. What does not depend on a rectifier is asserted here."""
    ours, twin = (change(with_recipe(scene.learner(each).train, **NO_ROULETTE)) for each in (card, None))
    before = {name: value.detach().clone() for name, value in twin.optimiser.parameters.items()}
    errors_before, stepper = twin.error_map.errors.clone(), spoiled_stepper(card, ours)
    take_step(stepper, RAYS, step_number)
    blocks = take_twin_step(twin, stepper.engine.job, RAYS)

    marks = twin.hit_mask[:-1]
    assert (ours.hit_mask[:-1].cpu() != marks).sum() <= 0.01 * marks.sum() > 0
    assert change is not in_smoke or marks[GRID**3 :].sum() > 50
    drawn_once = torch.bincount(blocks, minlength=len(errors_before)) <= 1
    assert (
        relative_error(*((train.error_map.errors.cpu() - errors_before)[drawn_once] for train in (ours, twin))) < 0.001
    )
    for name in ("tally", "weight_gradients", "table_gradient", "touched"):
        assert not stepper.engine.job.tensors[name].any(), name

    gradients = moment_errors(ours, twin)
    for part in (SHIFT, TURN) * twin.refinement.refine_poses + (GAIN, OFFSET) * (
        twin.refinement.appearances is not None
    ):
        gradients[f"views {part}"] = relative_error(*(train.refinement.gradients[:, part] for train in (ours, twin)))
    found, expected = changes(ours, before), changes(twin, before)
    return gradients, {name: relative_error(found[name], expected[name]) for name in expected}


@pytest.mark.parametrize(
    ("path", "case"),
    [*(("newest_card", case) for case in CASES), ("oldest_card", "plain"), ("oldest_card", "unbounded, wild, poses")],
)
def test_a_whole_step_equals_its_twin(request, scenes, path, case):
    """In some steps a last bit switches a rectifier on one side only, which changes that sample's gradient and so a
    percent or two of the whole. Every step must be that close, and one of the first few within rounding."""
    card, (name, change) = request.getfixturevalue(path), CASES[case]
    for step_number in range(7, 13):
        gradients, moves = errors_of_a_step(scenes(name), change, card, step_number)
        assert max(gradients.values()) < 0.05, gradients
        # The optimisers lift the smallest gradients, which are mostly rounding, to the size of the largest.
        if max(gradients.values()) < GRADIENT_TOLERANCE and max(moves.values()) < 10 * GRADIENT_TOLERANCE:
            return
    pytest.fail(f"No step agreed closely. The last: {gradients}, {moves}")


def test_the_update_alone_equals_its_twin(scenes, card):
    """From the same gradients, so that nothing but the optimiser differs; twice, so that its memory counts."""
    ours, twin = (scenes("plain").learner(each).train for each in (card, None))
    stepper, generator = spoiled_stepper(card, ours), torch.Generator().manual_seed(0)
    job, (table_name, *layer_names) = stepper.engine.job, twin.optimiser.parameters
    job.assign(table_lr=twin.recipe.table_lr, network_lr=twin.recipe.network_lr)
    job.assign(totals=stepper.engine.zeros(len(Sum), dtype=torch.float64))
    before = {name: value.detach().clone() for name, value in twin.optimiser.parameters.items()}
    for size in (1e-6, 3e-6):
        table, *layers = gradients = [size * torch.randn(each.shape, generator=generator) for each in before.values()]
        table *= torch.rand(len(table), 1, generator=generator) < 0.05
        lines = table.view(-1, 4 * program.LINE).any(1)
        job.tensors["table_gradient"].copy_(table)
        job.tensors["touched"].view(-1)[: len(lines)] = lines
        job.tensors["weight_gradients"].copy_(torch.cat([as_tiles(layer) for layer in layers]))
        with stepper.engine.running(marches=False) as run:
            run("apply_updates", 100)
        twin.optimiser.step(gradients, torch.tensor(1.0))
        twin.optimiser.parameters[table_name].data = twin.optimiser.parameters[table_name].data.half().float()
    assert max(moment_errors(ours, twin).values()) < 1e-5
    found, expected = changes(ours, before), changes(twin, before)
    for name in (table_name, *layer_names):
        assert relative_error(found[name], expected[name]) < (
            0.001 if name in (table_name, layer_names[-1]) else 0.01
        ), name


def as_tiles(matrix):
    """(tiles, 256), as `WeightGradient.hand_in` leaves them: by half, then lane, then the lane's four columns."""
    padded = torch.nn.functional.pad(matrix, (0, -matrix.shape[1] % 16))
    # A row is 4 * (lane // 8) + 2 * half + lane // 4 % 2.
    return padded.view(len(padded) // 16, 4, 2, 2, -1, 16).permute(0, 4, 2, 1, 3, 5).reshape(-1, 256)


def gradient_of(stepper, train, rays, step_number):
    """Of the networks, from a step that moves nothing."""
    for mean in train.optimiser.means.values():
        mean.zero_()
    take_step(stepper, rays, step_number, lr_scale=0.0)
    return torch.cat([mean.flatten().cpu() / (1 - MEAN_BETA) for mean in train.optimiser.means.values()])


@pytest.mark.parametrize(
    ("roulette", "strength", "count"), [("shading_roulette", 0.06, Sum.SHADED), ("backward_roulette", 1.5, Sum.KEPT)]
)
def test_each_roulette_saves_work_and_keeps_the_mean_gradient(scenes, newest_card, roulette, strength, count):
    """Against a white target, far enough off that Huber's loss is linear: under a curved one, on the CPU as here, the
    noise of a ray's colour counts as a little more error."""
    train = with_recipe(scenes("smoke").learner(newest_card).train, huber_delta=0.01)
    train.views.colours.fill_(255)
    exact = CudaStepper(newest_card, with_recipe(train, **NO_ROULETTE))
    chancy = CudaStepper(newest_card, with_recipe(train, **NO_ROULETTE | {roulette: strength}))
    take_step(chancy, 64, 0, lr_scale=0.0)  # which finds the bar
    pairs = [[gradient_of(each, train, 64, step) for each in (exact, chancy)] for step in range(1, 17)]
    truths, found = map(torch.stack, zip(*pairs, strict=True))
    assert chancy.totals[count] < 0.8 * exact.totals[count]
    # Noise averages away as the root of the number of steps. A bias would stay.
    noise = (found - truths).norm(dim=1).square().mean().sqrt() / math.sqrt(len(pairs))
    assert (found - truths).mean(0).norm() < 2 * noise < 0.1 * truths.mean(0).norm()


def test_the_card_sizes_its_own_batches(scenes, newest_card):
    stepper = CudaStepper(newest_card, scenes("plain").learner(newest_card).train)
    stepper.run(StepBatch(0, 8, STEP_LENGTH, 1500, 0.0))
    assert stepper.run(StepBatch(8, 4, STEP_LENGTH, 1500, 0.0)).samples == pytest.approx(4 * 1500, rel=0.15)
    assert stepper.totals[Sum.DROPPED] == 0


def test_a_step_that_overflows_or_meets_nothing_stays_within_its_memory(scenes, newest_card):
    train = with_recipe(scenes("smoke").learner(newest_card).train, **NO_ROULETTE)
    stepper = spoiled_stepper(newest_card, train)
    stepper.engine.job.assign(kept_capacity=37, shaded_capacity=5)
    assert math.isfinite(take_step(stepper, RAYS).error)
    assert stepper.totals[Sum.KEPT] == 37 < stepper.totals[Sum.DROPPED]
    assert (stepper.engine.job.tensors["kept"][37:] == 255).all()
    table = train.model.volume.field.encoding.table.detach().clone()
    train.model.volume.occupied.zero_()
    train.model.volume.revision += 1
    assert take_step(stepper, RAYS).samples == 0
    assert torch.equal(table, train.model.volume.field.encoding.table)
    assert train.optimiser.is_finite()


def test_images_that_do_not_fit_the_card_are_read_from_the_host(scenes, newest_card, monkeypatch):
    train = scenes("captured").learner(newest_card).train
    expected = take_step(CudaStepper(newest_card, train), 32, lr_scale=0.0)
    monkeypatch.setattr(type(train.model.runtime), "free_bytes", lambda runtime: 1000)
    if newest_card.device.type == "cpu":  # only a real driver can pin memory
        monkeypatch.setattr(torch.Tensor, "pin_memory", torch.Tensor.clone)
    stepper = CudaStepper(newest_card, train)
    assert stepper.engine.job.tensors["pixels"].is_cpu
    assert take_step(stepper, 32, lr_scale=0.0).error == pytest.approx(expected.error, rel=1e-5)
    assert "main memory" in train.model.runtime.notes[-1]
    monkeypatch.setattr("psutil.virtual_memory", lambda: Mock(available=1000))
    with pytest.raises(KilnError, match="larger downscale"):
        CudaStepper(newest_card, train)


def test_a_field_or_a_pose_of_nans_neither_hangs_nor_strays(scenes, newest_card):
    train = scenes("photos").learner(newest_card).train
    train.cameras.poses[::2] = math.nan
    train.model.volume.field.encoding.table.data[::7] = math.nan
    assert take_step(spoiled_stepper(newest_card, train), 32).samples <= 32 * (2 / STEP_LENGTH + 2)


def test_a_refresh_of_the_occupancy_grid_equals_its_twin(scenes, newest_card):
    ours, twin = (scenes("photos").learner(each) for each in (newest_card, None))
    generator = torch.Generator().manual_seed(0)
    candidates = torch.rand(GRID, GRID, GRID, generator=generator) < 0.01
    hits = torch.rand(twin.train.hit_mask.shape, generator=generator) < 0.05
    recipe, turn, seed = twin.train.recipe, 6, int(np.random.default_rng(0).integers(1 << 63))
    peaks = 2 * recipe.occupancy_threshold * torch.rand(int(candidates.sum()), generator=generator)
    occupancies = [learner._make_occupancy(learner.model, candidates, recipe) for learner in (ours, twin)]
    for learner, occupancy in zip((ours, twin), occupancies, strict=True):
        learner.train.hit_mask.copy_(hits)
        occupancy.peaks.copy_(peaks)
    was_occupied = twin.model.volume.occupied.clone()
    in_slice = was_occupied[candidates][turn % REFRESH_SLICES :: REFRESH_SLICES].tolist()
    due = [
        n
        for n, occupied in enumerate(in_slice)
        if occupied or (n + turn // REFRESH_SLICES) % recipe.empty_probe_interval == 0
    ]
    chance = np.array([[(random_bits(seed, 3 * n + axis) >> 40) / 2**24 for n in due] for axis in range(4)], np.float32)

    probes = occupancies[0].refresh(turn, np.random.default_rng(0), ours.train.hit_mask)
    with rounded_networks():
        assert (
            probes == occupancies[1].refresh(turn, Mock(random=lambda *_: chance), twin.train.hit_mask) < len(in_slice)
        )
    assert relative_error(*(occupancy.peaks for occupancy in occupancies)) < 0.001
    assert torch.equal(ours.train.hit_mask.cpu(), twin.train.hit_mask)
    occupied = twin.model.volume.occupied
    assert (ours.model.volume.occupied.cpu() != occupied).sum() <= 0.002 * (occupied != was_occupied).sum() > 0


@pytest.mark.parametrize("name", ["plain", "photos"])
def test_the_error_map_draws_the_same_blocks_in_torch_as_in_numpy(scenes, newest_card, name):
    ours, twin = (scenes(name).learner(each).train.error_map for each in (newest_card, None))
    ours.arrays = torch
    errors = torch.rand(twin.errors.shape, generator=torch.Generator().manual_seed(0)) ** 8
    errors[:2] = torch.tensor([math.nan, math.inf])
    for error_map in (ours, twin):
        error_map.errors.copy_(errors)
        error_map.refill(np.random.default_rng(0), 0.5)
    assert (ours.draw_table.cpu() != twin.draw_table).sum() < 20


# Those of blocks. In the emulator any shuffle orders a warp's memory, so most `__syncwarp`s would not be missed.
BARRIERS = [
    (name, number)
    for name, text in sorted(program.source(8).files.items())
    for number, line in enumerate(text.splitlines(), 1)
    if "__syncthreads()" in line
]


@pytest.fixture(scope="module")
def outcome_of_a_step(scenes, emulated):
    learner = scenes("smoke").learner(emulated)
    stepper, states = CudaStepper(emulated, learner.train), (learner.model.state(), learner.state())
    saved, live = [state.copy() for state in states], [state.tensors for state in states]

    def outcome(seed):
        for state, tensors in zip(saved, live, strict=True):
            state.copy_into(tensors)
        for name in ("tally", "weight_gradients", "table_gradient", "touched", "running_means"):
            stepper.engine.job.tensors[name].zero_()
        emulator.setting("seed").value = seed
        samples = take_step(stepper, 64).samples
        changes = [live[0][name] - tensor for name, tensor in saved[0].tensors.items() if name.startswith("field.")]
        return [torch.tensor(samples), *changes]

    return outcome


def differ(first, second):
    return not all(relative_error(a, b) < 0.02 for a, b in zip(first, second, strict=True))


def test_the_order_of_the_threads_changes_only_the_rounding(outcome_of_a_step):
    first, *others = (outcome_of_a_step(seed) for seed in (0, 100, 200, 300))
    assert not any(differ(other, first) for other in others)


@pytest.mark.parametrize(("file", "line"), BARRIERS)
def test_a_missing_barrier_is_noticed(outcome_of_a_step, file, line):
    expected = outcome_of_a_step(0)
    with emulator.without_barrier(file, line):
        try:
            is_noticed = any(differ(outcome_of_a_step(seed), expected) for seed in (100, 200, 300))
        except KilnError:
            is_noticed = True
    assert is_noticed

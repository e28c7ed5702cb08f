"""The shader's kernels against their twin."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from nerfkiln.core.colour import TONE_TOE
from nerfkiln.core.view import View
from nerfkiln.devices.shader_check import check_shader, random_poses
from nerfkiln.images.ball import ball_cameras
from nerfkiln.radiance.kernels import reference
from nerfkiln.radiance.losses import LIGHT_ERROR_LIMIT
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.shading.cuda import BLOCK_POINTS, CudaShading
from nerfkiln.shading.points import SurfacePoints
from nerfkiln.shading.poses import Poses
from nerfkiln.shading.recipe import RUN, ShadingRecipe
from nerfkiln.shading.surroundings import Surroundings
from nerfkiln.shading.twin import TorchShading, shading_gradients
from nerfkiln.shading.wrapper import WithShading, new_shader
from tests.cuda import emulator
from tests.cuda.rigs import random_bits, relative_error, rounded_networks, runtime_of, using
from tests.runs import on_cpu
from tests.shading.rigs import SURROUNDINGS, random_points, random_shader

POINTS, POSES = random_points(3000), random_poses(3000, np.random.default_rng(1))
TRUTH = SurfacePoints.of(POINTS)
PLAIN = on_cpu("reference")
TOLERANCE = 0.002  # gradients are rounded to halves, of 11 bits, at each of five layers


def recipe_with(**changes):
    return ShadingRecipe(first_batch=1, last_batch=1, table_lr=0.01, network_lr=0.02, muon=True, **changes)


def shader_on(card, surroundings=SURROUNDINGS, is_carried=False):
    """A copy of `random_shader`."""
    twin = random_shader(PLAIN, is_carried)
    if surroundings.texels.device != card.device:
        surroundings = Surroundings(surroundings.probe, card.device)
    shader = new_shader(twin.shape, twin.shell, surroundings, runtime_of(card), is_carried=is_carried)
    shader.load_state_dict(twin.state_dict())
    return shader


def begun(card, recipe, points=POINTS, surroundings=SURROUNDINGS, poses=None):
    """Kernels that are ready to train, and their optimiser."""
    shader, runtime = shader_on(card, surroundings, poses is not None), runtime_of(card)
    with using(card):
        kernels = CudaShading(shader, runtime)
    kernels.job.tensors["network"].fill_(math.nan)
    optimiser = Optimiser(shader, reference, recipe)
    kernels.begin(points, optimiser, recipe, 5, poses)
    return kernels, optimiser


def drawn(job):
    """The rows of POINTS and the heights of the job's last step."""
    rows, heights = [], []
    for run in range(job.batch // RUN):
        seed = random_bits(job.seed ^ (job.step_number << 32 | run), 0)
        first, *draws = (random_bits(seed, number) >> 32 for number in range(1 + 2 * RUN))
        rows += [((first * len(POINTS) >> 32) + i) % len(POINTS) for i in range(RUN)]
        heights += [((up >> 8) - (down >> 8)) / 2**24 for up, down in zip(draws[::2], draws[1::2], strict=True)]
    return rows, torch.tensor(heights)


@pytest.mark.parametrize("settle", [False, True])
def test_colours_match_their_twin(card, settle):
    kernels, _ = begun(card, recipe_with())
    places, directions = (each[1:2334] for each in (TRUTH.places, TRUTH.directions))  # ragged, and not aligned
    with rounded_networks():
        wanted = TorchShading(random_shader(PLAIN), PLAIN).colours(places, directions, settle)
    for count in (0, 1, 17, len(places)):
        found = kernels.colours(places[:count].to(card.device), directions[:count].to(card.device), settle).cpu()
        assert found.shape == (count, 3)
        # A last bit that rounds the other way can move a reflection across one of the sky's edges.
        assert torch.allclose(found, wanted[:count], rtol=0.05)
    assert (found / wanted - 1).abs().mean() < 1e-4


def test_carried_colours_match_their_twin(newest_card):
    kernels, _ = begun(newest_card, recipe_with(), poses=POSES)
    places, directions, poses = (each[1:334] for each in (TRUTH.places, TRUTH.directions, POSES))
    with rounded_networks():
        wanted = TorchShading(random_shader(PLAIN, True), PLAIN).colours(places, directions, False, poses)
    places, directions, poses = (each.to(newest_card.device) for each in (places, directions, poses))
    found = kernels.colours(places, directions, False, poses).cpu()
    assert torch.allclose(found, wanted, rtol=0.05) and (found / wanted - 1).abs().mean() < 1e-4


def test_materials_match_their_twin(card):
    kernels, _ = begun(card, recipe_with())
    with rounded_networks():
        wanted = TorchShading(random_shader(PLAIN), PLAIN).materials(TRUTH.places[:77])
    found = kernels.materials(TRUTH.places[:77].to(card.device))
    assert max(relative_error(*pair) for pair in zip(found, wanted, strict=True)) < TOLERANCE


def errors_of_a_step(card, recipe, is_two_sided, step, batch, is_carried):
    """Of the gradients, and of the parameters' changes."""
    (kernels, ours), twin = begun(card, recipe, poses=POSES if is_carried else None), random_shader(PLAIN, is_carried)
    theirs = Optimiser(twin, reference, recipe)
    before = {name: value.detach().clone() for name, value in theirs.parameters.items()}
    error = kernels.take_steps(step, 1, batch, 0.5, is_two_sided)
    rows, heights = drawn(kernels.job)
    truth, poses = SurfacePoints.of(POINTS[rows]), Poses.of(POSES[rows]) if is_carried else None
    heights, solid = (poses.is_hole[:, 0], 1 - poses.is_hole) if is_carried else (heights, 1)
    with rounded_networks():
        gradients, _ = shading_gradients(twin, truth, heights, recipe, is_two_sided, poses)
        seen = twin(truth.places + twin.shell * heights[:, None] * truth.normals, truth.directions, poses).detach()
    misses = solid * ((seen - truth.light) / (seen + TONE_TOE)).clamp(min=-LIGHT_ERROR_LIMIT)
    theirs.step(gradients, torch.tensor(0.5))
    assert error == pytest.approx(float(misses.square().mean()), rel=TOLERANCE)
    for name in ("weight_gradients", "table_gradient", "touched"):
        assert not kernels.job.tensors[name].any(), name
    pairs = {name: (ours.means[name], mean) for name, mean in theirs.means.items()}
    pairs["table"] = tuple(each.variances["encoding.table"].sqrt() for each in (ours, theirs))
    twin.encoding.table.data = twin.encoding.table.data.half().float()
    moves = {
        name: [each.parameters[name].detach().cpu() - value for each in (ours, theirs)]
        for name, value in before.items()
    }
    return ({name: relative_error(*pair) for name, pair in each.items()} for each in (pairs, moves))


# The passes would hide a fault in the light's gradient. No two numbers of the last are alike, so none can be swapped.
RECIPES = {
    "usual": {},
    "light alone": {"pass_weight": 0.0, "height_weight": 0.0, "tilt_prior": 0.0},
    "heavy passes": {"pass_weight": 1e6},
    "unusual": {
        **{"pass_weight": 2.0, "pass_delta": 0.4, "height_weight": 0.7, "tilt_prior": 3.0, "steering": 0.9},
        **{"steering_limit": 1.5, "light_shares": (0.1, 0.9, 0.3, 0.7, 0.5, 1.0, 0.0, 0.2)},
        **{"hue_boost": 1.7, "hue_delta": 0.3, "glass_light_shares": (0.8, 0.4, 0.6, 0.05, 0.95, 0.15, 0.35, 0.0)},
        **{"table_beta": 0.8, "table_clip": 2.5, "table_decay": 0.6, "network_decay": 1.2},
    },
}
RECIPES["carried"] = RECIPES["unusual"]


@pytest.mark.parametrize(("path", "case"), [*(("newest_card", case) for case in RECIPES), ("oldest_card", "unusual")])
def test_a_whole_step_equals_its_twin(request, path, case):
    """As in test_step.py, a last bit may switch a rectifier on one side only, or here a texel. So every step must be
    close, and one of the first few within rounding."""
    card, recipe = request.getfixturevalue(path), recipe_with(**RECIPES[case])
    for step in range(6):
        gradients, moves = errors_of_a_step(
            card, recipe, case == "unusual", step, 5 * BLOCK_POINTS - 3, case == "carried"
        )
        assert max(gradients.values()) < 0.05, gradients
        if max(gradients.values()) < TOLERANCE and max(moves.values()) < 10 * TOLERANCE:
            return
    pytest.fail(f"No step agreed closely. The last: {gradients}, {moves}")


def test_a_burst_is_its_steps_in_any_order_of_the_threads(emulated):
    (whole, ours), (single, theirs) = (begun(emulated, recipe_with()) for _ in range(2))
    error = whole.take_steps(3, 2, BLOCK_POINTS, 1.0, False)
    emulator.setting("seed").value += 100
    errors = [single.take_steps(step, 1, BLOCK_POINTS, 1.0, False) for step in (3, 4)]
    assert error == pytest.approx(np.mean(errors), rel=1e-3)
    assert max(relative_error(ours.means[name], mean) for name, mean in theirs.means.items()) < 0.02


def test_nonsense_stays_within_its_memory_and_is_noticed(newest_card):
    """Any bits at all, as points. The emulator traps a conversion that could give a stray index."""
    points = torch.from_numpy(
        np.random.default_rng(0).integers(1 << 16, size=(3, 5, 4), dtype=np.uint16).view(np.float16)
    )
    points[0, 1:] = math.nan
    kernels, optimiser = begun(newest_card, recipe_with(), points)
    strange = torch.tensor([math.nan, math.inf, -3e38, 0], device=newest_card.device)
    strange = torch.cartesian_prod(strange, strange, strange)
    kernels.colours(strange, strange.flip(0), True)
    kernels.take_steps(0, 2, BLOCK_POINTS, 1.0, True)
    kernels.colours(strange, strange.flip(0), True)
    assert not optimiser.is_finite()


def test_the_brightest_lamp_overflows_nothing(newest_card):
    lamps = np.zeros((64, 32, 3), np.float16)
    lamps[::9, ::7] = np.finfo(np.float16).max
    kernels, optimiser = begun(newest_card, recipe_with(), surroundings=Surroundings(lamps, newest_card.device))
    assert math.isfinite(kernels.take_steps(0, 2, 4 * BLOCK_POINTS, 1.0, False))
    assert optimiser.is_finite() and optimiser.parameters["encoding.table"].isfinite().all()


def test_the_self_check_passes_and_could_fail(newest_card, monkeypatch):
    with using(newest_card):
        check_shader(runtime_of(newest_card), PLAIN)
        monkeypatch.setattr(CudaShading, "take_steps", lambda *_: 0.0)
        with pytest.raises(ArithmeticError, match="in the gradient"):
            check_shader(runtime_of(newest_card), PLAIN)


def test_a_short_run_learns(newest_card):
    kernels, _ = begun(newest_card, recipe_with(), POINTS[:8])
    first, _, last = (kernels.take_steps(8 * burst, 8, BLOCK_POINTS, 1.0, False) for burst in range(3))
    assert last < first / 4


@pytest.mark.parametrize("lens", [{}, {"projection": "fisheye"}, {"projection": "orthographic", "fx": 5.0, "fy": 5.0}])
def test_the_card_shades_a_view_where_the_host_would(scenes, newest_card, lens):
    model = scenes("plain").model(newest_card)
    with using(newest_card):
        shaded = WithShading(model.representation, shader_on(newest_card), model.header, model.runtime)
    assert isinstance(shaded.kernels, CudaShading)
    view = View(replace(ball_cameras(3, 8)[1].resized(9, 7), **lens), matrix=np.diag([1.2, -0.9, 1, 1]))
    positions = view.camera.pixel_centres().reshape(-1, 2)
    wanted = shaded.cast(view.rays(positions)[0], view.options).rgba
    assert relative_error(shaded.render(view).rgba, wanted) < 0.01
    assert relative_error(shaded.sample(view, model.runtime.floats(positions[::2])).rgba, wanted[::2]) < 0.01
    assert not shaded.render(replace(view, far=1e-3)).rgba.any()

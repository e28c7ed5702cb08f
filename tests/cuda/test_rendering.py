"""Pictures and queries against torch's."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from nerfkiln.core.cameras import Distortion
from nerfkiln.core.geometry import Region
from nerfkiln.core.view import RayBatch, RenderOptions, View
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.methods.hashgrid.cuda import renderer as cuda_renderer
from nerfkiln.scene.space import GRID
from tests.cuda.rigs import relative_error, rounded_networks

NO_SHORTCUTS = {"clear": 0, "run_weight": 0, "shading_roulette": 0}
SHEARED_AND_MIRRORED = np.array([[-1.2, 0.3, 0, 0.1], [0, 0.8, 0, 0], [0.1, 0, 1, -0.2], [0, 0, 0, 1]])
REGIONS = (
    Region("sphere", False, np.array([[0.6, 0, 0, 0], [0, 0.6, 0, 0], [0, 0, 0.6, 0.8], [0, 0, 0, 1]])),
    Region("box", True, np.diag([0.7, 2, 2, 1])),
)
# The scene, the camera's changes, and the view's.
CASES = {
    "plain": ("plain", {}, {}),
    "edited smoke": ("smoke", {}, {"options": RenderOptions(REGIONS)}),
    "highlights": ("sunlit", {"distortion": Distortion(k1=-0.2, p1=0.02)}, {}),
    "unbounded": ("photos", {}, {}),
    "sheared, clipped": ("plain", {}, {"matrix": SHEARED_AND_MIRRORED, "near": 3.2, "far": 4.0}),
    "orthographic": ("plain", {"projection": "orthographic", "fx": 8, "fy": 8}, {"matrix": SHEARED_AND_MIRRORED}),
    "fisheye": ("plain", {"projection": "fisheye"}, {"matrix": SHEARED_AND_MIRRORED, "near": 3.2}),
    "panorama": ("photos", {"projection": "equirectangular", "fx": 21 / math.tau, "fy": 14 / math.pi}, {}),
    **{f"{levels} levels": (f"{levels} levels", {}, {}) for levels in (4, 12, 16)},
}


def view_of(scene, width=21, height=14, **lens):
    """Its sizes leave the last patches partly empty."""
    return View(replace(read_dataset(scene.folder).test[0].camera.resized(width, height), **lens))


def exact_pair(scene, card):
    ours, twin = (scene.model(each).representation for each in (card, None))
    ours.renderer.engine.job.assign(**NO_SHORTCUTS)
    return ours, twin


def assert_same_picture(found, expected, tolerance=0.002, unbounded=False):
    """A lattice point that rounding moves across a cell's wall changes its pixel, so a few may differ."""
    assert (expected.rgba[:, 3] > 0.1).float().mean() > 0.05
    is_visible = expected.rgba[:, 3].cpu() > 0.002
    for name in ("rgba", "depth", "surface"):
        ours, theirs = (getattr(each, name).cpu().view(len(is_visible), -1) for each in (found, expected))
        errors = ((ours - theirs).abs() / theirs.abs().clamp(min=1)).amax(1)
        # Far out, the twin places a surface within its sample by a straight line, and fused kernels by the true curve.
        share = 0.5 if unbounded and name == "surface" else 0.98
        assert errors[is_visible | (name == "rgba")].quantile(share) < tolerance, name


@pytest.mark.parametrize(("path", "case"), [*(("newest_card", case) for case in CASES), ("oldest_card", "unbounded")])
def test_a_view_equals_its_twin(request, scenes, path, case):
    name, lens, changes = CASES[case]
    ours, twin = exact_pair(scenes(name), request.getfixturevalue(path))
    view = replace(view_of(scenes(name), **lens), **changes)
    with rounded_networks():
        found, expected = ours.render(view), twin.render(view)
    assert case != "highlights" or expected.rgba.max() > 65504
    # There the colour is the exponential of a sum of large terms, and a run's geometry is rounded twice.
    assert_same_picture(found, expected, 0.03 if case == "highlights" else 0.002, ours.space.unbounded)


def test_positions_and_rays_equal_their_twins(scenes, newest_card):
    ours, twin = exact_pair(scenes("plain"), newest_card)
    view, generator = view_of(scenes("plain"), distortion=Distortion(k1=0.1)), torch.Generator().manual_seed(0)
    corners = torch.tensor([[0.0, 0], [21, 0], [0, 14], [21, 14]])
    positions = torch.cat([corners, torch.rand(150, 2, generator=generator) * corners[-1]])
    rays = view.rays(positions.double().numpy())[0]
    rays = RayBatch(
        rays.origins, rays.directions, *np.sort(np.random.default_rng(0).uniform(2.5, 5, (2, len(rays))), 0)
    )
    with rounded_networks():
        assert_same_picture(ours.sample(view, positions.to(newest_card.device)[1:]), twin.sample(view, positions[1:]))
        assert_same_picture(ours.cast(rays, view.options), twin.cast(rays, view.options))
    assert ours.sample(view, positions.to(newest_card.device)[:0]).rgba.shape == (0, 4)


def test_a_pixel_is_the_same_whatever_it_is_rendered_with(scenes, newest_card, monkeypatch):
    model, view = scenes("smoke").model(newest_card).representation, view_of(scenes("smoke"), 40, 30)
    whole = model.render(view)
    order = torch.randperm(40 * 30, generator=torch.Generator().manual_seed(0)).to(newest_card.device)
    monkeypatch.setattr(cuda_renderer, "_ROUNDS_A_LAUNCH", 1)
    monkeypatch.setattr(model.renderer.engine, "resident_warps", lambda name: 7)  # so there are many launches
    shuffled = model.sample(view, torch.stack([order % 40, order // 40], 1) + 0.5)
    assert_same_picture(shuffled, whole.map(lambda values: values[order]), 1e-4)


def test_the_shortcuts_save_work_and_change_little(scenes, newest_card):
    model, view = scenes("smoke").model(newest_card).representation, view_of(scenes("smoke"))
    model.step_length = 1 / 800
    quick, samples, colours = model.render(view), model.renderer.samples, model.renderer.colours
    model.renderer.engine.job.assign(**NO_SHORTCUTS)
    assert_same_picture(quick, model.render(view), 0.01)
    assert samples < 0.9 * model.renderer.samples
    assert colours < 0.3 * model.renderer.colours


@pytest.mark.parametrize("name", ["plain", "photos"])
def test_no_leap_passes_over_a_sample(scenes, newest_card, name):
    """Lone cells in wide spaces, met from every side, by rays that the thin field never stops."""
    ours, twin = exact_pair(scenes(name), newest_card)
    generator, random = torch.Generator().manual_seed(0), np.random.default_rng(0)
    occupied = torch.rand(GRID // 2, GRID // 2, GRID // 2, generator=generator) < 0.002
    ours.volume.occupied.copy_(torch.kron(occupied, torch.ones(2, 2, 2, dtype=torch.bool)))
    ours.volume.revision += 1
    ours.step_length = 1 / 700
    directions = random.normal(size=(640, 3))
    directions[:30] = np.tile([*np.eye(3), *-np.eye(3)], (5, 1))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    origins = ours.space.to_world(random.normal(size=(640, 3)) * 0.3 - 2 * directions * random.random((640, 1)))
    rays = RayBatch.of(origins, directions)
    leaping, samples = ours.cast(rays, RenderOptions()), ours.renderer.samples
    empty_reach = ours.renderer.engine.job.tensors["empty_reach"]
    assert empty_reach.float().mean() > 4
    empty_reach.clamp_(max=1)
    if name == "plain":  # even a empty_reach of 1 lets a straight ray leap to the cell's wall
        twin.volume.occupied.copy_(ours.volume.occupied)
        twin.step_length = ours.step_length
        with rounded_networks():
            assert_same_picture(leaping, twin.cast(rays, RenderOptions()))
    assert torch.equal(ours.cast(rays, RenderOptions()).rgba, leaping.rgba)
    assert ours.renderer.samples == samples > 300


def test_clearance_is_the_distance_to_the_nearest_occupied_cell(scenes, newest_card):
    model = scenes("plain").model(newest_card).representation
    occupied = np.random.default_rng(0).random((GRID,) * 3) < 2e-5
    occupied[0, 0, 0] = occupied[-1, 60, -1] = True
    model.volume.occupied.copy_(torch.from_numpy(occupied))
    with model.renderer.engine.running(marches=True):
        found = model.renderer.engine.job.tensors["empty_reach"].cpu().numpy().reshape(occupied.shape)
    expected = ndimage.distance_transform_cdt(~occupied, "chessboard")
    assert expected.max() > found.max() > 8
    np.testing.assert_array_equal(found, expected.clip(max=found.max()))


@pytest.mark.parametrize("name", ["photos", "captured", "4 levels", "12 levels", "16 levels"])
def test_queries_equal_their_twins(scenes, newest_card, name):
    ours, twin = (scenes(name).model(each).representation.renderer for each in (newest_card, None))
    generator = torch.Generator().manual_seed(0)
    points = (1.1 * torch.rand(1001, 3, generator=generator) - 0.05).clamp(0, 1)
    directions = torch.nn.functional.normalize(torch.randn(1001, 3, generator=generator))
    on_card = [each.to(newest_card.device) for each in (points, points[:, 0], directions)]
    with rounded_networks():
        density, colour = twin.colour(points, points[:, 0], directions)
    found = ours.colour(*on_card)
    assert relative_error(found[0], density) < 0.001
    assert relative_error(found[1], colour) < 0.001
    assert torch.equal(ours.density(*on_card[:2]), found[0])

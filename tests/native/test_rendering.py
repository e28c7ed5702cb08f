"""Fused pictures and queries against torch's, in every build that this processor can run."""

import numpy as np
import pytest

from nerfkiln import load_model
from nerfkiln.core.geometry import Region
from tests.native.twins import relative_error, round_like
from tests.runs import on_cpu

HOLE = Region("sphere", False, np.array([[0.6, 0, 0, 0], [0, 0.6, 0, 0], [0, 0, 0.6, 1], [0, 0, 0, 1]]))
CROP = Region("box", True, np.diag([0.8, 30, 30, 1]))
NO_SHORTCUTS = {"clear": 0, "run_weight": 0, "run_reach": 0, "shading_roulette": 0}


@pytest.fixture(params=["captured", "photos", "smoke, lenses and masks"])
def scene(request, scene_named):
    """The others differ from these only in training."""
    return scene_named(request.param)


def both_models(scene, build):
    return load_model(scene.path, on_cpu(build=build)), load_model(scene.path, on_cpu("reference"))


def test_pictures_without_shortcuts_equal_their_twins(scene, build, monkeypatch):
    regions = [HOLE] if scene.name == "photos" else [HOLE, CROP]  # a box that keeps would cut the sky away
    fused, plain = (model.edited(regions) for model in both_models(scene, build))
    fused.representation.step_length = plain.representation.step_length = 1 / 50
    fused.representation.renderer.shortcuts = NO_SHORTCUTS
    round_like(build, monkeypatch, picture=True)
    for frame in scene.dataset.test[: 4 if "lenses" in scene.name else 1]:
        camera = frame.camera.resized(23, 19)
        found, expected = (model.render(camera, antialias=False) for model in (fused, plain))
        solid = expected.rgba[..., 3] > 0.55
        assert solid.sum() > 20
        assert np.abs(found.rgba - expected.rgba).mean() < 1e-4
        assert relative_error(found.depth[solid], expected.depth[solid]) < 1e-3
        # In an unbounded scene the two undo the contraction within a sample in different ways.
        assert np.median(np.abs(found.surface[solid] / expected.surface[solid] - 1)) < 0.002
        origins, directions = (values.reshape(-1, 3) for values in camera.rays(camera.pixel_centres()))
        assert np.abs(fused.render_rays(origins, directions).rgba - found.rgba.reshape(-1, 4)).mean() < 1e-4


def test_queries_equal_their_twins(scene, build, monkeypatch):
    round_like(build, monkeypatch)
    points, directions = np.random.default_rng(0).uniform(-1, 1, (2, 1001, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for found, expected in zip(*(model.query(points, directions) for model in both_models(scene, build)), strict=True):
        assert relative_error(found, expected) < 1e-3


def test_the_shortcuts_save_work_and_change_little(scene, build):
    model = load_model(scene.path, on_cpu(build=build))
    model.representation.step_length = 1 / 200
    camera, renderer = scene.dataset.test[0].camera.resized(24, 24), model.representation.renderer
    quick = model.render(camera, antialias=False).rgba
    shaded = renderer.shaded_samples
    renderer.shortcuts = NO_SHORTCUTS
    assert np.abs(quick - model.render(camera, antialias=False).rgba).mean() < 0.002
    assert shaded < 0.5 * renderer.shaded_samples


def test_a_ray_with_no_direction_ends(scene_named):
    """It would never leave a bounded scene, and in thin smoke it would be sampled until it was opaque."""
    model = load_model(scene_named("smoke, lenses and masks").path, on_cpu())
    field = model.representation
    field.volume.field.density_network.weights[1].detach().zero_()
    field.renderer.engine.field.density_scale = 1e-3
    field.volume.occupied.fill_(True)
    model.render_rays(np.zeros((2, 3)), np.array([[0, 0, 0], [np.nan] * 3]))
    assert 0 < field.renderer.samples <= 2 * (2 / field.step_length + 1)

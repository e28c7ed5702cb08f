"""Whole runs on a ball."""

import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.evaluation.scoring import score_views
from nerfkiln.images import write_png
from nerfkiln.radiance.recipe import Workload, default_recipe
from nerfkiln.scene.bounds import fit_scene
from nerfkiln.scene.hull import free_space_maps
from nerfkiln.scene.views import load_views
from nerfkiln.training import TrainOptions
from tests.runs import finish, held_out_psnr, on_cpu, start, under_a_sky, weights
from tests.scenes import write_ball_dataset


def fit(dataset):
    return fit_scene(dataset, free_space_maps(load_views(dataset, 1, True, 1)))


@pytest.mark.parametrize(
    ("centre", "radius", "looks"),
    [((0, 0, 0), 1, {}), ((4e4, -25, 3), 0.05, {}), ((40, -25, 3), 700, {"exposure": -3, "depth": True})],
)
def test_a_ball_is_learned_at_any_place_and_size(tmp_path, centre, radius, looks):
    # With half as many views, the colour between their directions is left to chance.
    folder = write_ball_dataset(tmp_path, views=48, centre=centre, radius=radius, **looks)
    model, dataset = finish(start(folder, steps=200)).model, read_dataset(folder)
    assert min(view.psnr for view in score_views(model, dataset)) > 32
    assert np.abs(np.abs(model.bounds - centre) / radius - 1).max() < 0.2
    assert model.render(dataset.test[0].camera).surface[32, 32] / radius == pytest.approx(3, abs=0.12)


def test_a_scene_with_no_clear_pixel_is_learned_through_contraction(tmp_path):
    trainer = finish(start(write_ball_dataset(tmp_path, 96, 32, paint=under_a_sky), steps=240))
    assert trainer.model.unbounded
    assert held_out_psnr(trainer, tmp_path) > 20


def test_thin_smoke_around_a_solid_is_not_pruned(tmp_path):
    def in_smoke(camera, rgba, index):
        origins, directions = camera.rays(camera.pixel_centres())
        passing = np.linalg.norm(np.cross(origins, directions), axis=-1)
        outer, inner = (np.sqrt(np.maximum(radius**2 - passing**2, 0)) for radius in (1.2, 0.6))
        smoke = (1 - np.exp(-0.5 * np.where(inner > 0, outer - inner, 2 * outer)))[..., None]
        solid = (inner > 0)[..., None]
        return np.dstack([np.where(solid, 0.1 * smoke + (1 - smoke) * rgba[..., :3], 0.1), np.where(solid, 1, smoke)])

    model = finish(start(write_ball_dataset(tmp_path, 60, paint=in_smoke), steps=700)).model
    around = np.random.default_rng(0).normal(size=(2000, 3))
    densities = model.density(0.9 * around / np.linalg.norm(around, axis=1, keepdims=True))
    assert (densities > 0).mean() > 0.9
    assert np.median(densities) == pytest.approx(0.5, abs=0.15)


def test_the_cube_is_tight_and_its_cells_hold_the_whole_surface(ball_dataset):
    found = fit(read_dataset(ball_dataset))
    assert 2 < found.space.side < 2.5
    surface = np.random.default_rng(0).normal(size=(2000, 3))
    cells = (found.space.to_model(surface / np.linalg.norm(surface, axis=1, keepdims=True)) + 0.5) * 128
    assert found.hull()[tuple(cells.astype(int).T)].all()


def test_a_small_thing_that_many_views_miss_is_not_cut_off(tmp_path):
    moon = np.array([2.2, 0, 0])

    def with_moon(camera, rgba, index):
        origins, directions = camera.rays(camera.pixel_centres())
        rgba[np.linalg.norm(np.cross(moon - origins, directions), axis=-1) < 0.08] = 1
        return rgba

    found = fit(read_dataset(write_ball_dataset(tmp_path, 60, 96, paint=with_moon)))
    assert np.abs(found.space.to_model(moon)).max() < 0.5


def test_held_out_views_never_touch_training(ball_dataset, tmp_path):
    changed = shutil.copytree(ball_dataset, tmp_path / "changed")
    for frame in read_dataset(changed).test:
        write_png(frame.image, np.ones((64, 64, 4)))
    assert torch.equal(*(weights(finish(start(folder, steps=20)).model) for folder in (ball_dataset, changed)))


@pytest.mark.parametrize(("kernels", "steps"), [("fused", 130), ("portable", 20)])
def test_a_resumed_run_equals_an_unbroken_one(ball_dataset, tmp_path, kernels, steps):
    unbroken = start(ball_dataset, on_cpu(kernels), steps=steps, refine_poses=True, wild=True, seed=3)
    while unbroken.progress.steps < steps // 2:
        unbroken.advance(0)
    unbroken.save(tmp_path / "half.nerf")
    resumed = finish(start(ball_dataset, on_cpu(kernels), tmp_path / "half.nerf"))
    assert 0 < resumed.began.steps < resumed.progress.steps == steps
    assert torch.equal(weights(resumed.model), weights(finish(unbroken).model))


def test_resuming_on_other_views_is_refused(ball_model, tmp_path):
    with pytest.raises(KilnError, match="other views"):
        start(write_ball_dataset(tmp_path, radius=2), resume=ball_model)


@pytest.mark.parametrize("layer", [0, -1])
def test_a_nan_rolls_back(ball_dataset, tmp_path, layer):
    said = []
    trainer = start(ball_dataset, report=said.append, steps=160)
    trainer.advance(0)
    trainer.learner.model.volume.field.layers[layer].data.fill_(math.nan)
    finish(trainer).save(tmp_path / "model.nerf")
    assert any("last good state" in text for text in said)
    assert held_out_psnr(trainer, ball_dataset) > 25


def test_clear_images_are_refused(tmp_path):
    with pytest.raises(KilnError, match="fully transparent"):
        start(write_ball_dataset(tmp_path, paint=lambda camera, rgba, index: 0 * rgba))


@pytest.mark.parametrize(
    "options", [{"seconds": 1, "steps": 1}, {"seconds": math.nan}, {"steps": 0}, {"downscale": 0.5}, {"seed": -1}]
)
def test_impossible_options_are_refused(options):
    with pytest.raises(KilnError):
        TrainOptions(**options)


def test_a_cards_batch_follows_its_free_memory():
    roomy = Workload(3e8, 800, False, False, on_gpu=True, free_bytes=8 << 30)
    host, full = replace(roomy, on_gpu=False), replace(roomy, free_bytes=100 << 20)
    assert default_recipe(full).last_batch < default_recipe(host).last_batch < default_recipe(roomy).last_batch

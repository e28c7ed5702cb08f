"""Splats from a model, with no dataset at hand; and a model as the teacher of a run."""

import itertools
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from nerfkiln.core.colour import Encoding, srgb_to_linear
from nerfkiln.core.errors import EmptyModelError, KilnError
from nerfkiln.core.geometry import Region
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.evaluation.metrics import over_white, psnr
from nerfkiln.methods.splats import table
from nerfkiln.model.splats import cloud_of, model_from_cloud
from nerfkiln.training import distilling
from nerfkiln.training.distilling import distil
from tests.runs import finish, held_out_psnr, on_cpu, start
from tests.scenes import write_ball_dataset
from tests.shading import chrome
from tests.splats.clouds import ray_traced


@pytest.fixture(scope="module")
def nerf(capture):
    return finish(start(capture, steps=100)).model


def tick(monkeypatch, seconds):
    """A clock that ticks when it is read, so that a busy machine takes as many steps."""
    monkeypatch.setattr(distilling, "time", Mock(perf_counter=itertools.count(0, seconds).__next__))


@pytest.mark.parametrize(("teacher", "blending"), [("nerf", "linear"), ("nerf", "display"), ("splats", "display")])
def test_the_splats_look_like_their_teacher(teacher, blending, capture, nerf, captured, monkeypatch):
    tick(monkeypatch, 0.015)
    model, look, fractions = nerf if teacher == "nerf" else captured.model, Encoding(True, -0.5), []
    cloud = distil(model, blending, look, count=800, seconds=1.5, report=fractions.append)
    assert cloud.blending == blending and len(cloud) <= 800
    assert fractions == sorted(fractions) and fractions[-1] > 0.5
    camera, student = read_dataset(capture).test[0].camera, model_from_cloud(cloud, on_cpu())
    expected = (model.encoding if blending == "linear" else look).to_display(model.render(camera).rgba)
    found = student.encoding.to_display(student.render(camera, antialias=False).rgba)
    assert psnr(over_white(expected), over_white(found)) > 27


def test_splats_for_blender_fill_their_outline_when_they_are_ray_traced(capture, nerf, monkeypatch):
    camera = read_dataset(capture).test[0].camera
    area = nerf.render(camera, antialias=False).rgba[..., 3].sum()

    def missing_radius():
        """In pixels."""
        tick(monkeypatch, 0.015)
        cloud = distil(nerf, "linear", Encoding(), count=800, seconds=2.5)
        return (area - ray_traced(cloud, camera)[..., 3].sum()) / np.sqrt(4 * np.pi * area)

    assert abs(missing_radius()) < 0.07
    monkeypatch.setattr(table, "RAY_FILTER_VARIANCE", table.FILTER_VARIANCE)
    assert missing_radius() > 0.1  # a pixel's filter leaves a pale rim


def test_gloss_shows_reflections_that_harmonics_blur(tmp_path, monkeypatch):
    teacher, errors = finish(start(chrome.write_capture(tmp_path), steps=150)).model, []
    expected = teacher.render(chrome.FRONT, antialias=False).rgba
    for gloss in (False, True):
        tick(monkeypatch, 0.015)
        cloud = distil(teacher, "linear", Encoding(), count=1200, seconds=2.5, gloss=gloss)
        found = ray_traced(cloud, chrome.FRONT.window(18, 18, 46, 46), srgb_to_linear)
        errors.append(np.abs(found - expected[18:46, 18:46]).mean())
    assert errors[1] < 0.8 * errors[0]
    assert distil(teacher, "display", Encoding(), count=50, seconds=0.05, gloss=True).gloss is None


def test_earlier_splats_are_trained_on(capture, nerf, captured, monkeypatch):
    tick(monkeypatch, 0.015)
    earlier, camera = cloud_of(captured.model), read_dataset(capture).test[0].camera
    earlier = replace(earlier, positions=earlier.positions + np.float32([0, 0, 0.03]))
    tuned = distil(nerf, "linear", Encoding(), seconds=1.0, start=earlier)
    expected = nerf.render(camera, antialias=False).rgba[..., 3]
    before, after = (np.abs(ray_traced(each, camera)[..., 3] - expected).sum() for each in (earlier, tuned))
    assert len(tuned) <= len(earlier) and after < 0.8 * before


def test_a_count_is_a_limit_and_not_a_target(nerf, captured):
    assert len(distil(captured.model, "linear", Encoding(), count=50, seconds=0.01)) <= 50
    assert len(distil(nerf, "linear", Encoding(), count=5_000_000, seconds=0.01)) < 5000


def test_a_model_that_shows_nothing_is_refused(nerf):
    with pytest.raises(EmptyModelError, match="shows nothing"):
        distil(nerf.edited([Region("sphere", False, np.diag([9.0, 9, 9, 1]))]), "linear", Encoding(), seconds=0.1)


def test_a_teacher_makes_up_for_few_views(capture, stored, ball_dataset, tmp_path):
    folder = write_ball_dataset(tmp_path, views=8, size=48, exposure=1.0)
    trainer = finish(start(folder, method="splats", steps=200, method_options={"teacher": str(stored)}))
    assert held_out_psnr(trainer, capture) > 28
    trainer.save(tmp_path / "taught.nerf")
    finish(start(folder, resume=tmp_path / "taught.nerf", steps=1))
    with pytest.raises(KilnError, match="other colours"):
        start(ball_dataset, method="splats", method_options={"teacher": str(stored)})

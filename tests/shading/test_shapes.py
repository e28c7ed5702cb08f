"""What true depth must give a field: outlines where they belong, and sheets that stay whole."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import ndimage

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.radiance.losses import depth_loss
from tests.runs import finish, start
from tests.shading import chrome


def sheet_passes(camera):
    """A square with no thickness, in the plane z = 0."""
    origins, directions = camera.rays(camera.pixel_centres())
    lengths = -origins[..., 2:] / np.where(directions[..., 2:] == 0, 1e-9, directions[..., 2:])
    points = origins + lengths * directions
    covered = (np.abs(points).max(-1, keepdims=True) < 0.8) & (lengths > 0)
    normals, albedo = np.sign(origins[..., 2:]) * np.array([0, 0, 1.0]), 0.3 + 0.2 * np.sin(9 * points)
    depth = lengths * (directions @ -camera.pose[:3, 2:3])
    found = (np.dstack([albedo, covered]), depth, normals, normals, albedo, 0 * albedo)
    return {key: each * covered for key, each in zip(chrome.KEYS, found, strict=True)}


def test_a_sheet_stays_whole_though_a_view_sees_it_edge_on(tmp_path):
    edge_on = Camera(look_at(np.array([4.0, 0.3, 0]), np.zeros(3)), 64, 64, 120, 120, 32, 32)
    assert not sheet_passes(edge_on)["linear_path"].any()
    cameras = [*chrome.ball_cameras(24, 64), edge_on]
    model = finish(start(chrome.write_capture(tmp_path, cameras, sheet_passes), steps=150)).model
    for height in (2.5, -2.5):
        camera = Camera(look_at(np.array([1.5, 2.5, height]), np.zeros(3)), 96, 96, 150, 150, 48, 48)
        truth, found = sheet_passes(camera)["linear_path"], model.render(camera, antialias=False).rgba
        inside = ndimage.binary_erosion(truth[..., 3] > 0, iterations=2)
        assert (found[inside][:, 3] > 0.95).mean() > 0.995
        assert np.abs(found - truth)[inside].mean() < 0.02


@pytest.mark.parametrize(("steps_behind", "loss"), [(-3, 1), (-0.5, 0.25), (0, 0), (0.5, 0), (1, 0), (1.5, 0.25)])
def test_only_the_step_behind_the_true_surface_is_free(steps_behind, loss):
    """Freedom in front of it made outlines up to 0.6 pixels fat."""
    samples = SimpleNamespace(rays=torch.tensor([0]), t=torch.tensor([2 + 0.125 * steps_behind]))
    marched = SimpleNamespace(samples=samples, weights=torch.ones(1))
    assert depth_loss(marched, None, torch.tensor([2.0]), torch.tensor(0.125), unbounded=False) == loss

"""Trace a Ray, from a viewport's pixel to the backend and back."""

import bpy
import numpy as np
import pytest

from blender_addon.link.steps import complete
from blender_addon.preview.ray_overlay import curves
from blender_addon.scene import nerfs
from blender_addon.workflows.nerf_objects import probe_ray
from nerfkiln.core.cameras import Camera, look_at


def test_the_ray_under_a_pixel_ends_on_the_moved_and_scaled_nerf(nerf):
    nerf.scale, nerf.rotation_euler.z = (2, 3, 2), 0.4
    bpy.context.view_layer.update()
    described = nerfs.describe(nerf)
    target, eye = (described.matrix @ np.array([[0.1, -0.5, 0.1, 1], [4, -2, 0.3, 1]]).T).T[
        :, :3
    ]  # at a slant, for several samples
    camera = Camera(look_at(eye, target + 0.5), 300, 200, 250, 250, 150, 100)
    instance = described.seen_by(camera, 0.1, 100, 1)
    ray = complete(probe_ray(instance, *camera.project(target)[0]))
    np.testing.assert_allclose(ray.weights @ ray.points / ray.weights.sum(), target, atol=0.25)
    np.testing.assert_allclose(ray.distances, np.linalg.norm(ray.points - eye, axis=1), rtol=1e-4)
    # The plotted density, over the plotted distances, must give the plotted weights.
    step = np.diff(ray.distances).min()
    np.testing.assert_allclose(ray.transmittance * -np.expm1(-ray.density * step), ray.weights, atol=0.01)
    assert ray.weights.sum() == pytest.approx(1, abs=0.03)
    assert all(curve.min() >= 0 and curve.max() <= 1 for curve in curves(ray).values())
    assert complete(probe_ray(instance, 0, 0)) is None

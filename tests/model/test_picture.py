import numpy as np
import pytest

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.model.picture import Picture, smooth_silhouette


def wall(origins, directions):
    """White, in the plane y = 0, below the line z = 0.3 x."""
    lengths = -origins[..., 1] / directions[..., 1]
    x, _, z = np.moveaxis(origins + lengths[..., None] * directions, -1, 0)
    hit = (z < 0.3 * x).astype(np.float32)
    return Picture(hit[..., None] * np.ones(4), hit * lengths, hit * lengths)


def test_smoothing_finds_the_share_of_a_pixel_that_a_hard_edge_covers():
    camera = Camera(look_at(np.array([0.0, -4, 0]), np.zeros(3)), 32, 32, 40, 40, 16, 16)
    exact = wall(*camera.rays(camera.resized(512, 512).pixel_centres() / 16)).rgba[..., 3]
    exact = exact.reshape(32, 16, 32, 16).mean((1, 3))
    rgba = wall(*camera.rays(camera.pixel_centres())).rgba
    picture = Picture(rgba.copy(), 4 * rgba[..., 3], 4 * rgba[..., 3])
    smooth_silhouette(picture, camera, wall)
    jagged, smooth = (np.square(each[..., 3] - exact).sum() for each in (rgba, picture.rgba))
    assert smooth < jagged / 5
    assert picture.depth[picture.rgba[..., 3] > 0] == pytest.approx(4)

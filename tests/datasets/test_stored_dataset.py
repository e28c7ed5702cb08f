"""stored/ keeps a capture of each version of the format, as it was written then. Never write them again."""

from pathlib import Path

import numpy as np
import pytest

from nerfkiln import images
from nerfkiln.datasets.readers import read_dataset


def test_version_1():
    dataset = read_dataset(Path(__file__).parent / "stored" / "capture_v1")
    assert (len(dataset.train), len(dataset.test), dataset.warnings) == (3, 1, [])
    assert (dataset.encoding.linear, dataset.depth_is_exact) == (True, True)
    np.testing.assert_allclose(dataset.bounds[1], [1, 0.62286, 0.72], atol=1e-5)
    camera = dataset.test[0].camera
    assert (camera.width, camera.height, camera.fx, camera.position[0]) == pytest.approx((16, 12, 21.97982, 1.848907))
    for frame in dataset.train + dataset.test:
        display, depth = images.read_rgba(frame.image), images.read_depth(frame)
        solid = display[..., 3] > 0.5
        developed = dataset.encoding.to_display(images.read_linear(frame.linear_image))
        np.testing.assert_allclose(developed[solid], display[solid], atol=1.5 / 255)
        points = frame.camera.unproject(frame.camera.pixel_centres(), depth)[depth > 0]
        assert len(points) > 10
        assert (np.abs(points) <= dataset.bounds[1] + 1e-3).all()

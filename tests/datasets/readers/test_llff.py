from dataclasses import replace

import numpy as np
import pytest

from nerfkiln.core.cameras import NO_DISTORTION
from nerfkiln.datasets.readers import read_dataset
from tests.datasets.readers.samples import HEIGHT, VIEWS, WIDTH, assert_same_rays, by_name, camera, refusal


@pytest.fixture
def rows(sample):
    """Poses for images four times as large as those on disk."""
    table = []
    for index in range(VIEWS):
        right, up, back, position = camera(index).pose[:3].T
        table.append([*np.column_stack([-up, right, back, position, [4 * HEIGHT, 4 * WIDTH, 120]]).ravel(), 2, 6])
    np.save(sample.folder / "poses_bounds.npy", table)
    return np.array(table)


@pytest.mark.parametrize("folder", ["images", "images_4"])
def test_rays_and_depth_range(sample, rows, folder):
    (sample.folder / "images" / "._v0.png").touch()
    (sample.folder / "images").rename(sample.folder / folder)
    dataset = read_dataset(sample.folder)
    assert (dataset.format, dataset.depth_range, len(dataset.test)) == ("llff", (2, 6), 2)
    for index, frame in enumerate(by_name(dataset)):
        assert_same_rays(frame.camera, replace(camera(index), fy=30, cx=12, cy=8, distortion=NO_DISTORTION))


def test_a_missing_image_would_shift_the_poses_and_is_refused(sample, rows):
    sample.image(3).unlink()
    assert "10 poses, but images/ has 9" in refusal(sample.folder)


def test_broken_arrays(sample, rows):
    path = sample.folder / "poses_bounds.npy"
    path.write_bytes(path.read_bytes()[:-1])
    assert "truncated" in refusal(path)
    np.save(path, rows.astype(object))
    assert "plain array" in refusal(path)
    np.save(path, rows[:, :15])
    assert "x 17" in refusal(path)
    rows[4, 3] = np.nan
    np.save(path, rows)
    assert "frame 4 (v4.png): the pose holds NaN" in refusal(path)

"""What is learned through one lens is right through another: the held-out views are always small pinholes."""

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from tests.quality.commands import trained_score
from tests.quality.marble import as_image, held_out_views, pinhole, poses, shoot, training_views, write_dataset
from tests.released.stored_models import read_model

FISHEYE = {"camera_model": "OPENCV_FISHEYE", "w": 72, "h": 64, "fl_x": 26.0, "k1": 0.08}
PANORAMA = {"camera_model": "EQUIRECTANGULAR", "w": 160, "h": 80}
BOUNDS = {"version": 1, "bounds": [[-1.05] * 3, [1.05] * 3]}


def close_views(lens, turns):
    """From so near that the ball spans 70 degrees, and turned away from it."""
    near = poses(len(turns), distance=1.75)
    for pose, turn in zip(near, turns.as_matrix(), strict=True):
        pose[:3, :3] = pose[:3, :3] @ turn
    return [shoot(pose, lens) for pose in near]


def test_training_through_a_fisheye(tmp_path):
    turns = Rotation.from_rotvec(np.random.default_rng(0).uniform(-20, 20, (36, 3)), degrees=True)
    views, held_out = close_views(FISHEYE, turns), held_out_views(48)
    assert trained_score(write_dataset(tmp_path / "right", views, held_out), "--steps", 150) > 29.5
    for view in views:
        del view.keys["k1"]
    assert trained_score(write_dataset(tmp_path / "no distortion", views, held_out), "--steps", 150) < 25


def test_training_through_a_panorama(tmp_path):
    """Turned every way, so that the ball also lies across the seam and over the poles."""
    turns = Rotation.from_quat(np.random.default_rng(0).normal(size=(36, 4)))
    views, held_out = close_views(PANORAMA, turns), held_out_views(48)
    assert trained_score(write_dataset(tmp_path / "right", views, held_out, nerfkiln=BOUNDS), "--steps", 150) > 29.5
    for view in views:
        view.rgba = np.roll(view.rgba, 1, axis=1)
    assert trained_score(write_dataset(tmp_path / "a pixel off", views, held_out, nerfkiln=BOUNDS), "--steps", 150) < 27


@pytest.mark.parametrize(("size", "trained_size"), [(1000, 1000), (1100, 550)])
def test_only_large_images_are_shrunk_and_the_size_is_named(size, trained_size, tmp_path, capsys):
    views = training_views(100, count=12)
    for view in views:
        view.rgba = np.asarray(as_image(view.rgba).resize((size, size), Image.BILINEAR)) / np.float32(255)
        view.keys = pinhole(size)
    dataset = write_dataset(tmp_path, views, held_out_views(24))
    assert trained_score(dataset, "--steps", 80) > 23
    header = read_model(dataset / "model.nerf")[0]
    assert header["image_size"] == [size, size]
    assert header["pixel_size"] == pytest.approx(4 / pinhole(trained_size)["fl_x"], rel=0.02)
    assert (f"{trained_size} x {trained_size}" in capsys.readouterr().err) == (trained_size < size)

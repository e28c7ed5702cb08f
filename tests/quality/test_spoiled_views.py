"""Training overcomes what real photos suffer from. Each test also trains without the remedy, which must fall short."""

import numpy as np
from scipy.spatial.transform import Rotation

from tests.quality.commands import trained_score
from tests.quality.marble import as_image, held_out_views, training_views, write_dataset


def test_masked_pixels_teach_nothing(tmp_path):
    views, held_out, random = training_views(48), held_out_views(48), np.random.default_rng(0)
    masks = np.ones((len(views), 48, 48))
    for index, view in enumerate(views):
        top, left = random.integers(4, 28, 2)
        place = np.s_[top : top + 16, left : left + 16]
        view.rgba[place] = (1, 0, 1, index % 2)  # a blot, or a hole that would carve the ball away
        masks[index][place] = 0
    without = trained_score(write_dataset(tmp_path / "unmasked", views, held_out), "--steps", 150)
    for index, view in enumerate(views):
        view.keys["mask_path"] = f"mask {index}.png"
        as_image(masks[index]).save(tmp_path / view.keys["mask_path"])
    assert trained_score(write_dataset(tmp_path, views, held_out), "--steps", 150) > 28.5
    assert without < 20


def test_refinement_recovers_disturbed_poses(tmp_path):
    """The held-out cameras are true, so only training cameras that are back in place can agree with them."""
    views, random = training_views(64), np.random.default_rng(0)
    # What all cameras have in common would move the whole scene, which no image can reveal.
    turns, shifts = (each - each.mean(0) for each in random.normal(size=(2, len(views), 3)))
    for view, turn, shift in zip(views, turns, shifts, strict=True):
        view.pose[:3, :3] = Rotation.from_rotvec(0.3 * turn, degrees=True).as_matrix() @ view.pose[:3, :3]
        view.pose[:3, 3] += 0.01 * shift
    dataset = write_dataset(tmp_path, views, held_out_views(64))
    assert trained_score(dataset, "--steps", 900, "--refine-poses") > 29
    assert trained_score(dataset, "--steps", 900) < 27

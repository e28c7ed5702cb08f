"""Training overcomes what real photos suffer from. Each test also trains without the remedy, which must fall short."""

import numpy as np
from scipy.spatial.transform import Rotation

import nerfkiln
from tests.quality.commands import train, trained_score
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


def test_wild_keeps_some_exposure_out_of_the_field(tmp_path):
    """Colour that depends on the view can learn each image's exposure, and then flickers as the camera moves."""
    views = training_views(40)
    truths = [(view.rgba[..., :3] * view.rgba[..., 3:]).sum() for view in views]
    stops = np.random.default_rng(0).permutation(np.linspace(-0.2, 0.2, len(views)))
    for view, each in zip(views, stops, strict=True):
        view.rgba[..., :3] *= 2**each
    dataset = write_dataset(tmp_path, views, held_out_views(40))

    def share_of_exposure_learned(*flags):
        train(dataset, tmp_path / "model.nerf", "--steps", 500, *flags)
        model = nerfkiln.load_model(tmp_path / "model.nerf")
        found = [model.render(frame.camera).rgba[..., :3].sum() for frame in nerfkiln.read_dataset(dataset).train]
        share = np.polyfit(stops, np.log2(np.divide(found, truths)), 1)[0]
        print(f"Share of the exposure learned with {flags}: {share:.2f}")
        return share

    # With so few views and steps, the field is quicker than the exposures, and still takes about 0.7.
    assert abs(share_of_exposure_learned("--wild")) < 0.85
    assert share_of_exposure_learned() > 0.9


def test_wild_ignores_a_passer_by(tmp_path):
    """It is striped, and the views are many: a plain one in few views is learned, and so never stands out as wrong."""
    views, random = training_views(96, count=60), np.random.default_rng(0)
    for view in views[::3]:
        top, left = random.integers(16, 48, 2)
        view.rgba[top : top + 32, left : left + 32] = np.column_stack([random.random((32, 3)) > 0.5, np.ones(32)])
    dataset = write_dataset(tmp_path, views, held_out_views(96))
    assert trained_score(dataset, "--steps", 600, "--wild") > 32
    assert trained_score(dataset, "--steps", 600) < 27

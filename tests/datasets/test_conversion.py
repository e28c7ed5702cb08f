"""One scene, written in every layout, must read back with the same ray through the same pixel."""

import json
import subprocess
import sys

import numpy as np
import pytest

from nerfkiln import images
from nerfkiln.core.cameras import look_at
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.datasets.summary import summarise
from nerfkiln.datasets.writers import LAYOUTS, write_export
from tests.datasets.readers.samples import DISTORTION, HEIGHT, LENS, WIDTH, Sample, assert_same_rays


def scene(folder, plain_lens, scale=1.0):
    sample = Sample(folder)
    if plain_lens:
        sample.drop(*LENS, *DISTORTION)
        sample.document["fl_x"] = 30
    images.write_exr(folder / "depth.exr", np.full((HEIGHT, WIDTH), 4 * scale))
    images.write_png(folder / "mask.png", np.tile(np.arange(WIDTH) > 5, (HEIGHT, 1)))
    for frame in sample.frames:
        pose = np.array(frame["transform_matrix"])
        pose[:3, 3] = (pose[:3, 3] + [40, -25, 3]) * scale
        frame |= {"transform_matrix": pose.tolist(), "depth_file_path": "depth.exr", "mask_path": "mask.png"}
    return sample.read()


def pairs(original, layout, folder):
    write_export(original, layout, folder, images)
    copy = read_dataset(folder)
    assert copy.warnings == []
    return list(zip(copy.train + copy.test, original.train + original.test, strict=True))


@pytest.mark.parametrize("scale", [1, 0.01])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_plain_lens_gives_the_same_rays_pixels_and_splits(tmp_path, layout, scale):
    for copy, original in pairs(scene(tmp_path / "scene", True, scale), layout, tmp_path / "copy"):
        assert_same_rays(copy.camera, original.camera)
        assert (images.read_rgba8(copy.image) == images.read_rgba8(original.image)).all()


@pytest.mark.parametrize("layout", ["instant-ngp", "nerfstudio"])
def test_distortion_masks_and_depth_survive_where_the_layout_has_them(tmp_path, layout):
    for copy, original in pairs(scene(tmp_path / "scene", False), layout, tmp_path / "copy"):
        assert_same_rays(copy.camera, original.camera)
        assert (images.read_mask(copy) == images.read_mask(original)).all()
        np.testing.assert_allclose(images.read_depth(copy), 4, rtol=1e-4)


@pytest.mark.parametrize("layout", ["nerf", "colmap"])
def test_resampled_pixels_keep_their_rays(tmp_path, layout):
    def colour(camera):
        return 0.5 + 0.5 * camera.rays(camera.pixel_centres())[1]

    dataset = scene(tmp_path / "scene", False)
    for frame in dataset.train + dataset.test:
        images.write_png(frame.image, colour(frame.camera))
    for copy, original in pairs(dataset, layout, tmp_path / "copy"):
        np.testing.assert_allclose(copy.camera.position, original.camera.position)
        # A pixel spans 4/255 of these colours.
        np.testing.assert_allclose(
            images.read_rgba(copy.image)[1:-1, 1:-1, :3], colour(copy.camera)[1:-1, 1:-1], atol=1.1 / 255
        )


def test_without_points_the_bounds_are_what_the_cameras_frame(tmp_path):
    sample = Sample(tmp_path / "scene")
    low, high = np.array(summarise(sample.read())["bounds"])
    assert (low + high) / 2 == pytest.approx([0.1, 0.2, 0.3])
    assert high - low == pytest.approx([4.2 * WIDTH / LENS["fl_x"]] * 3, rel=0.05)  # they stand about 4.2 away
    for index, frame in enumerate(sample.frames):  # axes within 4 degrees of each other, where training finds no focus
        frame["transform_matrix"] = look_at(
            np.array([0.6 * np.cos(index), -10, 0.6 * np.sin(index)]), np.zeros(3)
        ).tolist()
    assert summarise(sample.read())["bounds"] is None


def test_the_commands(tmp_path):
    def run(*arguments):
        return subprocess.run(
            [sys.executable, "-m", "nerfkiln", *arguments], capture_output=True, text=True, check=False
        )

    convert = ("convert", scene(tmp_path / "scene", True).path, "-o", tmp_path / "copy", "--to", "nerfstudio")
    assert str(tmp_path / "copy") in run(*convert).stdout
    summary = json.loads(run("inspect", tmp_path / "copy", "--json").stdout)
    assert (summary["views"]["train"], summary["views"]["test"], summary["sizes"]) == (8, 2, [[WIDTH, HEIGHT]])
    assert summary["intrinsics"][0]["fx"] == 30
    low, high = np.array(summary["bounds"])
    assert ((low < [40.1, -24.8, 3.3]) & (high > [40.1, -24.8, 3.3])).all()
    for refused, cause in ((run(*convert), "already exists"), (run("inspect", tmp_path / "no"), "no dataset")):
        assert (refused.returncode, refused.stdout, len(refused.stderr.splitlines())) == (2, "", 1)
        assert cause in refused.stderr

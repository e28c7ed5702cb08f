import numpy as np
import pytest
from scipy import ndimage

from nerfkiln.core.colour import srgb_to_linear
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import Region
from nerfkiln.export.volume import write_volume
from nerfkiln.protocol import exchange
from tests.export.solids import Ball, Solids

SMOKE = Ball((0.2, -0.1, 0.3), 0.5, density=2)


def voxels(path):
    """The centres, densities and colours of those that hold anything, and their volume."""
    with exchange.opened(path) as file:
        rows = []
        for index, first in enumerate(file["firsts"]):
            density, colour = file[f"density_{index}"], file[f"colour_{index}"]
            centres = file["origin"] + (first + np.argwhere(density)) * file["voxel"]
            rows.append((centres, density[density > 0], colour[density > 0]))
        return *map(np.concatenate, zip(*rows, strict=True)), file["voxel"] ** 3


def test_smoke_keeps_its_place_mass_and_colour(tmp_path):
    solids = Solids((SMOKE,), 7, (40, -25, 3))
    write_volume(solids.model, 48, None, tmp_path / "a.npz")
    centres, density, colour, size = voxels(tmp_path / "a.npz")
    np.testing.assert_allclose(solids.to_own(centres.mean(0)), SMOKE.centre, atol=0.005)
    assert density.sum() * size == pytest.approx(2 / 7 * 4 / 3 * np.pi * 3.5**3, rel=0.02)
    np.testing.assert_allclose(colour, srgb_to_linear(solids.colour(centres)), atol=0.002)


class TrainedAtTheSurface(Solids):
    def query(self, points, directions, options):
        return super().query(points, directions, options)[0], np.zeros_like(points)


def test_a_hard_surface_has_its_rendered_colour_on_both_sides(tmp_path):
    solids = TrainedAtTheSurface((Ball((0, 0, 0), 0.7),))
    write_volume(solids.model, 40, None, tmp_path / "a.npz")
    with exchange.opened(tmp_path / "a.npz") as file:
        centres = file["origin"] + (file["firsts"][0] + np.moveaxis(np.indices((32,) * 3), 0, -1)) * file["voxel"]
        near = np.abs(solids.distance(centres)) < 0.9 * file["voxel"]
        near &= ndimage.maximum_filter(file["density_0"] > 0, 3)
        assert (solids.distance(centres[near]) > 0).sum() > 500
        outward = centres[near] / np.linalg.norm(centres[near], axis=1, keepdims=True)
        np.testing.assert_allclose(file["colour_0"][near], srgb_to_linear(solids.colour(0.7 * outward)), atol=0.03)
        np.testing.assert_allclose(file["normal_0"][near], outward, atol=0.2)


def test_a_crop_box_keeps_its_part(tmp_path):
    matrix = np.eye(4)
    matrix[2, 3] = 1.3
    crop = Region("box", True, matrix)
    write_volume(Solids((SMOKE,)).model.edited([crop]), 48, crop, tmp_path / "a.npz")
    assert voxels(tmp_path / "a.npz")[0][:, 2].min() == pytest.approx(0.315, abs=0.02)


def test_an_empty_field_gets_a_message_and_no_file(tmp_path):
    with pytest.raises(KilnError, match="no density"):
        write_volume(Solids((Ball((0, 0, 0), 0.9, density=1e-3),)).model, 32, None, tmp_path / "a.npz")
    assert not list(tmp_path.iterdir())

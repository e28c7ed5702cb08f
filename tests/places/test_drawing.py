"""A place as one model: its pictures, what it loads for them, and its file."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import safetensors
import safetensors.numpy
from scipy import ndimage

from nerfkiln import KilnError
from nerfkiln.blocks.layout import COARSE_CELLS, within
from nerfkiln.core.geometry import Region
from nerfkiln.meshing.mesh import MeshOptions, make_mesh
from nerfkiln.training.distilling import _cameras_within
from tests.places.runs import opened, psnr, tensors_of
from tests.places.street import HELD_OUT, camera_at, passes


@pytest.fixture(scope="module")
def shared_model(street_model):
    return opened(street_model)


@pytest.fixture
def model(shared_model):
    place = shared_model.representation
    blocks, most_bytes = list(place.layout.blocks), place.parts.most_bytes
    yield shared_model
    place.layout.blocks[:], place.parts.most_bytes = blocks, most_bytes


def sharp(model, camera, **changes):
    return model.render_view(replace(model.view(camera), antialias=False, **changes))


@pytest.mark.parametrize("camera", HELD_OUT)
def test_new_views_across_a_border_have_the_true_colour_and_depth_and_no_crack(model, camera):
    camera = camera.resized(192, 144)
    truth, picture = passes(camera), sharp(model, camera)
    solid = ndimage.binary_erosion(truth["linear_path"][..., 3] > 0, iterations=5)
    assert picture.rgba[solid, 3].min() > 0.98
    assert psnr(picture.rgba[solid], truth["linear_path"][solid]) > 33
    assert np.median(np.abs(picture.surface - truth["depth_file_path"][..., 0])[solid]) < 0.015


def test_blocks_that_differ_fade_into_each_other(model, monkeypatch):
    place = model.representation
    first, second, _ = place.layout.blocks
    camera = camera_at(
        (first.cell[1, 0], -1, 0.7), (first.cell[1, 0], 1, 0.7), 128, 1, 400
    )  # on the wall at the border
    before, part = sharp(model, camera).rgba[0, :, 1], place.parts[second.fine]
    draw = part.sample

    def brighter(view, positions):
        found = draw(view, positions)
        found.rgba[:, :3] *= 2
        return found

    monkeypatch.setattr(part, "sample", brighter)
    gains = sharp(model, camera).rgba[0, :, 1] / before
    assert gains[[0, -1]] == pytest.approx([1, 2], abs=1e-3)
    assert np.abs(np.diff(gains)).max() < 0.06


def test_only_blocks_that_rays_reach_are_loaded(model):
    place = model.representation
    place.parts.clear()
    sharp(model, camera_at((-7, 1.4, 1), (0, 1.4, 1), 16, 16, 200))  # the other two lie behind this wall
    assert place.parts.held == [place.layout.blocks[0].fine]
    place.parts.clear()
    assert not sharp(model, camera_at((0, -5, 1), (0, -9, 1))).rgba.any()
    assert not place.parts.held


def test_a_block_goes_from_fine_to_coarse_with_no_jump(model, monkeypatch):
    place = model.representation
    block, draws = place.layout.blocks[1], []
    coarse, cell = place.parts[block.coarse], block.space().side / COARSE_CELLS
    draw = coarse.sample

    def black(view, positions):
        found = draw(view, positions)
        found.rgba[:, :3] = 0
        return found

    monkeypatch.setattr(coarse, "sample", black)
    for cells in np.linspace(0.5, 1.6, 23):  # in a pixel
        camera = camera_at((-1, -20, 0.7), (-1, 1, 0.7), 1, 1, 18 / (cells * cell))
        draws.append(sharp(model, camera).rgba[0, 0, :3].sum())
    assert draws[0] > 0.3
    assert draws[-1] == 0
    assert np.abs(np.diff(draws)).max() < 0.1 * draws[0]


def test_from_afar_only_coarse_parts_are_loaded_and_they_look_alike(model):
    place, camera = model.representation, camera_at((0, -40, 20), (0, 0, 0.5), 96, 48, 300)
    place.parts.clear()
    picture = sharp(model, camera).rgba
    assert sorted(place.parts.held) == sorted(block.coarse for block in place.layout.blocks)
    truth = passes(camera)["linear_path"]
    solid = ndimage.binary_erosion(truth[..., 3] > 0, iterations=2)
    assert psnr(picture[solid], truth[solid]) > 18


def test_a_small_cache_changes_no_pixel(model):
    place, camera = model.representation, camera_at((0, -7, 3), (0, 0, 0.5), 400, 8, 300)
    whole = model.render(camera).rgba
    place.parts.clear()
    place.parts.most_bytes = 1
    np.testing.assert_array_equal(model.render(camera).rgba, whole)
    assert len(place.parts.held) == 1


def test_pixels_rays_and_a_moved_model_show_the_same(model):
    camera = HELD_OUT[0].resized(256, 192).window(96, 60, 160, 108)
    whole = sharp(model, camera).rgba
    pixels = np.random.default_rng(0).integers((64, 48), size=(200, 2))
    at_pixels = whole[pixels[:, 1], pixels[:, 0]]
    assert psnr(model.render_view(replace(model.view(camera), antialias=False), pixels).rgba, at_pixels) > 60
    assert psnr(model.render_rays(*camera.rays(pixels + 0.5)).rgba, at_pixels) > 45
    matrix = np.array([[0, -3, 0, 1e4], [3, 0, 0, 0], [0, 0, 3, 5], [0, 0, 0, 1]], float)
    pose = matrix @ camera.pose @ np.diag([1 / 3, 1 / 3, 1 / 3, 1])
    assert psnr(sharp(model, replace(camera, pose=pose), matrix=matrix).rgba, whole) > 45


def test_it_has_regions_normals_density_and_traces(model):
    eye, ahead = np.array([[-4.0, -3, 1], [4, -3, 1]]), np.array([[0, 1.0, 0]] * 2)
    found = model.render_rays(eye, ahead, normals=True)
    assert found.surface == pytest.approx([3.8, 3.6], abs=0.05)
    assert (found.normals[:, 1] < -0.8).all()
    left_half = Region("box", True, np.array([[5, 0, 0, -5], [0, 5, 0, 0], [0, 0, 5, 0], [0, 0, 0, 1.0]]))
    assert model.edited([left_half]).render_rays(eye, ahead).rgba[:, 3].round().tolist() == [1, 0]
    inside, outside = model.density(np.array([[4, 0.63, 1], [4, 0, 1]]))
    assert inside > 20 > 0.1 > outside
    trace = model.trace(np.array([-2.7, 0.1, 1]), np.array([1.0, 0.1, 0]))  # through two blocks, to the last house
    assert trace.weights.sum() > 0.95
    assert trace.points[trace.weights.argmax(), 0] == pytest.approx(3, abs=0.08)


def test_exports_look_from_every_block_and_a_mesh_has_the_whole_street(model):
    place = model.representation
    eyes = place.spread_eyes(model.viewpoints, model.bounds, 6)
    assert [within(eyes, block.cell).sum() for block in place.layout.blocks] == [2, 2, 2]
    assert (place.spread_eyes(model.viewpoints, np.array([[4, 0, 0], [5, 1, 1]]), 3)[:, 0] >= 2).all()
    vertices = make_mesh(model, MeshOptions(resolution=48)).vertices
    for front in ((-4, 0.8, 1), (0, 1, 0.7), (4, 0.6, 1), (-2, -1, 0)):
        assert np.linalg.norm(vertices - front, axis=1).min() < 0.25
    cameras = _cameras_within(model, place)
    assert np.mean([sharp(model, camera.shrunk(48)).rgba[..., 3].mean() > 0.1 for camera in cameras[:12]]) > 0.9
    one_house = np.eye(4)
    one_house[:3, 3] = 4, 0.6, 1
    cropped = model.edited([Region("box", True, one_house)])
    assert all(camera.project(one_house[None, :3, 3])[1] > 0 for camera in _cameras_within(cropped, place)[:24])


def test_saving_a_copy_keeps_every_part(model, street_model, tmp_path):
    model.save(tmp_path / "copy.nerf")
    assert tensors_of(tmp_path / "copy.nerf") == tensors_of(street_model)


def first_block(**changes):
    return lambda fields, tensors: fields["blocks"]["list"][0].update(changes)


def spoil_a_part(fields, tensors):
    tensors["part." + fields["blocks"]["list"][0]["fine"]][5000] ^= 1


@pytest.mark.parametrize(
    "spoil",
    [
        first_block(fine="0" * 64),
        first_block(coarse="../elsewhere"),
        first_block(overlap=0),
        first_block(box=[[1, 1, 1], [0, 0, 0]]),
        first_block(gain="bright"),
        lambda fields, tensors: fields["blocks"].update(list=fields["blocks"]["list"] * 2000),
        lambda fields, tensors: fields.update(blocks=[]),
        lambda fields, tensors: tensors.update(surroundings=np.zeros(3, np.float16)),
        spoil_a_part,
    ],
)
def test_a_damaged_file_is_refused(street_model, tmp_path, spoil):
    with safetensors.safe_open(street_model, "numpy") as file:
        fields = json.loads(file.metadata()["nerfkiln"])
    tensors = {name: array.copy() for name, array in safetensors.numpy.load_file(street_model).items()}
    spoil(fields, tensors)
    safetensors.numpy.save_file(tensors, tmp_path / "bad.nerf", {"nerfkiln": json.dumps(fields)})
    with pytest.raises(KilnError, match="damaged"):
        opened(tmp_path / "bad.nerf").render_rays(np.array([[-4.0, -3, 1]]), np.array([[0, 1.0, 0]]))


def test_a_file_that_goes_while_it_is_open_is_named(street_model, tmp_path):
    model = opened(path := shutil.copy(street_model, tmp_path / "street.nerf"))
    path.unlink()
    with pytest.raises(KilnError, match="has changed since it was opened"):
        model.render(HELD_OUT[0])

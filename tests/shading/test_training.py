import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

from nerfkiln import load_model
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import Region
from nerfkiln.core.view import RenderOptions
from nerfkiln.images.ball import ball_cameras
from nerfkiln.meshing.mesh import MeshOptions, make_mesh
from nerfkiln.model.files import read_model_file, write_model_file
from nerfkiln.shading import WithShading
from tests.runs import finish, on_cpu, start, weights
from tests.shading.chrome import FRONT, RADIUS, passes, write_capture

STEPS = 150
TRUTH = passes(FRONT)["linear_path"]
INSIDE = np.hypot(*(FRONT.pixel_centres() - 32).transpose(2, 0, 1)) < 22  # the ball's outline lies at 25 pixels


@pytest.fixture(scope="module")
def saved(folder):
    finish(start(folder, steps=STEPS)).save(folder / "model.nerf")
    return folder / "model.nerf"


@pytest.fixture(scope="module")
def model(saved):
    return load_model(saved, on_cpu())


def error_of(rgba):
    return np.abs(rgba - TRUTH)[INSIDE].mean()


def test_it_shows_reflections_that_a_plain_field_blurs(folder, model):
    plain = finish(start(folder, steps=2 * STEPS, method_options={"shading": "off"})).model
    assert isinstance(model.representation, WithShading) and not isinstance(plain.representation, WithShading)
    shaded, blurred = (error_of(each.render(FRONT, antialias=False).rgba) for each in (model, plain))
    assert shaded < 0.015 and shaded < blurred / 3, (shaded, blurred)


def test_every_way_to_look_gives_the_same_colours(saved, model):
    picture, (origins, directions) = model.render(FRONT, antialias=False), FRONT.rays(FRONT.pixel_centres()[INSIDE])
    assert model.render_rays(origins, directions).rgba == pytest.approx(picture.rgba[INSIDE], abs=0.01)
    points = FRONT.unproject(FRONT.pixel_centres(), passes(FRONT)["depth_file_path"][..., 0])[INSIDE]
    assert np.abs(model.query(points, directions)[1] - TRUTH[INSIDE][:, :3]).mean() < 0.02
    ray = model.trace(origins[0], directions[0])
    assert ray.weights @ ray.colour == pytest.approx(picture.rgba[INSIDE][0, :3], rel=0.03)
    plain_torch = load_model(saved, on_cpu("reference")).render_rays(origins, directions).rgba
    assert np.abs(plain_torch - picture.rgba[INSIDE]).mean() < 0.005


def test_regions_cut_it_and_it_has_a_mesh(model):
    lower_half = np.diag([2.0, 2, 1, 1])
    lower_half[2, 3] = -1
    cut = model.edited([Region("box", True, lower_half)]).render(FRONT, antialias=False).rgba
    assert not cut[:24].any() and np.abs(cut - TRUTH)[40:][INSIDE[40:]].mean() < 0.02
    mesh = make_mesh(model, MeshOptions(resolution=32, texture_size=0))
    assert np.median(np.linalg.norm(mesh.vertices, axis=1)) == pytest.approx(RADIUS, abs=0.03)


def test_views_for_a_mesh_have_the_same_light_without_its_sharp_reflections(model):
    views = (replace(model.view(FRONT), options=RenderOptions(voxel_size=size)) for size in (0.0, 0.02))
    sharp, soft = (model.render_view(view).rgba[INSIDE][:, 0] for view in views)
    albedo = passes(FRONT)["albedo_path"][INSIDE][:, 0]
    assert soft.mean() == pytest.approx(sharp.mean(), rel=0.05)
    assert (soft - albedo / 2).std() < (sharp - albedo / 2).std() / 2


def test_a_finished_model_trains_further(folder, saved, model):
    further = finish(start(folder, resume=saved, steps=STEPS)).model
    before, after = (error_of(each.render(FRONT, antialias=False).rgba) for each in (model, further))
    assert after < before


def test_a_stopped_run_resumes_exactly_on_any_number_of_threads(folder, tmp_path):
    stopped = start(folder, steps=40)
    while stopped.progress.steps < 16:
        stopped.advance(0)
    stopped.save(tmp_path / "stopped.nerf")
    resumed = finish(start(folder, on_cpu(threads=2), resume=tmp_path / "stopped.nerf"))
    assert torch.equal(weights(resumed.model), weights(finish(stopped).model))


def test_it_learns_on_the_portable_kernels_too(folder):
    assert error_of(finish(start(folder, on_cpu("portable"), steps=20)).model.render(FRONT).rgba) < 0.07


@pytest.mark.parametrize("shading", ["on", "off"])
def test_noise_does_not_darken_a_model(tmp_path, shading):
    """As from two paths a pixel. Its mean logarithm is 24% too dark. A field gets any one view's reflections wrong
    by some percent, either way, so the mean is of views from all round, once it has settled."""
    random = np.random.default_rng(0)
    noisy = write_capture(tmp_path, ball_cameras(64, 64), noise=lambda shape: random.gamma(2, 0.5, shape))
    model = finish(start(noisy, steps=500, method_options={"shading": shading})).model
    views = [replace(FRONT, pose=camera.pose) for camera in ball_cameras(25, 64)]
    found, true = np.mean([(model.render(each).rgba, passes(each)["linear_path"]) for each in views], 0)
    assert found[INSIDE][:, :3].mean() == pytest.approx(true[INSIDE][:, :3].mean(), rel=0.02)


def test_resuming_without_the_materials_is_refused(folder, saved, tmp_path):
    shutil.copytree(folder, tmp_path / "copy")
    (tmp_path / "copy" / "probe.exr").unlink()
    with pytest.raises(KilnError, match="have changed since"):
        start(tmp_path / "copy", resume=saved, steps=1)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda state: state.fields["shading"]["shape"].update(table_bits=23, finest=60000),
        lambda state: state.fields["shading"].update(shell=-1),
        lambda state: state.tensors.pop("shader.encoding.table"),
        lambda state: state.tensors.update(surroundings=torch.zeros(3, 3, 3)),
    ],
)
def test_a_damaged_shader_is_refused(saved, tmp_path, spoil):
    file = read_model_file(saved)
    spoil(file.state)
    for key in ("features", "deflated"):
        file.state.fields.pop(key, None)
    write_model_file(tmp_path / "spoiled.nerf", file.header, file.state)
    with pytest.raises(KilnError, match="is damaged"):
        load_model(tmp_path / "spoiled.nerf", on_cpu())

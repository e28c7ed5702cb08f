"""The interface is enough: a method that is one file and one row, and marches no rays, can do everything."""

import json
import math

import numpy as np
import pytest
import safetensors.numpy
from typer.testing import CliRunner

from nerfkiln import images, load_model
from nerfkiln.cli import app
from nerfkiln.core.errors import KilnError
from nerfkiln.core.methods import METHODS, MethodInfo
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.meshing.mesh import MeshOptions, make_mesh
from nerfkiln.protocol.instances import NerfInstance
from nerfkiln.server.instances import RayCost, render_instance
from tests.runs import finish, on_cpu, result_of, start, weights
from tests.scenes import write_ball_dataset


def nerfkiln(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = write_ball_dataset(tmp_path_factory.mktemp("toy"), size=48, depth=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(METHODS, "points", MethodInfo("tests.methods.toy", "Points", "A toy"))
        nerfkiln("train", folder, "-o", folder / "toy.nerf", "--method=points", "--steps=40", "--device=cpu")
        yield folder


@pytest.fixture
def model(folder):
    return load_model(folder / "toy.nerf", on_cpu())


def test_it_trains_saves_and_is_scored(folder):
    """Its squares overhang the ball's outline. An empty picture would score about 9 dB."""
    assert json.loads(nerfkiln("eval", folder / "toy.nerf", folder, "--json", "--device=cpu"))["psnr"] > 18


def test_its_state_grows_and_a_resumed_run_is_the_same_run(folder, tmp_path):
    whole = start(folder, method="points", steps=8)
    while whole.progress.steps < 3:
        whole.advance(0)
    whole.save(tmp_path / "part.nerf")
    early = len(weights(whole.model))
    resumed = finish(start(folder, resume=tmp_path / "part.nerf"))
    assert len(weights(resumed.model)) > early
    assert weights(resumed.model).equal(weights(finish(whole).model))


def test_rolling_back_shrinks_it_again(folder):
    trainer = start(folder, resume=folder / "toy.nerf", steps=5)
    before = weights(trainer.model)
    trainer.learner.model.load_state(finish(start(folder, method="points", steps=2)).learner.model.state())
    trainer.learner.model.colours.fill_(math.nan)
    trainer.learner.visits = trainer.learner.visits[: len(trainer.learner.model.colours)]
    trainer.advance(0)
    assert weights(trainer.model).equal(before)


def test_a_state_that_does_not_fit_is_refused(folder, tmp_path):
    with safetensors.safe_open(folder / "toy.nerf", "numpy") as file:
        arrays = safetensors.numpy.load_file(folder / "toy.nerf") | {"training.visits": np.zeros(3, np.float32)}
        safetensors.numpy.save_file(arrays, tmp_path / "odd.nerf", file.metadata())
    with pytest.raises(KilnError, match="damaged: it has no visits of shape"):
        start(folder, resume=tmp_path / "odd.nerf")


def test_it_previews_where_its_object_stands(folder, model):
    camera, matrix = read_dataset(folder).test[0].camera, np.diag([0.5, 0.5, 0.5, 1])
    instance = NerfInstance("", camera, matrix, [], 0.1, 100)
    picture = result_of(render_instance(model, instance, camera, RayCost(1e-3, 1e-3), normals=True))
    assert picture.depth[24, 24] == pytest.approx(3.5, abs=0.05)
    assert picture.rgba[..., 3].sum() == pytest.approx(np.pi * (camera.fx * 0.5 / 4) ** 2, rel=0.15)
    assert picture.normals[20:28, 20:28].mean((0, 1)) @ camera.pose[:3, 2] > 0.8


def test_it_renders_views(folder, tmp_path):
    nerfkiln(
        "render", folder / "toy.nerf", "-o", tmp_path, "--cameras", folder / "transforms_test.json", "--device=cpu"
    )
    rendered, truth = images.read_rgba(tmp_path / "0000.png"), images.read_rgba(read_dataset(folder).test[0].image)
    assert np.abs(rendered - truth)[truth[..., 3] == 1].mean() < 0.02


def test_it_meshes(model):
    vertices = make_mesh(model, MeshOptions(resolution=20, faces=0)).vertices
    assert np.abs(np.linalg.norm(vertices, axis=1) - 1).mean() < 0.05


def test_what_needs_rays_or_a_density_says_so(model):
    with pytest.raises(KilnError, match="no density"):
        model.density(np.zeros((1, 3)))
    with pytest.raises(KilnError, match="not single rays"):
        model.render_rays(np.zeros(3), np.eye(3))

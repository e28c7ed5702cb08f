from dataclasses import replace

import numpy as np
import pytest
import torch

from nerfkiln import load_model, read_dataset
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import Region, normalised
from nerfkiln.gloss import WithGloss, glossiness
from nerfkiln.gloss.grids import look_up
from nerfkiln.gloss.hull import Hull, silhouette_of
from nerfkiln.gloss.overlay import plain_rays
from nerfkiln.model import Model
from nerfkiln.model.files import read_model_file, write_model_file
from nerfkiln.scene.space import Space
from nerfkiln.scene.views import load_views
from tests.gloss.balls import NEW, photo, speckled, write_photos
from tests.runs import finish, on_cpu, start, weights

SPACE = Space(np.zeros(3), 2.4, False)
TRUTH = photo(NEW)
INSIDE = np.hypot(*(NEW.pixel_centres() - 32).transpose(2, 0, 1)) < 20  # the ball's outline lies at 23 pixels


@pytest.fixture(scope="module", autouse=True)
def _short_runs_count():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(glossiness, "LEAST_WORK", 1e5)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("photos"))


@pytest.fixture(scope="module")
def saved(folder):
    finish(start(folder, steps=250)).save(folder / "model.nerf")
    return folder / "model.nerf"


@pytest.fixture(scope="module")
def model(saved):
    return load_model(saved, on_cpu())


def views_of(folder):
    return load_views(read_dataset(folder), 1, False, 1)


def field_of(model):
    return Model(model.header, model.representation.inner, model.runtime)


def error_of(model):
    return np.abs(model.render(NEW, antialias=False).rgba - TRUTH)[INSIDE].mean()


@pytest.mark.parametrize("is_spoiled", [False, True])
def test_the_hull_of_a_ball_is_the_ball(folder, is_spoiled):
    views = views_of(folder)
    if is_spoiled:  # a blank view, one that is cropped, and one with a hole that its mask says to ignore
        views = replace(views, usable=torch.ones(len(views.colours), dtype=torch.bool))
        views.of_view(views.colours, 0)[:] = views.of_view(views.colours, 2)[28:36, 28:36] = 0
        views.of_view(views.usable, 2)[28:36, 28:36] = False
        views.cameras[1] = views.cameras[1].window(0, 0, 64, 30)
    silhouettes = [silhouette_of(views, view, 256) for view in range(len(views.cameras))]
    hull, outward = Hull.of(silhouettes, SPACE, True, "cpu"), normalised(np.random.default_rng(0).normal(size=(500, 3)))
    headings = torch.from_numpy(outward).float()
    rays = plain_rays(2 * headings, -headings, torch.zeros(500), torch.full((500,), 9.0))
    rows, points = hull.meet(rays)
    assert len(rows) == 500 and (points.norm(dim=1) * SPACE.side - 1).abs().max() < 0.02  # half a pixel
    cosines = (normalised(look_up(hull.slopes(), points).numpy()) * outward).sum(1)
    assert np.median(cosines) > np.cos(np.radians(4))
    for cut in ({"far": torch.full((500,), 1.5)}, {"near": torch.full((500,), 1.8)}):  # short of it, and inside it
        assert not len(hull.meet(replace(rays, **cut))[0])


def test_only_reflections_count_as_gloss(folder, tmp_path):
    glossy, matte = views_of(folder), views_of(write_photos(tmp_path, speckled))
    assert glossiness.is_glossy(glossy, SPACE, 1e8) and not glossiness.is_glossy(matte, SPACE, 1e8)
    assert not glossiness.is_glossy(glossy, SPACE, 1e4)
    assert not glossiness.is_glossy(glossy, replace(SPACE, unbounded=True), 1e8)


@pytest.mark.parametrize("options", [{"method_options": {"shading": "off"}}, {"wild": True}, {"refine_poses": True}])
def test_it_is_left_out_when_asked_or_unsure(folder, options):
    assert not isinstance(start(folder, steps=20, **options).model.representation, WithGloss)


def test_it_shows_reflections_that_its_field_blurs(model):
    assert isinstance(model.representation, WithGloss)
    assert error_of(model) < error_of(field_of(model)) / 2


def test_every_way_to_look_gives_the_same_colours(saved, model):
    picture, (origins, directions) = model.render(NEW, antialias=False), NEW.rays(NEW.pixel_centres()[INSIDE])
    assert model.render_rays(origins, directions).rgba == pytest.approx(picture.rgba[INSIDE], abs=0.01)
    from_afar = model.render_rays(origins - 1e4 * directions, directions).rgba
    assert np.abs(from_afar - picture.rgba[INSIDE]).mean() < 0.005
    ray = model.trace(origins[0], directions[0])
    assert ray.weights @ ray.colour == pytest.approx(picture.rgba[INSIDE][0, :3], abs=0.02)
    plain_torch = load_model(saved, on_cpu("reference")).render_rays(origins[::9], directions[::9]).rgba
    assert np.abs(plain_torch - picture.rgba[INSIDE][::9]).mean() < 0.005
    assert not model.render_rays(origins, -directions).rgba.any()


def test_an_erased_surface_is_not_painted_on_what_lies_behind_it(model):
    lower_half = np.diag([2.0, 2, 1, 1])
    lower_half[2, 3] = -1
    down = np.array([[0.1, 0.2, 4.0]]), np.array([[0, 0, -1.0]])
    shaded, plain = (each.edited([Region("box", True, lower_half)]) for each in (model, field_of(model)))
    assert plain.render_rays(*down).rgba.any()
    assert np.array_equal(shaded.render_rays(*down).rgba, plain.render_rays(*down).rgba)


def test_what_stands_before_the_hull_is_not_painted_over(folder, model):
    views, own = views_of(folder), model.representation
    silhouettes = [silhouette_of(views, view, 256) for view in range(len(views.cameras))]
    half_as_large = Hull.of(silhouettes, replace(SPACE, side=2 * SPACE.side), True, "cpu")
    everywhere = torch.full_like(own.state().tensors["shares"], 255)
    down = np.array([[0.1, 0.2, 4.0]]), np.array([[0, 0, -1.0]])
    plain = field_of(model).render_rays(*down).rgba
    changes = []
    for hull in (own.hull, half_as_large):
        shaded = WithGloss(own.inner, own.shader, everywhere, hull, model.header, model.runtime)
        changes.append(np.abs(Model(model.header, shaded, model.runtime).render_rays(*down).rgba - plain).max())
    assert changes[1] < changes[0] / 10


def test_a_stopped_run_resumes_exactly_on_any_number_of_threads(folder, tmp_path):
    stopped = start(folder, steps=40)
    while stopped.progress.steps < 16:
        stopped.advance(0)
    stopped.save(tmp_path / "stopped.nerf")
    resumed = finish(start(folder, on_cpu(threads=2), resume=tmp_path / "stopped.nerf"))
    assert torch.equal(weights(resumed.model), weights(finish(stopped).model))


def test_a_finished_model_trains_further(folder, saved, model):
    assert error_of(finish(start(folder, resume=saved, steps=150)).model) < error_of(model)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda state: state.fields["gloss"]["shape"].update(table_bits=23, finest=60000),
        lambda state: state.tensors.pop("hull"),
        lambda state: state.tensors.update(hull=torch.zeros(4, 4, 5, dtype=torch.int8)),
        lambda state: state.tensors.update(shares=torch.zeros(4, 4, 4)),
        lambda state: state.tensors.update(surroundings=torch.ones(8, 4, 3)),
    ],
)
def test_a_damaged_one_is_refused(saved, tmp_path, spoil):
    file = read_model_file(saved)
    assert "gloss" in file.features
    spoil(file.state)
    for key in ("features", "deflated"):
        file.state.fields.pop(key, None)
    write_model_file(tmp_path / "spoiled.nerf", file.header, file.state)
    with pytest.raises(KilnError, match="is damaged"):
        load_model(tmp_path / "spoiled.nerf", on_cpu())

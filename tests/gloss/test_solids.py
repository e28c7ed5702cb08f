import numpy as np
import pytest

from nerfkiln import load_model
from nerfkiln.gloss import WithSolids
from nerfkiln.model import Model
from tests.gloss.balls import NEW, VEIL_ALPHA, veiled, write_veiled
from tests.runs import finish, on_cpu, start

PASSES = veiled(NEW)
TRUTH = PASSES["linear_path"]
RADII = np.hypot(*(NEW.pixel_centres() - 32).transpose(2, 0, 1))  # the ball's outline lies at 19 pixels
ON_BALL = RADII < 15
BARE = ON_BALL & (PASSES["base_normal_path"][..., 3] == 1)
VEIL_ALONE = (TRUTH[..., 3] == VEIL_ALPHA) & (RADII > 22)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_veiled(tmp_path_factory.mktemp("veiled"))


@pytest.fixture(scope="module")
def saved(folder):
    finish(start(folder, steps=250)).save(folder / "model.nerf")
    return folder / "model.nerf"


@pytest.fixture(scope="module")
def model(saved):
    return load_model(saved, on_cpu())


def test_the_ball_reflects_even_through_the_veil_which_stays_the_fields(model):
    assert isinstance(model.representation, WithSolids)
    field = Model(model.header, model.representation.inner, model.runtime)
    shaded, plain = (each.render(NEW, antialias=False).rgba for each in (model, field))
    for part, gain in ((BARE, 3), (ON_BALL & ~BARE, 1.5)):
        assert part.sum() > 100 and np.abs(shaded - TRUTH)[part].mean() < np.abs(plain - TRUTH)[part].mean() / gain
    assert VEIL_ALONE.sum() > 30 and np.array_equal(shaded[VEIL_ALONE], plain[VEIL_ALONE])
    assert np.median(shaded[VEIL_ALONE][:, 3]) == pytest.approx(VEIL_ALPHA, abs=0.1)


def test_a_traced_ray_adds_up_to_its_pixel(model):
    origins, directions = NEW.rays(NEW.pixel_centres()[ON_BALL][::97])
    for origin, direction, pixel in zip(origins, directions, model.render_rays(origins, directions).rgba, strict=True):
        ray = model.trace(origin, direction)
        assert ray.weights @ ray.colour == pytest.approx(pixel[:3], abs=0.03)


def test_it_resumes_with_its_shader(folder, saved, model):
    further = finish(start(folder, resume=saved, steps=2)).model
    assert isinstance(further.representation, WithSolids)
    assert np.abs(further.render(NEW).rgba - model.render(NEW).rgba)[BARE].mean() < 0.02


@pytest.mark.parametrize(
    "options", [{"method_options": {"shading": "off"}}, {"use_depth": False}, {"method": "voxels"}]
)
def test_it_is_left_out_when_asked(folder, options):
    assert not isinstance(start(folder, on_cpu(), steps=1, **options).model.representation, WithSolids)


def test_a_subject_with_no_solid_pixels_gets_a_plain_field(tmp_path):
    def all_soft(camera):
        found = veiled(camera)
        found["base_normal_path"][..., 3] = np.indices((64, 64)).sum(0) % 2  # as amid fur
        return found

    assert not isinstance(start(write_veiled(tmp_path, all_soft), steps=1).model.representation, WithSolids)

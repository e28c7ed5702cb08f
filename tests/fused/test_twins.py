"""The fused kernels against torch's autograd, in this processor's build and in those of others."""

import platform
from dataclasses import replace

import numpy as np
import pytest
import torch

from nerfkiln import load_model
from nerfkiln.compute.runtime import NativeBuild
from nerfkiln.core.regions import Region
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.methods.hashgrid.cpu.stepper import CpuStepper
from nerfkiln.radiance import torch_stepper
from nerfkiln.radiance.stepper import StepBatch
from tests.runs import finish, on_cpu, start, under_a_sky, weights
from tests.scenes import write_ball_dataset

BUILDS = {"native": NativeBuild(), "generic": NativeBuild("", float32=True)}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS["avx2"] = NativeBuild("-target-cpu x86-64-v3", float32=True)
SCENES = {
    "plain": ({}, {}),
    "captured": ({"exposure": 1.0, "depth": True}, {}),
    "photos": ({"paint": under_a_sky}, {"refine_poses": True, "wild": True}),
}
builds = pytest.mark.parametrize("build", BUILDS.values(), ids=BUILDS)


@pytest.fixture(scope="module", params=SCENES)
def scene(request, tmp_path_factory):
    """A dataset's folder, and a model partly trained on it."""
    looks, options = SCENES[request.param]
    folder = write_ball_dataset(tmp_path_factory.mktemp("scene"), size=48, **looks)
    finish(start(folder, steps=48, **options)).save(folder / "model.nerf")
    return folder, folder / "model.nerf"


def relative_error(found, expected):
    assert expected.any()
    return float((found.float() - expected).norm() / expected.norm())


def split_mix(state):
    while True:
        value = state = (state + 0x9E3779B97F4A7C15) % 2**64
        value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
        yield value ^ value >> 31


def pixels_drawn_by(job, train):
    """The pixels of the job's step, as `PixelSampler.gather` takes them."""
    rows, across, size = [], train.error_map.across, train.views.cameras[0].width
    for chunk in range(job.chunks):
        bits = split_mix(next(split_mix(job.seed ^ (job.first_step << 32 | chunk << 20))))
        entries = [(next(bits) >> 32) * job.draw_table_size >> 32 for _ in range(job.chunk_rays)]
        for block in train.error_map.draw_table[entries].tolist():
            cell = (block % across, block // across % across)
            rows.append([block, *((part * size + ((next(bits) >> 32) * size >> 32)) // across for part in cell)])
        for row in rows[-job.chunk_rays :]:
            row.append(next(bits) >> 40)
    block, x, y, jitter = torch.tensor(rows).T
    return block, x, y, jitter / 2**24


def fresh_state(scene, runtime, **changes):
    train = start(scene[0], runtime, scene[1]).learner.train
    for state in (*train.optimiser.means.values(), *train.optimiser.variances.values(), train.hit_mask):
        state.zero_()
    return replace(train, recipe=replace(train.recipe, **changes))


def take_fused_step(train, batch=2048):
    stepper = CpuStepper(train)
    stepper.samples_per_ray[0] = 24
    stepper.run(StepBatch(7, 1, 1 / 48, batch, 1.0))
    return stepper.engine


@builds
def test_a_whole_step_equals_its_twin(scene, build, monkeypatch):
    fused = fresh_state(scene, on_cpu(threads=2, build=build), shading_roulette=1e-9, backward_roulette=0)
    plain = fresh_state(scene, on_cpu("reference"))
    before = {name: value.detach().clone() for name, value in plain.optimiser.parameters.items()}
    engine = take_fused_step(fused)
    monkeypatch.setattr(torch_stepper, "_LOSS_SCALE", 1.0)
    twin = torch_stepper.TorchStepper(plain)
    twin.rows = twin.pixels.gather(*pixels_drawn_by(engine.job, plain))
    twin.step_length.fill_(1 / 48)
    twin.lr_scale.fill_(1)
    twin.step()

    rounded = engine.library.bfloat16
    tolerance = 0.15 if rounded else 0.003
    for name, mean in plain.optimiser.means.items():
        assert relative_error(fused.optimiser.means[name], mean) < tolerance, name
    for name, variance in plain.optimiser.variances.items():
        assert relative_error(fused.optimiser.variances[name].sqrt(), variance.sqrt()) < tolerance, name
    assert (fused.hit_mask != plain.hit_mask)[:-1].sum() <= 10 * tolerance * plain.hit_mask[:-1].sum() > 0
    if plain.refinement.gradients is not None:
        for part in (slice(first, first + 3) for first in range(0, 12, 3)):
            found, expected = fused.refinement.gradients[:, part], plain.refinement.gradients[:, part]
            assert relative_error(found, expected) < tolerance
    # The optimisers lift the smallest gradients, which are mostly rounding, to the size of the largest.
    for name, value in plain.optimiser.parameters.items():
        change = fused.optimiser.parameters[name].detach() - before[name]
        assert relative_error(change, value.detach() - before[name]) < (0.6 if rounded else 0.1), name


def test_shading_and_learning_by_chance_keep_the_gradient(scene):
    exact, chancy = (
        fresh_state(scene, on_cpu(), shading_roulette=1e-9, backward_roulette=0),
        fresh_state(scene, on_cpu()),
    )
    jobs = [take_fused_step(train, 16384).job for train in (exact, chancy)]
    assert jobs[1].backward_samples < 0.9 * jobs[0].backward_samples
    found, expected = (next(iter(train.optimiser.means.values())) for train in (chancy, exact))
    assert relative_error(found, expected) < 0.45


@builds
def test_pictures_and_queries_equal_their_twins(scene, build):
    hole = [Region("sphere", False, np.array([[0.6, 0, 0, 0], [0, 0.6, 0, 0], [0, 0, 0.6, 1], [0, 0, 0, 1]]))]
    fused, plain = (load_model(scene[1], runtime).edited(hole) for runtime in (on_cpu(build=build), on_cpu("portable")))
    camera = read_dataset(scene[0]).test[0].camera.resized(37, 29)
    found, expected = fused.render(camera, antialias=False), plain.render(camera, antialias=False)
    solid = expected.rgba[..., 3] > 0.9
    assert solid.mean() > 0.1
    assert np.abs(found.rgba - expected.rgba).mean() < 0.006  # faint samples share their colours
    assert np.median(np.abs(found.surface - expected.surface)[solid] / expected.surface[solid]) < 0.002
    origins, directions = (values.reshape(-1, 3) for values in camera.rays(camera.pixel_centres()))
    assert np.abs(fused.render_rays(origins, directions).rgba - found.rgba.reshape(-1, 4)).mean() < 0.001
    points = np.random.default_rng(0).uniform(-1, 1, (len(directions), 3))
    for ours, theirs in zip(fused.query(points, directions), plain.query(points, directions), strict=True):
        assert relative_error(torch.from_numpy(ours), torch.from_numpy(theirs)) < 0.03


@builds
def test_the_shortcuts_of_rendering_save_work_and_change_little(scene, build):
    fused, plain = (load_model(scene[1], runtime) for runtime in (on_cpu(build=build), on_cpu("portable")))
    fused.representation.step_length = plain.representation.step_length = 1 / 200
    camera, job = read_dataset(scene[0]).test[0].camera, fused.representation.renderer.engine.job
    quick, shaded = fused.render(camera, antialias=False).rgba, job.shaded_samples
    job.assign(clear=0, run_weight=0, shading_roulette=0)
    exact = fused.render(camera, antialias=False).rgba
    tolerance = 0.003 if fused.representation.renderer.engine.library.bfloat16 else 1e-4
    assert np.abs(exact - plain.render(camera, antialias=False).rgba).mean() < tolerance
    assert np.abs(quick - exact).mean() < 0.002
    assert shaded < 0.5 * job.shaded_samples


@builds
def test_no_result_depends_on_what_a_workspace_held_before(scene, build):
    model = load_model(scene[1], on_cpu(build=build))
    camera, points = read_dataset(scene[0]).test[0].camera.resized(7, 5), np.array([[0, 0, 0.97], [0, 0.97, 0]])
    calls = [
        lambda: model.query(points, -points[0])[1],
        lambda: model.density(points),
        lambda: model.render(camera).rgba,
    ]
    for call in calls:
        expected = call()
        model.representation.renderer.engine.job._kept["workspaces"][0].random_(
            256, generator=torch.Generator().manual_seed(0)
        )
        np.testing.assert_array_equal(call(), expected)


def test_the_number_of_threads_changes_nothing(ball_dataset):
    one, *others = (weights(finish(start(ball_dataset, on_cpu(threads=count), steps=20)).model) for count in (1, 2, 16))
    assert all(torch.equal(one, other) for other in others)
    assert not torch.equal(one, weights(finish(start(ball_dataset, steps=20, seed=1)).model))

"""The fused step against torch's autograd, in every build that this processor can run."""

from dataclasses import replace

import pytest
import torch

from nerfkiln.radiance import torch_stepper
from nerfkiln.radiance.learner import StepBatch
from nerfkiln.scene.refinement import GAIN, OFFSET, SHIFT, TURN, ViewRefinement
from nerfkiln.scene.space import GRID
from tests.native.builds import BUILDS, LANES
from tests.native.rigs import fused_stepper
from tests.native.twins import library_of, pixels_drawn_by, relative_error, round_like
from tests.runs import finish, on_cpu, start, weights

STEP = StepBatch(first_step=7, steps=1, step_length=1 / 48, samples=4096, lr_scale=1.0)
NO_ROULETTES = {"shading_roulette": 1e-9, "backward_roulette": 0, "clear_thickness": 0}


def forget(train):
    """After one more step, the optimiser's moments then show that step's gradient alone."""
    for state in (*train.optimiser.means.values(), *train.optimiser.variances.values(), train.hit_mask):
        state.zero_()


def take_both_steps(fused, plain, monkeypatch, step=STEP):
    """Returns the blocks that were drawn."""
    stepper = fused_stepper(fused)
    stats = stepper.run(step)
    round_like(fused.model.runtime.build, monkeypatch)
    monkeypatch.setattr(torch_stepper, "_LOSS_SCALE", 1.0)
    pixels = pixels_drawn_by(stepper.job, plain)
    twin = torch_stepper.TorchStepper(plain)
    twin.rows = twin.pixels.gather(*pixels)
    twin.step_length.fill_(STEP.step_length)
    twin.lr_scale.fill_(STEP.lr_scale)
    twin.step()
    assert stepper.job.rays == len(twin.rows)
    assert stats.error == pytest.approx(float(twin._squared_error), rel=1e-3)
    return pixels[0]


@pytest.mark.parametrize("name", BUILDS)
def test_each_build_is_what_its_name_says(name):
    library = library_of(BUILDS[name])
    assert (library.constants["LANES"], library.bfloat16) == (LANES[name], "bfloat16" in name)


def test_the_scenes_reach_every_kind_of_ray(scene_named):
    captured, photos, depth, smoke, mirrors = (
        scene_named(name).state(on_cpu())
        for name in ("captured", "photos", "unbounded depth", "smoke, lenses and masks", "mirrors")
    )
    assert captured.linear and captured.recipe.depth_weight and not captured.model.volume.unbounded
    assert photos.model.volume.unbounded and photos.recipe.nearness_weight and photos.recipe.distortion_weight
    assert depth.model.volume.unbounded and depth.recipe.depth_weight
    forget(smoke)
    stepper = fused_stepper(smoke)
    stepper.run(STEP)
    assert stepper.job.rays < stepper.job.update.chunks * stepper.job.chunk_rays
    assert smoke.hit_mask[GRID**3 :].any()
    stepper = fused_stepper(mirrors)
    stepper.run(STEP)
    drawn = torch_stepper.TorchStepper(mirrors).pixels.gather(*pixels_drawn_by(stepper.job, mirrors))
    drawn = torch_stepper.Drawn.unpack(drawn)
    assert set(drawn.is_alpha_known[drawn.is_supplied].tolist()) == {False, True}


def has_tipped_a_rectifier(fused, plain):
    """A sum in another order may fall on the other side of zero. One column of a layer's gradient then differs."""
    columns = [(fused.optimiser.means[name] - mean).norm(dim=0) for name, mean in plain.optimiser.means.items()]
    return any(each.max() > 0.999 * each.norm() > 0 for each in columns)


def test_gradients_and_reports_equal_their_twins(scene, build, monkeypatch):
    for number in (7, 8):  # chance does not strike both steps' pixels, as a fault would
        fused = scene.state(on_cpu(threads=2, build=build), **NO_ROULETTES)
        plain = scene.state(on_cpu("reference"))
        forget(fused)
        forget(plain)
        blocks = take_both_steps(fused, plain, monkeypatch, replace(STEP, first_step=number))
        if not has_tipped_a_rectifier(fused, plain):
            break

    # What is left are faint samples' rectifiers, and roundings to bfloat16.
    tolerance = 0.01 if library_of(build).bfloat16 else 0.003
    for name, mean in plain.optimiser.means.items():
        assert relative_error(fused.optimiser.means[name], mean) < tolerance, name
    for name, variance in plain.optimiser.variances.items():
        assert relative_error(fused.optimiser.variances[name].sqrt(), variance.sqrt()) < tolerance, name
    refinement = plain.refinement
    for part in [SHIFT, TURN] * refinement.refine_poses + [GAIN, OFFSET] * (refinement.appearances is not None):
        assert relative_error(fused.refinement.gradients[:, part], refinement.gradients[:, part]) < tolerance, part
    marks = plain.hit_mask[:-1]  # the last byte is the twin's spare
    assert (fused.hit_mask[:-1] != marks).sum() < 0.01 * marks.sum()
    # Where several rays report to one block, the kernels blend them all in, and the twin only one.
    alone = torch.bincount(blocks, minlength=len(plain.error_map.errors)) <= 1
    assert alone[blocks].sum() > 50
    torch.testing.assert_close(fused.error_map.errors[alone], plain.error_map.errors[alone], rtol=tolerance, atol=1e-6)


def test_a_field_that_has_gone_clear_is_pulled_back_as_its_twin_is_and_no_roulette_stops_that(scene_named, monkeypatch):
    def clear(runtime, **recipe):
        train = scene_named("captured").state(runtime, **recipe)
        train.model.volume.field.layers[1].detach()[:, 0] = -5
        forget(train)
        return train

    def gradient(train):
        return train.optimiser.means["density_network.weights.1"].clone()

    def with_the_roulette(weight):
        fused_stepper(train := clear(on_cpu(), backward_roulette=0, revival_weight=weight)).run(STEP)
        return gradient(train)

    unrevived, by_chance = with_the_roulette(0), with_the_roulette(0.01)
    fused, plain = clear(on_cpu(), **NO_ROULETTES, revival_weight=0.01), clear(on_cpu("reference"), revival_weight=0.01)
    take_both_steps(fused, plain, monkeypatch)
    assert relative_error(gradient(fused), gradient(plain)) < 0.01
    assert relative_error(by_chance, gradient(plain)) < 0.05
    assert unrevived.norm() < 0.05 * gradient(plain).norm()


def test_striding_through_clear_space_saves_samples_and_hardly_changes_the_picture(scene_named):
    found = []
    for thickness in (0, 1e-3):
        train = scene_named("captured").state(on_cpu(), **NO_ROULETTES | {"clear_thickness": thickness})
        train.model.volume.field.layers[1].detach()[:, 0] *= 8  # a density as sharp as a long run would make it
        train.model.volume.occupied.fill_(True)
        train.model.volume.revision += 1
        forget(train)
        stats = fused_stepper(train, samples_per_ray=100).run(replace(STEP, step_length=1 / 128, samples=20_000))
        found.append((stats.samples, stats.error))
    (all_samples, error), (fewer_samples, strided_error) = found
    assert fewer_samples < 0.9 * all_samples
    assert strided_error == pytest.approx(error, rel=0.05)


def test_updates_equal_their_twins(scene, build, monkeypatch):
    """With the moments that training had. From none, the optimisers would lift mere rounding to a full step."""
    fused = scene.state(on_cpu(threads=2, build=build), **NO_ROULETTES)
    plain = scene.state(on_cpu("reference"))
    before = {name: value.detach().clone() for name, value in plain.optimiser.parameters.items()}
    take_both_steps(fused, plain, monkeypatch)
    for name, value in plain.optimiser.parameters.items():
        found = fused.optimiser.parameters[name]
        expected = value.to(found.dtype)  # the kernels keep the table in half precision
        assert relative_error(found - before[name], expected - before[name]) < 0.02, name


def gradients_by_step(train, **recipe):
    """(steps, weights) of both networks, which stay as they are, and the samples that went backward.

    A step's pixels depend on its number alone, and so do its roulettes' draws.
    """
    stepper = fused_stepper(replace(train, recipe=replace(train.recipe, **NO_ROULETTES | recipe)))
    rows, backward_samples = [], 0
    for step in range(64):
        for mean in train.optimiser.means.values():
            mean.zero_()
        stepper.samples_per_ray[0] = 24
        stepper.run(replace(STEP, first_step=step, lr_scale=0))
        rows.append(torch.cat([mean.flatten() for mean in train.optimiser.means.values()]).double())
        backward_samples += stepper.job.backward_samples
    return torch.stack(rows), backward_samples


def assert_unbiased(train, roulette):
    """What it adds to the gradient must average away as pure noise does: the mean is then about one standard error."""
    exact, every = gradients_by_step(train)
    chancy, some = gradients_by_step(train, **{roulette: getattr(train.recipe, roulette)})
    noise = chancy - exact
    standard_error = (noise.var(0).sum() / len(noise)).sqrt()
    assert some < 0.9 * every
    assert noise.mean(0).norm() < 3 * standard_error < 0.05 * exact.mean(0).norm()


@pytest.mark.parametrize("name", ["captured", "photos", "smoke, lenses and masks"])
def test_the_backward_roulette_is_unbiased(scene_named, name):
    assert_unbiased(scene_named(name).state(on_cpu()), "backward_roulette")


@pytest.mark.parametrize("name", ["photos", "smoke, lenses and masks"])
def test_the_shading_roulette_is_unbiased_for_a_linear_loss(scene_named, name):
    """Against black, with a narrow Huber loss, the loss is linear, and so does not feel the noise of a ray's colour."""
    train = scene_named(name).state(on_cpu(), huber_delta=1e-4, min_transmittance=1e-6, distortion_weight=0)
    black = torch.tensor([0, 0, 0, 255], dtype=torch.uint8).repeat(len(train.views.colours), 1)
    train = replace(
        train, views=replace(train.views, colours=black), refinement=ViewRefinement(train.cameras, False, False)
    )
    assert_unbiased(train, "shading_roulette")


@pytest.mark.parametrize(("name", "limit"), [("photos", 0.2), ("smoke, lenses and masks", 0.06)])
def test_the_shading_roulette_hardly_biases_the_real_loss(scene_named, name, limit):
    """If the chosen samples were not scaled to the ray's alpha, these errors would be 0.29 and 0.17."""
    train = scene_named(name).state(on_cpu())
    exact, chancy = (gradients_by_step(train, shading_roulette=each)[0] for each in (1e-9, 0.03))
    assert relative_error(chancy.mean(0), exact.mean(0)) < limit


def test_the_number_of_threads_changes_nothing(ball_dataset):
    one, *others = (weights(finish(start(ball_dataset, on_cpu(threads=count), steps=20)).model) for count in (1, 2, 16))
    assert all(torch.equal(one, other) for other in others)
    assert not torch.equal(one, weights(finish(start(ball_dataset, steps=20, seed=1)).model))

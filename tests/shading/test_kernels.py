"""The fused CPU kernels against their twins, and the blurred surroundings against the integral that they stand for."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from nerfkiln.compute.runtime import NativeBuild
from nerfkiln.devices.shader_check import random_poses
from nerfkiln.radiance.optimiser import MEAN_BETA
from nerfkiln.shading.cpu import CHUNK
from nerfkiln.shading.points import SurfacePoints
from nerfkiln.shading.poses import Poses
from nerfkiln.shading.recipe import RUN
from nerfkiln.shading.shader import OPAQUE_BELOW
from nerfkiln.shading.surroundings import BLURS, Surroundings
from nerfkiln.shading.twin import TorchShading, shading_gradients
from tests.native.builds import BUILDS
from tests.native.twins import below, split_mix
from tests.runs import on_cpu
from tests.shading import chrome
from tests.shading.rigs import SURROUNDINGS, begun, random_points, random_shader

POINTS, POSES = random_points(3000), random_poses(3000, np.random.default_rng(1))
# In single precision, so that the twin can be followed closely: the narrowest vectors, and this processor's.
EXACT = {"4 lanes": replace(BUILDS["4 lanes"], float32=True), "widest": NativeBuild(float32=True)}


def drawn(chunks):
    """The rows of POINTS and the heights that the kernels draw in step 0, from seed 0."""
    rows, heights = [], []
    for chunk in range(chunks):
        bits = split_mix(next(split_mix(chunk << 20)))
        rows += [
            (first + i) % len(POINTS)
            for first in [below(bits, len(POINTS)) for _ in range(CHUNK // RUN)]
            for i in range(RUN)
        ]
        heights += [((word & 0xFFFF) - (word >> 16 & 0xFFFF)) / 65536 for word in [next(bits) for _ in range(CHUNK)]]
    return rows, torch.tensor(heights)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("settle", [False, True])
def test_colours_match_their_twin(name, settle):
    truth, plain = SurfacePoints.of(POINTS[:333]), on_cpu("reference")
    found = begun(on_cpu(threads=2, build=EXACT[name]), POINTS)[0].colours(truth.places, truth.directions, settle)
    wanted = TorchShading(random_shader(plain), plain).colours(truth.places, truth.directions, settle)
    assert torch.allclose(found, wanted, rtol=2e-3)


def test_carried_colours_match_their_twin():
    truth, plain = SurfacePoints.of(POINTS[:333]), on_cpu("reference")
    kernels = begun(on_cpu(threads=2, build=EXACT["4 lanes"]), POINTS, POSES)[0]
    twin, arguments = TorchShading(random_shader(plain, True), plain), (truth.places, truth.directions, False)
    assert torch.allclose(kernels.colours(*arguments, POSES[:333]), twin.colours(*arguments, POSES[:333]), rtol=2e-3)
    for wrong in (None, POSES[:332]):
        with pytest.raises(TypeError, match="a pose for each point"):
            kernels.colours(*arguments, wrong)


def test_materials_match_their_twin():
    places, plain = SurfacePoints.of(POINTS[:333]).places, on_cpu("reference")
    found = begun(on_cpu(threads=2, build=EXACT["widest"]), POINTS)[0].materials(places)
    wanted = TorchShading(random_shader(plain), plain).materials(places)
    assert all(torch.allclose(*pair, atol=1e-4) for pair in zip(found, wanted, strict=True))
    assert 0.1 < (wanted.transmission > OPAQUE_BELOW).float().mean() < 0.9  # so the other tests meet glass too


@pytest.mark.parametrize(("name", "is_carried"), [*((name, False) for name in EXACT), ("4 lanes", True)])
@pytest.mark.parametrize("is_two_sided", [False, True])
@pytest.mark.parametrize("pass_weight", [0.0, 100.0])  # the passes would hide a fault in the light's gradient
def test_gradients_match_their_twin(name, is_carried, is_two_sided, pass_weight):
    runtime, poses = on_cpu(threads=2, build=EXACT[name]), POSES if is_carried else None
    kernels, _, optimiser, recipe = begun(runtime, POINTS, poses, pass_weight=pass_weight)
    kernels.take_steps(0, 1, 2 * CHUNK, 0.0, is_two_sided)
    twin, (rows, heights) = random_shader(on_cpu("reference"), is_carried), drawn(2)
    poses = Poses.of(POSES[rows]) if is_carried else None
    gradients, _ = shading_gradients(twin, SurfacePoints.of(POINTS[rows]), heights, recipe, is_two_sided, poses)
    for (parameter, _), wanted in zip(twin.named_parameters(), gradients, strict=True):
        if parameter.endswith("table"):  # only the sizes of its gradients are kept
            found, wanted = (
                (optimiser.variances[parameter] / (1 - recipe.table_beta)).sqrt(),
                wanted.square().mean(1).sqrt(),
            )
        else:
            found = optimiser.means[parameter] / (1 - MEAN_BETA)
        assert (found - wanted).norm() < 5e-3 * wanted.norm(), parameter


def test_the_sharpest_map_is_the_probe():
    directions = SurfacePoints.of(POINTS).directions
    found = SURROUNDINGS.light(directions, torch.zeros(len(POINTS))).numpy()
    assert np.abs(found - chrome.sky(directions.numpy())).mean() < 0.02


@pytest.mark.parametrize("blur", range(1, BLURS))
def test_blurring_keeps_the_light_of_a_small_lamp(blur):
    lamp = np.zeros((512, 256, 3), np.float16)
    lamp[100:102, 60:62] = 1000
    surroundings, count = Surroundings(lamp, torch.device("cpu")), 400_000
    height, turn = torch.linspace(-1, 1, count).double(), torch.arange(count).double() * np.pi * (3 - 5**0.5)
    ring = (1 - height**2).sqrt()
    everywhere = torch.stack([ring * turn.cos(), ring * turn.sin(), height], -1).float()
    sharp, blurred = (surroundings.light(everywhere, torch.full((count,), float(each))) for each in (0, blur))
    assert float(blurred.mean()) == pytest.approx(float(sharp.mean()), rel=0.15)
    assert blurred.max() < sharp.max() / 2

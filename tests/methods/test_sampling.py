"""The samplers, on fields whose pictures are known exactly."""

from dataclasses import replace

import pytest
import torch

from nerfkiln.methods.nerf import NerfField, NerfShape, inverse_transform, sample_hierarchy, stratified
from nerfkiln.methods.surface import SurfaceField, march_level_set
from nerfkiln.radiance.field import Field, FieldSetup
from nerfkiln.radiance.kernels import reference
from nerfkiln.radiance.marching import MarchSettings, Volume, march_occupied, march_thinned
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.sampling import FAR, Rays
from nerfkiln.scene.space import GRID
from tests.runs import on_cpu

SETTINGS = MarchSettings(torch.tensor(1 / 200), 0.01)


class Slab(Field):
    """Even density between two heights of the grid's cube."""

    def __init__(self, strength, low=0.0, high=1.0):
        super().__init__()
        self.strength, self.low, self.high = strength, low, high

    def density(self, points):
        return self.strength * ((points.positions[:, 2] >= self.low) & (points.positions[:, 2] <= self.high))

    def forward(self, points):
        return self.density(points), points.positions


class Plane(SurfaceField):
    """Solid below the height 0.5."""

    def __init__(self):
        super().__init__(GridShape(4, 2, 4, 8), FieldSetup(on_cpu("reference"), False, torch.Generator()))
        self.sharpness.fill_(100)

    def geometry(self, positions):
        return positions[:, 2] - 0.5, positions

    def colour(self, features, directions):
        return features


def volume_of(field, unbounded=False):
    return Volume(field, torch.ones((GRID,) * 3, dtype=torch.bool), unbounded, reference)


def rays_to_centre(count, direction=(0.0, 0.0, -1.0)):
    directions = torch.nn.functional.normalize(torch.tensor([direction]), dim=1).expand(count, 3)
    zeros, jitter = torch.zeros(count), torch.rand(count, generator=torch.Generator().manual_seed(0))
    return Rays(-2 * directions, directions, zeros, zeros + FAR, jitter, zeros, zeros)


def hierarchical(volume, rays, settings, skip_empty=False):
    nerf = NerfField(NerfShape(2, 8, skip_empty=skip_empty), FieldSetup(on_cpu("reference"), False, torch.Generator()))
    nerf.coarse = nerf.fine = volume.field
    return sample_hierarchy(replace(volume, field=nerf), rays, settings)


def test_stratified_samples_fill_their_bins_evenly_and_apart():
    offsets = 64 * stratified(rays_to_centre(4000).jitter, 64) - torch.arange(64)
    assert offsets.min() >= 0 and offsets.max() <= 1
    assert (offsets.mean(0) - 0.5).abs().max() < 0.02
    assert (torch.corrcoef(offsets.T) - torch.eye(64)).abs().max() < 0.12
    torch.testing.assert_close(stratified(torch.tensor([0.5]), 4), torch.tensor([[1, 3, 5, 7]]) / 8)


def test_inverse_transform_draws_in_proportion():
    edges, weights = torch.tensor([[0, 0.1, 0.5, 1]]), torch.tensor([[6.0, 1, 3]])
    drawn = inverse_transform(edges, weights, stratified(torch.tensor([0.5]), 1000))
    assert torch.histogram(drawn[0], torch.tensor([0, 0.05, 0.1, 0.5, 1])).hist.tolist() == [300, 300, 100, 300]


def test_the_fine_pass_has_the_coarse_samples_and_more_at_the_surface():
    marched = hierarchical(volume_of(Slab(2000.0, high=0.6)), rays_to_centre(8), SETTINGS)
    assert marched.coarse.samples.counts.tolist() == [64] * 8 and marched.samples.counts.tolist() == [192] * 8
    fine, coarse = marched.samples.distances.view(8, -1), marched.coarse.samples.distances.view(8, -1)
    assert (fine.diff(dim=1) >= 0).all() and all(map(torch.all, map(torch.isin, coarse, fine)))
    assert ((fine - 1.9).abs() < 3 / 64).sum(1).min() >= 128
    assert (marched.depth - 1.9).abs().max() < 1e-3 < (marched.coarse.depth - 1.9).abs().max()


@pytest.mark.parametrize("sampler", [march_occupied, march_thinned, hierarchical])
@pytest.mark.parametrize("unbounded", [False, True])
def test_thin_fog_has_its_true_opacity(sampler, unbounded):
    half = 0.125 if unbounded else 0.25  # half a side thick, either way
    marched = sampler(volume_of(Slab(1.0, 0.5 - half, 0.5 + half), unbounded), rays_to_centre(300), SETTINGS)
    assert float(-torch.log1p(-marched.alpha).mean()) == pytest.approx(0.5, rel=0.03)


def test_thinning_drops_most_faint_samples_and_keeps_their_order():
    volume, rays = volume_of(Slab(1.0)), rays_to_centre(50)
    samples = march_thinned(volume, rays, SETTINGS).samples
    assert len(samples.rays) < 0.2 * len(march_occupied(volume, rays, SETTINGS).samples.rays)
    assert torch.equal(samples.rays.long(), torch.arange(50).repeat_interleave(samples.counts))
    assert ((samples.distances.diff() > 0) | (samples.rays.diff() > 0)).all()


@pytest.mark.parametrize(
    ("sampler", "field"), [(march_thinned, Slab(3.0)), (hierarchical, Slab(3.0)), (march_level_set, Plane())]
)
def test_fixed_capacities_change_no_ray_that_fits(sampler, field):
    volume, rays = volume_of(field), rays_to_centre(20)
    free = sampler(volume, rays, SETTINGS)
    for last, whole in ((5000, True), (int(free.demand[-1]) // 2, False)):
        fixed = sampler(volume, rays, replace(SETTINGS, capacities=(5000, 5000, 5000, last)))
        assert len(fixed.weights) == last and fixed.complete.any() and bool(fixed.complete.all()) == whole
        torch.testing.assert_close(fixed.colour[fixed.complete], free.colour[fixed.complete])


def test_skipping_evaluates_only_occupied_cells():
    volume = volume_of(Slab(2.0, high=0.25))
    volume.occupied[:, :, GRID // 4 :] = False
    skipped, whole = (hierarchical(volume, rays_to_centre(8), SETTINGS, skip) for skip in (True, False))
    assert skipped.points.positions[:, 2].max() <= 0.25 < whole.points.positions[:, 2].max()
    torch.testing.assert_close(skipped.colour, whole.colour)


@pytest.mark.parametrize("direction", [(0.0, 0.0, -1.0), (1.0, 0.0, -0.4)])
def test_a_signed_distance_is_opaque_on_its_surface_from_any_angle(direction):
    marched = march_level_set(
        volume_of(Plane()), rays_to_centre(16, direction), replace(SETTINGS, min_transmittance=1e-3)
    )
    assert marched.alpha.min() > 0.98
    assert (marched.depth / marched.alpha - 2).abs().max() < 2e-3
    assert (marched.colour / marched.alpha[:, None] - 0.5).abs().max() < 2e-3

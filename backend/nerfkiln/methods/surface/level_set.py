"""NeuS's rendering of a signed distance: light falls along a ray as the sigmoid of the distance does.

Each sample stands for the interval that ends at it. That puts the greatest weight on the surface itself, from any
angle, where a density would put it a little in front or behind.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nerfkiln.methods.surface.field import SurfaceField
from nerfkiln.radiance.field import Points
from nerfkiln.radiance.marching import Marched, MarchSettings, Volume, composite, locate, prepass, thin
from nerfkiln.radiance.sampling import Rays, Samples

# In thicknesses of the surface. About 1% of the light ends before the first, or gets past the second.
_WELL_OUTSIDE, _WELL_INSIDE = 4.5, -4.5
_OPAQUE, _BARELY = 1e9, 1e-6  # densities


def march_level_set(volume: Volume, rays: Rays, settings: MarchSettings) -> Marched:
    field = volume.field
    assert isinstance(field, SurfaceField)

    def marking(points: Points) -> Tensor:
        """A density that stops a ray well inside, and is above zero wherever a sample matters."""
        scaled = field.sharpness * field.geometry(points.positions)[0]
        return _OPAQUE * (scaled < _WELL_INSIDE) + _BARELY * (scaled < _WELL_OUTSIDE)

    found = prepass(volume, rays, settings, marking)
    samples = thin(rays, found, torch.sign, settings)
    points = locate(volume, rays, samples, settings)
    assert points.lengths is not None
    distance, features = field.geometry(points.positions)
    follows = _follows(samples, points.lengths, settings.step_length * (1 + volume.unbounded))
    thickness = interval_thickness(field.sharpness * distance, follows) * (points.lengths > 0)
    colour = field.colour(features, points.directions)
    colour = torch.where(follows[:, None], (colour + colour.roll(1, 0)) / 2, colour)
    middles = torch.where(follows, (samples.distances + samples.distances.roll(1)) / 2, samples.distances)
    marched = composite(volume, replace(samples, distances=middles), points, thickness, colour, settings)
    return found.counted_in(marched)


def interval_thickness(scaled: Tensor, follows: Tensor) -> Tensor:
    """(n,) optical thickness, from distances times the sharpness. What `follows` no sample comes from empty space."""
    level = torch.nn.functional.logsigmoid(scaled.clamp(max=30))
    return (level.roll(1) * follows - level).relu()


def _follows(samples: Samples, lengths: Tensor, spacing: Tensor) -> Tensor:
    """Whether each sample comes straight after the one before it, with no empty or erased space between."""
    adjacent = (samples.t - samples.t.roll(1) - spacing).abs() < spacing / 2
    return adjacent & (samples.rays == samples.rays.roll(1)) & (lengths.roll(1) > 0)

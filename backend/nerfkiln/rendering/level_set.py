"""NeuS's rendering of a signed distance: light falls along a ray as the sigmoid of the distance does.

Each sample stands for the interval that ends at it. That puts the greatest weight on the surface itself, from any
angle, where a density would put it a little in front or behind.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nerfkiln.fields.field import Points
from nerfkiln.fields.surface import SurfaceField
from nerfkiln.kernels.lattice import Rays, Samples
from nerfkiln.rendering.tracing import Marching, Traced, blend, locate, scout, thin
from nerfkiln.rendering.volume import Volume

# In thicknesses of the surface. About 1% of the light ends before the first, or gets past the second.
_WELL_OUTSIDE, _WELL_INSIDE = 4.5, -4.5
_OPAQUE, _BARELY = 1e9, 1e-6


def march_level_set(volume: Volume, rays: Rays, marching: Marching) -> Traced:
    field = volume.field
    assert isinstance(field, SurfaceField)

    def marking(points: Points) -> Tensor:
        """A density that stops a ray well inside, and is above zero wherever a sample matters."""
        scaled = field.sharpness * field.geometry(points.positions)[0]
        return _OPAQUE * (scaled < _WELL_INSIDE) + _BARELY * (scaled < _WELL_OUTSIDE)

    scouted = scout(volume, rays, marching, marking)
    samples = thin(rays, scouted, torch.sign, marching)
    points = locate(volume, rays, samples)
    assert points.directions is not None and points.lengths is not None
    distance, features = field.geometry(points.positions)
    follows = _follows(samples, points.lengths, marching.step * (1 + volume.unbounded))
    thickness = interval_thickness(field.sharpness * distance, follows) * (points.lengths > 0)
    colour = field.colour(features, points.directions)
    colour = torch.where(follows[:, None], (colour + colour.roll(1, 0)) / 2, colour)
    middles = torch.where(follows, (samples.distances + samples.distances.roll(1)) / 2, samples.distances)
    traced = blend(volume, rays, replace(samples, distances=middles), points, thickness, colour, marching.stop)
    return scouted.counted_in(traced)


def interval_thickness(scaled: Tensor, follows: Tensor) -> Tensor:
    """(n,) optical thickness, from distances times the sharpness. What `follows` no sample comes from empty space."""
    level = torch.nn.functional.logsigmoid(scaled.clamp(max=30))
    return (level.roll(1) * follows - level).relu()


def _follows(samples: Samples, lengths: Tensor, spacing: Tensor) -> Tensor:
    """Whether each sample comes straight after the one before it, with no empty or erased space between."""
    adjacent = (samples.places - samples.places.roll(1) - spacing).abs() < spacing / 2
    return adjacent & (samples.rays == samples.rays.roll(1)) & (lengths.roll(1) > 0)

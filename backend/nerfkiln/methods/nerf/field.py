"""The original NeRF (Mildenhall et al. 2020): a coarse and a fine network of encoded position and direction."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from nerfkiln.radiance.encodings import frustum_variances, gaussian_frequencies, octaves, waves
from nerfkiln.radiance.field import Field, FieldSetup, Points, to_colour
from nerfkiln.radiance.networks import Linear, product_precision

ENCODINGS = ("positional", "none", "fourier", "integrated")
MOST_FREQUENCIES = 16
_DENSITY_SCALE = 32.0  # for each side of the inner cube


@dataclass(frozen=True)
class NerfShape:
    """By default, the paper's."""

    depth: int = 8
    width: int = 256
    encoding: str = "positional"
    position_frequencies: int = 10
    direction_frequencies: int = 4
    view_dependence: bool = True
    coarse_samples: int = 64
    fine_samples: int = 128  # with none, there is one network
    skip_empty: bool = False
    pixel_radius: float = 1e-3  # of a training pixel's cone at the subject, for queries that have no cone

    def __post_init__(self) -> None:
        limits = {"depth": (2, 16), "width": (8, 512), "coarse_samples": (2, 512), "fine_samples": (0, 512)}
        limits |= dict.fromkeys(("position_frequencies", "direction_frequencies"), (1, MOST_FREQUENCIES))
        for name, (least, most) in limits.items():
            if not least <= getattr(self, name) <= most:
                raise ValueError(f"a NeRF's {name} is from {least} to {most}")
        if self.encoding not in ENCODINGS or not 0 < self.pixel_radius <= 1:
            raise ValueError("a NeRF has an unknown encoding")


class NerfNetwork(Field):
    """Figure 7 of the paper. The density leaves before the direction enters."""

    position_frequencies: Tensor
    direction_frequencies: Tensor

    def __init__(self, shape: NerfShape, setup: FieldSetup) -> None:
        super().__init__()
        self.shape, self._linear = shape, setup.linear
        self._precision = product_precision(setup.device)  # of the layers; phases need all of float32
        self._shift = math.log(setup.thinness) - 1  # of the raw density, as in mip-NeRF
        frequencies = octaves(3, shape.position_frequencies)
        if shape.encoding == "fourier":
            count = shape.position_frequencies
            frequencies = gaussian_frequencies(3, shape.width // 2, 2 ** (0.3 * count), setup.generator)
        self.register_buffer("position_frequencies", frequencies.to(setup.device))
        self.register_buffer("direction_frequencies", octaves(3, shape.direction_frequencies).to(setup.device))
        encoded = shape.encoding != "none"
        position = 2 * frequencies.shape[1] if encoded else 3
        direction = (6 * shape.direction_frequencies if encoded else 3) * shape.view_dependence
        self._skip = shape.depth // 2 + 1  # the layer that takes the position again
        inputs = [position, *(shape.width + position * (index == self._skip) for index in range(1, shape.depth))]
        self.trunk = nn.ModuleList(Linear(count, shape.width, setup, 2**0.5) for count in inputs)
        self.to_density = Linear(shape.width, 1, setup, 0.1)
        self.to_feature = Linear(shape.width, shape.width, setup)
        self.to_hidden = Linear(shape.width + direction, shape.width // 2, setup)
        self.to_colour = Linear(shape.width // 2, 3, setup)

    def density(self, points: Points) -> Tensor:
        return self._density(self._trunk(points))

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        assert points.directions is not None
        hidden = self._trunk(points)
        feature = self.to_feature(hidden)
        if self.shape.view_dependence:
            direction = points.directions.detach()
            direction = direction if self.shape.encoding == "none" else waves(direction, self.direction_frequencies)
            feature = torch.cat([feature, direction.to(self._precision)], -1)
        return self._density(hidden), to_colour(self.to_colour(self.to_hidden(feature).relu_()), self._linear)

    def _density(self, hidden: Tensor) -> Tensor:
        # mip-NeRF's softplus: with the paper's rectifier, a density that starts below zero never learns.
        raw = self.to_density(hidden)[:, 0].float()
        return _DENSITY_SCALE * nn.functional.softplus(raw.clamp(min=-30) + self._shift)

    def _trunk(self, points: Points) -> Tensor:
        values = position = self._encode(points).to(self._precision)
        for index, layer in enumerate(self.trunk):
            values = layer(torch.cat([position, values], -1) if index == self._skip else values).relu_()
        return values

    def _encode(self, points: Points) -> Tensor:
        centred = 2 * points.positions - 1
        if self.shape.encoding == "none":
            return centred
        if self.shape.encoding != "integrated":
            return waves(centred, self.position_frequencies)
        usual = self.shape.pixel_radius
        if points.directions is None or points.lengths is None or points.radii is None:
            return waves(centred, self.position_frequencies, torch.full_like(centred, usual**2))
        radii = torch.where(points.radii > 0, points.radii, usual)
        variances = frustum_variances(points.directions, 2 * points.lengths, 2 * radii)
        return waves(centred, self.position_frequencies, variances.detach())


class NerfField(Field):
    def __init__(self, shape: NerfShape, setup: FieldSetup) -> None:
        super().__init__()
        self.shape = shape
        self.fine = NerfNetwork(shape, setup)
        self.coarse = NerfNetwork(shape, setup) if shape.fine_samples else None

    def density(self, points: Points) -> Tensor:
        return self.fine.density(points)

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        return self.fine(points)

"""A scene that moves (D-NeRF, Nerfies): a network of place and time leads each point into one still hash grid."""

import torch
from torch import Tensor, nn

from nerfkiln.fields.encodings import octaves, opened, waves
from nerfkiln.fields.field import Field, Points, Setting, to_colour, to_density
from nerfkiln.fields.harmonics import HARMONICS, harmonics
from nerfkiln.fields.hashgrid import GEOMETRY, HIDDEN, GridShape, HashEncoding, Network
from nerfkiln.fields.layers import Layer
from nerfkiln.kernels.levels import FEATURES

OCTAVES = 4  # of place and of time
_TIME_WIDTH = 1 + 2 * OCTAVES
_WIDTH = 48
_OFFSET_GAIN = 0.1  # sides, for each unit of the network's output
_THINNESS = 1 / 8  # at the start, so that every view sees all that it may have to move


class DynamicField(Field):
    open_octaves: Tensor  # scalars. The finer are held at zero at first, so that whole objects move before their parts.
    open_levels: Tensor
    frequencies: Tensor

    def __init__(self, shape: GridShape, setting: Setting) -> None:
        super().__init__()
        self.shape, self._linear = shape, setting.linear
        self._thinness = min(setting.thinness, _THINNESS)
        inputs = 4 * _TIME_WIDTH
        self.deformation = nn.ModuleList(Layer(count, _WIDTH, setting, 2**0.5) for count in (inputs, _WIDTH, _WIDTH))
        self.to_offset = Layer(_WIDTH, 3, setting, 0.01)
        self.encoding = HashEncoding(shape, setting)
        self.density_network = Network([self.encoding.width, HIDDEN, GEOMETRY], setting)
        self.colour_network = Network([GEOMETRY + HARMONICS, HIDDEN, HIDDEN, 3], setting)
        self.register_buffer("open_octaves", torch.tensor(0.0, device=setting.device))
        self.register_buffer("open_levels", torch.tensor(0.0, device=setting.device))
        self.register_buffer("frequencies", octaves(4, OCTAVES).to(setting.device), persistent=False)

    def offsets(self, positions: Tensor, times: Tensor) -> Tensor:
        """(n, 3) from where each point is at its time to where it lies in the still grid."""
        event = 2 * torch.cat([positions, times[:, None]], -1) - 1
        window = opened(OCTAVES, self.open_octaves).repeat_interleave(4).repeat(2)
        values = torch.cat([event, waves(event / 2, self.frequencies) * window], -1)
        for layer in self.deformation:
            values = layer(values).relu_()
        return _OFFSET_GAIN * self.to_offset(values)

    def density(self, points: Points) -> Tensor:
        return self._thinness * to_density(self._geometry(points)[:, 0])

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        assert points.directions is not None
        geometry = self._geometry(points)
        inputs = torch.cat([geometry, harmonics(points.directions.detach()).to(geometry.dtype)], -1)
        return self._thinness * to_density(geometry[:, 0]), to_colour(self.colour_network(inputs), self._linear)

    def _geometry(self, points: Points) -> Tensor:
        features = self.encoding(points.positions + self.offsets(points.positions, points.times))
        return self.density_network(features * opened(self.shape.levels, self.open_levels).repeat_interleave(FEATURES))

"""A scene that moves (D-NeRF, Nerfies): a network of place and time leads each point into one still hash grid."""

import torch
from torch import Tensor, nn

from nerfkiln.radiance.encodings import octaves, opened, waves
from nerfkiln.radiance.field import Field, FieldSetup, Points, to_density
from nerfkiln.radiance.networks import GEOMETRY, HIDDEN, ColourNetwork, GridShape, HashEncoding, Linear, Network

OCTAVES = 4  # of place and of time
_TIME_WIDTH = 1 + 2 * OCTAVES
_WIDTH = 48  # of the deformation's layers
_OFFSET_GAIN = 0.1  # sides, for each unit of the network's output
_THINNESS = 1 / 8  # at the start, so that every view sees all that it may have to move


class DynamicField(Field):
    open_octaves: Tensor  # scalars. The finer are held at zero at first, so that whole objects move before their parts.
    open_levels: Tensor
    frequencies: Tensor

    def __init__(self, shape: GridShape, setup: FieldSetup) -> None:
        super().__init__()
        self.shape = shape
        self._thinness = min(setup.thinness, _THINNESS)
        inputs = 4 * _TIME_WIDTH
        self.deformation = nn.ModuleList(Linear(count, _WIDTH, setup, 2**0.5) for count in (inputs, _WIDTH, _WIDTH))
        self.to_offset = Linear(_WIDTH, 3, setup, 0.01)
        self.encoding = HashEncoding(shape, setup)
        self.density_network = Network([self.encoding.width, HIDDEN, GEOMETRY], setup)
        self.colour_network = ColourNetwork(setup)
        self.register_buffer("open_octaves", torch.tensor(0.0, device=setup.device))
        self.register_buffer("open_levels", torch.tensor(0.0, device=setup.device))
        self.register_buffer("frequencies", octaves(4, OCTAVES).to(setup.device), persistent=False)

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
        geometry = self._geometry(points)
        return self._thinness * to_density(geometry[:, 0]), self.colour_network.colour(geometry, points.directions)

    def _geometry(self, points: Points) -> Tensor:
        still = points.positions + self.offsets(points.positions, points.times)
        return self.density_network(self.encoding(still, self.open_levels))

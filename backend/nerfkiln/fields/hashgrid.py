"""Instant-NGP's field (Müller et al. 2022): a multiresolution hash grid, a density network and a colour network."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from nerfkiln.compute.memory import zeros_on
from nerfkiln.fields.field import Field, Points, Setting, to_colour, to_density, with_sky
from nerfkiln.fields.harmonics import HARMONICS, harmonics
from nerfkiln.kernels.levels import FEATURES, geometric_levels, level_rows

HIDDEN = 64
GEOMETRY = 16  # outputs of the density network: the first is the density's logarithm, and all feed the colour
_INITIAL_SPREAD = 1e-4


@dataclass(frozen=True)
class GridShape:
    levels: int = 8
    coarsest: int = 16
    finest: int = 512
    table_bits: int = 18

    def __post_init__(self) -> None:
        whole = all(type(value) is int for value in vars(self).values())
        if not (whole and self.levels in (4, 8, 12, 16) and 1 <= self.coarsest <= self.finest <= 1 << 16):
            raise ValueError("a hash grid has 4, 8, 12 or 16 levels, of 1 to 65,536 cells a side")
        if not 8 <= self.table_bits <= 23:
            raise ValueError("a level's table has 2^8 to 2^23 entries")


class HashEncoding(nn.Module):
    rows: Tensor

    def __init__(self, shape: GridShape, setting: Setting) -> None:
        super().__init__()
        self.levels = geometric_levels(shape.levels, shape.coarsest, shape.finest, 1 << shape.table_bits)
        self.width = FEATURES * shape.levels
        self._encode = setting.kernels.encode
        self.register_buffer("rows", level_rows(self.levels, setting.device), persistent=False)
        table = zeros_on(setting.device, (sum(level.entries for level in self.levels), FEATURES), setting.table_type)
        # Drawing millions of numbers would cost more than the first hundred steps; a repeated pattern serves as well.
        pattern = torch.rand(65521, FEATURES, generator=setting.generator, device="cpu")
        pattern = ((2 * pattern - 1) * _INITIAL_SPREAD).to(table)
        for part in table.split(len(pattern)):
            part.copy_(pattern[: len(part)])
        self.table = nn.Parameter(table)

    def forward(self, positions: Tensor) -> Tensor:
        return self._encode(positions, self.table, self.rows)


class Network(nn.Module):
    """Layers with no bias and rectifiers between them. Weights are (inputs, outputs)."""

    def __init__(self, widths: list[int], setting: Setting) -> None:
        super().__init__()
        # Half precision runs on the tensor cores of every supported card; the weights themselves stay in float32.
        self.precision = torch.float16 if setting.device.type == "cuda" else torch.float32
        self.weights = nn.ParameterList()
        for inputs, outputs in zip(widths, widths[1:], strict=False):  # noqa: RUF007
            uniform = torch.rand(inputs, outputs, generator=setting.generator, device="cpu")
            self.weights.append(((2 * uniform - 1) * (6 / (inputs + outputs)) ** 0.5).to(setting.device))

    def forward(self, values: Tensor) -> Tensor:
        values = values.to(self.precision)
        for index, weights in enumerate(self.weights):
            values = (values.relu() if index else values) @ weights.to(self.precision)
        return values


class HashGridField(Field):
    def __init__(self, shape: GridShape, setting: Setting) -> None:
        super().__init__()
        self.linear, self.thinness = setting.linear, setting.thinness
        self.encoding = HashEncoding(shape, setting)
        self.density_network = Network([self.encoding.width, HIDDEN, GEOMETRY], setting)
        self.colour_network = Network([GEOMETRY + HARMONICS, HIDDEN, HIDDEN, 3], setting)

    @property
    def layers(self) -> list[Tensor]:
        return [*self.density_network.weights, *self.colour_network.weights]

    def density(self, points: Points) -> Tensor:
        return self._density(self.density_network(self.encoding(points.positions)), points)

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        assert points.directions is not None
        geometry = self.density_network(self.encoding(points.positions))
        inputs = torch.cat([geometry, harmonics(points.directions.detach()).to(geometry.dtype)], -1)
        return self._density(geometry, points), to_colour(self.colour_network(inputs), self.linear)

    def _density(self, geometry: Tensor, points: Points) -> Tensor:
        density = to_density(geometry[:, 0])
        return density if self.thinness == 1 else with_sky(self.thinness * density, points.positions)

"""Instant-NGP's field (Müller et al. 2022): a multiresolution hash grid, a density network and a colour network."""

from torch import Tensor

from nerfkiln.radiance.field import Field, FieldSetup, Points, to_density, with_sky
from nerfkiln.radiance.networks import GEOMETRY, HIDDEN, ColourNetwork, GridShape, HashEncoding, Network


class HashGridField(Field):
    def __init__(self, shape: GridShape, setup: FieldSetup) -> None:
        super().__init__()
        self.linear, self.unbounded, self.thinness = setup.linear, setup.unbounded, setup.thinness
        self.encoding = HashEncoding(shape, setup)
        self.density_network = Network([self.encoding.width, HIDDEN, GEOMETRY], setup)
        self.colour_network = ColourNetwork(setup)

    @property
    def layers(self) -> list[Tensor]:
        return [*self.density_network.weights, *self.colour_network.weights]

    def density(self, points: Points) -> Tensor:
        return self._density(self.density_network(self.encoding(points.positions)), points)

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        geometry = self.density_network(self.encoding(points.positions))
        return self._density(geometry, points), self.colour_network.colour(geometry, points.directions)

    def _density(self, geometry: Tensor, points: Points) -> Tensor:
        density = to_density(geometry[:, 0])
        return with_sky(self.thinness * density, points.positions) if self.unbounded else density

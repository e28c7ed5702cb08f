"""NeuS (Wang et al. 2021) on the hash grid: a signed distance, positive outside, in sides of the grid."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from nerfkiln.radiance.field import Field, FieldSetup, Points
from nerfkiln.radiance.networks import GEOMETRY, HIDDEN, ColourNetwork, GridShape, HashEncoding, Network

_GUESS_SIDE = 64  # cells
_DISTANCE_GAIN = 0.3  # sides, for each unit of the network's output
# The guess lies this far inside the hull. Silhouettes soon make a shape grow, but little urges it to hollow out.
_HULL_MARGIN = 0.02
_EYE_ROOM = 0.15  # the radius that starts clear round each camera
_BALL, _SKY = 0.3, 0.47  # with no hull, the first shape is a ball; if unbounded, one of half the size within a box
_TETRAHEDRON = ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))


class SurfaceField(Field):
    """The network learns what to add to a first guess, which is the distance from the visual hull."""

    guess: Tensor  # (side, side, side) at the centres of cells, indexed x, y, z
    sharpness: Tensor  # scalar: NeuS's s, one over the surface's thickness
    open_levels: Tensor  # scalar: the finer ones are held at zero, so that the shape settles from coarse to fine
    taps: Tensor

    def __init__(self, shape: GridShape, setup: FieldSetup) -> None:
        super().__init__()
        self.shape = shape
        self.encoding = HashEncoding(shape, setup)
        self.distance_network = Network([self.encoding.width, HIDDEN, GEOMETRY], setup)
        self.distance_network.precision = torch.float32  # its differences are taken over a thousandth of a side
        self.colour_network = ColourNetwork(setup)
        self.register_buffer("guess", torch.zeros((_GUESS_SIDE,) * 3, device=setup.device))
        self.register_buffer("sharpness", torch.tensor(1.0, device=setup.device))
        self.register_buffer("open_levels", torch.tensor(0.0, device=setup.device))
        self.register_buffer("taps", (torch.tensor(_TETRAHEDRON, device="cpu") / 3**0.5).to(setup.device), False)

    def start_from(self, candidates: Tensor, unbounded: bool) -> None:
        """Guess from the cells that may hold something; with no silhouettes, a ball within a sky."""
        if unbounded or candidates.all():
            offsets = np.abs((np.indices(self.guess.shape) + 0.5) / _GUESS_SIDE - 0.5)
            guess = np.linalg.norm(offsets, axis=0) - _BALL
            guess = np.minimum(guess + _BALL / 2, _SKY - offsets.max(0)) if unbounded else guess
        else:
            share = nn.functional.avg_pool3d(candidates[None].float(), len(candidates) // _GUESS_SIDE)[0]
            inside = np.pad((share >= min(0.5, float(share.max()))).cpu().numpy(), 1)
            cells = np.where(
                inside, 0.5 - ndimage.distance_transform_edt(inside), ndimage.distance_transform_edt(~inside) - 0.5
            )
            guess = ndimage.gaussian_filter(cells, 1.0)[1:-1, 1:-1, 1:-1] / _GUESS_SIDE + _HULL_MARGIN
        self.guess.copy_(torch.from_numpy(guess))

    def clear_around(self, eyes: Tensor) -> None:
        """No camera, at (views, 3) places in the grid, starts inside the solid."""
        cells = (eyes[((eyes >= 0) & (eyes < 1)).all(1)] * _GUESS_SIDE).long().numpy()
        if len(cells):
            elsewhere = np.ones(self.guess.shape, bool)
            elsewhere[tuple(cells.T)] = False
            room = _EYE_ROOM - ndimage.distance_transform_edt(elsewhere) / _GUESS_SIDE
            self.guess.clamp_(min=torch.from_numpy(room).to(self.guess))

    def geometry(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The signed distance (n,), and the features that colour is made from."""
        features = self.distance_network(self.encoding(positions, self.open_levels))
        where = (2 * positions - 1).clamp(1 / _GUESS_SIDE - 1, 1 - 1 / _GUESS_SIDE).flip(-1)[None, None, None]
        guess = nn.functional.grid_sample(self.guess[None, None], where, align_corners=False)
        return guess.view(-1) + _DISTANCE_GAIN * features[:, 0], features

    def colour(self, features: Tensor, directions: Tensor | None) -> Tensor:
        return self.colour_network.colour(features, directions)

    def slopes(self, positions: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
        """The distance's gradient (n, 3), and its Laplacian times `reach` (n,), by differences over a tetrahedron.

        A hash grid's exact gradient knows one cell alone, and would not smooth across cells (Li et al. 2023).
        """
        around = positions[:, None] + reach * nn.functional.pad(self.taps, (0, 0, 0, 1))
        distances = self.geometry(around.flatten(0, 1))[0].view(-1, 5)
        rises = (distances[:, :4] - distances[:, 4:]) / reach
        return 0.75 * rises @ self.taps, 6 * rises.mean(1)

    def density(self, points: Points) -> Tensor:
        return self._density(self.geometry(points.positions)[0])

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        distance, features = self.geometry(points.positions)
        return self._density(distance), self.colour(features, points.directions)

    def _density(self, distance: Tensor) -> Tensor:
        """NeuS's, for a ray that meets the surface head on."""
        return self.sharpness * torch.sigmoid(-self.sharpness * distance)

"""Where in the world a model holds anything."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from nerfkiln.core.errors import EmptyModelError
from nerfkiln.core.regions import Region
from nerfkiln.model import Model

_CORNERS = np.array(list(np.ndindex(2, 2, 2)))
_WIDEST_LEAK = 4  # cells from its middle to its rim
_SMALL_ISLAND = 200  # cells
_FAINT_ISLAND = 3.0  # the sum of its cells' optical depths


class NothingThere(EmptyModelError):
    def __init__(self, what: str = "surface") -> None:
        super().__init__(
            f"The model shows no {what}: it is empty, untrained or cropped away. "
            "Train it for longer, or check the crop box and the regions that erase."
        )


@dataclass(frozen=True, eq=False)
class Extent:
    """The model's occupied cells, grown by one so that a surface on a cell's wall lies inside, and their box."""

    low: np.ndarray
    high: np.ndarray
    corner: np.ndarray
    cell_size: float
    occupied: np.ndarray

    @property
    def centre(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def longest(self) -> float:
        return float((self.high - self.low).max())

    @property
    def corners(self) -> np.ndarray:
        return np.where(_CORNERS, self.high, self.low)

    def outline(self) -> np.ndarray:
        """(n, 3) points whose convex hull is about that of the occupied part of the box."""
        rim = self.occupied & ~ndimage.binary_erosion(self.occupied)
        points = self.corner + (np.argwhere(rim) + 0.5) * self.cell_size
        return np.clip(points[:: 1 + len(points) // 20_000], self.low, self.high)

    def filled(self) -> "Extent":
        """With the cells that it all but encloses. Training empties the inside of a solid, since no ray gets there."""
        padded = np.pad(self.occupied, _WIDEST_LEAK)
        spaces, _ = ndimage.label(~ndimage.maximum_filter(padded, 2 * _WIDEST_LEAK - 1))
        outside = ndimage.maximum_filter(spaces == spaces[0, 0, 0], 2 * _WIDEST_LEAK - 1)
        return replace(self, occupied=~outside[(slice(_WIDEST_LEAK, -_WIDEST_LEAK),) * 3])

    def holds(self, xs: np.ndarray, ys: np.ndarray, zs: np.ndarray) -> np.ndarray:
        """Which nodes of the lattice with these world coordinates are in an occupied cell, and in the box."""
        cells, within = [], []
        for axis, along in enumerate((xs, ys, zs)):
            cell = np.floor((along - self.corner[axis]) / self.cell_size).astype(int)
            cells.append(cell.clip(0, self.occupied.shape[axis] - 1))
            within.append((along >= self.low[axis]) & (along <= self.high[axis]))
        return self.occupied[np.ix_(*cells)] & within[0][:, None, None] & within[1][:, None] & within[2]


def find_extent(model: Model, crop: Region | None = None, what: str = "surface") -> Extent:
    cells = model.occupied_cells()
    held, corner = np.pad(cells.occupied, 1), np.asarray(cells.corner, float) - cells.size
    centres = corner + (np.argwhere(held) + 0.5) * cells.size
    if not len(centres) or (model.has_density and _is_even_fog(model, centres)):
        raise NothingThere(what)
    # A few stray cells, far out and all but clear, would widen the box and so coarsen every export.
    islands, _ = ndimage.label(ndimage.maximum_filter(held, 3))
    island = islands[held]
    sizes = np.bincount(island)
    kept, small = sizes >= min(sizes.max(), _SMALL_ISLAND), sizes[island] < _SMALL_ISLAND
    if small.any() and model.has_density:
        kept |= np.bincount(island[small], model.density(centres[small]) * cells.size, len(sizes)) > _FAINT_ISLAND
    occupied = kept[islands]
    spans = [np.flatnonzero(occupied.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    low = corner + np.array([span[0] for span in spans]) * cells.size
    high = corner + np.array([span[-1] + 1 for span in spans]) * cells.size
    if crop:
        reach = np.abs(crop.matrix[:3, :3]).sum(1) + cells.size
        low, high = np.maximum(low, crop.matrix[:3, 3] - reach), np.minimum(high, crop.matrix[:3, 3] + reach)
    if (high <= low).any():
        raise NothingThere(what)
    return Extent(low, high, corner, float(cells.size), occupied)


def _is_even_fog(model: Model, centres: np.ndarray) -> bool:
    """Whether density is still the same everywhere, as before training. Whatever was learned has an edge."""
    density = model.density(centres[:: 1 + len(centres) // 5000])
    return bool(0 < density.max() <= 3 * density.min())

"""The shape of a multiresolution hash grid."""

from dataclasses import dataclass

import torch

FEATURES = 4  # in each entry: one 16-byte load
Y_PRIME, Z_PRIME = 2654435761, 805459861  # Instant-NGP's
BELOW_ONE = 1 - 2**-20  # points are clamped to this, so that each lies inside a cell
_ALIGNMENT = 16  # entries; levels start on a cache line


@dataclass(frozen=True)
class Level:
    resolution: int  # cells along a side; there is one more vertex
    first: int  # entry, in the table of all levels
    entries: int
    mask: int  # of the hash; 0 if every vertex has an entry of its own


def geometric_levels(count: int, coarsest: int, finest: int, table_size: int) -> tuple[Level, ...]:
    """Levels whose vertices index their table one to one where they fit in `table_size`, a power of two.

    Elsewhere each row of vertices along x starts at a hash of its y and z. Instant-NGP hashes x too; leaving it out
    makes a cell four loads of two neighbouring entries.
    """
    levels, first = [], 0
    for index in range(count):
        resolution = round(coarsest * (finest / coarsest) ** (index / max(count - 1, 1)))
        vertices = (resolution + 1) ** 3
        mask = table_size - 1 if vertices > table_size else 0
        entries = -(-(table_size + resolution if mask else vertices) // _ALIGNMENT) * _ALIGNMENT
        levels.append(Level(resolution, first, entries, mask))
        first += entries
    return tuple(levels)


def level_rows(levels: tuple[Level, ...], device: torch.device) -> torch.Tensor:
    """(levels, 4) int32: resolution, first entry, entries, mask."""
    rows = [(level.resolution, level.first, level.entries, level.mask) for level in levels]
    return torch.tensor(rows, dtype=torch.int32, device=device)

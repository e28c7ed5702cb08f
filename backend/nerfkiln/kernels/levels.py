"""The shape of a multiresolution hash grid."""

from dataclasses import dataclass

import torch

FEATURES = 4  # in each entry: one 16-byte load
PRIMES = (1, 2654435761, 805459861)
BELOW_ONE = 1 - 2**-20  # points are clamped to this, so that each lies inside a cell
_ALIGNMENT = 16  # entries; levels start on a cache line


@dataclass(frozen=True)
class Level:
    resolution: int  # cells along a side; there is one more vertex
    first: int  # entry, in the table of all levels
    entries: int
    hashed: bool


def geometric_levels(count: int, coarsest: int, finest: int, table_size: int) -> tuple[Level, ...]:
    """Levels whose vertices index their table one to one where they fit in `table_size`, a power of two."""
    levels, first = [], 0
    for index in range(count):
        resolution = round(coarsest * (finest / coarsest) ** (index / max(count - 1, 1)))
        vertices = (resolution + 1) ** 3
        entries = min(-(-vertices // _ALIGNMENT) * _ALIGNMENT, table_size)
        levels.append(Level(resolution, first, entries, vertices > table_size))
        first += entries
    return tuple(levels)


def level_rows(levels: tuple[Level, ...], device: torch.device) -> torch.Tensor:
    """(levels, 4) int32: resolution, first entry, entries, hashed."""
    rows = [(level.resolution, level.first, level.entries, int(level.hashed)) for level in levels]
    return torch.tensor(rows, dtype=torch.int32, device=device)

"""Some of our exports centre or scale the scene to suit another tool. Reading one puts it back."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.listing import Entry
from nerfkiln.datasets.readers.poses import rigid
from nerfkiln.datasets.readers.text import number, numbers

NEWEST_VERSION = 1


@dataclass(frozen=True, eq=False)
class Move:
    """exported = (scene - centre) * scale"""

    centre: np.ndarray
    scale: float

    def undo_points(self, points: np.ndarray) -> np.ndarray:
        return points / self.scale + self.centre

    def undo_entry(self, entry: Entry) -> Entry:
        matrix = np.column_stack([entry.pose[:3, :3], self.undo_points(entry.pose[:3, 3])])
        return replace(entry, pose=rigid(matrix, entry.where))


def read_move(document: dict[str, Any], path: Path) -> Move | None:
    block = our_block(document, "nerfkiln_export", path)
    if block is None:
        return None
    scale = number(block.get("scale"), "the export's scale", path)
    if scale < 1e-12:
        raise KilnError(f"{path}: the export's scale is {scale:g}, and must be positive. Export it again.")
    return Move(numbers(block.get("centre"), (3,), "the export's centre", path), scale)


def our_block(document: dict[str, Any], key: str, path: Path) -> dict[str, Any] | None:
    """An object that we wrote into a file, if its version is one that we know."""
    block = document.get(key)
    if block is not None and not isinstance(block, dict):
        raise KilnError(f'{path}: "{key}" should be an object. Capture the dataset again.')
    if block is not None and number(block.get("version"), f"the version of {key}", path) > NEWEST_VERSION:
        raise KilnError(f"{path} was written by a newer NeRF Kiln. Update NeRF Kiln to open it.")
    return block

"""Where a place's blocks lie, and which parts they have. Boxes are (2, 3): the lowest and the highest corner."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from nerfkiln.core.validation import numbers
from nerfkiln.scene.space import Space

MOST_BLOCKS = 4096  # docs/limits.md lists it
BOUNDLESS = 1e15  # the coordinate of a cell's outer faces
COARSE_CELLS = 192  # along a side of a coarse part
_LEARNED_OVERLAPS = 1.5  # A field is poor at its very rim, so it learns further out than it is shown.
_DIGEST = re.compile("([0-9a-f]{64})?")


@dataclass(frozen=True, eq=False)
class Block:
    cell: np.ndarray  # its share of all space. No two overlap, and they never change, whatever is baked again
    box: np.ndarray  # within the cell, round what it holds
    overlap: float  # It fades into its neighbours from so far inside its box to as far outside.
    # The digests of its parts. One that has yet to be trained has none.
    coarse: str = ""
    fine: str = ""
    gain: tuple[float, ...] | None = None  # of each colour, which matches the fine part to the guide

    @property
    def reach(self) -> np.ndarray:
        """The box that its parts learn."""
        return grown(self.box, _LEARNED_OVERLAPS * self.overlap)

    def space(self, unbounded: bool = False) -> Space:
        return Space(self.box.mean(0), float(np.ptp(self.reach, axis=0).max()), unbounded)

    def touches(self, box: np.ndarray) -> bool:
        """Whether a change within the box may show in it."""
        low, high = grown(self.cell, self.overlap)
        return bool((box[0] <= high).all() and (box[1] >= low).all())

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"cell": self.cell.tolist(), "box": self.box.tolist()}

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Block":
        """Raises ValueError or KeyError if they are malformed."""
        cell, box = (numbers(fields[key], (2, 3), -BOUNDLESS, BOUNDLESS, f"block's {key}") for key in ("cell", "box"))
        if (cell[0] > cell[1]).any() or (box[0] > box[1]).any():
            raise ValueError("a block's corners are the wrong way round")
        overlap = float(numbers(fields["overlap"], (), 1e-15, BOUNDLESS, "block's overlap"))
        gain = fields["gain"] and tuple(numbers(fields["gain"], (3,), 0, 100, "block's gain").tolist())
        return Block(cell, box, overlap, _digest(fields["coarse"]), _digest(fields["fine"]), gain or None)


@dataclass(eq=False)
class Layout:
    """Training fills it in, a part at a time."""

    blocks: list[Block]
    guide: str = ""  # the digest of that part

    @property
    def parts(self) -> list[str]:
        """The digests of all that it has, once each."""
        digests = [self.guide, *(digest for block in self.blocks for digest in (block.coarse, block.fine))]
        return list(dict.fromkeys(filter(None, digests)))

    def to_json(self) -> dict[str, Any]:
        return {"list": [block.to_json() for block in self.blocks], "guide": self.guide}

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Layout":
        """Raises ValueError or KeyError if they are malformed."""
        if not 1 <= len(fields["list"]) <= MOST_BLOCKS:
            raise ValueError(f"it does not have 1 to {MOST_BLOCKS:,} blocks")
        return Layout([Block.from_json(each) for each in fields["list"]], _digest(fields["guide"]))


def grown(box: np.ndarray, margin: float) -> np.ndarray:
    return box + np.array([[-margin], [margin]])


def within(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """(...) for (..., 3) points. The upper faces do not count, so a point lies in exactly one cell."""
    x, y, z = ((points[..., axis] >= box[0, axis]) & (points[..., axis] < box[1, axis]) for axis in range(3))
    return x & y & z


def _digest(value: Any) -> str:
    if not isinstance(value, str) or not _DIGEST.fullmatch(value):
        raise ValueError("a part's name is not a digest")
    return value

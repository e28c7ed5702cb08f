"""What a dataset's own files say, before anyone has looked for its images."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nerfkiln.core.cameras import NO_DISTORTION, Camera, Distortion, Projection
from nerfkiln.core.colour import Encoding
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.optics import Optics
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.image_headers import IMAGE_SUFFIXES
from nerfkiln.datasets.readers.text import brief


class IncompleteError(KilnError):
    """Part of a dataset is absent, so another format in the same folder may be tried."""


@dataclass(frozen=True)
class Lens:
    """Intrinsics as stated. Pixels refer to an image of `width` x `height`, or to the actual one if those are None."""

    width: float | None = None
    height: float | None = None
    fx: float | None = None
    fy: float | None = None
    angle_x: float | None = None  # full field of view in radians, used where there is no focal length
    angle_y: float | None = None
    cx: float | None = None
    cy: float | None = None
    projection: Projection = "perspective"
    distortion: Distortion = NO_DISTORTION

    def fits(self, width: int, height: int) -> bool:
        """Whether an image of this size can be the stated one, scaled and rounded to whole pixels."""
        if self.width is None or self.height is None:
            return True
        slack = max(1 / width + 1 / height, 1 / self.width + 1 / self.height)
        return abs(math.log(width / height * self.height / self.width)) <= slack

    def camera(self, pose: np.ndarray, width: int, height: int, time: float | None = None) -> Camera:
        across = width / self.width if self.width else height / self.height if self.height else 1.0
        down = height / self.height if self.height else across
        fx = self.fx * across if self.fx else self._focal_length(width, self.angle_x)
        fy = self.fy * down if self.fy else self._focal_length(height, self.angle_y)
        fx, fy = fx or fy * across / down, fy or fx * down / across
        cx = width / 2 if self.cx is None else self.cx * across
        cy = height / 2 if self.cy is None else self.cy * down
        return Camera(pose, width, height, fx, fy, cx, cy, self.projection, self.distortion, time)

    def _focal_length(self, pixels: int, angle: float | None) -> float:
        if angle is None:
            return 0.0
        return pixels / (2 * math.tan(angle / 2) if self.projection == "perspective" else angle)


@dataclass(frozen=True, eq=False)
class Entry:
    """One listed view. File names are as written."""

    where: str  # file and frame, for messages
    image: str
    pose: np.ndarray
    lens: Lens
    split: str = "train"
    time: float | None = None
    linear_image: str | None = None
    mask: str | None = None
    depth: str | None = None
    depth_scale: float | None = None  # None: nerfstudio's default of millimetres
    root: Path | None = None  # where its file names start, if its split has a folder of its own


@dataclass(eq=False)
class Listing:
    path: Path  # the file or folder that was read
    format: str
    entries: list[Entry]
    roots: list[Path]  # where image names start, likeliest first
    ignores_exif: bool = False  # the writer is known to describe pixels as stored
    splits_are_final: bool = False  # an artist who captures no test views wants none
    mask_folder: Path | None = None  # COLMAP's: a mask is named after its image
    encoding: Encoding = field(default_factory=Encoding)
    bounds: np.ndarray | None = None
    depth_is_exact: bool = False
    points: np.ndarray | None = None
    depth_range: tuple[float, float] | None = None
    warnings: list[str] = field(default_factory=list)
    optics: Optics | None = None
    probe: Path | None = None  # the surroundings that they show

    def locate(
        self, finder: Finder, entries: list[Entry], names: list[str | None], suffixes: Sequence[str] = IMAGE_SUFFIXES
    ) -> list[Path | None]:
        """The file for one name of each entry."""
        located: list[Path | None] = [None] * len(names)
        for root in {entry.root for entry in entries}:
            own = [name if entry.root == root else None for entry, name in zip(entries, names, strict=True)]
            files = finder.locate(own, [root] if root else self.roots, suffixes)
            located = [file or earlier for file, earlier in zip(files, located, strict=True)]
        return located


def some(names: list[str]) -> str:
    """The first few of many names, for a message."""
    shown = [name if name.isprintable() and len(name) < 120 else brief(name) for name in names[:3]]
    return ", ".join(shown) + (f" and {len(names) - 3} more" if len(names) > 3 else "")

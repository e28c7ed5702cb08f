"""What a dataset's own files say, before anyone has looked for its images. Every format's reader makes one."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nerfkiln.core.cameras import NO_DISTORTION, Camera, Distortion, Projection
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.codec import IMAGE_SUFFIXES, MAX_COORDINATE, check_image_size
from nerfkiln.datasets.dataset import Dataset, ExportTransform
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.values import rigid

COEFFICIENTS = ("k1", "k2", "k3", "k4", "p1", "p2")  # of `Distortion`, in the order in which nerfstudio lists them

_MOST_WARNINGS = 20  # some are given once for each frame
_TINY = 1e-9  # a focal length or an angle below this would make rays infinite
_ANGLE_ROUNDING = 1e-6  # radians: pi and 2 pi, as a file or a float32 holds them


class IncompleteError(KilnError):
    """Part of a dataset is absent, so another format in the same folder may be tried."""


@dataclass(frozen=True)
class Intrinsics:
    """A lens as a file states it. Pixels refer to an image of `width` x `height`, or else to the actual one."""

    width: float | None = None
    height: float | None = None
    fx: float | None = None
    fy: float | None = None
    cx: float | None = None
    cy: float | None = None
    projection: Projection = "perspective"
    distortion: Distortion = NO_DISTORTION
    angle_x: float | None = None  # full field of view in radians, used where there is no focal length
    angle_y: float | None = None

    @staticmethod
    def panorama(width: float | None, height: float | None) -> "Intrinsics":
        """The whole sphere."""
        return Intrinsics(width, height, projection="equirectangular", angle_x=math.tau, angle_y=math.pi)

    def checked(self, where: str) -> "Intrinsics":
        """Itself, or a KilnError if no camera could have it."""
        check_image_size(1 if self.width is None else self.width, 1 if self.height is None else self.height, where)
        if (self.fx, self.fy, self.angle_x, self.angle_y) == (None,) * 4:
            raise KilnError(f"{where} has no focal length. Add fl_x in pixels, or camera_angle_x in radians.")
        for focal in (self.fx, self.fy):
            if focal is not None and not focal > _TINY:
                raise KilnError(f"{where}: the focal length is {focal:g}, and must be positive. Correct it.")
        widest = math.pi - _ANGLE_ROUNDING if self.projection == "perspective" else math.tau + _ANGLE_ROUNDING
        for angle in (self.angle_x, self.angle_y):
            if angle is not None and not _TINY < angle < widest:
                raise KilnError(f"{where}: a field of view of {angle:g} radians is impossible. Is it in degrees?")
        return self

    def fits(self, width: int, height: int) -> bool:
        """Whether an image of this size can be the stated one, scaled and rounded to whole pixels."""
        if self.width is None or self.height is None:
            return True
        slack = max(1 / width + 1 / height, 1 / self.width + 1 / self.height)
        return abs(math.log(width / height * self.height / self.width)) <= slack

    def camera(self, pose: np.ndarray, width: int, height: int, time: float | None = None) -> Camera:
        """The camera of an image of this size."""
        across = width / self.width if self.width else height / self.height if self.height else 1.0
        down = height / self.height if self.height else across
        fx = self.fx * across if self.fx else self._focal_length(width, self.angle_x)
        fy = self.fy * down if self.fy else self._focal_length(height, self.angle_y)
        # With one axis stated, the pixels were square at the stated size.
        fx = fx or fy * across / down
        fy = fy or fx * down / across
        cx = width / 2 if self.cx is None else self.cx * across
        cy = height / 2 if self.cy is None else self.cy * down
        return Camera(pose, width, height, fx, fy, cx, cy, self.projection, self.distortion, time)

    def _focal_length(self, pixels: int, angle: float | None) -> float:
        if angle is None:
            return 0.0
        return pixels / (2 * math.tan(angle / 2) if self.projection == "perspective" else angle)


@dataclass(eq=False)
class Entry:
    """One listed view. File names are as written."""

    where: str  # file and frame, for messages
    image: str
    pose: np.ndarray  # (4, 4) camera to world, in our convention
    lens: Intrinsics
    split: str = "train"
    time: float | None = None  # in the file's own unit
    linear_image: str | None = None
    mask: str | None = None
    depth: str | None = None
    depth_scale: float | None = None  # scene units for each stored unit, if the file says
    root: Path | None = None  # where its file names start, if its split has a folder of its own

    def undo(self, transform: ExportTransform) -> None:
        self.pose = rigid(np.column_stack([self.pose[:3, :3], transform.undo(self.pose[:3, 3])]), self.where)


@dataclass(eq=False)
class Listing:
    dataset: Dataset  # as yet without views; its path is that of the file, or the model's folder, that was read
    roots: list[Path]  # where image names start, likeliest first
    finder: Finder
    entries: list[Entry] = field(default_factory=list)
    ignores_exif: bool = False  # the tool that wrote it is known to describe pixels as stored, not as shown
    splits_are_final: bool = False  # an artist who captures no test views wants none
    mask_folder: Path | None = None  # COLMAP's: a mask is named after its image

    def warn(self, text: str) -> None:
        warnings = self.dataset.warnings
        if text not in warnings and len(warnings) <= _MOST_WARNINGS:
            warnings.append(text if len(warnings) < _MOST_WARNINGS else "There are more.")

    def add_points(self, read: Callable[[], np.ndarray], transform: ExportTransform | None) -> None:
        """Keep those of (n, 3) sparse points that are finite and within the limit. A dataset can do without them."""
        try:
            points = read()
        except KilnError as error:
            self.warn(f"The sparse points are not used. {error}")
            return
        if len(points := points[(np.abs(points) <= MAX_COORDINATE).all(1)]):
            self.dataset.points = transform.undo(points) if transform else points

    def locate(self, names: Mapping[Entry, str | None], suffixes: Sequence[str] = IMAGE_SUFFIXES) -> dict[Entry, Path]:
        """The file for one name of each entry, where there is one."""
        located: dict[Entry, Path | None] = dict.fromkeys(names)
        for root in {entry.root for entry in names}:
            own = {entry: name for entry, name in names.items() if entry.root == root}
            files = self.finder.locate(list(own.values()), [root] if root else self.roots, suffixes)
            located |= zip(own, files, strict=True)
        return {entry: file for entry, file in located.items() if file}

"""What form a part has: a sheet, a shell, something with a level top, or the walls round a place."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..scene.shapes import box_of
from .parts import Part, Surface

_LEVEL = 0.95  # the upward part of a normal that tilts by under 18 degrees
_FLAT = 0.15  # thickness over breadth
_ROLLING = 0.85  # of a surface that is as flat as hilly ground: the mean part of its normals along its thinnest axis
_PAPER = 1e-3  # thickness over breadth, of a single sheet of faces
_SHELL_DEPTH = 0.06  # of its length: how far within its own convex hull a shell's surface may lie, as inner walls do
_NEARLY_ALL = 0.9  # of a surface. The rest allows for skirting boards, bevels and window reveals
_TURNED_AWAY = 0.02  # of a shell that may face away from a point within it
_DECK_SHARE = 0.1  # of a surface that must lie at one level for things to stand there
_DECK_DEPTH = 0.01  # of its length, within which heights are one level
_WALLED_SHARE = 0.4  # of the view to one side that must be wall. Windows and few samples both take from it
_TURNS = np.radians(np.arange(0, 180, 3))  # the second half is square to the first

_FEWEST_TILES = 6
_TILED_SHARE = 0.7  # of a floor's rectangle that its tiles must cover


@dataclass(eq=False)
class Form:
    """A part, or the tiles of one floor."""

    parts: list[Part]
    box: np.ndarray  # (2, 3)
    surface: Surface | None

    @property
    def faces(self) -> int:
        return sum(part.faces for part in self.parts)

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Its (3,) thickness, breadth and length however it is turned, and the (3,) direction of the first."""
        sides = self.box[1] - self.box[0]
        if self.surface is None:
            return np.sort(sides), np.eye(3)[sides.argmin()]
        principal = np.linalg.eigh(np.cov(self.surface.points.T, aweights=self.surface.areas, ddof=0))[1]
        # A square or a cube has no principal axes. So the box is turned about the thinnest, and about the upright.
        fits = []
        for axes in (principal, np.eye(3)[::-1]):
            points = self.surface.points @ axes
            spans = np.ptp(points[:, 1:] @ (np.cos(_TURNS), np.sin(_TURNS)), axis=0).reshape(2, -1)
            fits.append(np.sort([np.ptp(points[:, 0]), *spans[:, spans.prod(0).argmin()]]))
        return min(fits, key=np.sum), principal[:, 0]

    @property
    def breadth(self) -> float:
        """The middle one of its three sizes. By this a blade or a pole is small."""
        return float(self._axes[0][1])

    @property
    def length(self) -> float:
        return float(self._axes[0][2])

    @property
    def normal(self) -> np.ndarray:
        return self._axes[1]

    @cached_property
    def is_flat(self) -> bool:
        surface = self.surface
        is_rolling = surface and np.average(np.abs(surface.normals @ self.normal), weights=surface.areas) > _ROLLING
        return bool(is_rolling or self._axes[0][0] < _FLAT * self.breadth)

    @property
    def is_paper(self) -> bool:
        return bool(self._axes[0][0] < _PAPER * self.breadth)

    @property
    def is_level(self) -> bool:
        return self.is_flat and abs(self.normal[2]) > _LEVEL

    def gap_to(self, box: np.ndarray) -> float:
        """A wall that is turned has a wide box, so its plane counts too."""
        gap = float(gap_between(self.box, box))
        if not self.is_flat:
            return gap
        reach = (box[1] - box[0]) / 2 @ np.abs(self.normal) + self._axes[0][0] / 2
        return max(gap, float(abs((box.mean(0) - self.box.mean(0)) @ self.normal) - reach))

    @cached_property
    def _reaches(self) -> np.ndarray:
        """(2, n): how far the form reaches behind and before the tangent plane at each sample."""
        assert self.surface is not None
        points = self.surface.points - self.box.mean(0)
        along = self.surface.normals @ points.T
        return np.stack([along.diagonal() - along.min(1), along.max(1) - along.diagonal()])

    def wraps(self, point: np.ndarray) -> bool:
        """Whether it is a shell, such as a room, a dome or a curved backdrop, with `point` on its hollow side."""
        if self.surface is None:
            return False
        behind, before = self._reaches > _SHELL_DEPTH * self.length
        is_before = ((point - self.surface.points) * self.surface.normals).sum(1) > 0
        is_outside = np.where(is_before, behind & ~before, before & ~behind)
        return self.surface.share(~(behind & before)) > _NEARLY_ALL and self.surface.share(is_outside) < _TURNED_AWAY

    @cached_property
    def deck(self) -> tuple[float, float] | None:
        """The height of its highest large level surface, and the side of a square of that area."""
        if self.is_level and (self.surface is None or self.is_paper):
            return float(self.box[1, 2]), self.breadth
        if self.surface is None:
            return None
        level = np.abs(self.surface.normals[:, 2]) > _LEVEL
        heights = self.surface.points[level, 2]
        areas = (np.abs(heights - heights[:, None]) < _DECK_DEPTH * self.length) @ self.surface.areas[level]
        large = np.flatnonzero(areas > _DECK_SHARE * self.surface.areas.sum())
        if not len(large):
            return None
        top = large[heights[large].argmax()]
        return float(heights[top]), math.sqrt(areas[top])


def forms_of(parts: Iterable[Part]) -> list[Form]:
    """One for each part, but level tiles or planks that lie side by side make one."""
    forms = []
    layers: dict[tuple[float, ...], list[Form]] = {}
    for part in parts:
        form = Form([part], part.box, part.surface)
        (left, front, bottom), (right, back, top) = part.box.tolist()
        if top - bottom < _FLAT * max(right - left, back - front):
            layers.setdefault((round(bottom, 4), round(top, 4)), []).append(form)
        else:
            forms.append(form)
    for tiles in layers.values():
        covered = sum(footprint(tile.box) for tile in tiles)
        if len(tiles) >= _FEWEST_TILES and covered > _TILED_SHARE * footprint(box := box_round(tiles)):
            forms.append(Form([tile.parts[0] for tile in tiles], box, _top_of(box)))
        else:
            forms += tiles
    return forms


def walled_sides(forms: Iterable[Form], point: np.ndarray) -> int:
    """How many of the six sides of a cube round `point` look mostly at these forms."""
    covered = np.zeros(6)
    side = 4 * math.pi / 6  # steradians
    for surface in filter(None, (form.surface for form in forms)):
        offsets = surface.points - point
        distances = np.linalg.norm(offsets, axis=1).clip(1e-12)
        angles = surface.areas * np.abs((offsets * surface.normals).sum(1)) / distances**3
        sides = np.concatenate([offsets, -offsets], axis=1).argmax(1)
        covered += np.bincount(sides, angles.clip(0, side), 6)
    return int((covered > _WALLED_SHARE * side).sum())


def box_round(forms: Sequence[Form]) -> np.ndarray:
    return box_of(np.concatenate([form.box for form in forms]))


def footprint(box: np.ndarray) -> float:
    return float(np.prod(box[1, :2] - box[0, :2]))


def longest_side(box: np.ndarray) -> float:
    return float((box[1] - box[0]).max())


def gap_between(boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """(...) distances from (..., 2, 3) boxes to another. 0 where they overlap."""
    return np.linalg.norm(np.maximum(boxes[..., 0, :] - box[1], box[0] - boxes[..., 1, :]).clip(0), axis=-1)


def holds(box: np.ndarray, points: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """Which (..., d) points lie in a (2, d) box."""
    return ((points >= box[0] - slack) & (points <= box[1] + slack)).all(-1)


def _top_of(box: np.ndarray, steps: int = 16) -> Surface:
    shares = (np.array([(x, y, steps - 0.5) for x, y in np.ndindex(steps, steps)]) + 0.5) / steps
    points = box[0] + shares * (box[1] - box[0])
    return Surface(points, np.tile((0.0, 0.0, 1.0), (len(points), 1)), np.full(len(points), footprint(box) / steps**2))

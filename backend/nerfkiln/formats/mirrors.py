"""Flat mirrors, and the picture of the surroundings that they show. All is in the scene's coordinates and units.

A field can show a reflection only as a second world behind the glass, and a cut-out subject leaves no room for one.
So a capture records its flat mirrors, and rays bounce off them.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nerfkiln.formats.cameras import NO_DISTORTION, Camera

MOST_MIRRORS = 24
MOST_CORNERS = 128
PROBE_CROP = 0.72  # of the probe's radius: a little more than reflects half of all directions


@dataclass(frozen=True, eq=False)
class Mirror:
    """It reflects on both sides. Whatever backs it hides one of them."""

    corners: np.ndarray  # (n, 3) of a convex polygon, in order
    facing: np.ndarray  # (3,) the share of light that it reflects head on
    grazing: np.ndarray  # (3,) and edge on

    @cached_property
    def normal(self) -> np.ndarray:
        return self._spanned / np.linalg.norm(self._spanned)

    @property
    def area(self) -> float:
        return float(np.linalg.norm(self._spanned)) / 2

    def heights(self, points: np.ndarray) -> np.ndarray:
        """(n,) signed distances of (n, 3) points from its plane."""
        return points @ self.normal - self.corners[0] @ self.normal

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Which (n, 3) points lie over it."""
        centre = self.corners.mean(0)
        inward = np.cross(self.normal, np.roll(self.corners, -1, 0) - self.corners)
        inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), 1e-300)
        to_sides, offsets = ((centre - self.corners) * inward).sum(1), points - centre
        squares = np.einsum("ij,ij->i", offsets, offsets) - (offsets @ self.normal) ** 2
        # Two circles settle most points, and nearly all if it is round.
        covered = squares <= np.square(self.corners - centre).sum(1).max()
        unsure = np.flatnonzero(covered & (squares > to_sides.min() ** 2))
        for part in np.array_split(unsure, 1 + len(unsure) * len(inward) // 2**20):
            covered[part] = (inward @ offsets[part].T >= -to_sides[:, None]).all(0)
        return covered

    def scatter(self, spacing: float) -> np.ndarray:
        """(n, 3) points all over it, no further apart than `spacing`."""
        first, patches = self.corners[0], []
        for b, c in itertools.pairwise(self.corners[1:]):
            across, *along = np.minimum(np.linalg.norm([c - b, b - first, c - first], axis=1) / spacing + 2, 512)
            rim = np.linspace(b, c, int(across))
            patches.append(np.linspace(first[None], rim, int(max(along))).reshape(-1, 3))
        return np.concatenate(patches)

    def reflectance(self, directions: np.ndarray) -> np.ndarray:
        """(n, 3) for (n, 3) unit directions, by Schlick's approximation."""
        slant = 1 - np.abs(directions @ self.normal)
        return self.facing + np.outer(np.square(slant * slant) * slant, self.grazing - self.facing)

    def reflect(self, directions: np.ndarray) -> np.ndarray:
        return directions - 2 * (directions @ self.normal)[:, None] * self.normal

    def to_json(self) -> dict[str, Any]:
        return {"corners": self.corners.tolist(), "facing": self.facing.tolist(), "grazing": self.grazing.tolist()}

    @cached_property
    def _spanned(self) -> np.ndarray:
        offsets = self.corners - self.corners[0]
        return np.cross(offsets[:-1], offsets[1:]).sum(0)


def parse_mirrors(listed: Any) -> tuple[Mirror, ...]:
    """Raises ValueError unless it is a list of what `Mirror.to_json` gives."""
    try:
        if isinstance(listed, list) and len(listed) <= MOST_MIRRORS:
            keys = ("corners", "facing", "grazing")
            mirrors = tuple(Mirror(*(np.array(fields[key], float) for key in keys)) for fields in listed)
            if all(map(_is_sound, mirrors)):
                return mirrors
    except (TypeError, KeyError, ValueError, OverflowError, IndexError):
        pass
    raise ValueError(f"its mirrors are not a list of up to {MOST_MIRRORS} polygons with their colours")


def _is_sound(mirror: Mirror) -> bool:
    corners, colours = mirror.corners, np.stack([mirror.facing, mirror.grazing])
    is_polygon = corners.shape[1:] == (3,) and 3 <= len(corners) <= MOST_CORNERS and (np.abs(corners) < 1e15).all()
    return bool(is_polygon and mirror.area > 0 and colours.shape == (2, 3) and (np.abs(colours - 0.5) <= 0.5).all())


def first_hits(
    mirrors: tuple[Mirror, ...],
    origins: np.ndarray,
    directions: np.ndarray,
    near: np.ndarray | float = 0.0,
    far: np.ndarray | float = np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """For (n, 3) rays, the index of the first mirror beyond `near`, or -1, and the length up to it, or `far`."""
    which, lengths = np.full(len(origins), -1), np.full(len(origins), far, float)
    for index, mirror in enumerate(mirrors):
        with np.errstate(divide="ignore", invalid="ignore"):
            along = -mirror.heights(origins) / (directions @ mirror.normal)
        rays = np.flatnonzero((along > near) & (along < lengths))
        rays = rays[mirror.covers(origins[rays] + along[rays, None] * directions[rays])]
        which[rays], lengths[rays] = index, along[rays]
    return which, lengths


def pixels_near(mirrors: tuple[Mirror, ...], camera: Camera) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a rectangle of pixels, outside which no ray meets a mirror."""
    places, ahead = camera.project(np.concatenate([mirror.corners for mirror in mirrors]))
    size = np.array([camera.width, camera.height])
    low, high = 0 * size, size
    if camera.has_z_depth and camera.distortion == NO_DISTORTION and ahead.min() > 0:
        low, high = places.min(0).clip(0, size).astype(int), (places.max(0) + 1).clip(0, size).astype(int)
    rows, columns = np.mgrid[low[1] : high[1], low[0] : high[0]]
    return rows.ravel(), columns.ravel()


def check_probe(probe: np.ndarray) -> None:
    """A probe is (2 n, n, 3) scene-linear light: the middle of a chrome ball from above, over the same from below."""
    if probe.ndim != 3 or probe.shape != (2 * probe.shape[1], probe.shape[1], 3) or probe.shape[1] < 2:
        raise ValueError("its probe is not two square pictures, one over the other")


def look_up_probe(probe: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(n, 3) light from afar along (n, 3) unit directions. Both views of the ball have +X to the right."""
    size, (x, y, z) = probe.shape[1], directions.T
    scale = 1 / (PROBE_CROP * np.sqrt(2 + 2 * np.abs(z)))  # the ball's normal lies halfway to the eye
    places = (np.stack([np.where(z < 0, y, -y), x]) * scale + 1) * size / 2 - 0.5
    cells = places.astype(int).clip(0, size - 2)
    (down, across), rows, columns = (places - cells)[..., None], cells[0] + size * (z < 0), cells[1]
    upper, lower = ((1 - across) * probe[row, columns] + across * probe[row, columns + 1] for row in (rows, rows + 1))
    return (1 - down) * upper + down * lower

"""A model's flat mirrors. The field holds nothing where they stand: rays bounce off them, back into it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nerfkiln.formats.mirrors import Mirror, first_hits, look_up_probe
from nerfkiln.model.picture import Picture

HAIR = 1e-5  # sides of the inner cube
_BOUNCES = 4
_HIDDEN = 1e-3  # transmittance

Lengths = np.ndarray | float


@dataclass(frozen=True)
class Scenery:
    """What stands among the mirrors."""

    render: Callable[[np.ndarray, np.ndarray, Lengths, Lengths], Picture]  # origins, directions, near, far
    survives: Callable[[np.ndarray], np.ndarray]  # which (n, 3) points the regions leave
    hair: float  # a length too short to see


@dataclass(frozen=True, eq=False)
class Reflections:
    mirrors: tuple[Mirror, ...]
    probe: np.ndarray  # see formats/mirrors.py

    def hits(
        self, scenery: Scenery, origins: np.ndarray, directions: np.ndarray, near: Lengths, far: Lengths
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `first_hits`, passing through what is erased."""
        which, lengths = first_hits(self.mirrors, origins, directions, near, far)
        hit = np.flatnonzero(which >= 0)
        gone = hit[~scenery.survives(origins[hit] + lengths[hit, None] * directions[hit])]
        if len(gone):
            spans = lengths[gone] + scenery.hair, np.broadcast_to(far, len(which))[gone]
            which[gone], lengths[gone] = self.hits(scenery, origins[gone], directions[gone], *spans)
        return which, lengths

    def render(
        self,
        scenery: Scenery,
        origins: np.ndarray,
        directions: np.ndarray,
        near: Lengths,
        far: Lengths,
        bounces: int = _BOUNCES,
    ) -> Picture:
        """(n,) pixels. A mirror is opaque, and its depth is its own."""
        which, lengths = self.hits(scenery, origins, directions, near, far)
        picture = scenery.render(origins, directions, near, lengths)
        seen = np.flatnonzero((which >= 0) & (picture.rgba[:, 3] < 1 - _HIDDEN))
        if not len(seen):
            return picture
        which, lengths, directions = which[seen], lengths[seen], directions[seen]
        points = origins[seen] + lengths[:, None] * directions
        reflectance = np.empty((len(seen), 3))
        for index in np.unique(which):
            mirror, own = self.mirrors[index], which == index
            reflectance[own], directions[own] = mirror.reflectance(directions[own]), mirror.reflect(directions[own])
        light = look_up_probe(self.probe, directions)
        if bounces:
            nearby = self.render(scenery, points, directions, scenery.hair, np.inf, bounces - 1).rgba
            light = nearby[:, :3] + (1 - nearby[:, 3:]) * light
        arriving = 1 - picture.rgba[seen, 3]
        picture.rgba[seen, :3] += arriving[:, None] * reflectance * light
        picture.rgba[seen, 3] = 1
        picture.depth[seen] += arriving * (lengths - picture.depth[seen])
        picture.surface[seen] = np.where(picture.surface[seen] > 0, picture.surface[seen], lengths)
        return picture

    def nearest(self, points: np.ndarray, reach: float) -> np.ndarray:
        """For (n, 3) points, the index of the nearest mirror within `reach`, or -1."""
        which, gaps = np.full(len(points), -1), np.full(len(points), reach)
        for index, mirror in enumerate(self.mirrors):
            heights = np.abs(mirror.heights(points))
            close = np.flatnonzero(heights < gaps)
            close = close[mirror.covers(points[close])]
            which[close], gaps[close] = index, heights[close]
        return which

    @cached_property
    def normals(self) -> np.ndarray:
        return np.array([mirror.normal for mirror in self.mirrors])

    @cached_property
    def plain_colours(self) -> np.ndarray:
        """(mirrors, 3) for what cannot bounce a ray, such as a volume."""
        return np.array([mirror.facing for mirror in self.mirrors]) * np.median(self.probe[::8, ::8], (0, 1))

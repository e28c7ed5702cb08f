"""A greedy cover: views are added one by one, each the one that wastes the least, until the surface has its pixels.

Pixels of different views fall on different points, so their densities add up. But no one direction may give a cell
all that it needs. What a view is worth only falls as others are added, so most are never weighed again (Minoux 1978).
"""

import heapq
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from nerfkiln.core.cameras import Camera

from .sightings import RAYS, SIDES, SOLID_ANGLE, USUAL_RANGE, Sightings, side_of
from .site import Site

_ONE_SIDE = 0.7  # of a cell's pixels, at most, count from one direction
_ENOUGH = 0.9  # of the detail, over all that the viewers see
# Of a view's cost. Below the first only crumbs are left. Once there is enough, only a view that is well used is added.
_LEAST_WORTH, _GOOD_WORTH = 0.15, 0.45
_LEAST_HOLE = 0.2  # of a view's cost, in pixels on what no other view shows. Less is mostly the depths of foliage
_INDOOR_HOLE = 4  # times as much, as furniture and doors hide much from all but a few places
_SECOND_SIGHT = 0.4  # of what the first is worth
_REFINEMENTS = 3  # times that the wanted pixels may double, to fill a count of views
_FAINTEST = 0.02  # of a cell's pixels. A view that would give it fewer is not asked whether it sees it
_UNBLOCKED = 0.98  # of the way to a cell
_VIEW_OVERHEAD = 0.4  # what a view of the sky costs, in views that the surface fills
_FIRST_SIGHT = 1.5  # what a pixel is worth on a cell that has none. It falls by 1 as the cell fills, as a hole is worse

# For a viewer: (rays,) the pixels for each steradian that would be of use, and (rays,) what each of them is worth.
_Needs: TypeAlias = Callable[[int], tuple[np.ndarray, np.ndarray]]


class View(NamedTuple):
    viewer: int
    camera: Camera  # at the origin, in the frame of the viewer's rays


@dataclass(frozen=True, eq=False)
class Framings:
    """The ways in which a viewer may point a camera."""

    cameras: list[Camera]
    densities: np.ndarray  # (cameras, rays) pixels for each steradian, and 0 outside the frame

    @staticmethod
    def of(cameras: list[Camera]) -> "Framings":
        return Framings(cameras, np.array([_densities(camera, RAYS) for camera in cameras], np.float32))


class Cover:
    def __init__(self, site: Site, sightings: Sightings, details: np.ndarray) -> None:
        """`details` is (cells,): the metres for each pixel at which each is wanted, or infinity."""
        self._site = site
        self._sightings = sightings
        # A last cell, which wants nothing, serves the rays that meet nothing.
        self._wanted = np.append(details**-2.0, 0).astype(np.float32)  # pixels for each square metre
        self._given = np.zeros((len(self._wanted), SIDES), np.float32)  # from each side
        self._filled = np.zeros(len(self._wanted), np.float32)  # as shares of what is wanted
        hits = np.append(np.bincount(sightings.cells[sightings.cells >= 0]) * np.isfinite(details), 0)
        self._weights = hits / max(hits.sum(), 1)
        self._used: dict[int, list[Camera]] = defaultdict(list)  # by viewer
        self.views: list[View] = []
        self.share = 0.0  # of the pixels that are wanted, on average over all that the viewers see

    def add(self, view: View) -> None:
        # A viewer's own rays miss many a small or far cell, so the cells in the frame get a ray each as well.
        seen = self._sightings
        densities = _densities(view.camera, RAYS) * seen.spreads[view.viewer]
        rays = np.flatnonzero((densities > 0) & (self._wanted[seen.cells[view.viewer]] > 0))
        met = seen.cells[view.viewer, rays], seen.sides[view.viewer, rays], densities[rays]
        cells, sides, densities = map(np.concatenate, zip(self._in_sight(view), met, strict=True))
        cells, first = np.unique(cells, return_index=True)
        self._given[cells, seen.sides_of(view.viewer, cells, sides[first])] += densities[first]
        filled = self._filling(cells)
        self.share += float(self._weights[cells] @ (filled - self._filled[cells]))
        self._filled[cells] = filled
        self.views.append(view)

    def complete(self, offers: list[Framings], most: int) -> None:
        """`offers` has each viewer's. It stops at `most` views."""
        self._add_while(offers, most, self._lacking, lambda: _LEAST_WORTH if self.share < _ENOUGH else _GOOD_WORTH)
        # In a cupboard every view has pixels to spare, and one is needed all the same.
        self._add_while(offers, most, self._holes, lambda: _LEAST_HOLE * bool(self.views))

    def top_up(self, offers: list[Framings], count: int) -> None:
        """Towards `count` views, by wanting a finer detail. It leaves `share` meaningless."""
        for _ in range(_REFINEMENTS):
            if len(self.views) < count:
                self._wanted *= 2
                self._filled[:-1] = self._filling(np.arange(len(self._filled) - 1))
                self._add_while(offers, count, self._lacking, lambda: _LEAST_WORTH)

    def _filling(self, cells: np.ndarray) -> np.ndarray:
        return (self._given[cells] / self._wanted[cells, None]).clip(max=_ONE_SIDE).sum(1).clip(max=1)

    def _in_sight(self, view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(n,) cells that it shows well enough to matter, from which sides, and its pixels on each square metre."""
        seen, eye = self._sightings, self._sightings.eyes[view.viewer]
        offsets = seen.points - eye
        squares = np.einsum("nc,nc->n", offsets, offsets)
        cells = np.flatnonzero(_FAINTEST * self._wanted[:-1] * squares < view.camera.fx**2)
        cells = cells[self._wanted[cells] > 0]
        distances = np.sqrt(squares[cells]).clip(1e-3)
        directions = offsets[cells] / distances[:, None]
        spreads = -(directions * seen.normals[cells]).sum(1) / distances**2
        densities = _densities(view.camera, directions @ seen.turns[view.viewer]) * spreads
        tried = np.flatnonzero(densities > _FAINTEST * self._wanted[cells])
        shown = tried[self._site.cast(eye, directions[tried])[1] > _UNBLOCKED * distances[tried]]
        return cells[shown], side_of(directions[shown]), densities[shown]

    def _add_while(self, offers: list[Framings], most: int, needs: _Needs, least: Callable[[], float]) -> None:
        queue = [(-np.inf, viewer) for viewer in range(len(offers))]
        while queue and len(self.views) < most:
            _, viewer = heapq.heappop(queue)
            offer, cells = offers[viewer], self._sightings.cells[viewer]
            densities, values = needs(viewer)
            useful = np.minimum(offer.densities, densities) @ values
            whole = offer.cameras[0].width * offer.cameras[0].height / SOLID_ANGLE
            worths = useful / (_VIEW_OVERHEAD * whole + (1 - _VIEW_OVERHEAD) * offer.densities @ (cells >= 0))
            worths[[offer.cameras.index(camera) for camera in self._used[viewer]]] = 0
            best = int(worths.argmax())
            if worths[best] <= least():
                continue
            if not queue or worths[best] >= -queue[0][0]:
                self._used[viewer].append(offer.cameras[best])
                self.add(View(viewer, offer.cameras[best]))
            heapq.heappush(queue, (-float(worths[best]), viewer))

    def _lacking(self, viewer: int) -> tuple[np.ndarray, np.ndarray]:
        cells = self._sightings.cells[viewer]
        wanted, filled = self._wanted[cells], self._filled[cells]
        sides = self._sightings.sides_of(viewer, cells, self._sightings.sides[viewer])
        from_here = _ONE_SIDE * wanted - self._given[cells, sides]
        lacking = np.minimum(wanted * (1 - filled), from_here).clip(0) / self._sightings.spreads[viewer]
        return lacking, _FIRST_SIGHT - filled

    def _holes(self, viewer: int) -> tuple[np.ndarray, np.ndarray]:
        """What no view shows, and what is shown from just one other side."""
        cells = self._sightings.cells[viewer]
        is_shown = self._given[cells] > 0
        is_new = ~is_shown[
            np.arange(len(cells)), self._sightings.sides_of(viewer, cells, self._sightings.sides[viewer])
        ]
        values = np.choose(is_shown.sum(1).clip(max=2), (1, _SECOND_SIGHT, 0)) * is_new * (self._wanted[cells] > 0)
        return np.full(len(RAYS), np.inf, np.float32), values * np.where(
            self._sightings.ranges[cells] < USUAL_RANGE, _INDOOR_HOLE, 1
        )


def _densities(camera: Camera, directions: np.ndarray) -> np.ndarray:
    """(n,) pixels for each steradian along (n, 3) unit directions, of a perspective camera at the origin."""
    pixels, cosines = camera.project(directions)
    is_in_frame = (cosines > 0) & ((pixels >= 0) & (pixels <= (camera.width, camera.height))).all(1)
    return is_in_frame * camera.fx * camera.fy / cosines.clip(1e-3) ** 3

"""Where a viewer can be. Lengths are in metres, in a `Site`'s frame.

Normals alone cannot tell a room from the inside of a solid, as models are careless of them. So a viewer stands only
where light can come: from the sky, a lamp or a window, or round a corner from another viewer.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .. import fitted
from .columns import SPACING, Columns, lay_out, squares_near
from .site import Site

EYE = 1.6
_HEADROOM = 1.9
_ELBOW_ROOM = 0.35
_WALKABLE = 0.7  # the upward part of a floor's normal: a slope of 45 degrees
_MOST_LAYERS = 400  # of surfaces in one column
_SKIN = 2e-3  # by which a ray starts beyond the surface that the last one met
_STEP = 0.6  # up or down between neighbours, beyond the slope of the ground
_LINK_REACH = 1.8  # in spacings: as far as the eight neighbours mostly lie

_FEELERS = fitted.directions(*fitted.spiral(48, -0.3, np.pi / 2, np.random.default_rng(0)))  # they leave the floor out
_INDOOR_SKY = 0.12  # share of the feelers, at most
_OVERHEAD = 0.5  # the upward part of a feeler
_BURIED_BACKS = 0.4  # share that meet a face from behind
_ROOM_BACKS = 0.1
_LAMPS_TRIED = 6  # the nearest
_CORNERS_TURNED = 3  # by light, from one viewer to the next
_ROOM_SPLIT = np.array(list(np.ndindex(2, 2))) / 2  # rooms are smaller than streets

_ROOF_SHARE = 1 / 3  # of all the open ground. What is larger is the ground, whatever lies under it
_TALL = 0.25  # of the place's longest side
_FLYING = 4  # the spacing of aerial viewers, and their height over the roofs, in spacings on foot
_STRAYING = 1.5  # from the artist's path
_STRAYS = 2  # for each point of it


@dataclass(frozen=True, eq=False)
class Viewer:
    position: np.ndarray  # (3,)
    kind: Literal["outdoors", "indoors", "aerial"]
    scale: float = 1.0  # 1 for a person. One who stands for a wider piece of open ground is that much larger


@dataclass(eq=False)
class _Footing:
    eye: np.ndarray
    side: float  # of its column
    is_stacked: bool  # there is room for a storey under it
    is_indoors: bool
    backs: float  # the share of the feelers that meet a face from behind
    is_lit: bool

    @property
    def viewer(self) -> Viewer:
        return Viewer(self.eye, "indoors" if self.is_indoors else "outdoors", max(self.side / SPACING, 1))


def find_viewers(site: Site, lights: np.ndarray, path: np.ndarray, random: np.random.Generator) -> list[Viewer]:
    """The first are at the (k, 3) points of the artist's `path`. `lights` is (n, 3) points that are lit."""
    columns = lay_out(site.corners, path, random)
    finest = float(columns.sides.min())
    scale = max(finest / SPACING, 1)
    footings = _footings(site, columns, lights, random)
    # A small room may hold no footing yet, but for its lamp.
    lit = [each for each in footings if each.is_lit] + [
        _footing(site, light, finest, False, lights) for light in lights
    ]
    if rooms := [each.eye[:2] for each in lit if each.is_indoors]:
        corners = (squares_near(np.array(rooms), finest)[:, None] + _ROOM_SPLIT).reshape(-1, 2) * finest
        finer = _footings(site, Columns(corners, np.full(len(corners), finest / 2)), lights, random)
        footings += [each for each in finer if each.is_indoors]
    footings = [each for each in footings if site.clearance(each.eye) > _ELBOW_ROOM]
    _spread_light(site, footings, finest)
    indoors = [each for each in footings if each.is_lit and each.is_indoors]
    outdoors = _without_roofs(site, [each for each in footings if each.is_lit and not each.is_indoors])
    if _is_all_roof(site, outdoors, indoors):
        on_foot = [each.viewer for each in indoors] + _round_the_walls(site, columns, random)
    else:
        on_foot = [each.viewer for each in outdoors + indoors]

    on_path = [_footing(site, point, scale * SPACING, False, lights).viewer for point in path]
    strays = [stray(site, viewer, _STRAYING, random) for viewer in on_path for _ in range(_STRAYS)]
    return on_path + list(filter(None, strays)) + on_foot + _aerial(site, columns, random)


def stray(site: Site, viewer: Viewer, reach: float, random: np.random.Generator) -> Viewer | None:
    """Another, up to `reach` away in the same free space. None if the step that was tried is blocked."""
    position = viewer.position + viewer.scale * reach * random.uniform(-1, 1, 3) * (1, 1, 0.15)
    is_free = site.is_clear(viewer.position, position) and site.clearance(position) > _ELBOW_ROOM
    return Viewer(position, viewer.kind, viewer.scale) if is_free else None


def can_stand(site: Site, point: np.ndarray, lights: np.ndarray) -> bool:
    footing = _footing(site, point, SPACING, False, lights)
    return site.clearance(point) > _ELBOW_ROOM / 2 and (footing.is_lit or footing.backs < _ROOM_BACKS)


def is_buried(site: Site, point: np.ndarray) -> bool:
    """Whether it is inside something too small to be a room."""
    return bool(np.percentile(site.cast(point, _FEELERS)[1].clip(max=_HEADROOM), 90) < _HEADROOM / 2)


def _footings(site: Site, columns: Columns, lights: np.ndarray, random: np.random.Generator) -> list[_Footing]:
    """Every floor of every column that has room to stand on."""
    footings = []
    for spot, side in zip(columns.points(random), columns.sides.tolist(), strict=True):
        layers = _layers(site, spot)
        for index, (height, tilt) in enumerate(layers):
            headroom = layers[index - 1][0] - height if index else np.inf
            eye = np.array([*spot, height + min(EYE * max(side / SPACING, 1), max(headroom / 2, EYE))])
            if tilt > _WALKABLE and headroom > _HEADROOM:
                footings.append(_footing(site, eye, side, height - layers[-1][0] > _HEADROOM, lights))
    return footings


def _layers(site: Site, spot: np.ndarray) -> list[tuple[float, float]]:
    """The height and the tilt of each surface over a (2,) spot, from the top down."""
    layers: list[tuple[float, float]] = []
    height = site.box[1, 2] + 1
    while len(layers) < _MOST_LAYERS and (found := site.drop(np.array([*spot, height])))[0] < np.inf:
        layers.append((height - found[0], found[1]))
        height -= found[0] + _SKIN
    return layers


def _footing(site: Site, eye: np.ndarray, side: float, is_stacked: bool, lights: np.ndarray) -> _Footing:
    triangles, _ = site.cast(eye, _FEELERS)
    sky = float(np.mean(triangles < 0))
    backs = float(np.mean((site.normals[triangles] * _FEELERS).sum(1) > 0))
    # Under a tree in a narrow street there is little sky too, but it is overhead.
    is_indoors = sky < _INDOOR_SKY and not (triangles[_FEELERS[:, 2] > _OVERHEAD] < 0).any()
    is_lit = sky > 0 and (backs < _BURIED_BACKS or sky >= _INDOOR_SKY)
    is_lit = is_lit or (backs < _ROOM_BACKS and bool(site.gives_light[triangles].any()))
    if not is_lit:
        nearest = lights[np.argsort(np.linalg.norm(lights - eye, axis=1))[:_LAMPS_TRIED]]
        # A lamp often sits in a shade, or touches the ceiling.
        ends = nearest + (eye - nearest) * (_ELBOW_ROOM / np.linalg.norm(eye - nearest, axis=1).clip(1))[:, None]
        has_room = backs < _BURIED_BACKS
        is_lit = any(site.is_clear(eye, end) for end in (ends if has_room else nearest))
    return _Footing(eye, side, is_stacked, is_indoors, backs, is_lit)


def _spread_light(site: Site, footings: list[_Footing], spacing: float) -> None:
    """Into corridors and back rooms."""
    newly = [each for each in footings if each.is_lit]
    for _ in range(_CORNERS_TURNED):
        eyes = np.reshape([each.eye for each in newly], (-1, 3))
        dark = [each for each in footings if not each.is_lit and each.backs < _BURIED_BACKS]
        newly = []
        for each in dark:
            near = eyes[np.abs(eyes - each.eye).max(1) < _LINK_REACH * spacing]
            if any(site.is_clear(each.eye, eye) for eye in near):
                each.is_lit = True
                newly.append(each)


def _without_roofs(site: Site, footings: list[_Footing]) -> list[_Footing]:
    """A roof is a stretch of footings that nobody can walk to from the ground, with storeys under most of it."""
    if not footings:
        return []
    eyes = np.array([each.eye for each in footings])
    sides = np.array([each.side for each in footings])
    is_stacked = np.array([each.is_stacked for each in footings])
    stretches = np.full(len(footings), -1)
    for first in range(len(footings)):
        waiting = [first] if stretches[first] < 0 else []
        stretches[waiting] = first
        while waiting:
            here = waiting.pop()
            gaps = np.abs(eyes - eyes[here]).max(1)
            for other in np.flatnonzero((stretches < 0) & (gaps < _LINK_REACH * np.minimum(sides, sides[here]))):
                if _can_walk(site, footings[here], footings[other]):
                    stretches[other] = first
                    waiting.append(other)
    areas = np.bincount(stretches, sides**2)
    is_roof = (np.bincount(stretches, sides**2 * is_stacked) > areas / 2) & (areas < _ROOF_SHARE * areas.sum())
    return [each for each, stretch in zip(footings, stretches, strict=True) if not is_roof[stretch]]


def _is_all_roof(site: Site, outdoors: list[_Footing], indoors: list[_Footing]) -> bool:
    """As of a building that was modelled without any ground. A thick slab of ground is lower, and has no rooms."""
    low, high = site.box
    rooms = np.reshape([each.eye for each in indoors], (-1, 3))

    def is_roof(each: _Footing) -> bool:
        is_over_a_room = (np.abs(rooms - each.eye)[:, :2].max(1) < each.side / 2).any()
        return each.is_stacked and bool(is_over_a_room or each.eye[2] - low[2] > _TALL * (high - low).max())

    return sum(map(is_roof, outdoors)) >= 0.8 * len(outdoors)


def _round_the_walls(site: Site, columns: Columns, random: np.random.Generator) -> list[Viewer]:
    """On the ground that it would have."""
    side = 1.5 * float(columns.sides.min())
    squares = squares_near(columns.corners, side)
    spots = Columns(squares * side, np.full(len(squares), side)).points(random)
    scale = max(float(columns.sides.min()) / SPACING, 1)
    eyes = [np.array([*spot, site.box[0, 2] + scale * EYE]) for spot in spots if not _layers(site, spot)]
    return [Viewer(eye, "outdoors", scale) for eye in eyes if site.clearance(eye) > _ELBOW_ROOM]


def _can_walk(site: Site, one: _Footing, other: _Footing) -> bool:
    """Whether the ground keeps its distance under the line from eye to eye. At a wall's edge it does not."""
    first, *between, last = (site.drop(point)[0] for point in np.linspace(one.eye, other.eye, 4))
    slack = _STEP * max(one.side / SPACING, other.side / SPACING, 1)
    return all(min(first, last) - slack < drop < max(first, last) + slack for drop in between)


def _aerial(site: Site, columns: Columns, random: np.random.Generator) -> list[Viewer]:
    """Over all that is walked in detail, and in a ring round it, where some fly low enough to face the walls."""
    finest = float(columns.sides.min())
    side = _FLYING * finest
    centres = (columns.corners + finest / 2)[columns.sides == finest]
    tops = np.array([site.box[1, 2] + 1 - site.drop(np.array([*centre, site.box[1, 2] + 1]))[0] for centre in centres])
    centres, tops = centres[np.isfinite(tops)], tops[np.isfinite(tops)]
    if not len(tops):  # nothing but upright sheets
        centres, tops = np.zeros((1, 2)), np.array([site.box[1, 2]])
    squares = squares_near(centres, side)
    viewers = []
    for spot in Columns(squares * side, np.full(len(squares), side)).points(random):
        gaps = np.abs(centres - spot).max(1)
        height = tops[gaps <= gaps.min() + side].max() + side * (random.uniform(0.2, 1) if gaps.min() > finest else 1)
        position = np.array([*spot, height])
        if site.clearance(position) > side / 4 and np.mean(site.cast(position, _FEELERS)[0] < 0) > 0.5:
            viewers.append(Viewer(position, "aerial", finest / SPACING))
    return viewers

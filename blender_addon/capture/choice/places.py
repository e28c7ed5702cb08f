"""Tells a place, which a viewer moves through, from a thing or a room, which cameras can stand round or in.

Size alone does not tell, as many a model is in the wrong units. A place also has the form of one: houses on the
ground, rolling land, or rooms that a wall or a floor divides. In doubt it is no place. Sizes are in metres.
"""

import numpy as np

from .forms import Form, box_round, footprint, gap_between, holds, longest_side, walled_sides
from .parts import Part, Surface, Survey
from .staging import Staging

_UPRIGHT, _LEVEL, _SLOPE = 0.1, 0.999, 0.7  # upward parts of normals

_HOUSE_SIDE, _HOUSE_WALLS = 2.5, 0.3  # its least breadth and height, and the share of its surface that is upright
_FEWEST_HOUSES, _HOUSES_UNDER_A_SKY = 3, 8  # the second where only a picture of a sky tells of their scale
_SQUARENESS = 0.4  # 1 for a box, and 0 for a cylinder
_CANOPY = 4.0  # in footprints of a house. Its own roof is smaller
_EYE_HEIGHTS, _FOOTHOLDS = (0.5, 3.0), 8  # over one of so many samples of the ground, the nearest
_TOUCHING, _MOST_THINGS = 0.3, 64
_STREET_LENGTH = 20.0
_TOWN_BREADTH, _TOWN_WALLS = 50.0, 0.15  # of one that is a single object
_LOW_RISE = 1 / 3  # its height over its breadth, at most
_LAND_BREADTH, _LAND_SLOPES = 30.0, 0.3  # the second is the share of it that is neither level nor steep
_SPREAD = 0.2  # of the land's length, over which things stand. One thing alone on a hill is itself the subject
_FEWEST_TREES = 6  # or whatever else the scene's camera stands among
_TALLER_THAN_A_VIEWER = 2.0

_PROBES = 48  # points of the surface that are tried for lying on a wall or a floor between two rooms
_IN_PLANE, _PARALLEL = 0.15, 0.98  # a distance and a cosine
_ROOM_SIDES = (1.8, 15.0)  # the least and the most
_PARTITION_HEIGHT, _PARTITION_SHARE = 2.1, 0.4  # the second is of the building's width. Less is furniture
_INDOOR_SIDES = 5
_ELBOW_ROOM, _HIGHEST_ROOM = 0.5, 6.0
_LARGE_FACE = 4.0  # square metres, which furniture seldom has

_NEVER_SEEN = ("invisible", "fog", "light", "card")
_SKY_RATIO = 3.0  # in heights of all else, of a dome
_SURROUNDS = 10.0  # round the things of a place, where a viewer still walks


def is_place(staging: Staging, survey: Survey) -> bool:
    forms = _scenery(staging)
    if not np.isfinite(box_round(forms)).all():
        return False
    surface = _joined(forms, survey.metre)
    if surface is None:
        return False
    if _has_several_rooms(surface, survey):
        return True
    # What is seen through a room's window does not make it a place.
    if staging.has_room and (survey.camera is None or _is_under_a_roof(surface, survey.camera / survey.metre)):
        return False
    return _is_outdoor_place(forms, survey)


def parts_of_place(staging: Staging) -> list[Part]:
    """The ground too."""
    return [part for form in _scenery(staging) for part in form.parts]


def built_box(parts: list[Part], metre: float) -> np.ndarray:
    """(2, 3) round whatever stands up and the ground near it, in scene units."""
    boxes = np.array([part.box for part in parts])
    standing = boxes[np.ptp(boxes[..., 2], axis=1) > _TALLER_THAN_A_VIEWER * metre]
    standing = standing if len(standing) else boxes
    low, high = standing[:, 0].min(0) - _SURROUNDS * metre, standing[:, 1].max(0) + _SURROUNDS * metre
    return np.stack([low, high]).clip(boxes[:, 0].min(0), boxes[:, 1].max(0))


def walked_area(parts: list[Part], metre: float) -> float:
    """In square metres, and roughly."""
    return footprint(built_box(parts, metre)) / metre**2


def _scenery(staging: Staging) -> list[Form]:
    """All but lights, fog, a sky dome, and specks beyond the ground."""
    forms = staging.core + [form for form, role in staging.roles.items() if role not in (*_NEVER_SEEN, "stray")]
    tallest, *others = sorted(forms, key=lambda form: -np.ptp(form.box[:, 2]))
    is_sky = staging.roles.get(tallest) == "backdrop" and others
    if is_sky and np.ptp(tallest.box[:, 2]) > _SKY_RATIO * np.ptp(box_round(others)[:, 2]):
        forms.remove(tallest)
    plan = box_round(forms)[:, :2]
    return forms + [f for f, role in staging.roles.items() if role == "stray" and holds(plan, f.box[:, :2]).all()]


def _joined(forms: list[Form], metre: float) -> Surface | None:
    """In metres."""
    if not (surfaces := [form.surface for form in forms if form.surface]):
        return None
    points, normals, areas = (np.concatenate([vars(each)[name] for each in surfaces]) for name in vars(surfaces[0]))
    return Surface(points / metre, normals, areas / metre**2)


def _is_outdoor_place(forms: list[Form], survey: Survey) -> bool:
    """Its form is not enough: there must be a sun, or a camera at eye height, to show that its size is meant."""
    metre = survey.metre
    has_walker = survey.camera is not None and any(_is_stood_on(form, survey.camera, metre) for form in forms)
    is_to_scale = survey.has_sun or has_walker
    # Its houses are what stands highest, as the legs of a sofa in centimetres are not.
    top = max(form.box[1, 2] for form in forms)
    towns = (form for form in forms if top - form.box[1, 2] < np.ptp(form.box[:, 2]) / 2)
    if is_to_scale and any(_is_whole_town(form, metre) for form in towns):
        return True
    grounds = [form for form in forms if form.surface and form.is_level]
    if not grounds:
        return False
    land = max(grounds, key=lambda form: footprint(form.box))
    things = [form for form in forms if form not in grounds]
    is_land = is_to_scale and any(_is_rolling_land(form, metre) for form in grounds)
    if is_land and (not things or _spread_of(things, metre) > _SPREAD * land.length):
        return True
    if not things or longest_side(box_round(things)[:, :2]) < _STREET_LENGTH * metre:
        return False
    large = [form for form in things if np.ptp(form.box[:, 2]) > _HOUSE_SIDE * metre]
    houses = _count_apart([form for form in large if _is_house(form, land, grounds, metre)])
    if houses >= (_FEWEST_HOUSES if is_to_scale else _HOUSES_UNDER_A_SKY if survey.has_sky else np.inf):
        return True
    copies = sum(max(len(part.meshes), 1) for form in large for part in form.parts)
    if survey.camera is None or not has_walker or copies < _FEWEST_TREES:
        return False
    return bool(holds(box_round(large)[:, :2], survey.camera[:2]))


def _is_stood_on(form: Form, eye: np.ndarray, metre: float) -> bool:
    if form.surface is None or not holds(form.box[:, :2], eye[:2]):
        return False
    floor = form.surface.points[np.abs(form.surface.normals[:, 2]) > _SLOPE]
    nearest = floor[np.argsort(np.linalg.norm(floor[:, :2] - eye[:2], axis=1))[:_FOOTHOLDS]]
    heights = (eye[2] - nearest[:, 2]) / metre
    return bool(((heights > _EYE_HEIGHTS[0]) & (heights < _EYE_HEIGHTS[1])).any())


def _is_rolling_land(form: Form, metre: float) -> bool:
    """An open sheet. A plate has an underside, whose normals cancel those of its top."""
    assert form.surface
    is_open = abs(np.average(form.surface.normals[:, 2], weights=form.surface.areas)) > _SLOPE
    return bool(is_open and _share(form, _SLOPE, _LEVEL) > _LAND_SLOPES and form.breadth > _LAND_BREADTH * metre)


def _is_house(form: Form, land: Form, grounds: list[Form], metre: float) -> bool:
    """It rests on the land with nothing over it, unlike a table's leg, and has flat walls, unlike a can."""
    if not (_share(form, -1, _UPRIGHT) > _HOUSE_WALLS and form.breadth > _HOUSE_SIDE * metre and _has_corners(form)):
        return False
    (bottom, top), middle = form.box[:, 2], form.box.mean(0)
    rests = land.box[0, 2] - (top - bottom) / 3 < bottom < land.box[1, 2] + metre
    wider = (other for other in grounds if footprint(other.box) > _CANOPY * footprint(form.box))
    is_covered = any(other.box[0, 2] > middle[2] and holds(other.box[:, :2], middle[:2]) for other in wider)
    return bool(rests and not is_covered)


def _has_corners(form: Form) -> bool:
    """Whether most of its walls are square to one another, however it is turned."""
    assert form.surface
    is_wall = np.abs(form.surface.normals[:, 2]) < _UPRIGHT
    headings = form.surface.normals[is_wall, :2] @ (1, 1j)
    return bool(abs(np.average(headings**4, weights=form.surface.areas[is_wall])) > _SQUARENESS)


def _spread_of(things: list[Form], metre: float) -> float:
    """How far apart they stand. Those that touch are one thing, however large that is."""
    if scatterings := [form for form in things if len(form.parts[0].meshes) >= _FEWEST_TREES]:
        return longest_side(box_round(scatterings)[:, :2])
    boxes = np.array([form.box for form in sorted(things, key=lambda form: -footprint(form.box))[:_MOST_THINGS]])
    is_joined = np.array([gap_between(boxes, box) < _TOUCHING * metre for box in boxes])
    for _ in range(len(boxes).bit_length()):
        is_joined = is_joined @ is_joined
    centres = [(boxes[group, 0].min(0) + boxes[group, 1].max(0)) / 2 for group in is_joined]
    return float(np.ptp(centres, axis=0)[:2].max())


def _is_whole_town(form: Form, metre: float) -> bool:
    """Houses that are joined into one mesh, or instanced by one object."""
    width, depth, height = np.ptp(form.box, axis=0) / metre
    has_extent = min(width, depth) > _TOWN_BREADTH and _HOUSE_SIDE < height < _LOW_RISE * min(width, depth)
    if not has_extent or not form.surface:
        return bool(has_extent and len(form.parts[0].meshes) >= _FEWEST_TREES)
    # The walls of a slab or a tray are all at its rim.
    walls = form.surface.points[np.abs(form.surface.normals[:, 2]) < _UPRIGHT, :2]
    is_inner = np.linalg.norm(walls - form.box.mean(0)[:2], axis=1) < form.breadth / 3
    return _share(form, -1, _UPRIGHT) > _TOWN_WALLS and bool(is_inner.mean() > _TOWN_WALLS) and _has_corners(form)


def _count_apart(forms: list[Form]) -> int:
    """Those that stand beside one another. The parts of one house, or of a cabinet, lie over or within each other."""
    apart: list[Form] = []
    for form in sorted(forms, key=lambda form: -footprint(form.box)):
        if not any(holds(other.box[:, :2], form.box.mean(0)[:2]) for other in apart) and not form.is_flat:
            apart.append(form)
    return len(apart)


def _share(form: Form, least: float, most: float) -> float:
    """Of its surface, whose normals have an upward part in this range."""
    if form.surface is None:
        return 0.0
    upward = np.abs(form.surface.normals[:, 2])
    return form.surface.share((upward > least) & (upward < most))


def _has_several_rooms(surface: Surface, survey: Survey) -> bool:
    """Whether a wall or a floor has a room on each side."""
    points, normals = surface.points, surface.normals
    is_upright = np.abs(normals[:, 2]) < _UPRIGHT
    if not is_upright.any() or np.ptp(points[is_upright], axis=0).min() < _PARTITION_HEIGHT:
        return False
    # The ground round a house would draw every probe.
    walls = np.stack([points[is_upright].min(0), points[is_upright].max(0)])
    running = np.cumsum(np.sqrt(surface.areas) * holds(walls, points, _IN_PLANE))
    lamps = np.reshape([*survey.lamps, *([] if survey.camera is None else [survey.camera])], (-1, 3)) / survey.metre
    for probe in np.searchsorted(running, (np.arange(_PROBES) + 0.5) / _PROBES * running[-1]):
        point, normal = points[probe], normals[probe]
        offsets = (points - point) @ normal
        is_parallel = np.abs(normals @ normal) > _PARALLEL
        gaps = offsets[is_parallel & (np.abs(offsets) > _ROOM_SIDES[0]) & (np.abs(offsets) < _ROOM_SIDES[1])]
        if not ((gaps > 0).any() and (gaps < 0).any()):
            continue
        plane = points[is_parallel & (np.abs(offsets) < _IN_PLANE)]
        if is_upright[probe]:
            along = np.array([-normal[1], normal[0], 0])
            is_wide = np.ptp(plane @ along) > _PARTITION_SHARE * np.ptp(points[is_upright] @ along)
            divides = is_wide and np.ptp(plane[:, 2]) > _PARTITION_HEIGHT
        else:
            divides = abs(normal[2]) > _LEVEL
        step = 0.7 * _ROOM_SIDES[0] * normal
        if divides and all(_is_in_a_room(surface, point + side * step, lamps) for side in (1, -1)):
            return True
    return False


def _is_in_a_room(surface: Surface, point: np.ndarray, lamps: np.ndarray) -> bool:
    """Faces that point away are the inside of a solid, unless a lamp or a camera says that it is in use."""
    near = _near(surface, point)
    if walled_sides([Form([], np.zeros((2, 3)), near)], point) < _INDOOR_SIDES or not _is_under_a_roof(near, point):
        return False
    offsets = near.points - point
    # Samples say little of a point that is right by a large face. And a room has a floor and a ceiling within a storey.
    is_close = np.linalg.norm(offsets, axis=1) < _ROOM_SIDES[0]
    if near.areas[is_close & (np.abs((offsets * near.normals).sum(1)) < _ELBOW_ROOM)].sum() > _LARGE_FACE:
        return False
    heights = offsets[(np.abs(near.normals[:, 2]) > _SLOPE) & (np.abs(offsets).max(1) < _HIGHEST_ROOM), 2]
    if not ((heights < 0).any() and (heights > 0).any()):
        return False
    angles = near.areas * (offsets * near.normals).sum(1) / np.linalg.norm(offsets, axis=1).clip(0.5) ** 3
    is_in_use = holds(np.stack([near.points.min(0), near.points.max(0)]), lamps) & (
        np.linalg.norm(lamps - point, axis=1) < _ROOM_SIDES[1] / 4
    )
    return bool(angles.sum() < np.pi or is_in_use.any())  # All round a point within a solid, they add up to 4 pi.


def _is_under_a_roof(surface: Surface, point: np.ndarray) -> bool:
    near = _near(surface, point)
    offsets = near.points - point
    is_above = (offsets[:, 2] > np.abs(offsets[:, :2]).max(1)) & (np.abs(near.normals[:, 2]) > _UPRIGHT)
    above = Surface(near.points[is_above], near.normals[is_above], near.areas[is_above])
    return bool(is_above.any()) and walled_sides([Form([], np.zeros((2, 3)), above)], point) > 0


def _near(surface: Surface, point: np.ndarray) -> Surface:
    is_near = np.linalg.norm(surface.points - point, axis=1) < _ROOM_SIDES[1]
    return Surface(surface.points[is_near], surface.normals[is_near], surface.areas[is_near])

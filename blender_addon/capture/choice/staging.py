"""Tells the things of a scene from their staging: floors, backdrops, rooms, lights and leftovers.

No form is staging in itself: a rug is the floor of the chair on it, and the subject when it lies alone. So the search
starts from a core, the forms that could not be staging, and each other form either has a role towards that core or
joins it. The ratios are rules of thumb. In doubt a form stays, as a loose frame is better than a lost piece.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from .forms import Form, box_round, footprint, forms_of, gap_between, holds, longest_side, walled_sides
from .parts import Part, Survey

Role = Literal["floor", "stand", "backdrop", "card", "room", "light", "bulb", "fog", "stray", "invisible"]
_SCENERY = ("floor", "backdrop", "room")
_UNSEEN_INDOORS = ("stray", "invisible", "fog")

# Breadths, in sizes of the core, from which something is staging.
_PAPER_RATIO = 1.3  # a bare plane or a whole set, which nobody models as a piece of a thing
_SLAB_RATIO = 2.0  # a slab of at least a table's breadth. A figure's own base is narrower
_STAND_RATIO = 3.0  # the top of a table or a plinth, which may well be meant
_DWARFING_RATIO = 6.0  # anything flat, at any scale
_FITTING_RATIO = 20.0  # an upright sheet that is so much larger than what is fixed to it is the thing itself
_CARD_RATIO = 0.5  # a bare plane that stands apart, to bounce or block light
# In metres.
_TABLE_BREADTH = 0.5  # a plate or a tray is narrower
_WALL_BREADTH = 2.1  # a cupboard's door is narrower, and so is Blender's default cube

_TOUCHING = 0.05  # a gap, in sizes of the core
_PARALLEL = 0.9  # the cosine between two normals
_PROBES = 3  # of the things nearest to a form's middle, which are tried for lying within it
_BARE_FACES = 16  # of a card
_PLAIN_FACES = 500  # a stand with more than this, and more than twice those of its load, is a model in its own right
_STRAY_AREA = 0.05  # of all the surface, at most
_STRAY_GAP = 1.5  # in sizes of all the rest
_INDOOR_SIDES = 5  # of six, as sets often lack a ceiling or a wall
_FURNISHED_SHARE = 0.35  # of a room's floor, over which its contents spread if the room itself is meant
_FURNISHED_FORMS = 3
_OUTDOOR_RATIO = 4.0  # in sizes of a room: ground or sky that is seen through its windows at most


@dataclass
class Staging:
    roles: dict[Form, Role] = field(default_factory=dict)
    core: list[Form] = field(default_factory=list)  # all that has no role
    has_room: bool = False  # the core, or the scene's camera, is indoors
    is_interior: bool = False  # the room is the subject, with all that is in it

    def subject(self) -> list[Part]:
        rooms = [form for form, role in self.roles.items() if role == "room" and self.is_interior]
        return [part for form in self.core + rooms for part in form.parts]

    def set_aside(self, roles: dict[Form, Role]) -> None:
        """Something always stays."""
        if core := [form for form in self.core if form not in roles]:
            self.core = core
            self.roles |= roles

    def lies_on_staging(self, form: Form) -> bool:
        """As a rug does on a floor, or a painting on a wall."""
        if not form.is_flat or self.roles[form] not in _SCENERY:
            return False
        for other, role in self.roles.items():
            if role in _SCENERY and other.breadth > _PAPER_RATIO * form.breadth:
                is_parallel = not other.is_flat or abs(other.normal @ form.normal) > _PARALLEL
                if is_parallel and holds(other.box, form.box, _TOUCHING * other.breadth).all():
                    return True
        return False


def find_staging(parts: list[Part], survey: Survey) -> Staging:
    staging = Staging(core=forms_of(parts))
    if not np.isfinite(box_round(staging.core)).all():
        return staging
    staging.set_aside({form: "invisible" for form in staging.core if form.parts[0].look == "invisible"})
    staging.set_aside(_strays(staging.core))
    plain = _plain_forms(staging.core, survey)
    things = [form for form in staging.core if form not in plain]
    # Of nothing but sheets, the smallest is the thing.
    things = things or [min(plain, key=lambda form: (form.parts[0].look == "light", form.breadth))]
    # A speck may also lie at the far end of a floor, and may be flat.
    strays = _strays(things)
    things = [form for form in things if form not in strays]
    size = longest_side(box_round(things))
    scraps = _strays([*things, *(form for form in plain if form.length < size)])
    strays |= {form: role for form, role in scraps.items() if form not in things}
    staging.set_aside(strays)
    plain = [form for form in plain if form not in strays]

    walls = _walls_round(things, plain, survey)
    roles = _roles_towards(things, [form for form in plain if form not in walls and form not in things], survey)
    if walls and _is_furnished([form for form in staging.core if form not in roles and form not in walls], walls):
        return _as_interior(staging, walls)
    staging.has_room = bool(walls)
    staging.set_aside(roles | dict.fromkeys(walls, "room"))
    if survey.camera is not None and _is_indoors(survey.camera, staging.core, survey.metre):
        # The walls are one model with the furniture, or too intricate to pass for plain ones.
        staging.core += [form for form in staging.roles if staging.roles[form] not in _UNSEEN_INDOORS]
        return _as_interior(staging, walls or [form for form in things if holds(form.box, survey.camera)] or things)
    while stand := _stand_under(staging.core, survey):
        staging.set_aside(dict.fromkeys(stand, "stand"))
    return staging


def _strays(forms: list[Form]) -> dict[Form, Role]:
    """Specks that lie far from the bulk."""
    boxes = np.array([form.box for form in forms])
    sides = boxes[:, 1] - boxes[:, 0]
    areas = (sides * np.roll(sides, 1, axis=1)).sum(1)
    order = np.argsort(-areas, kind="stable")
    count = 1 + np.searchsorted(np.cumsum(areas[order]), (1 - _STRAY_AREA) * areas.sum())
    bulk = box_round([forms[index] for index in order[:count]])
    is_far = gap_between(boxes, bulk) > _STRAY_GAP * longest_side(bulk)
    return {forms[index]: "stray" for index in np.flatnonzero(is_far)}


def _plain_forms(forms: list[Form], survey: Survey) -> list[Form]:
    """Those that could be staging: sheets, lights, fog, and shells with something in them."""
    sampled = [form for form in forms if form.surface]
    boxes = np.array([form.box for form in forms])
    centres = boxes.mean(1)
    lengths = np.ptp(boxes, axis=1).max(1)

    def is_plain(form: Form) -> bool:
        if form.is_flat or form.parts[0].look in ("light", "fog"):
            return True
        smaller = np.flatnonzero(lengths * _PAPER_RATIO < longest_side(form.box))
        nearest = smaller[np.argsort(np.linalg.norm(centres[smaller] - form.box.mean(0), axis=1))[:_PROBES]]
        is_room_sized = form.breadth > _WALL_BREADTH * survey.metre and form.parts[0].look == "solid"
        lamps = survey.lamps[holds(form.box, survey.lamps) & is_room_sized][:_PROBES]
        return any(map(form.wraps, [*centres[nearest], *lamps]))

    return list(filter(is_plain, sampled))


def _walls_round(things: list[Form], plain: list[Form], survey: Survey) -> list[Form]:
    """With the floor and the ceiling, if the things are in a room."""
    walls = [form for form in plain if form.breadth > _WALL_BREADTH * survey.metre and form.parts[0].look != "fog"]
    is_bare = things[0] in walls  # the only thing is the smallest wall
    upright = [form for form in walls if not form.is_level]
    if not upright:
        return []
    room = box_round(upright)
    contents = box_round(things)
    is_within = is_bare or holds(room[:, :2], contents[:, :2], _TOUCHING * longest_side(room)).all()
    if not is_within or walled_sides(walls, room.mean(0)) < _INDOOR_SIDES:
        return []
    stands_on_floor = not is_bare and contents[0, 2] - room[0, 2] < 2 * _TOUCHING * (room[1, 2] - room[0, 2])
    return walls if stands_on_floor or _is_in_use(room, survey) else []


def _is_in_use(box: np.ndarray, survey: Survey) -> bool:
    """A closed shell with a camera or a lamp in it is a set. Without, it is the outside of a thing."""
    return bool(holds(box, survey.lamps).any() or (survey.camera is not None and holds(box, survey.camera)))


def _is_indoors(point: np.ndarray, forms: list[Form], metre: float) -> bool:
    """In something smaller than a room, a camera is only buried."""
    box = box_round(forms)
    is_room_sized = (box[1] - box[0]).min() > _WALL_BREADTH * metre
    return bool(is_room_sized and holds(box, point)) and walled_sides(forms, point) >= _INDOOR_SIDES


def _is_furnished(contents: list[Form], walls: list[Form]) -> bool:
    """An empty room is meant too."""
    if not contents:
        return True
    room = box_round([form for form in walls if not form.is_level])
    return len(contents) >= _FURNISHED_FORMS and footprint(box_round(contents)) > _FURNISHED_SHARE * footprint(room)


def _as_interior(staging: Staging, walls: list[Form]) -> Staging:
    size = longest_side(box_round([form for form in walls if not form.is_level] or walls))
    staging.roles = {form: role for form, role in staging.roles.items() if role in _UNSEEN_INDOORS}
    staging.roles |= dict.fromkeys(walls, "room")
    staging.roles |= {form: "backdrop" for form in staging.core if form.length > _OUTDOOR_RATIO * size}
    staging.core = [form for form in staging.core if form not in staging.roles]
    staging.has_room = staging.is_interior = True
    return staging


def _roles_towards(things: list[Form], plain: list[Form], survey: Survey) -> dict[Form, Role]:
    """A plain form without a role joins the core, which may take the role from another."""
    core = box_round(things)
    while True:
        roles = {form: role for form in plain if (role := _role_of(form, core, survey.metre))}
        if len(roles) == len(plain):
            break
        core = box_round([Form([], core, None), *(form for form in plain if form not in roles)])
        plain = list(roles)
    casing = [form for form, role in roles.items() if role in ("floor", "backdrop")]
    if casing and walled_sides(casing, core.mean(0)) == 6:
        box = box_round(casing)
        has_light = any(role in ("light", "bulb") and holds(box, form.box).all() for form, role in roles.items())
        if not (has_light or _is_in_use(box, survey)):
            # It hides the core, so it is the thing to be seen. Whatever it stands on is still staging.
            smallest = min(casing, key=lambda form: form.breadth)
            return _roles_towards([Form([], core, None), smallest], [f for f in plain if f is not smallest], survey)
    return roles


def _role_of(form: Form, core: np.ndarray, metre: float) -> Role | None:
    size = longest_side(core)
    centre = core.mean(0)
    is_touching = form.gap_to(core) < _TOUCHING * size
    is_wall_sized = form.breadth > _WALL_BREADTH * metre
    dwarfs = form.breadth > (_SLAB_RATIO if form.breadth > _TABLE_BREADTH * metre else _DWARFING_RATIO) * size
    is_wider = form.breadth > _PAPER_RATIO * size
    look = form.parts[0].look
    if look == "fog":
        return "fog" if is_wider else None
    is_bare = form.is_paper and form.faces <= _BARE_FACES
    if look == "light" and ((is_bare and not is_touching) or (is_wider and form.wraps(centre))):
        return "light"
    if look == "light" and form.gap_to(core) > size:
        return "bulb"
    if not form.is_flat:
        is_set = (is_wider and is_wall_sized) or (dwarfs and form.box[0, 2] < core[0, 2] + _TOUCHING * size)
        return "backdrop" if is_set and look != "clear" and form.wraps(centre) else None
    is_below = form.box[:, 2].mean() <= centre[2] + _TOUCHING * size
    if form.is_level and is_below and holds(form.box[:, :2], centre[:2]):
        spreads = form.is_paper and form.breadth > _PAPER_RATIO * longest_side(core[:, :2])
        return "floor" if dwarfs or spreads else None
    if is_touching:  # a picture on a wall, or a knob on a door
        is_wall = is_wall_sized and form.breadth < _FITTING_RATIO * size
        return "backdrop" if is_wall and (dwarfs or (is_wider and form.is_paper)) else None
    if dwarfs or (is_wider and is_wall_sized):
        return "backdrop"
    return "card" if is_bare and form.breadth > _CARD_RATIO * size else None


def _stand_under(core: list[Form], survey: Survey) -> list[Form]:
    """A table or a plinth, with its legs, if all else stands on it and is small beside it."""
    boxes = np.array([form.box for form in core])
    for top in core:
        if not top.surface or not top.deck or top.deck[1] < _TABLE_BREADTH * survey.metre / _PAPER_RATIO:
            continue
        height, breadth = top.deck
        is_load = boxes[:, :, 2].mean(1) > height
        is_load &= boxes[:, 0, 2] > height - _TOUCHING * breadth
        is_load[core.index(top)] = False
        if not is_load.any():
            continue
        load = [form for form, is_on in zip(core, is_load, strict=True) if is_on]
        stand = [form for form, is_on in zip(core, is_load, strict=True) if not is_on]
        if not holds(top.box[:, :2], boxes[..., :2], 2 * _TOUCHING * breadth).all():
            continue
        box = box_round(load)
        size = longest_side(box)
        rests = box[0, 2] - height < 2 * _TOUCHING * size and any(form.parts[0].look != "light" for form in load)
        is_plain = sum(form.faces for form in stand) <= max(_PLAIN_FACES, 2 * sum(form.faces for form in load))
        # What has one parent was put together as one model, and what rises above its deck may be a seat.
        is_one_model = len({part.family for form in core for part in form.parts}) == 1
        is_doubtful = is_one_model or top.box[1, 2] - height > _TOUCHING * breadth
        if rests and is_plain and breadth > (_DWARFING_RATIO if is_doubtful else _STAND_RATIO) * size:
            return stand
    return []

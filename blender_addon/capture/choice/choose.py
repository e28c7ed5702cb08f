"""Settles what was left automatic: which objects are the subject, and which rig suits them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nerfkiln.core.errors import some

from ..options import CALIBRATED_RIGS, CaptureOptions, Rig, RigKind
from ..scene.objects import nothing_to_capture, objects_named, picked_names, with_children
from .forms import box_round, longest_side
from .parts import Part, Survey
from .places import is_place, parts_of_place
from .staging import Staging, find_staging

# With these the cameras are among the scenery, or framed by the artist, and should see what a render would.
_WHOLE_SCENE_RIGS = ("ROOM", *CALIBRATED_RIGS)
_MEANT_IF_SELECTED = ("stand", "card", "bulb", "stray")  # each could be a subject in its own right
_DWARFING = 4  # times the size of the rest, which then covers a sixteenth of a picture or less
_SHORTEST_TITLE = 4  # letters that several names share
_RIG_WORDS = {
    "SPHERE": ", from all round",
    "HEMISPHERE": ", from above",
    "ROOM": ", from inside",
    "PLACE": ", on foot and from above",
}


@dataclass(frozen=True, eq=False)
class Choice:
    options: CaptureOptions  # with nothing left automatic
    parts: list[Part]  # of the subject
    left_out: list[Part]  # by the automatic choice
    is_selection: bool
    is_indoors: bool  # walls keep the sky's light from the subject
    warnings: list[str]

    @property
    def objects(self) -> list[str]:
        return sorted({part.owner for part in self.parts})

    @property
    def title(self) -> str:
        """A name for what is made from it: what its objects' names share, or else that of the largest."""
        if self.options.rig.kind in ("ROOM", "PLACE"):
            return self.options.rig.kind.title()
        shared = os.path.commonprefix(self.objects)  # noqa: RUF071
        if len(self.objects) > 1:
            shared = shared.rstrip("0123456789").rstrip(" ._-")
        largest = self.parts[np.ptp([part.box for part in self.parts], axis=1).sum(1).argmax()]
        return shared if len(shared) >= _SHORTEST_TITLE else largest.owner

    @property
    def words(self) -> str:
        count = len(self.objects)
        return self.title + (f" ({count:,} objects)" if count > 1 else "") + _RIG_WORDS.get(self.options.rig.kind, "")

    @property
    def left_out_words(self) -> str:
        return some(list(dict.fromkeys(part.name for part in self.left_out)))


def choose(scene: Any, layer: Any, survey: Survey, options: CaptureOptions, selection: Sequence[str] = ()) -> Choice:
    """`selection` names the objects that an automatic subject prefers."""
    picked = picked_names(scene, layer, options)
    excluded = set(options.exclude)
    seen = [part for part in survey.parts if part.owner in picked and not (part.is_hidden or part.name in excluded)]
    if not seen:
        raise nothing_to_capture(options)
    staging = find_staging(seen, survey)
    if options.subject != "AUTO" or options.objects is not None or options.rig.kind in _WHOLE_SCENE_RIGS:
        has_floor = bool({"floor", "backdrop"} & set(staging.roles.values()))
        kind: RigKind = "ROOM" if staging.has_room else "HEMISPHERE" if has_floor else "SPHERE"
        options = _with_rig(options, "PLACE" if _takes_for_a_place(staging, survey, options) else kind)
        return Choice(options, seen, [], False, staging.has_room, _framing_warnings(staging, options))

    selected = {item.name_full for item in with_children(scene, objects_named(scene, selection))}
    meant = set(_meant_by_selection(staging, selected))
    is_selection = bool(meant)
    # A selection may be a place of its own, such as one street with its ground.
    scope = find_staging([part for part in seen if part.owner in selected], survey) if meant else staging
    if _takes_for_a_place(scope, survey, options):
        scope = scope if options.rig.kind == "AUTO" or (meant and is_place(scope, survey)) else staging
        return _of_place(parts_of_place(scope), seen, scene, survey, options, scope is not staging)
    # A rig of the artist's own that looks in from outside would see nothing of a room but its walls.
    is_interior = staging.is_interior and not meant and (options.rig.kind == "AUTO" or not staging.core)
    if not meant:
        meant = set(staging.subject() if is_interior else (part for form in staging.core for part in form.parts))
        # A source that has been swapped for its NeRF is done, unless there is nothing else.
        meant = {part for part in meant if is_interior or not part.is_swapped} or meant
    parts = [part for part in seen if part in meant]
    left_out = [part for part in seen if part not in meant]
    options = _with_rig(options, "ROOM" if is_interior else "SPHERE")
    if left_out:
        options = _limited_to(parts, scene, survey, options)
    return Choice(options, parts, left_out, is_selection, staging.has_room, [])


def _takes_for_a_place(staging: Staging, survey: Survey, options: CaptureOptions) -> bool:
    """Blocks hold no motion, so an animation is a place only by the artist's word."""
    kind = options.rig.kind
    return kind == "PLACE" or (kind == "AUTO" and not options.animate and is_place(staging, survey))


def _of_place(
    meant: list[Part], seen: list[Part], scene: Any, survey: Survey, options: CaptureOptions, is_selection: bool
) -> Choice:
    wanted = set(meant)
    parts = [part for part in seen if part in wanted]
    left_out = [part for part in seen if part not in wanted]
    options = _with_rig(options, "PLACE")
    if is_selection:
        options = _limited_to(parts, scene, survey, options)
    else:  # By what it lacks, so that Rebake takes in what has been built since.
        unwanted = {part.name for part in left_out} - {name for part in parts for name in (part.owner, *part.sources)}
        options = replace(options, exclude=tuple(sorted({*options.exclude, *unwanted})))
    return Choice(options, parts, left_out, is_selection, False, [])


def _meant_by_selection(staging: Staging, selected: set[str]) -> list[Part]:
    """None of it, if it is only staging. Selecting everything says no more than selecting nothing."""
    forms = [*staging.core, *staging.roles]
    if all(part.owner in selected for form in forms for part in form.parts):
        return []
    return [
        part
        for form in forms
        if (chosen := [part for part in form.parts if part.owner in selected])
        if form not in staging.roles or staging.roles[form] in _MEANT_IF_SELECTED or staging.lies_on_staging(form)
        for part in chosen
    ]


def _with_rig(options: CaptureOptions, kind: RigKind) -> CaptureOptions:
    def settled(rig: Rig) -> Rig:
        return replace(rig, kind=kind) if rig.kind == "AUTO" else rig

    test_rig = options.test_rig and settled(options.test_rig)
    return replace(options, subject="SCENE", rig=settled(options.rig), test_rig=test_rig)


def _limited_to(parts: list[Part], scene: Any, survey: Survey, options: CaptureOptions) -> CaptureOptions:
    """Naming an object takes its children and its whole collection too, so those that are not meant are excluded."""
    owners = sorted({part.owner for part in parts})
    reached = {item.name_full for item in with_children(scene, objects_named(scene, owners))}
    needed = {name for part in parts for name in (part.owner, *part.sources)}
    unwanted = {part.name for part in survey.parts if part.owner in reached} - needed
    return replace(options, objects=tuple(owners), exclude=tuple(sorted({*options.exclude, *unwanted})))


def _framing_warnings(staging: Staging, options: CaptureOptions) -> list[str]:
    """For a subject that was set by hand, and holds its own staging."""
    if options.rig.kind in (*_WHOLE_SCENE_RIGS, "PLACE") or not (staging.roles and staging.core):
        return []
    core = box_round(staging.core)
    reach, form = max(((np.abs(form.box - core.mean(0)).max(), form) for form in staging.roles), key=lambda r: r[0])
    if 2 * reach < _DWARFING * longest_side(core):
        return []
    fault = "lies far from" if staging.roles[form] == "stray" else "dwarfs"
    return [f'"{form.parts[0].name}" {fault} the rest, which will get few pixels. Set Subject to Automatic.']

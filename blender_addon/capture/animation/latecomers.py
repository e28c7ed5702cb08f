"""Objects that show only in some frames. A subject is chosen in one frame, which may lack them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..choice.choose import Choice, choose
from ..choice.parts import Survey, survey_scene
from ..options import CaptureOptions
from ..rigs.plan import evenly_among
from ..scene.objects import has_geometry, objects_named, objects_of, picked_names, with_children
from ..scene.subject import read_as_rendered
from .clock import Clock

_SEARCHED_FRAMES = 64  # each costs an evaluation of the whole scene


def settle_animation(
    scene: Any, layer: Any, survey: Survey, options: CaptureOptions, selection: Sequence[str]
) -> CaptureOptions:
    """As far as the current frame can, which the artist's Blender must not leave. The rest stays automatic."""
    absent, selected = _may_come_later(scene, layer, survey, options), _selected(scene, selection)
    is_automatic = options.subject == "AUTO" and options.objects is None
    if not absent or (is_automatic and selected & _shown(survey)):
        return with_latecomers(scene, choose(scene, layer, survey, options, selection), absent, selection).options
    return replace(options, objects=tuple(selection)) if is_automatic and selected & absent else options


def go_where_most_shows(
    scene: Any, layer: Any, options: CaptureOptions, selection: Sequence[str], clock: Clock, frames: range
) -> set[str]:
    """Stays at the current frame unless another shows more. Returns the objects that show only at others."""

    def survey() -> Survey:
        return read_as_rendered(scene, layer, lambda rendered: survey_scene(rendered, None, options))

    if not _may_come_later(scene, layer, now := survey(), options):
        return set()
    picked, selected = picked_names(scene, layer, options), _selected(scene, selection)
    shown = {scene.frame_current: _shown(now) & picked}
    searched = sorted({*(frames[index] for index in evenly_among(len(frames), _SEARCHED_FRAMES)), frames[-1]})
    for frame in clock.counting("Finding the subject", searched):
        clock.go_to(frame)
        shown[frame] = _shown(survey()) & picked
    best = max(shown, key=lambda frame: (len(shown[frame] & selected), len(shown[frame])))
    clock.go_to(best)
    return set().union(*shown.values()) - shown[best]


def with_latecomers(scene: Any, choice: Choice, latecomers: set[str], selection: Sequence[str]) -> Choice:
    """What comes and goes is no staging. Beside a selection, it counts if it is selected."""
    meant = latecomers & _selected(scene, selection) if choice.is_selection else latecomers
    if choice.options.objects is None or not meant:
        return choice
    return replace(choice, options=replace(choice.options, objects=tuple(sorted({*choice.options.objects, *meant}))))


def _may_come_later(scene: Any, layer: Any, survey: Survey, options: CaptureOptions) -> set[str]:
    """What is absent, and keys, drivers or modifiers could bring."""
    absent = picked_names(scene, layer, options) - _shown(survey)
    items = (item for item in objects_of(scene) if item.name_full in absent and has_geometry(item))
    return {item.name_full for item in items if item.animation_data or (len(item.modifiers) and not item.hide_render)}


def _shown(survey: Survey) -> set[str]:
    return {part.owner for part in survey.parts}


def _selected(scene: Any, selection: Sequence[str]) -> set[str]:
    return {item.name_full for item in with_children(scene, objects_named(scene, selection))}

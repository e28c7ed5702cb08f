"""What a capture does for a place: a building, a street or a landscape, which is trained in blocks.

Given an earlier capture of it, this keeps that one's cameras, and every view that does not show an edit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import read_json
from nerfkiln.core.validation import numbers

from . import pixels
from .choice.forms import footprint, holds
from .choice.parts import Survey
from .choice.places import built_box
from .edits import Piece, changed_boxes, digest_of, is_in_frame, looks_into, read_pieces, with_sky_shadows
from .options import INDOOR_EFFORT, OUTDOOR_EFFORT, CaptureOptions
from .probe import PROBE_FILE
from .rigs.place.planner import PlacePlanner, artists_poses
from .rigs.place.site import Site
from .rigs.plan import SPLITS, CapturePlan, Shot, plan_capture
from .rigs.visibility import Visibility
from .scene.objects import picked_names
from .scene.shapes import Shape, box_of
from .scene.subject import Subject

RECORD_FILE = "place.json"
_VERSION = 1
_MOST_EDITED = 0.7  # of the place's footprint. Beyond that, it is captured anew
_NOT_OF_THE_VIEWS = (
    "subject",
    "objects",
    "exclude",
    "use_gpu",
)  # among the options. The pieces tell of the first three


@dataclass(frozen=True, eq=False)
class _Record:
    """What a later capture needs, to tell what was edited."""

    key: str  # of the settings, and of all the light that has no one place
    box: np.ndarray  # (2, 3)
    pieces: list[Piece]
    shots: list[Shot] = field(default_factory=list)
    coverage: float = 0.0

    def to_json(self) -> dict[str, Any]:
        return {
            "version": _VERSION,
            "key": self.key,
            "box": self.box.tolist(),
            "coverage": self.coverage,
            "pieces": [[piece.digest, piece.box.tolist()] for piece in self.pieces],
            "shots": [[shot.split, shot.index, shot.camera.to_json(), shot.effort] for shot in self.shots],
        }

    @staticmethod
    def read(path: Path) -> "_Record | None":
        """One that is missing, damaged or of another version only means that no view can be kept."""
        try:
            stored = read_json(path)
            pieces = [Piece(str(digest), numbers(box, (2, 3))) for digest, box in stored["pieces"]]
            shots = [
                Shot(SPLITS[SPLITS.index(split)], int(index), Camera.from_json(camera), effort=float(effort))
                for split, index, camera, effort in stored["shots"]
            ]
            record = _Record(stored["key"], numbers(stored["box"], (2, 3)), pieces, shots, float(stored["coverage"]))
            return record if stored["version"] == _VERSION else None
        except (KilnError, KeyError, TypeError, ValueError):
            return None


@dataclass(frozen=True, eq=False)
class PlaceCapture:
    plan: CapturePlan
    record: _Record
    detail: float  # scene units for each pixel, on what a viewer stands near
    built: np.ndarray  # (2, 3) without the empty ground far from all else
    edited: np.ndarray | None = None  # (n, 2, 3) boxes outside which the earlier capture holds, if it does at all

    def header(self) -> dict[str, Any]:
        coverage = round(self.record.coverage, 3)
        return {"version": _VERSION, "detail": self.detail, "coverage": coverage, "built": self.built.tolist()}


def settle_place(scene: Any, layer: Any, options: CaptureOptions, subject: Subject) -> tuple[CaptureOptions, list[str]]:
    """Blocks are cut and taught by depth, so a window, a hedge or a chimney's smoke must not switch that off.

    Every surface counts as opaque from here on. Returns the options that a place needs, and warnings.
    """
    has_smoke = "volume" in subject.depth_spoilers()
    for shape in subject.shapes:
        shape.areas = {"opaque": sum(shape.areas.values())}
    layer.pass_alpha_threshold, scene.cycles.film_transparent_glass = 0.5, False
    background = options.background if options.exports else "TRANSPARENT"
    warning = "A place has no depth inside smoke or fog, which is learned as paint on what lies behind it."
    return replace(options, depth=True, optics=False, background=background), [warning] * has_smoke


def plan_place(
    scene: Any,
    layer: Any,
    depsgraph: Any,
    options: CaptureOptions,
    survey: Survey,
    subject: Subject,
    visibility: Visibility,
    lighting: Mapping[Shape, np.ndarray],
    earlier: Path | None,
) -> PlaceCapture:
    """`lighting` is as for `Site`. `earlier` is the folder of a dataset whose views may be kept."""
    if not len(visibility.corners):
        raise KilnError("A place needs surfaces to stand on, and the subject has none. Choose a rig such as Sphere.")
    site, seen = Site(visibility, survey.metre, lighting), picked_names(scene, layer, options)
    pieces, light = read_pieces(scene, layer, survey, seen, site)
    built = built_box([part for part in survey.parts if part.owner in seen], survey.metre)
    settings = {name: value for name, value in options.to_json().items() if name not in _NOT_OF_THE_VIEWS}
    record = _Record(digest_of([settings, light, scene.render.engine, _colours(scene)]), box_of(subject.hull), pieces)
    planner = PlacePlanner(site, subject.lamps, artists_poses(scene, depsgraph), options)

    def with_effort(shot: Shot) -> Shot:
        if shot.split != "train" or not options.materials or not options.samples:
            return shot
        return replace(shot, effort=INDOOR_EFFORT if planner.is_indoors(shot.camera) else OUTDOOR_EFFORT)

    then = _Record.read(earlier / RECORD_FILE) if earlier else None
    probe = earlier / PROBE_FILE if earlier and survey.has_sky else None
    if earlier and then and (edited := _edited(then, record, survey.metre, probe)) is not None:
        shots = _carried_over(then.shots, earlier, edited, planner)
        training = [shot for shot in shots if shot.split == "train"]
        added, _ = planner.cover([shot.camera for shot in training if not shot.is_kept], edited)
        first = 1 + max(shot.index for shot in then.shots)
        shots += [with_effort(Shot("train", index, camera)) for index, camera in enumerate(added, first)]
        record = replace(record, shots=shots, coverage=then.coverage)
        return PlaceCapture(CapturePlan(shots), record, planner.detail, built, edited)

    cameras, coverage = planner.cover() if options.rig.kind == "PLACE" else ([], 0.0)
    plan = plan_capture(
        scene,
        depsgraph,
        options,
        subject.hull,
        visibility,
        lambda split, count, random: cameras if split == "train" else planner.held_out(count, random),
    )
    plan.shots = list(map(with_effort, plan.shots))
    return PlaceCapture(plan, replace(record, shots=plan.shots, coverage=coverage), planner.detail, built)


def _colours(scene: Any) -> list[Any]:
    view = scene.view_settings
    return [view.view_transform, view.look, view.exposure, view.gamma]


def _edited(then: _Record, now: _Record, metre: float, probe: Path | None) -> np.ndarray | None:
    """None if the settings or the light differ, if the place has spread, or if little of it is as it was.

    None too if no edit is found. There may be one that the pieces cannot show, and an ordinary capture finds that.
    """
    if then.key != now.key or not holds(then.box[:, :2], now.box[:, :2], metre).all():
        return None
    low, high = box_of(np.concatenate([then.box, now.box]))
    boxes = changed_boxes(then.pieces, now.pieces)
    if probe and probe.is_file():
        boxes = with_sky_shadows(boxes, pixels.read(probe)[..., :3])
    boxes = boxes.clip(low - metre, high + metre)
    return boxes if len(boxes) and max(map(footprint, boxes)) < _MOST_EDITED * footprint(now.box) else None


def _carried_over(shots: list[Shot], folder: Path, edited: np.ndarray, planner: PlacePlanner) -> list[Shot]:
    """Without those whose cameras the edit has buried."""

    def still_holds(shot: Shot) -> bool:
        if shot.camera.projection != "perspective":
            return False
        if not (boxes := [box for box in edited if is_in_frame(shot.camera, box)]):
            return True
        try:
            return not looks_into(shot.camera, pixels.read(folder / f"depth/{shot.name}.exr")[..., 0], boxes)
        except KilnError:  # The earlier dataset has lost it.
            return False

    def is_buried(camera: Camera) -> bool:
        return any(holds(box, camera.position) for box in edited) and not planner.has_room_for(camera)

    return [replace(shot, is_kept=still_holds(shot)) for shot in shots if not is_buried(shot.camera)]

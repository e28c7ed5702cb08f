"""The list of views to render."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError

from . import listed, rigs
from .options import LISTED_RIGS, CaptureOptions, Rig
from .sight import Sight

SPLITS = ("train", "val", "test")

_HOLD_OUT_ONE_IN = 8


@dataclass(frozen=True, eq=False)
class Shot:
    split: str
    index: int
    camera: Camera
    frame: int | None = None  # None holds the scene still

    @property
    def name(self) -> str:
        return f"{self.split}/r_{self.index:04d}"


@dataclass
class Plan:
    shots: list[Shot] = field(default_factory=list)
    moved: int = 0
    dropped: int = 0


def nothing_to_capture(options: CaptureOptions) -> KilnError:
    if options.objects is None:
        return KilnError("There is nothing to capture: no object in the scene shows in renders. Add or unhide one.")
    return KilnError("There is nothing to capture: no picked object shows in renders. Pick one, or the whole scene.")


def make_plan(scene: Any, depsgraph: Any, options: CaptureOptions, hull: np.ndarray, sight: Sight | None) -> Plan:
    """Without `sight`, buried cameras stay where they are: enough for a sketch in the viewport."""
    plan, held_rig = Plan(), options.test_rig or options.rig
    counts = {"train": options.views, "val": options.val_views, "test": options.test_views}

    def place(rig: Rig, split: str) -> list[tuple[Camera, int | None]]:
        random = np.random.default_rng([options.seed, SPLITS.index(split)])
        cameras = _cameras(scene, depsgraph, rig, counts[split], hull, options.size, random, split != "train", sight)
        views = zip(cameras, _frames(scene, options, rig, len(cameras), random), strict=True)
        return [(clear, frame) for camera, frame in views if (clear := _cleared(camera, rig, sight, plan))]

    views = {"train": place(options.rig, "train")}
    if held_rig.kind not in LISTED_RIGS:
        views |= {split: place(held_rig, split) if counts[split] else [] for split in SPLITS[1:]}
    elif options.test_rig is None or held_rig == options.rig:
        views["train"], views["test"] = _hold_out(views["train"], options.test_views)
        views["train"], views["val"] = _hold_out(views["train"], options.val_views)
    else:
        views["test"], views["val"] = _hold_out(place(held_rig, "test"), options.val_views)
    if not views["train"]:
        raise KilnError("Every camera is buried inside an object. Move the cameras out, or choose another rig.")
    span = listed.frames_of(scene, options.rig)
    for split in SPLITS:
        for index, (camera, frame) in enumerate(views[split]):
            time = None if frame is None else float(np.clip((frame - span[0]) / max(span[-1] - span[0], 1), 0, 1))
            plan.shots.append(Shot(split, index, replace(camera, time=time), frame))
    return plan


def _cameras(
    scene: Any,
    depsgraph: Any,
    rig: Rig,
    count: int,
    hull: np.ndarray,
    size: tuple[int, int],
    random: np.random.Generator,
    held_out: bool,
    sight: Sight | None,
) -> list[Camera]:
    centre = rigs.centre_of(hull)
    match rig.kind:
        case "SCENE_CAMERAS":
            return listed.scene_cameras(scene, depsgraph)
        case "ANIMATION":
            return listed.animated_cameras(scene, depsgraph, rig)
        case "FILE":
            return listed.file_cameras(rig, size)
        case "MESH_VERTICES" | "MESH_FACES":
            places = listed.mesh_places(scene, depsgraph, rig)
            at_centre = np.isclose(places, centre, rtol=0, atol=1e-9).all(1, keepdims=True)
            return rigs.aimed(rig, places, centre + at_centre * (0, 1, 0), size, random)
        case "GRID":
            back = np.array(scene.camera.matrix_world)[:3, 2] if scene.camera else np.array([0.0, -1.0, 0.0])
            return rigs.grid(rig, count, hull, size, random, held_out, back)
        case "ROOM":
            low, high = np.radians(sorted(rig.elevation))
            ahead = -rigs.directions(*rigs.spiral(count, low, high, random, held_out))
            assert sight is not None
            places = sight.room_views(ahead, random)
            return rigs.aimed(rig, places, places + ahead * np.ptp(hull, axis=0).max() / 2, size, random)
    return rigs.orbit(rig, count, hull, size, random, held_out)


def _frames(scene: Any, options: CaptureOptions, rig: Rig, count: int, random: np.random.Generator) -> list[int | None]:
    if not options.animate:
        return [None] * count
    if rig.kind == "ANIMATION":
        return list(listed.frames_of(scene, rig))
    span = listed.frames_of(scene, options.rig)
    frames = np.linspace(0, len(span) - 1, count).round().astype(int)
    # Rigs run from the top down. Shuffled, the time says nothing of the height; each split still starts at 0.
    return [span[index] for index in (*frames[:1], *random.permutation(frames[1:]))]


def _cleared(camera: Camera, rig: Rig, sight: Sight | None, plan: Plan) -> Camera | None:
    """A camera that the artist placed is never moved."""
    if sight is None or not sight.is_buried(camera.position):
        return camera
    freed = None if rig.kind in LISTED_RIGS else sight.freed(camera)
    plan.moved += freed is not None
    plan.dropped += freed is None
    return freed


def _hold_out(views: list[Any], most: int) -> tuple[list[Any], list[Any]]:
    """The views that are kept, and up to `most` that are taken evenly from among them."""
    count = min(most, (len(views) + _HOLD_OUT_ONE_IN // 2) // _HOLD_OUT_ONE_IN)
    taken = {(2 * part + 1) * len(views) // (2 * count) for part in range(count)}
    return [view for index, view in enumerate(views) if index not in taken], [views[index] for index in sorted(taken)]

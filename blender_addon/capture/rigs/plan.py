"""The list of views to render: the cameras of each split, and for an animated scene their frames."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError

from ..options import LISTED_RIGS, CaptureOptions, Rig
from . import listed
from .fitted import RigFitter, directions, spiral
from .visibility import Visibility

SPLITS = ("train", "val", "test")

_HOLD_OUT_ONE_IN = 8  # of a rig that lists its cameras, as LLFF and most papers since do
_FRONT = np.array([0.0, -1.0, 0.0])


@dataclass(frozen=True, eq=False)
class Shot:
    """One view that is to be rendered."""

    split: str
    index: int
    camera: Camera
    frame: int | None = None  # None holds the scene still
    light_and_depth_only: bool = False  # it gets no PNG and no other pass

    @property
    def name(self) -> str:
        return f"{self.split}/r_{self.index:04d}"


@dataclass
class CapturePlan:
    shots: list[Shot] = field(default_factory=list)
    moved: int = 0  # cameras that were buried in a solid, and backed out of it
    dropped: int = 0  # buried ones that were not

    def shots_of(self, split: str) -> list[Shot]:
        return [shot for shot in self.shots if shot.split == split]


def plan_capture(
    scene: Any, depsgraph: Any, options: CaptureOptions, hull: np.ndarray, visibility: Visibility | None
) -> CapturePlan:
    """`hull` is (n, 3) points that span the subject. Without `visibility`, buried cameras stay where they are."""
    plan = CapturePlan()
    counts = {"train": options.views, "val": options.val_views, "test": options.test_views}

    def place(rig: Rig, split: str) -> list[tuple[Camera, int | None]]:
        random = np.random.default_rng([options.seed, SPLITS.index(split)])
        fitter = RigFitter(rig, hull, options.size, random, held_out=split != "train")
        cameras = _cameras(scene, depsgraph, fitter, counts[split], visibility)
        views = zip(cameras, _frames(scene, options, rig, len(cameras), random), strict=True)
        return [(free, frame) for camera, frame in views if (free := _unburied(camera, rig, visibility, plan))]

    views = {"train": place(options.rig, "train")}
    test_rig = options.test_rig or options.rig
    if test_rig.kind not in LISTED_RIGS:
        views |= {split: place(test_rig, split) if counts[split] else [] for split in ("val", "test")}
    elif test_rig == options.rig:
        views["train"], views["test"] = _hold_out(views["train"], options.test_views)
        views["train"], views["val"] = _hold_out(views["train"], options.val_views)
    else:
        views["test"], views["val"] = _hold_out(place(test_rig, "test"), options.val_views)
    if not views["train"]:
        raise KilnError("Every camera is buried inside an object. Move the cameras out, or choose another rig.")
    span = listed.frames_of(scene, options.rig)
    for split in SPLITS:
        for index, (camera, frame) in enumerate(views[split]):
            time = None if frame is None else float(np.clip((frame - span[0]) / max(span[-1] - span[0], 1), 0, 1))
            plan.shots.append(Shot(split, index, replace(camera, time=time), frame))
    return plan


def evenly_among(length: int, count: int) -> list[int]:
    """The indices at the middles of `count` equal parts of a list, in order and each once."""
    return sorted({(2 * part + 1) * length // (2 * count) for part in range(count)})


def _cameras(scene: Any, depsgraph: Any, fitter: RigFitter, count: int, visibility: Visibility | None) -> list[Camera]:
    rig = fitter.rig
    match rig.kind:
        case "SCENE_CAMERAS":
            return listed.scene_cameras(scene, depsgraph)
        case "ANIMATION":
            return listed.animated_cameras(scene, depsgraph, rig)
        case "FILE":
            return listed.file_cameras(rig, fitter.size)
        case "MESH_VERTICES" | "MESH_FACES":
            places = listed.mesh_places(scene, depsgraph, rig)
            at_centre = np.isclose(places, fitter.centre, rtol=0, atol=1e-9).all(1, keepdims=True)
            return fitter.aimed(places, fitter.centre + at_centre * (0, 1, 0))  # none can aim at its own place
        case "GRID":
            return fitter.grid(count, np.array(scene.camera.matrix_world)[:3, 2] if scene.camera else _FRONT)
        case "ROOM":
            assert visibility is not None
            low, high = np.radians(sorted(rig.elevation))
            ahead = -directions(*spiral(count, low, high, fitter.random, jitter=fitter.held_out))
            places = visibility.room_positions(ahead, fitter.random)
            return fitter.aimed(places, places + ahead * np.ptp(fitter.hull, axis=0).max() / 2)
    return fitter.orbit(count)


def _frames(scene: Any, options: CaptureOptions, rig: Rig, count: int, random: np.random.Generator) -> list[int | None]:
    if not options.animate:
        return [None] * count
    if rig.kind == "ANIMATION":
        return list(listed.frames_of(scene, rig))
    span = listed.frames_of(scene, options.rig)
    frames = np.linspace(0, len(span) - 1, count).round().astype(int)
    # A rig's cameras run from the top down. In that order, the start would be seen only from above and the end only
    # from below, so the frames are shuffled. The first stays, so that each split begins at time 0.
    return [span[index] for index in (*frames[:1], *random.permutation(frames[1:]))]


def _unburied(camera: Camera, rig: Rig, visibility: Visibility | None, plan: CapturePlan) -> Camera | None:
    """None drops the camera. One that the artist placed is never moved."""
    if visibility is None or not visibility.is_buried(camera.position):
        return camera
    moved = None if rig.kind in LISTED_RIGS else visibility.backed_out(camera)
    plan.moved += moved is not None
    plan.dropped += moved is None
    return moved


def _hold_out(views: list[Any], most: int) -> tuple[list[Any], list[Any]]:
    """The views that are kept, and up to `most` that are taken evenly from among them."""
    taken = evenly_among(len(views), min(most, (len(views) + _HOLD_OUT_ONE_IN // 2) // _HOLD_OUT_ONE_IN))
    return [views[index] for index in sorted(set(range(len(views))) - set(taken))], [views[index] for index in taken]

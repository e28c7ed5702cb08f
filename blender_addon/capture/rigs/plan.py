"""The list of views to render: the cameras of each split, and for an animated scene their frames.

A rig either fits its cameras to the subject, or lists some that exist: in the scene, on a mesh or in a file.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.cameras import NO_DISTORTION, Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import transform_points

from ..options import LISTED_RIGS, CaptureOptions, Rig
from ..scene.cameras import read_camera, rigid
from ..scene.objects import RESULT_TAG
from ..scene.shapes import array_of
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
    span = frames_of(scene, options.rig)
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
            return _scene_cameras(scene, depsgraph)
        case "ANIMATION":
            return _animated_cameras(scene, depsgraph, rig)
        case "FILE":
            return _file_cameras(rig, fitter.size)
        case "MESH_VERTICES" | "MESH_FACES":
            places = _mesh_places(scene, depsgraph, rig)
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
        return list(frames_of(scene, rig))
    span = frames_of(scene, options.rig)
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


def frames_of(scene: Any, rig: Rig) -> range:
    first, last, step = rig.frames or (scene.frame_start, scene.frame_end, scene.frame_step)
    return range(first, last + 1, step)


def _scene_cameras(scene: Any, depsgraph: Any) -> list[Camera]:
    """In the order of their names."""
    found = [item for item in scene.objects if item.type == "CAMERA" and not item.get(RESULT_TAG)]
    if not found:
        raise KilnError("The scene has no camera. Add cameras, or choose a rig that places its own, such as Sphere.")
    return [read_camera(item.evaluated_get(depsgraph), scene.render) for item in sorted(found, key=lambda c: c.name)]


def _animated_cameras(scene: Any, depsgraph: Any, rig: Rig) -> list[Camera]:
    """The active camera at each frame. Setting the frame applies constraints, and switches camera at markers."""
    now, subframe = scene.frame_current, scene.frame_subframe
    active = scene.camera
    cameras = []
    try:
        for frame in frames_of(scene, rig):
            scene.frame_set(frame)
            if scene.camera is None or scene.camera.type != "CAMERA":
                raise KilnError("The scene has no active camera to follow. Set one, or choose another rig.")
            cameras.append(read_camera(scene.camera.evaluated_get(depsgraph), scene.render))
    finally:
        scene.frame_set(now, subframe=subframe)
        scene.camera = active
    return cameras


def _mesh_places(scene: Any, depsgraph: Any, rig: Rig) -> np.ndarray:
    """(n, 3) world positions of a mesh's vertices, or of the centres of its faces."""
    item = scene.objects.get(rig.mesh)
    if item is None or item.type != "MESH":
        raise KilnError("The rig has no mesh to put cameras on. Choose a mesh object of this scene.")
    item = item.evaluated_get(depsgraph)
    on_faces = rig.kind == "MESH_FACES"
    places = array_of(item.data.polygons, "center", 3) if on_faces else array_of(item.data.vertices, "co", 3)
    if not len(places):
        raise KilnError(f'"{rig.mesh}" has no {"faces" if on_faces else "vertices"} for cameras. Choose another mesh.')
    return transform_points(np.array(item.matrix_world), places)


def _file_cameras(rig: Rig, size: tuple[int, int]) -> list[Camera]:
    """Blender renders no lens distortion, so these come without theirs."""
    from nerfkiln.datasets.readers import read_cameras

    from .. import pixels  # it loads OpenImageIO, which the viewport's other rigs do without

    if not rig.file:
        raise KilnError("The rig has no file to take cameras from. Choose a transforms.json.")
    cameras = read_cameras(Path(rig.file), fallback_size=size, codec=pixels)
    if any(camera.projection == "fisheye" for camera in cameras):
        raise KilnError(f"{rig.file} has fisheye cameras, which cannot be captured. Choose another file or rig.")
    return [replace(c, pose=rigid(c.pose, rig.file), distortion=NO_DISTORTION, time=None) for c in cameras]

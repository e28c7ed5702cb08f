"""The list of views to render: the cameras of each split.

A rig either fits its cameras to the subject, or lists some that exist: in the scene, on a mesh or in a file.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nerfkiln.core.cameras import NO_DISTORTION, Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import transform_points
from nerfkiln.datasets.dataset import HOLD_OUT_EVERY, SPLITS
from nerfkiln.datasets.readers import read_cameras

from ..options import LISTED_RIGS, MOST_VIEWS, SIDE_RANGE, CaptureOptions, Rig
from ..scene.cameras import read_camera, rigid
from ..scene.objects import RESULT_TAG, objects_of
from ..scene.shapes import array_of
from .coverage import orbit_by_need
from .fitted import RigFitter, directions, spiral
from .visibility import Visibility

_FRONT = np.array([0.0, -1.0, 0.0])


@dataclass(frozen=True, eq=False)
class Shot:
    """One view that is to be rendered."""

    split: str
    index: int
    camera: Camera
    frame: int | None = None  # None holds the scene still
    clip: tuple[float, float] | None = None  # the Clip Start and End of an artist's camera, if they cut the subject
    effort: float = 1.0  # its share of its split's samples
    is_kept: bool = False  # from an earlier capture of a place, as it shows none of the edits since

    @property
    def name(self) -> str:
        return f"{self.split}/r_{self.index:04d}"


class _Viewpoint(NamedTuple):
    camera: Camera
    clip: tuple[float, float] | None = None
    frame: int | None = None


@dataclass
class CapturePlan:
    shots: list[Shot] = field(default_factory=list)
    moved: int = 0  # cameras that were buried in a solid, and backed out of it
    dropped: int = 0  # buried ones that were not

    def shots_of(self, split: str) -> list[Shot]:
        return [shot for shot in self.shots if shot.split == split]


def plan_capture(
    scene: Any,
    depsgraph: Any,
    options: CaptureOptions,
    hull: np.ndarray,
    visibility: Visibility | None,
    of_place: Callable[[str, int, np.random.Generator], list[Camera]] | None = None,
) -> CapturePlan:
    """`hull` is (n, 3) points that span the subject. Without `visibility`, buried cameras stay where they are.

    `of_place` gives the cameras of the rig PLACE, for a split and a count.
    """
    plan = CapturePlan()
    counts = {"train": options.views, "val": options.val_views, "test": options.test_views}

    def place(rig: Rig, split: str) -> list[_Viewpoint]:
        random = np.random.default_rng([options.seed, SPLITS.index(split)])
        if rig.kind == "PLACE":
            assert of_place
            return [_Viewpoint(camera) for camera in of_place(split, counts[split], random)]
        if rig.kind in ("SCENE_CAMERAS", "ANIMATION"):
            views = _own_cameras(scene, depsgraph, rig, hull)
        else:
            fitter = RigFitter(rig, hull, options.size, random, held_out=split != "train")
            if visibility and split == "train" and _may_go_by_need(options):
                cameras = orbit_by_need(fitter, counts[split], visibility)
            else:
                cameras = _cameras(scene, depsgraph, fitter, counts[split], visibility)
            views = [_Viewpoint(camera) for camera in cameras]
        _check_sizes([view.camera for view in views])
        frames = frames_of(scene, rig) if options.animate and rig.kind == "ANIMATION" else [None] * len(views)
        timed = zip(views, frames, strict=True)
        return [free._replace(frame=frame) for view, frame in timed if (free := _unburied(view, rig, visibility, plan))]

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
    for split in SPLITS:
        for index, (camera, clip, frame) in enumerate(views[split]):
            plan.shots.append(Shot(split, index, replace(camera, time=None), frame, clip=clip))
    return plan


def evenly_among(length: int, count: int) -> list[int]:
    """The indices at the middles of `count` equal parts of a list, in order and each once."""
    return sorted({(2 * part + 1) * length // (2 * count) for part in range(count)})


def _check_count(count: int) -> None:
    """Before the cameras are made, which takes long."""
    if count > MOST_VIEWS:
        raise KilnError(f"The rig lists {count:,} cameras, and the limit is {MOST_VIEWS:,}. Give it fewer.")


def _check_sizes(cameras: list[Camera]) -> None:
    """Some rigs bring their own."""
    least, most = SIDE_RANGE
    for width, height in {(camera.width, camera.height) for camera in cameras}:
        if min(width, height) < least or max(width, height) > most:
            raise KilnError(
                f"The rig's views are {width:,} x {height:,} pixels, and a side must have {least} to {most:,}. "
                "Change the render size, or that in the rig's file."
            )


def _may_go_by_need(options: CaptureOptions) -> bool:
    """Other tools expect even views through one lens, and so does an artist who has set the framing."""
    rig = options.rig
    has_usual_framing = rig.projection == "PERSPECTIVE" and rig.distance == Rig.distance
    return options.serves_shader_alone and rig.kind in ("SPHERE", "HEMISPHERE") and has_usual_framing


def _cameras(scene: Any, depsgraph: Any, fitter: RigFitter, count: int, visibility: Visibility | None) -> list[Camera]:
    rig = fitter.rig
    match rig.kind:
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


def _unburied(view: _Viewpoint, rig: Rig, visibility: Visibility | None, plan: CapturePlan) -> _Viewpoint | None:
    """None drops the camera. One that the artist placed is never moved, and may see out by its Clip Start."""
    camera = view.camera
    start = camera.position - camera.pose[:3, 2] * (view.clip[0] if view.clip else 0)
    if visibility is None or not (visibility.is_buried(camera.position) and visibility.is_buried(start)):
        return view
    moved = None if rig.kind in LISTED_RIGS else visibility.backed_out(camera)
    plan.moved += moved is not None
    plan.dropped += moved is None
    return None if moved is None else _Viewpoint(moved)


def _hold_out(views: list[Any], most: int) -> tuple[list[Any], list[Any]]:
    """The views that are kept, and up to `most` that are taken evenly from among them."""
    taken = evenly_among(len(views), min(most, (len(views) + HOLD_OUT_EVERY // 2) // HOLD_OUT_EVERY))
    return [views[index] for index in sorted(set(range(len(views))) - set(taken))], [views[index] for index in taken]


def frames_of(scene: Any, rig: Rig) -> range:
    first, last, step = rig.frames or (scene.frame_start, scene.frame_end, scene.frame_step)
    return range(first, last + 1, step)


def _own_cameras(scene: Any, depsgraph: Any, rig: Rig, hull: np.ndarray) -> list[_Viewpoint]:
    """The scene's in the order of their names, or its active one at each frame."""

    def viewpoint(item: Any) -> _Viewpoint:
        item = item.evaluated_get(depsgraph)
        camera = read_camera(item, scene.render)
        start, end = item.data.clip_start, item.data.clip_end
        depths = camera.project(hull)[1]
        may_cut = not camera.has_z_depth or depths.min() < start or depths.max() > end
        return _Viewpoint(camera, (start, end) if may_cut else None)

    if rig.kind == "SCENE_CAMERAS":
        found = [item for item in scene.objects if item.type == "CAMERA" and not item.get(RESULT_TAG)]
        if not found:
            raise KilnError("The scene has no camera. Add some, or choose a rig that places its own, such as Sphere.")
        _check_count(len(found))
        return [viewpoint(item) for item in sorted(found, key=lambda item: item.name_full)]
    _check_count(len(frames_of(scene, rig)))
    now, subframe = scene.frame_current, scene.frame_subframe
    active = scene.camera
    views = []
    try:
        for frame in frames_of(scene, rig):
            scene.frame_set(frame)  # which applies constraints, and switches camera at markers
            if scene.camera is None or scene.camera.type != "CAMERA":
                raise KilnError("The scene has no active camera to follow. Set one, or choose another rig.")
            views.append(viewpoint(scene.camera))
    finally:
        scene.frame_set(now, subframe=subframe)
        scene.camera = active
    return views


def _mesh_places(scene: Any, depsgraph: Any, rig: Rig) -> np.ndarray:
    """(n, 3) world positions of a mesh's vertices, or of the centres of its faces."""
    item = next((item for item in objects_of(scene) if item.name_full == rig.mesh), None)
    if item is None or item.type != "MESH":
        raise KilnError("The rig has no mesh to put cameras on. Choose a mesh object of this scene.")
    item = item.evaluated_get(depsgraph)
    on_faces = rig.kind == "MESH_FACES"
    places = array_of(item.data.polygons, "center", 3) if on_faces else array_of(item.data.vertices, "co", 3)
    if not len(places):
        raise KilnError(f'"{rig.mesh}" has no {"faces" if on_faces else "vertices"} for cameras. Choose another mesh.')
    _check_count(len(places))
    return transform_points(np.array(item.matrix_world), places)


def _file_cameras(rig: Rig, size: tuple[int, int]) -> list[Camera]:
    """Blender renders no lens distortion, so these come without theirs."""
    from .. import pixels  # it loads OpenImageIO, which the viewport's other rigs do without

    if not rig.file:
        raise KilnError("The rig has no file to take cameras from. Choose a transforms.json.")
    cameras = read_cameras(Path(rig.file), fallback_size=size, codec=pixels, is_quick=True)
    if any(camera.projection == "fisheye" for camera in cameras):
        raise KilnError(f"{rig.file} has fisheye cameras, which cannot be captured. Choose another file or rig.")
    return [replace(c, pose=rigid(c.pose, rig.file), distortion=NO_DISTORTION, time=None) for c in cameras]

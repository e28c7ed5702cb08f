"""The cameras of a place's splits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.codec import MAX_FRAMES

from ...options import CaptureOptions
from ...scene.cameras import rigid
from ...scene.objects import RESULT_TAG
from ..fitted import directions
from .cover import Cover, Framings, View
from .sightings import RAYS, USUAL_RANGE, look_round
from .site import Site
from .viewers import Viewer, can_stand, find_viewers, is_buried, stray

# Degrees. The wide lens shows the usual range at the default detail. The other reaches across a street, or up a wall.
_WIDE, _NARROW, _HELD_OUT = 90, 62, 65
_HEADINGS = 12
_PITCHES = {"outdoors": (-35, -12, 10, 35), "indoors": (-45, -15, 10, 40), "aerial": (-75, -45, -15)}
_MOST_OVERLAP = 2  # times finer than the default, which more views can give. Beyond that they are enlarged
_LARGEST_SIDE = 4096
_EDIT_REACH = 20.0  # metres from an edit, within which viewers may add views of it

_PATH_FRAMES = 200  # of a camera's animation. Each costs an evaluation of the scene
_PATH_STEP, _PATH_TURN = 2.5, math.cos(math.radians(35))  # metres and a cosine, between two views along it

_HELD_OUT_PITCH = (-12, 15)
_HELD_OUT_REACH = 1.5  # metres from a viewer
_HELD_OUT_TRIES = 40
_LEAST_FILLED, _LEAST_DEPTH = 0.5, 2.0  # of a held-out view: its share of surface, and its median distance in metres


class PlacePlanner:
    def __init__(self, site: Site, lamps: np.ndarray, poses: list[np.ndarray], options: CaptureOptions) -> None:
        """`lamps` is (n, 3) world positions, and `poses` those of `artists_poses`."""
        self._site = site
        self._most = MAX_FRAMES - options.val_views - options.test_views
        self._least = 0 if options.detail else options.views  # a small place gets as many as a thing would
        self._random = np.random.default_rng(options.seed)
        self._path = _thinned(site, poses)
        points = site.from_world(np.reshape([pose[:3, 3] for pose in self._path], (-1, 3)))
        self._lights = np.concatenate([site.from_world(lamps), points])  # an artist puts no camera in the dark
        self._viewers = find_viewers(site, self._lights, points, self._random)
        if not self._viewers:
            raise _no_view()
        self._positions = np.array([viewer.position for viewer in self._viewers])
        self._scale = min(viewer.scale for viewer in self._viewers)
        default = 2 / max(options.size)  # radians for each pixel
        self._angle = options.detail / (site.metre * USUAL_RANGE * self._scale) if options.detail else default
        growth = min(max(default / self._angle / _MOST_OVERLAP, 1), max(_LARGEST_SIDE / max(options.size), 1))
        self._size = round(growth * options.size[0]), round(growth * options.size[1])
        self.detail = self._angle * USUAL_RANGE * self._scale * site.metre  # in scene units, at the usual range

    def cover(self, given: Sequence[Camera] = (), boxes: np.ndarray | None = None) -> tuple[list[Camera], float]:
        """Training cameras, and the share of the wanted pixels that they give.

        With (n, 2, 3) world `boxes`, they are only what the surface within those needs beyond the cameras `given`.
        """
        site = self._site
        if boxes is None:
            viewers, given = self._viewers, [self._camera(pose, _WIDE) for pose in self._path]
        else:
            boxes = site.from_world(boxes)
            is_near = _within(boxes, self._positions, _EDIT_REACH * self._scale)
            viewers = [
                replace(self._viewer_near(camera), position=site.from_world(camera.position)) for camera in given
            ]
            viewers += [viewer for viewer, near in zip(self._viewers, is_near, strict=True) if near]
        seen = look_round(site, viewers, self._random)
        if seen is None:
            if boxes is None:
                raise _no_view()
            return [], 1.0
        is_wanted = boxes is None or _within(boxes, seen.points)
        cover = Cover(site, seen, self._angle * seen.ranges * np.where(is_wanted, 1, np.inf))
        for index, camera in enumerate(given):
            cover.add(View(index, _posed(camera, seen.turns[index].T, np.zeros(3))))
        framings = {kind: self._framings(pitches) for kind, pitches in _PITCHES.items()}
        offers = [framings[viewer.kind] for viewer in viewers]
        cover.complete(offers, self._most)
        coverage = min(cover.share, 1)
        cover.top_up(offers, self._least if boxes is None else 0)
        views = cover.views[0 if boxes is None else len(given) :]
        cameras = [_posed(camera, seen.turns[at], site.to_world(viewers[at].position)) for at, camera in views]
        return cameras, coverage

    def held_out(self, count: int, random: np.random.Generator) -> list[Camera]:
        """New places of a viewer, who looks any way but at the sky or into a wall."""
        viewers = [viewer for viewer in self._viewers if viewer.kind != "aerial"] or self._viewers
        least = min(viewer.scale for viewer in viewers)
        viewers = [viewer for viewer in viewers if viewer.scale == least]
        return [self._held_out_view(viewers, random) for _ in range(count)]

    def is_indoors(self, camera: Camera) -> bool:
        return self._viewer_near(camera).kind == "indoors"

    def has_room_for(self, camera: Camera) -> bool:
        return can_stand(self._site, self._site.from_world(camera.position), self._lights)

    def _viewer_near(self, camera: Camera) -> Viewer:
        return self._viewers[np.abs(self._positions - self._site.from_world(camera.position)).sum(1).argmin()]

    def _held_out_view(self, viewers: list[Viewer], random: np.random.Generator) -> Camera:
        """If no try is good, the last one will do."""
        for _ in range(_HELD_OUT_TRIES):
            near = viewers[random.integers(len(viewers))]
            viewer = stray(self._site, near, _HELD_OUT_REACH, random) or near
            low, high = _PITCHES["aerial"][1:] if viewer.kind == "aerial" else _HELD_OUT_PITCH
            ahead = directions(*np.radians(random.uniform((0, low), (360, high))))
            _, distances = self._site.cast(viewer.position, RAYS[RAYS @ ahead > math.cos(math.radians(_HELD_OUT / 2))])
            if (
                viewer is not near
                and np.isfinite(distances).mean() > _LEAST_FILLED
                and np.median(distances) > _LEAST_DEPTH
            ):
                break
        position = self._site.to_world(viewer.position)
        return self._camera(look_at(position, position + self._site.metre * ahead), _HELD_OUT)

    def _framings(self, pitches: tuple[int, ...]) -> Framings:
        turns = [
            (360 * (step + row / 2) / _HEADINGS, pitch)
            for row, pitch in enumerate(pitches)
            for step in range(_HEADINGS)
        ]
        poses = [look_at(np.zeros(3), ahead) for ahead in directions(*np.radians(turns).T)]
        return Framings.of([self._camera(pose, lens) for pose in poses for lens in (_WIDE, _NARROW)])

    def _camera(self, pose: np.ndarray, field_of_view: float) -> Camera:
        width, height = self._size
        focal = max(self._size) / 2 / math.tan(math.radians(field_of_view) / 2)
        return Camera(pose, width, height, focal, focal, width / 2, height / 2)


def artists_poses(scene: Any, depsgraph: Any) -> list[np.ndarray]:
    """(4, 4) of each of the scene's cameras, and of those that may move at frames all over the range."""
    cameras = [item for item in scene.objects if item.type == "CAMERA" and not item.get(RESULT_TAG)]
    cameras.sort(key=lambda item: item.name_full)
    moving = [item for item in cameras if item.animation_data or item.constraints or item.parent]

    def poses_of(items: list[Any]) -> list[np.ndarray]:
        matrices = [np.array(item.evaluated_get(depsgraph).matrix_world) for item in items]
        # A new camera is at the origin, inside whatever is there.
        return [rigid(matrix, "") for matrix in matrices if matrix[:3, 3].any() and np.linalg.det(matrix)]

    poses = poses_of(cameras)
    if moving:
        now, subframe, active = scene.frame_current, scene.frame_subframe, scene.camera
        for frame in np.unique(np.linspace(scene.frame_start, scene.frame_end, _PATH_FRAMES).round()):
            scene.frame_set(int(frame))
            poses += poses_of(moving)
        scene.frame_set(now, subframe=subframe)
        scene.camera = active
    return poses


def _no_view() -> KilnError:
    return KilnError("No viewer of this place would see anything. Choose a rig such as Sphere.")


def _posed(camera: Camera, turn: np.ndarray, position: np.ndarray) -> Camera:
    """Turned by a (3, 3) rotation, and put at `position`."""
    return replace(camera, pose=np.vstack([np.column_stack([turn @ camera.pose[:3, :3], position]), (0, 0, 0, 1)]))


def _within(boxes: np.ndarray, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
    """(n,) which of (n, 3) points lie in one of (m, 2, 3) boxes."""
    return ((points[:, None] > boxes[:, 0] - margin) & (points[:, None] < boxes[:, 1] + margin)).all(2).any(1)


def _thinned(site: Site, poses: list[np.ndarray]) -> list[np.ndarray]:
    """Those that are not buried, and differ from all before them."""
    kept = np.empty((0, 4, 4))
    for pose in poses:
        is_near = np.linalg.norm(kept[:, :3, 3] - pose[:3, 3], axis=1) < _PATH_STEP * site.metre
        is_known = (is_near & (kept[:, :3, 2] @ pose[:3, 2] > _PATH_TURN)).any()
        if not (is_known or is_buried(site, site.from_world(pose[:3, 3]))):
            kept = np.concatenate([kept, pose[None]])
    return list(kept)

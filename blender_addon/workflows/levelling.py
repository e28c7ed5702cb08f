"""Standing a NeRF from photos upright, at its true size, with a box round its subject.

Photos say nothing of where the ground is or how large things are. All that is found here goes into the NeRF object's
own transform, which previews, renders and exports follow. Points are (3,), in the scene's world.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from mathutils import Matrix, Vector

from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import normalised, transform_points, upward
from nerfkiln.protocol.messages import RaySamples, Survey, Surveyed

from ..link.steps import Steps
from ..scene import nerfs, placing
from ..scene.nerfs import Nerf
from . import backend, datasets
from .session import SceneRef
from .shapes import current_nerf

_CROP = "nerfkiln_crop"  # on the region that was fitted to the subject

_STEEPEST_GROUND = math.radians(30)  # from the photos' own up. A steeper plane is a slope or a wall
_MOST_WALL_LEAN = math.radians(12)  # within this of upright, a plane is taken for a wall that is plumb
_THINNEST_TRIANGLE = 0.02  # its height over its longest side. Any thinner, and a slip of the hand decides the tilt
_LEAST_SPAN = 1e-4  # of the NeRF's size, between the two points of a length

_STRAY_PERCENT = 0.3  # of the subject's points at each end of each axis, which the box need not hold
_BOX_MARGIN = 0.1  # of its longest side, for what is too thin to have been met, and for a base that is wider than it
_BOX_TURNS = np.radians(np.arange(0, 90, 5))
_WORTH_TURNING = 0.85  # of the footprint. A box is easier to adjust if it is square to the axes, so it must gain this


def surface_point(ray: RaySamples | None) -> np.ndarray | None:
    """Where a ray's opacity passes one half, if it does."""
    if ray is None or ray.weights.sum() < 0.5:
        return None
    return ray.points[np.searchsorted(np.cumsum(ray.weights), 0.5)]


def level_steps(scene: SceneRef) -> Steps[str]:
    """By the ground that the photos show, or else by how the camera was held."""
    uid, nerf = _current(scene)
    found = yield from _survey(nerf)
    held_up = None
    if nerf.dataset and nerf.dataset.exists():
        dataset = yield from datasets.read_steps(nerf.dataset)
        held_up = upward(np.array([frame.camera.pose for frame in dataset.train]))
    up, foot, basis = guess_ground(found, held_up)
    obj = nerfs.find(scene.get(), uid)
    matrix = nerfs.describe(obj).matrix
    angle = _stand(scene.get(), obj, normalised(up @ np.linalg.inv(matrix[:3, :3])), transform_points(matrix, foot))
    return f"Tilted it by {angle:.1f}°, going by {basis}."


def guess_ground(found: Surveyed, held_up: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, str]:
    """Up and a point on the ground, in the model's world, and in words what they rest on."""
    for plane in found.backdrops:
        if held_up is None or plane.normal @ held_up > math.cos(_STEEPEST_GROUND):
            return plane.normal, plane.point, "the ground"
    if held_up is None:
        raise KilnError("This NeRF shows no flat ground, and its photos are missing. Pick three points instead.")
    up = held_up
    basis = "how the camera was held"
    for plane in found.backdrops:
        if abs(plane.normal @ up) < math.sin(_MOST_WALL_LEAN):
            up = normalised(up - plane.normal * (plane.normal @ up))
            basis = "a wall, and how the camera was held"
    return up, up * np.percentile(found.subject @ up, _STRAY_PERCENT), basis


def level_on_points_steps(scene: SceneRef, points: Sequence[Sequence[float]]) -> Steps[str]:
    """Three points on the ground. Up is the side from which the photos were taken."""
    corners = np.array(points)
    normal = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    if np.linalg.norm(normal) <= _THINNEST_TRIANGLE * np.square(corners - np.roll(corners, 1, 0)).sum(1).max():
        raise KilnError("The three points lie nearly on one line. Pick them far apart, in a wide triangle.")
    uid, nerf = _current(scene)
    found = yield from _survey(nerf)
    if (transform_points(nerf.matrix, found.eye) - corners[0]) @ normal < 0:
        normal = -normal
    return f"Tilted it by {_stand(scene.get(), nerfs.find(scene.get(), uid), normalised(normal), corners[0]):.1f}°."


def turn(scene: Any, angle: float) -> None:
    """About the vertical through its middle, anticlockwise from above, in radians."""
    placing.view_layer(scene).update()
    obj = nerfs.current_object(scene)
    _transform(scene, obj, Matrix.Rotation(angle, 4, "Z"), obj.matrix_world.translation)


def set_scale(scene: Any, first: Sequence[float], second: Sequence[float], length: float) -> Matrix:
    """Make two points `length` apart. The ground stays at a height of 0. Returns what was done to the NeRF."""
    placing.view_layer(scene).update()
    obj = nerfs.current_object(scene)
    span = math.dist(first, second)
    if span <= _LEAST_SPAN * (obj.matrix_world.to_3x3() @ Vector(obj.nerfkiln.size)).length:
        raise KilnError("The two points are in the same place. Pick the two ends of something that you can measure.")
    return _transform(scene, obj, Matrix.Scale(length / span, 4), obj.matrix_world.translation.xy.to_3d())


def crop_steps(scene: SceneRef) -> Steps[str]:
    """An upright box that keeps the subject. It is a region like any other, and a second fit moves the first."""
    uid, nerf = _current(scene)
    found = yield from _survey(nerf)
    obj = nerfs.find(scene.get(), uid)
    matrix = nerfs.describe(obj).matrix
    fitted = upright_box(transform_points(matrix, found.subject))
    box = next((child for child in obj.children if _CROP in child), None) or nerfs.add_region(obj, "CUBE", "KEEP")
    box[_CROP] = True
    box.name = "Crop Box"
    box.nerfkiln.region = "KEEP"
    box.empty_display_size = 1
    box.matrix_basis = (obj.matrix_world @ box.matrix_parent_inverse).inverted() @ fitted
    return f"Only what is inside {box.name} is kept. Move and scale it, or delete it to see everything again."


def upright_box(points: np.ndarray) -> Matrix:
    """Takes the cube of half-side 1 to a box round (n, 3) points, turned about Z if that makes it much smaller."""
    turns = [Matrix.Rotation(angle, 3, "Z") for angle in _BOX_TURNS]
    spans = np.percentile(points @ np.array(turns), [_STRAY_PERCENT, 100 - _STRAY_PERCENT], axis=1)
    footprints = (spans[1] - spans[0])[:, :2].prod(1)
    best = footprints.argmin() if footprints.min() < _WORTH_TURNING * footprints[0] else 0
    low, high = spans[:, best]
    return Matrix.LocRotScale(
        turns[best] @ Vector((low + high) / 2), turns[best], (high - low) / 2 + _BOX_MARGIN * (high - low).max()
    )


def _current(scene: SceneRef) -> tuple[int, Nerf]:
    nerf = current_nerf(scene.get())
    return nerfs.current_object(scene.get()).session_uid, nerf


def _survey(nerf: Nerf) -> Steps[Surveyed]:
    connection = yield from backend.connect_locally()
    return (yield from connection.ask(Survey(str(nerf.model)), "Looking for the ground and the subject"))


def _stand(scene: Any, obj: Any, up: np.ndarray, foot: np.ndarray) -> float:
    """Tilt it the shortest way until `up` is Z, and lower it until `foot` is at 0. Returns the tilt in degrees."""
    tilt = Vector(up.tolist()).rotation_difference(Vector((0, 0, 1)))
    is_unmoved = placing.is_unmoved(obj)
    aside = placing.step_aside(obj)
    _transform(scene, obj, tilt.to_matrix().to_4x4(), obj.matrix_world.translation)
    height = (tilt @ (Vector(foot.tolist()) - obj.matrix_world.translation)).z + obj.matrix_world.translation.z
    obj.matrix_world = Matrix.Translation((0, 0, -height)) @ obj.matrix_world
    if is_unmoved:  # The photos' own origin means nothing, and an exported asset should stand on its file's.
        obj.location.xy = (0, 0)
        placing.stand_aside(obj, aside)
    placing.view_layer(scene).update()
    return math.degrees(tilt.angle)


def _transform(scene: Any, obj: Any, change: Matrix, pivot: Vector) -> Matrix:
    """`pivot` must lie on the vertical through the object's origin. Returns `change` about it."""
    datasets.adopt_cameras(scene, obj)
    about_pivot = Matrix.Translation(pivot) @ change @ Matrix.Translation(-pivot)
    moved = about_pivot @ obj.matrix_world
    moved.translation.xy = obj.matrix_world.translation.xy  # to the bit, or it would count as moved by the artist
    obj.matrix_world = moved
    placing.view_layer(scene).update()
    return about_pivot

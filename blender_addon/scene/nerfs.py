"""NeRF objects: empties that name a model, with boxes and spheres as their children.

An object's origin is the centre of its model's bounds, so that it turns and scales about its middle.
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import Region, transform_points
from nerfkiln.protocol.exports import EditedModel
from nerfkiln.protocol.instances import NerfInstance, is_invertible

from .placing import distance_aside, new_object, view_layer

NONE_YET = "There is no NeRF in this scene yet. Train one first"

_GAP = 0.15  # between a NeRF and its neighbour, as a share of its width
_LIFT = 0.015  # towards the eye, as a share of the diagonal, so that a NeRF laid over its source wins the depth test
_AXES_SIZE = 0.6  # of its longest side, so that they stick out, to be clicked
# A new region's half side, as a share of the NeRF's side: each at once cuts something away, and leaves most.
_REGION_SIZES = {"KEEP": 0.45, "ERASE": 0.2}


@dataclass(frozen=True, eq=False)
class Nerf:
    """What a job keeps of a NeRF object, as the object itself may be freed by an undo."""

    name: str
    model: Path
    dataset: Path | None
    matrix: np.ndarray  # (4, 4) from the model's world to the scene's
    regions: list[Region]  # in the model's world
    lift: float  # scene units
    frames: tuple[int, int] | None  # at which it starts and ends, if it moves
    aside: float = 0.0  # how far along X it stands from its true place, only to be seen beside what is there

    @property
    def true_matrix(self) -> np.ndarray:
        """`matrix` without that step aside. Exports follow it."""
        matrix = self.matrix.copy()
        matrix[0, 3] -= self.aside
        return matrix

    def time_at(self, frame: float) -> float | None:
        """From 0 to 1, if it moves. Before and after its frames it stands still."""
        if self.frames is None:
            return None
        first, last = self.frames
        return min(max((frame - first) / ((last - first) or 1), 0.0), 1.0)

    def seen_by(self, camera: Camera, near: float, far: float, frame: float) -> NerfInstance:
        camera = replace(camera, time=self.time_at(frame))
        return NerfInstance(str(self.model), camera, self.matrix, self.regions, float(near), float(far), self.lift)

    def edited(self, frame: float) -> EditedModel:
        return EditedModel(str(self.model), self.regions, self.time_at(frame) or 0.0)


def is_nerf(obj: Any) -> bool:
    return obj is not None and obj.type == "EMPTY" and bool(obj.nerfkiln.model)


def in_scene(scene: Any) -> list[Any]:
    return [obj for obj in scene.objects if is_nerf(obj)]


def by_uid(scene: Any, uid: int) -> Any | None:
    return next((obj for obj in in_scene(scene) if obj.session_uid == uid), None)


def owner(obj: Any) -> Any | None:
    """The NeRF object that `obj` is, or is a region of."""
    if is_nerf(obj):
        return obj
    return obj.parent if obj is not None and obj.nerfkiln.region != "NONE" and is_nerf(obj.parent) else None


def current_object(scene: Any) -> Any:
    """The NeRF object that the buttons act on: the active one, or else the chosen, or else the newest, or None."""
    chosen = scene.nerfkiln_assets.current
    active = owner(view_layer(scene).objects.active)
    return active or max(in_scene(scene), key=lambda obj: (obj.session_uid == chosen, obj.session_uid), default=None)


def make_current(scene: Any, obj: Any) -> None:
    """The selection stays, as it may say what the next Bake takes."""
    scene.nerfkiln_assets.current = obj.session_uid
    layer = view_layer(scene)
    layer.update()
    if owner(layer.objects.active) and obj.name in layer.objects:
        layer.objects.active = obj


def missing(scene: Any) -> str | None:
    """Why there is no model to work on, if there is none."""
    obj = current_object(scene)
    if obj is None:
        return NONE_YET
    model = resolve(obj, obj.nerfkiln.model)
    return None if model.is_file() else f"The model of {obj.name} is missing ({model}). Press Locate Model"


def current(scene: Any) -> Nerf:
    if reason := missing(scene):
        raise KilnError(f"{reason}.")
    return describe(current_object(scene))


def resolve(obj: Any, stored: str) -> Path:
    blend = bpy.path.abspath(obj.library.filepath) if obj.library else bpy.data.filepath
    return (Path(blend).parent.resolve() / stored[2:] if stored.startswith("//") else Path(stored)).resolve()


def stored_form(path: Path, blend: str = "") -> str:
    """Relative to `blend`, or else to the open .blend, if that is saved and on the same drive."""
    blend = blend or bpy.data.filepath
    try:
        return "//" + Path(os.path.relpath(path, Path(blend).parent.resolve())).as_posix() if blend else str(path)
    except ValueError:
        return str(path)


def describe(obj: Any) -> Nerf:
    settings = obj.nerfkiln
    to_centre = np.eye(4)
    to_centre[:3, 3] = -np.array(settings.centre)
    matrix = np.array(obj.matrix_world) @ to_centre
    lift = _LIFT * float(np.linalg.norm(matrix[:3, :3] @ settings.size)) if settings.over_source else 0.0
    dataset = resolve(obj, settings.dataset) if settings.dataset else None
    frames = (settings.frames[0], settings.frames[1]) if settings.moves else None
    return Nerf(
        obj.name, resolve(obj, settings.model), dataset, matrix, _regions(obj), lift, frames, distance_aside(obj)
    )


def add(scene: Any, model: Path, dataset: Path | None, bounds: np.ndarray, moves: bool = False) -> Any:
    """A new NeRF object, beside its source and any NeRFs already there. `bounds` is the model's, (2, 3)."""
    obj = new_object("NeRF")
    place_beside(scene, obj, bounds)
    obj.nerfkiln.model = stored_form(model)
    obj.nerfkiln.dataset = stored_form(dataset) if dataset else ""
    obj.nerfkiln.moves = moves
    obj.nerfkiln.frames = (scene.frame_start, scene.frame_end)
    scene.collection.objects.link(obj)
    return obj


def place_beside(scene: Any, obj: Any, bounds: np.ndarray) -> None:
    """With nothing to stand beside, it takes its own place, where its dataset's cameras look at it."""
    centre, size = bounds.mean(0), bounds[1] - bounds[0]
    others = _in_the_way([other for other in in_scene(scene) if other != obj], bounds)
    obj.location = centre
    if others or any(_overlaps(other, bounds) for other in scene.objects):
        obj.location.x = max([bounds[1, 0], *map(_right_edge, others)]) + (0.5 + _GAP) * size[0]
    obj.nerfkiln.centre = centre
    obj.nerfkiln.size = size
    obj.empty_display_size = _AXES_SIZE * size.max()


def follow_over_source(obj: Any) -> None:
    """Lay it over its source, or send it back to its own place, as its setting now says."""
    settings = obj.nerfkiln
    if settings.over_source and not settings.has_own_place:
        settings.own_place = [value for row in obj.matrix_basis for value in row]
        obj.matrix_world = Matrix.Translation(settings.centre)
    elif settings.has_own_place and not settings.over_source:
        obj.matrix_basis = Matrix(np.reshape(settings.own_place, (4, 4)).tolist())
    settings.has_own_place = settings.over_source


def add_region(nerf: Any, shape: str, role: str) -> Any:
    """`shape` is "CUBE" or "SPHERE"; `role` is "KEEP" or "ERASE"."""
    obj = new_object(f"{role.title()} {'Box' if shape == 'CUBE' else 'Sphere'}")
    obj.empty_display_type = shape
    obj.nerfkiln.region = role
    obj.parent = nerf
    size = np.array(nerf.nerfkiln.size)
    obj.scale = (size if shape == "CUBE" else np.full(3, size.max())) * _REGION_SIZES[role]
    for collection in nerf.users_collection:
        collection.objects.link(obj)
    return obj


def _regions(obj: Any) -> list[Region]:
    regions = []
    from_centre = np.eye(4)
    from_centre[:3, 3] = obj.nerfkiln.centre
    for child in obj.children:
        if child.type != "EMPTY" or child.nerfkiln.region == "NONE":
            continue
        # Not from matrix_world, which Blender stops updating for an object that is disabled in viewports.
        local = child.matrix_local if child.constraints else child.matrix_parent_inverse @ child.matrix_basis
        matrix = from_centre @ np.array(local) @ np.diag([*[child.empty_display_size] * 3, 1])
        if is_invertible(matrix):
            is_ball = child.empty_display_type == "SPHERE"
            regions.append(Region("sphere" if is_ball else "box", child.nerfkiln.region == "KEEP", matrix))
    return regions


def _in_the_way(nerfs: Iterable[Any], bounds: np.ndarray) -> list[Any]:
    """Those that stand in the row that runs along X from `bounds`."""
    return [obj for obj in nerfs if np.all((bounds[0, 1:] <= obj.location[1:]) & (obj.location[1:] <= bounds[1, 1:]))]


def _overlaps(obj: Any, bounds: np.ndarray) -> bool:
    if obj.type in ("CAMERA", "LIGHT") or (obj.type == "EMPTY" and not obj.is_instancer):
        return False
    if obj.is_instancer or obj.modifiers:  # its box leaves out its instances
        return True
    corners = transform_points(np.array(obj.matrix_world), np.array(obj.bound_box))
    return bool((corners.min(0) <= bounds[1]).all() and (corners.max(0) >= bounds[0]).all())


def _right_edge(obj: Any) -> float:
    return obj.location.x + abs(obj.scale.x) * obj.nerfkiln.size[0] / 2

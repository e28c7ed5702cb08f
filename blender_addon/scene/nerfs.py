"""NeRF objects: empties that name a model, with boxes and spheres as their children.

An object's origin is the centre of its model's bounds, so that it turns and scales about its middle.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import Region, box_corners, transform_points
from nerfkiln.core.placement import upright
from nerfkiln.protocol.exports import EditedModel
from nerfkiln.protocol.instances import NerfInstance, is_invertible

from ..capture.scene.objects import RESULT_TAG
from .placing import OFFSET, new_object, offset_for, stand_aside, step_aside, view_layer
from .timing import Timing

NONE_YET = "There is no NeRF in this scene yet. Train one first"
PATHS = ("model", "dataset", "folder")  # the settings that name files
SETTINGS_VERSION = 1  # of `object.nerfkiln`. upgrade.py says what each means

_GAP = 0.15  # between a NeRF and its neighbour, as a share of its width
_WIDEST_NEIGHBOUR = 3  # in NeRFs: anything wider is a floor or a wall, beyond which a NeRF would be out of sight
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
    timing: Timing | None  # if it moves
    aside: np.ndarray = field(default_factory=lambda: np.zeros(3))  # from its true place, only to be seen there

    @property
    def true_matrix(self) -> np.ndarray:
        """`matrix` without that step aside. Exports follow it."""
        matrix = self.matrix.copy()
        matrix[:3, 3] -= self.aside
        return matrix

    def time_at(self, frame: float) -> float | None:
        """From 0 to 1, if it moves. A keyed time is that of the frame at which the object was described."""
        return self.timing.time_at(frame) if self.timing else None

    def seen_by(self, camera: Camera, near: float, far: float, frame: float) -> NerfInstance:
        camera = replace(camera, time=self.time_at(frame))
        return NerfInstance(str(self.model), camera, self.matrix, self.regions, float(near), float(far), self.lift)

    def edited(self, frame: float) -> EditedModel:
        return EditedModel(str(self.model), self.regions, self.time_at(frame) or 0.0)


def is_nerf(obj: Any) -> bool:
    return obj is not None and obj.type == "EMPTY" and bool(obj.nerfkiln.model)


def in_scene(scene: Any) -> list[Any]:
    return [obj for obj in scene.objects if is_nerf(obj)]


def in_file() -> list[Any]:
    return [obj for obj in bpy.data.objects if is_nerf(obj)]


def local_scenes() -> list[Any]:
    return [scene for scene in bpy.data.scenes if is_local(scene)]


def is_local(block: Any) -> bool:
    return not (block.library or block.override_library)


def why_not_editable(obj: Any) -> str | None:
    return None if is_local(obj) else f"{obj.name} is linked. Do this in {Path(blend_of(obj)).name}, or make it local"


def parts_of(obj: Any) -> list[Any]:
    """Its regions, with those that are switched off."""
    empties = (child for child in obj.children if child.type == "EMPTY" and not is_nerf(child))
    return [child for child in empties if child.get(RESULT_TAG) or child.nerfkiln.region != "NONE"]


def showing(scene: Any, model: Path) -> list[Any]:
    """The scene's NeRF objects that name a model."""
    return [obj for obj in in_scene(scene) if resolve(obj, obj.nerfkiln.model) == model]


def find(scene: Any, uid: int) -> Any:
    """For a job that cannot go on without it."""
    obj = by_uid(scene, uid)
    if obj is None:
        raise KilnError("The NeRF was deleted while NeRF Kiln was working on it.")
    return obj


def by_uid(scene: Any, uid: int) -> Any | None:
    return next((obj for obj in in_scene(scene) if obj.session_uid == uid), None)


def owner(obj: Any) -> Any | None:
    """The NeRF object that `obj` is, or is a region of."""
    if is_nerf(obj):
        return obj
    return obj.parent if obj is not None and obj.nerfkiln.region != "NONE" and is_nerf(obj.parent) else None


def current_object(scene: Any) -> Any:
    """The NeRF object that the buttons act on: the active one, or else the chosen, or else the newest, or None."""
    return current_among(scene, in_scene(scene))


def current_among(scene: Any, objects: Iterable[Any]) -> Any:
    """`objects` are the scene's NeRF objects."""
    chosen = scene.nerfkiln_assets.current
    active = owner(view_layer(scene).objects.active)
    return active or max(objects, key=lambda obj: (obj.session_uid == chosen, obj.session_uid), default=None)


def make_current(scene: Any, obj: Any) -> None:
    """The selection stays, as it may say what the next Bake takes."""
    scene.nerfkiln_assets.current = obj.session_uid
    layer = view_layer(scene)
    layer.update()
    if owner(layer.objects.active) and obj.name in layer.objects:
        layer.objects.active = obj


def missing(scene: Any) -> str | None:
    """Why there is no model to work on, if there is none."""
    return why_no_model(current_object(scene))


def why_no_model(obj: Any | None) -> str | None:
    if obj is None:
        return NONE_YET
    model = resolve(obj, obj.nerfkiln.model)
    return None if model.is_file() else f"The model of {obj.name} is missing ({model}). Press Locate Model"


def current(scene: Any) -> Nerf:
    if reason := missing(scene):
        raise KilnError(f"{reason}.")
    return describe(current_object(scene))


def blend_of(block: Any) -> str:
    """The file that an object's or a scene's paths are relative to."""
    library = (block.override_library.reference if block.override_library else block).library
    return bpy.path.abspath(library.filepath) if library else bpy.data.filepath


def resolve(block: Any, stored: str) -> Path:
    return resolve_from(blend_of(block), stored)


def resolve_from(blend: str, stored: str) -> Path:
    if not stored.startswith("//"):
        return Path(stored).resolve()
    return (Path(blend).parent.resolve() / stored[2:].replace("\\", "/")).resolve()


def set_paths(obj: Any, **paths: Path | None) -> None:
    for name, path in paths.items():
        setattr(obj.nerfkiln, name, "" if path is None else stored_form(path) if is_local(obj) else str(path))


def bytes_on_disk(obj: Any) -> int:
    """Of its model, and of its dataset if that was made for it."""
    nerf = describe(obj)
    has_dataset = obj.nerfkiln.folder and nerf.dataset == nerf.model.with_name("dataset")
    files = [nerf.model, *(nerf.dataset.rglob("*") if has_dataset else ())]
    return sum(path.stat().st_size for path in files if path.is_file())


def stored_form(path: Path, blend: str = "") -> str:
    """Relative to `blend`, or else to the open .blend, if that is saved and on the same drive."""
    blend = blend or bpy.data.filepath
    try:
        return "//" + Path(os.path.relpath(path, Path(blend).parent.resolve())).as_posix() if blend else str(path)
    except ValueError:
        return str(path)


def describe(obj: Any, depsgraph: Any = None) -> Nerf:
    """A render passes its `depsgraph`, as it writes no animated value back to the regions themselves."""
    settings = obj.nerfkiln
    to_centre = np.eye(4)
    to_centre[:3, 3] = -np.array(settings.centre)
    matrix = np.array(obj.matrix_world) @ to_centre
    lift = _LIFT * float(np.linalg.norm(matrix[:3, :3] @ settings.size)) if settings.over_source else 0.0
    dataset = resolve(obj, settings.dataset) if settings.dataset else None
    timing = Timing.of((obj.evaluated_get(depsgraph) if depsgraph else obj).nerfkiln) if settings.moves else None
    regions = _regions(obj, depsgraph)
    return Nerf(obj.name, resolve(obj, settings.model), dataset, matrix, regions, lift, timing, step_aside(obj))


def add(
    scene: Any,
    model: Path,
    dataset: Path | None,
    bounds: np.ndarray,
    moves: bool = False,
    name: str = "NeRF",
    up: Sequence[float] | None = None,
) -> Any:
    """A new NeRF object, beside its source and any NeRFs already there. `bounds` is the model's, (2, 3).

    With the model's `up`, it stands upright, and near the origin if its dataset lies too far out for Blender.
    """
    obj = new_object(name)
    if up is not None:
        obj.matrix_basis = Matrix(upright(np.array(up)).tolist())
        if (offset := offset_for(scene, bounds)).any():
            obj[OFFSET] = offset.tolist()
    place_beside(scene, obj, bounds)
    set_paths(obj, model=model, dataset=dataset)
    obj.nerfkiln.version = SETTINGS_VERSION
    obj.nerfkiln.moves = moves
    obj.nerfkiln.frames = (scene.frame_start, scene.frame_end)
    obj.nerfkiln.disk_bytes = bytes_on_disk(obj)
    scene.collection.objects.link(obj)
    return obj


def place_beside(scene: Any, obj: Any, bounds: np.ndarray) -> None:
    """In the first free place along X. With nothing in its way it takes its own, where its dataset's cameras look."""
    obj.nerfkiln.centre = bounds.mean(0)
    set_size(obj, bounds[1] - bounds[0])
    offset = np.array(obj.get(OFFSET, (0, 0, 0)))
    turn = np.array(obj.matrix_basis)[:3, :3]
    obj.location = turn @ (np.array(obj.nerfkiln.centre) - offset)
    corners = (box_corners(*bounds) - offset) @ turn.T
    bounds = np.stack([corners.min(0), corners.max(0)])
    gap = _GAP * (bounds[1, 0] - bounds[0, 0])
    left = bounds[0, 0]
    for start, end in sorted(_stretches_taken(scene, obj, bounds)):
        if start < left + bounds[1, 0] - bounds[0, 0] + (gap if left > bounds[0, 0] else 0):
            left = max(left, end + gap)
    stand_aside(obj, np.array([left - bounds[0, 0], 0, 0]))


def set_size(obj: Any, size: np.ndarray) -> None:
    obj.nerfkiln.size = size
    obj.empty_display_size = _AXES_SIZE * size.max()


def carry(obj: Any, motion: np.ndarray) -> None:
    """Take its origin and its regions by `motion` (4, 4) into a new model's world. The regions' keys still hold."""
    obj.nerfkiln.centre = transform_points(motion, np.array(obj.nerfkiln.centre))
    turn = Matrix(motion[:3, :3].tolist()).to_4x4()
    for part in parts_of(obj):
        part.matrix_parent_inverse = turn @ part.matrix_parent_inverse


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


def _regions(obj: Any, depsgraph: Any) -> list[Region]:
    regions = []
    from_centre = np.eye(4)
    from_centre[:3, 3] = obj.nerfkiln.centre
    for original in obj.children:
        child = original.evaluated_get(depsgraph) if depsgraph else original
        if child.type != "EMPTY" or child.nerfkiln.region == "NONE":
            continue
        # Not from matrix_world, which Blender stops updating for an object that is disabled in viewports.
        local = child.matrix_local if child.constraints else child.matrix_parent_inverse @ child.matrix_basis
        matrix = from_centre @ np.array(local) @ np.diag([*[child.empty_display_size] * 3, 1])
        if is_invertible(matrix):
            is_ball = child.empty_display_type == "SPHERE"
            regions.append(Region("sphere" if is_ball else "box", child.nerfkiln.region == "KEEP", matrix))
    return regions


def _stretches_taken(scene: Any, placed: Any, bounds: np.ndarray) -> Iterator[tuple[float, float]]:
    """Where, in the row that runs along X from `bounds`, something stands already."""
    size = bounds[1] - bounds[0]
    for obj in scene.objects:
        if obj == placed or obj.type in ("CAMERA", "LIGHT") or is_nerf(obj.parent):
            continue
        if is_nerf(obj):
            half = np.abs(np.multiply(obj.scale, obj.nerfkiln.size)) / 2
            low, high = np.array(obj.location) - half, np.array(obj.location) + half
        elif obj.type == "EMPTY" and not obj.is_instancer:
            continue
        else:
            corners = transform_points(np.array(obj.matrix_world), np.array(obj.bound_box))
            low, high = corners.min(0), corners.max(0)
        is_in_row = (low[1:] <= bounds[1, 1:]).all() and (high[1:] >= bounds[0, 1:]).all() and high[0] >= bounds[0, 0]
        is_setting = high[0] - low[0] > _WIDEST_NEIGHBOUR * size.max()
        if is_in_row and not is_setting:
            yield low[0], high[0]
        if (obj.is_instancer and not is_nerf(obj)) or obj.modifiers:
            yield bounds[0, 0], bounds[1, 0]  # Its box leaves out its instances, which may be the source.

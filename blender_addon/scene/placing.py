"""Where results go in a scene."""

from collections.abc import Sequence
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from nerfkiln.core.placement import is_far, local_origin

from ..capture.scene.objects import RESULT_TAG
from .animated import TIME, animated_paths

ORIGIN = "nerfkiln_origin"  # on an imported result: where its origin lies in the model's world, in doubles
OFFSET = "nerfkiln_offset"  # on a NeRF or a camera of a far dataset: the point there that is the scene's origin
PLAYS = "nerfkiln_plays"  # on a mesh that plays an animation: the digest of its timing

_ASIDE = "nerfkiln_aside"  # on a NeRF object: the step (3) from its true place, then the X and Y at which it stood
_REMOTE = 1e4  # units from the origin, where single precision has steps of a thousandth
_SAME_PLACE = 1e-6  # relative: a few steps of the single precision in which Blender holds a location


def view_layer(scene: Any) -> Any:
    """The one that the artist is looking at, unless they have gone to another scene."""
    return bpy.context.view_layer if bpy.context.scene == scene else scene.view_layers[0]


def new_object(name: str, data: Any = None) -> Any:
    """Unlinked, and tagged so that the next capture leaves it out."""
    obj = bpy.data.objects.new(name, data)
    obj[RESULT_TAG] = True
    return obj


def _collection(scene: Any, name: str) -> Any:
    """One of our collections in the scene, made if need be. It is known by its property, so it may be renamed."""
    for collection in scene.collection.children_recursive:
        if collection.get(RESULT_TAG) == name:
            return collection
    collection = bpy.data.collections.new(name)
    collection[RESULT_TAG] = name
    scene.collection.children.link(collection)
    return collection


def add_to_scene(scene: Any, objects: Sequence[Any], collection_name: str = "NeRF Results") -> None:
    """The selection stays as it is: it may say what the next capture takes."""
    collection = _collection(scene, collection_name)
    for obj in objects:
        collection.objects.link(obj)
    for layer in scene.view_layers:
        layer.update()


def results_in(scene: Any) -> list[Any]:
    """The objects of our collections. A panel may ask at every redraw, however many objects the scene has."""
    return [obj for group in scene.collection.children_recursive if group.get(RESULT_TAG) for obj in group.objects]


def offset_for(scene: Any, points: np.ndarray) -> np.ndarray:
    """(3,) to take from (n, 3) points of a dataset, as in UTM, for Blender to hold them. Neighbours share theirs."""
    if not is_far(points):
        return np.zeros(3)
    known = (np.array(obj[OFFSET]) for obj in scene.objects if OFFSET in obj)
    return next((offset for offset in known if not is_far(points - offset)), local_origin(points))


def carry_in(obj: Any, matrix: np.ndarray) -> None:
    """Take a result that was just imported from the model's world by `matrix` (4, 4), in double precision."""
    basis = np.array(obj.matrix_basis, float)  # Blender 5 gives float32
    basis[:3, 3] = obj.get(ORIGIN, basis[:3, 3])
    obj.matrix_basis = Matrix((matrix @ basis).tolist())


def anchored(objects: Sequence[Any]) -> np.ndarray:
    """Bring results that are to be instanced to the origin, if they are remote. Returns the (3,) point now there."""
    anchor = np.array(objects[0].get(ORIGIN, (0, 0, 0)) if objects else (0, 0, 0), float)
    if np.abs(anchor).max() < _REMOTE:
        return np.zeros(3)
    for obj in objects:
        obj.location = np.array(obj[ORIGIN]) - anchor
    return anchor


def stand_aside(obj: Any, step: np.ndarray) -> None:
    """Move a NeRF object by (3,) from its true place, to be seen beside what is there. Exports leave that step out."""
    before = np.array(obj.location)
    obj.location = before + step
    # As it was rounded, so that it can be undone exactly.
    obj[_ASIDE] = [*(np.array(obj.location) - before).tolist(), *obj.location.xy]


def move_true_place(obj: Any, shift: np.ndarray) -> None:
    """Its source has moved by (3,), and the NeRF object stays where it stands."""
    record = _aside_record(obj)
    record[:3] -= shift
    obj[_ASIDE] = record.tolist()


def is_unmoved(obj: Any) -> bool:
    """Whether a NeRF object still stands where it was first put. It may have been turned, scaled or raised."""
    keys = obj.animation_data
    is_keyed = keys and (keys.action or keys.drivers or keys.nla_tracks) and animated_paths(obj) != {TIME}
    is_driven = obj.parent or obj.constraints or is_keyed
    return not is_driven and np.allclose(obj.location.xy, _aside_record(obj)[3:], _SAME_PLACE, 0)


def step_aside(obj: Any) -> np.ndarray:
    """(3,) From its true place. Once the NeRF has been moved, parented or animated, it is where it is meant to be."""
    return _aside_record(obj)[:3] if is_unmoved(obj) and not obj.nerfkiln.over_source else np.zeros(3)


def _aside_record(obj: Any) -> np.ndarray:
    centre = obj.nerfkiln.centre
    unrecorded = (max(obj.location.x - centre[0], 0), 0, 0, obj.location.x, centre[1])  # as version 0.1 left it
    return np.array(obj.get(_ASIDE, unrecorded), float)

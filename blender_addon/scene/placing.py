"""Where results go in a scene."""

from collections.abc import Sequence
from typing import Any

import bpy

from ..capture.scene.objects import RESULT_TAG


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

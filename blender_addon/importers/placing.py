"""Where results go in a scene."""

from collections.abc import Sequence
from typing import Any

import bpy

RESULT = "nerfkiln_result"  # the custom property that keeps what we added out of later captures


def new_object(name: str, data: Any) -> Any:
    obj = bpy.data.objects.new(name, data)
    obj[RESULT] = True
    return obj


def results_collection(scene: Any, name: str = "NeRF Results") -> Any:
    """One of our collections in the scene, made if need be. It is known by its property, so it may be renamed."""
    for collection in scene.collection.children_recursive:
        if collection.get(RESULT) == name:
            return collection
    collection = bpy.data.collections.new(name)
    collection[RESULT] = name
    scene.collection.children.link(collection)
    return collection


def add_to_scene(scene: Any, objects: Sequence[Any]) -> None:
    """The selection stays as it is: it may say what the next capture takes."""
    collection = results_collection(scene)
    for obj in objects:
        collection.objects.link(obj)
    for layer in scene.view_layers:
        layer.update()

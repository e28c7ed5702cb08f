"""Which materials can be carried. A point at rest has one look for all time, and lies on its triangle."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import bpy
import numpy as np

from ..scene.shapes import displacement, nodes_feeding, surface_kind

_MOVIES = ("MOVIE", "SEQUENCE")


def carried_materials(kinds: set[str], frames: Iterable[Any]) -> Callable[[Any], bool]:
    """`kinds` are of surface. `frames` gives a depsgraph at each frame, and is used only if a material is animated."""
    feeding = {material: list(nodes_feeding(material, "Surface")) for material in bpy.data.materials}
    watched = [material for material, nodes in feeding.items() if any(node.id_data.animation_data for node in nodes)]
    firsts: dict[Any, list[float]] = {}
    changing = set()
    for depsgraph in frames if watched else ():
        for material in watched:
            values = _values(material.evaluated_get(depsgraph))
            if firsts.setdefault(material, values) != values:  # keys that hold one value change nothing
                changing.add(material)

    @cache
    def is_carried(material: Any) -> bool:
        images = (node.image for node in feeding.get(material, ()) if node.type == "TEX_IMAGE" and node.image)
        changes = material in changing or any(image.source in _MOVIES for image in images)
        return surface_kind(material) in kinds and not (displacement(material) or changes)

    return is_carried


def _values(material: Any) -> list[float]:
    sockets = (socket for node in nodes_feeding(material, "Surface") for socket in (*node.inputs, *node.outputs))
    numeric = (socket for socket in sockets if socket.type in ("VALUE", "INT", "BOOLEAN", "VECTOR", "RGBA"))
    return [value for socket in numeric for value in np.ravel(socket.default_value).tolist()]

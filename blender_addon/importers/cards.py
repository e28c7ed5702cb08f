"""A multiplane image as a stack of cards. Its images are packed, so the .blend needs nothing else."""

import json
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from . import materials
from .placing import new_object


def load_cards(folder: Path, pose: np.ndarray, name: str) -> list[Any]:
    """Unlinked objects: an empty at the camera's (4, 4) `pose`, then its children, the cards, from near to far."""
    stack = new_object(name, None)
    stack.matrix_world = Matrix(pose.tolist())
    objects = [stack]
    for index, plane in enumerate(json.loads((folder / "planes.json").read_text())["planes"]):
        label = f"{name} {index:02d}"
        image: Any = bpy.data.images.load(str(folder / plane["file"]))
        image.name, image.alpha_mode = label, "PREMUL"
        image.pack()
        image.filepath_raw = f"//textures/{bpy.path.clean_name(image.name)}.exr"
        # Cycles pays for every card that a ray crosses, so each is trimmed to what it shows.
        uvs, frame = np.array(plane["used"])[[[0, 1], [2, 1], [2, 3], [0, 3]]], np.array(plane["corners"])
        trimmed = frame[0] + uvs @ (frame[[1, 3]] - frame[0])
        # EEVEE sorts blended objects by their origins, so each card's lies on its own plane.
        corners = (trimmed - pose[:3, 3]) @ pose[:3, :3] + [0, 0, plane["depth"]]
        mesh: Any = bpy.data.meshes.new(label)
        mesh.from_pydata(corners.tolist(), [], [(0, 1, 2, 3)])
        mesh.uv_layers.new(name="UVMap").uv.foreach_set("vector", uvs.ravel())
        mesh.materials.append(materials.card(label, image))
        card = new_object(label, mesh)
        card.parent, card.location.z, card.visible_shadow = stack, -plane["depth"], False
        stack.empty_display_size = plane["depth"] / 20
        objects.append(card)
    return objects

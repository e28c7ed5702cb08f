"""A multiplane image as a stack of planes. Its images are packed, so the .blend needs nothing else."""

import json
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from ..scene.placing import new_object
from . import materials

_AXES_SIZE = 1 / 20  # of the farthest plane's depth


def load_planes(folder: Path, pose: np.ndarray, name: str) -> list[Any]:
    """Unlinked objects: an empty at the camera's (4, 4) `pose`, then its children, the planes, from near to far."""
    stack = new_object(name)
    stack.matrix_world = Matrix(pose.tolist())
    objects = [stack]
    for index, plane in enumerate(json.loads((folder / "planes.json").read_text())["planes"]):
        label = f"{name} {index:02d}"
        image: Any = bpy.data.images.load(str(folder / plane["file"]))
        image.name = label
        image.alpha_mode = "PREMUL"
        image.pack()
        image.filepath_raw = f"//textures/{bpy.path.clean_name(image.name)}.exr"
        # Cycles pays for every plane that a ray crosses, so each is trimmed to what it shows.
        uvs = np.array(plane["used"])[[[0, 1], [2, 1], [2, 3], [0, 3]]]
        frame = np.array(plane["corners"])
        trimmed = frame[0] + uvs @ (frame[[1, 3]] - frame[0])
        # EEVEE sorts blended objects by their origins, so each one's lies on its own plane.
        corners = (trimmed - pose[:3, 3]) @ pose[:3, :3] + [0, 0, plane["depth"]]
        mesh: Any = bpy.data.meshes.new(label)
        mesh.from_pydata(corners.tolist(), [], [(0, 1, 2, 3)])
        mesh.uv_layers.new(name="UVMap").uv.foreach_set("vector", uvs.ravel())
        mesh.materials.append(materials.see_through(label, image))
        obj = new_object(label, mesh)
        obj.parent = stack
        obj.location.z = -plane["depth"]
        obj.visible_shadow = False
        stack.empty_display_size = _AXES_SIZE * plane["depth"]
        objects.append(obj)
    return objects

"""OpenVDB volumes. The library comes with Blender, so this side writes the file."""

import importlib
from collections import defaultdict
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.errors import KilnError
from nerfkiln.protocol import exchange

from ..link.steps import Status, Steps
from ..scene.placing import new_object
from . import materials

_VECTOR_GRIDS = {"colour": "color", "normal": "surface_normal", "sheen": "sheen"}
_BLOCKS_PER_STEP = 4  # between two turns of Blender's interface


def openvdb() -> Any:
    if expose := getattr(bpy.utils, "expose_bundled_modules", None):
        expose()
    for name in ("openvdb", "pyopenvdb"):
        try:
            return importlib.import_module(name)
        except ImportError:
            continue
    raise KilnError("This build of Blender lacks OpenVDB for Python. Use one from blender.org to import volumes.")


def load_volume(blocks: Path, destination: Path, name: str) -> Steps[Any]:
    """Write the exchange file `blocks` as OpenVDB, and return an unlinked object that shows it in place."""
    vdb = openvdb()
    density = vdb.FloatGrid()
    vectors = defaultdict[str, Any](vdb.Vec3SGrid)
    with exchange.opened(blocks) as file:
        origin = file["origin"]
        voxel = float(file["voxel"])
        firsts = file["firsts"].tolist()
        held = set(file)
        for index, first in enumerate(firsts):
            density.copyFromArray(file[f"density_{index}"], ijk=tuple(first))
            for key, grid_name in _VECTOR_GRIDS.items():
                if f"{key}_{index}" in held:
                    vectors[grid_name].copyFromArray(file[f"{key}_{index}"].astype(np.float32), ijk=tuple(first))
            if index % _BLOCKS_PER_STEP == 0:
                yield Status("Writing the volume", index / len(firsts))
    density.name = "density"
    density.gridClass = "fog volume"
    middle = voxel * np.mean(density.evalActiveVoxelBoundingBox(), 0)
    to_object = np.diag([voxel, voxel, voxel, 1])
    to_object[3, :3] = -middle
    density.transform = vdb.createLinearTransform(to_object.tolist())
    for grid_name, grid in vectors.items():
        grid.name = grid_name
        grid.saveFloatAsHalf = True
        grid.transform = density.transform
    with replacing(destination) as scratch:
        vdb.write(str(scratch), grids=[density, *vectors.values()])

    volume: Any = bpy.data.volumes.new(name)
    volume.filepath = str(destination)
    volume.materials.append(materials.glowing_volume(name, sheen="sheen" in vectors))
    volume.render.space = "OBJECT"
    volume.render.clipping = 0
    obj = new_object(name, volume)
    # Before 5.0, Blender draws a voxel from its index upwards rather than around it.
    obj.location = origin + middle - (voxel / 2 if bpy.app.version < (5, 0) else 0)
    return obj

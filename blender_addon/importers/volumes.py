"""OpenVDB volumes. The library comes with Blender, so this side writes the file."""

import importlib
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.formats import handover
from nerfkiln.formats.atomic import replacing
from nerfkiln.formats.errors import KilnError

from ..link.steps import Status, Steps
from . import materials
from .placing import new_object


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
    """Write the hand-over file `blocks` as OpenVDB, and return an unlinked object that shows it in place."""
    vdb = openvdb()
    density, colour = vdb.FloatGrid(), vdb.Vec3SGrid()
    with handover.opened(blocks) as file:
        origin, voxel, firsts = file["origin"], float(file["voxel"]), file["firsts"].tolist()
        for index, first in enumerate(firsts):
            density.copyFromArray(file[f"density_{index}"], ijk=tuple(first))
            colour.copyFromArray(file[f"colour_{index}"].astype(np.float32), ijk=tuple(first))
            if index % 16 == 0:
                yield Status("Writing the volume", index / len(firsts))
    density.name, colour.name = "density", "color"
    density.gridClass = "fog volume"
    colour.saveFloatAsHalf = True
    middle = voxel * np.mean(density.evalActiveVoxelBoundingBox(), 0)
    to_object = np.diag([voxel, voxel, voxel, 1])
    to_object[3, :3] = -middle
    density.transform = colour.transform = vdb.createLinearTransform(to_object.tolist())
    with replacing(destination) as scratch:
        vdb.write(str(scratch), grids=[density, colour])

    volume: Any = bpy.data.volumes.new(name)
    volume.filepath = str(destination)
    volume.materials.append(materials.glowing_volume(name))
    volume.render.space, volume.render.clipping = "OBJECT", 0
    obj = new_object(name, volume)
    # Before 5.0, Blender draws a voxel from its index upwards rather than around it.
    obj.location = origin + middle - (voxel / 2 if bpy.app.version < (5, 0) else 0)
    return obj

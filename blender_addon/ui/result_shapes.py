"""Importing the NeRF as a mesh, a point cloud or a volume."""

from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.core.regions import Region
from nerfkiln.protocol.layers import is_invertible

from ..importers import meshes, placing, source, volumes
from ..link.steps import Steps
from . import nerfs, workspace
from .jobs import SceneRef
from .result_jobs import ResultOperator, export, last_json, new_result_folder, scratch_folder, time_options, write_list

DISTANCE = "nerfkiln_distance"  # on a mesh object: its mean distance from the source, and its own diagonal

_BESIDE = 1.15  # of the NeRF's width. Results go towards -X, since NeRF objects go towards +X.
_SLOT = "nerfkiln_beside"


def import_mesh_steps(scene: SceneRef) -> Steps[str]:
    nerf, settings = nerfs.current(scene.get()), scene.get().nerfkiln
    smooth, width = settings.mesh_smooth, _width_if_beside(scene.get())
    texture = settings.texture_size if settings.mesh_colour == "TEXTURE" else 0
    with scratch_folder() as scratch:
        options = ["--resolution", settings.mesh_resolution, "--faces", settings.mesh_faces, "--texture", texture]
        options += [*_crop_options(settings, scratch), *time_options(scene.get(), nerf)]
        captured_here = nerf.dataset == workspace.dataset(scene.get())
        measured = captured_here and source.write_source(scene.get(), scratch / "source.npz")
        options += ["--source", scratch / "source.npz"] if measured else []
        output = yield from export(nerf, "mesh", scratch / "mesh.npz", options, "Making the mesh")
        obj = yield from meshes.load_mesh(scratch / "mesh.npz", f"{nerf.name} Mesh", smooth)
    _place(scene.get(), obj, width)
    summary = f"Imported a mesh of {len(obj.data.polygons):,} faces."
    if not measured:
        return summary
    obj[DISTANCE] = [last_json(output)["distance"], obj.dimensions.length]
    return f"{summary} {describe_distance(scene.get(), obj)}"


def import_points_steps(scene: SceneRef) -> Steps[str]:
    nerf, settings, width = nerfs.current(scene.get()), scene.get().nerfkiln, _width_if_beside(scene.get())
    with scratch_folder() as scratch:
        options = ["--resolution", settings.mesh_resolution, "--count", settings.point_count]
        options += [*_crop_options(settings, scratch), *time_options(scene.get(), nerf)]
        yield from export(nerf, "points", scratch / "points.npz", options, "Making the points")
        obj = yield from meshes.load_mesh(scratch / "points.npz", f"{nerf.name} Points")
    _place(scene.get(), obj, width)
    return f"Imported {len(obj.data.vertices):,} points."


def import_volume_steps(scene: SceneRef) -> Steps[str]:
    nerf, settings, width = nerfs.current(scene.get()), scene.get().nerfkiln, _width_if_beside(scene.get())
    volumes.openvdb()  # a Blender without it is told so before the work
    with scratch_folder() as scratch, new_result_folder(scene.get(), "volume") as folder:
        options = ["--resolution", settings.volume_resolution, *_crop_options(settings, scratch)]
        options += time_options(scene.get(), nerf)
        yield from export(nerf, "volume", scratch / "volume.npz", options, "Sampling the volume")
        obj = yield from volumes.load_volume(scratch / "volume.npz", folder / "volume.vdb", f"{nerf.name} Volume")
        _place(scene.get(), obj, width)
    return f"Imported a volume, kept in {folder}. Render it with Cycles."


def describe_distance(scene: Any, obj: Any) -> str:
    distance, diagonal = obj[DISTANCE]
    units = scene.unit_settings
    length = bpy.utils.units.to_string(units.system, "LENGTH", distance * units.scale_length, precision=2)
    return f"On average it lies {length} from the source, {distance / diagonal:.2%} of its diagonal."


def _width_if_beside(scene: Any) -> float:
    return nerfs.current_object(scene).nerfkiln.size[0] if scene.nerfkiln.mesh_placement == "BESIDE" else 0


def _place(scene: Any, obj: Any, width: float) -> None:
    """In place or, given the NeRF's width, in the first free slot of the row beside the source."""
    if width:
        taken = {other.get(_SLOT) for other in scene.objects}
        obj[_SLOT] = min(set(range(1, len(taken) + 2)) - taken)
        obj.location.x -= obj[_SLOT] * _BESIDE * width
    placing.add_to_scene(scene, [obj])


def _crop_options(settings: Any, scratch: Path) -> list[object]:
    box = settings.crop
    if box is None or not box.users_scene:  # this setting keeps a deleted object alive
        return []
    bpy.context.view_layer.update()
    corners = np.array([[-1] * 3, [1] * 3]) * box.empty_display_size if box.type == "EMPTY" else np.array(box.bound_box)
    local = np.diag([*np.ptp(corners, axis=0) / 2, 1])
    local[:3, 3] = (corners.min(0) + corners.max(0)) / 2
    matrix = np.array(box.matrix_world) @ local
    if not is_invertible(matrix):
        raise KilnError(f"The crop box, {box.name}, is flat. Give it some thickness, or clear Crop.")
    return ["--crop-region", write_list(scratch / "crop.json", [Region("box", True, matrix)])]


class NERFKILN_OT_import_mesh(ResultOperator):
    """Make a coloured mesh from the NeRF alone, and bring it into the scene at the source's place and size"""

    bl_idname = "nerfkiln.import_mesh"
    bl_label = "Import Mesh"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return import_mesh_steps(scene)


class NERFKILN_OT_import_points(ResultOperator):
    """Bring the NeRF's surface into the scene as coloured points with normals"""

    bl_idname = "nerfkiln.import_points"
    bl_label = "Import Points"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return import_points_steps(scene)


class NERFKILN_OT_import_volume(ResultOperator):
    """Bring the NeRF into the scene as an OpenVDB volume, which Cycles renders by itself. Best for smoke and fur"""

    bl_idname = "nerfkiln.import_volume"
    bl_label = "Import Volume"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return import_volume_steps(scene)


class NERFKILN_OT_add_crop(bpy.types.Operator):
    """Add a box around the source. Move, turn and scale it to choose what meshes, points and volumes keep"""

    bl_idname = "nerfkiln.add_crop"
    bl_label = "Add Crop Box"
    bl_options = {"INTERNAL", "UNDO"}  # noqa: RUF012

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        cls.poll_message_set(nerfs.missing(context.scene) or "")
        return nerfs.current_object(context.scene) is not None

    def execute(self, context: Any) -> set[Any]:
        nerf: Any = nerfs.current_object(context.scene)
        box = placing.new_object("NeRF Crop", None)
        box.empty_display_type, box.location = "CUBE", nerf.nerfkiln.centre
        box.scale = np.array(nerf.nerfkiln.size) / 2
        placing.add_to_scene(context.scene, [box])
        context.scene.nerfkiln.crop = box
        return {"FINISHED"}


classes = (NERFKILN_OT_import_mesh, NERFKILN_OT_import_points, NERFKILN_OT_import_volume, NERFKILN_OT_add_crop)

"""Importing the NeRF as a mesh, a point cloud, a volume or planes."""

from typing import Any

import bpy
import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import Region
from nerfkiln.protocol import exchange
from nerfkiln.protocol.exports import ExportMesh, ExportPlanes, ExportPoints, ExportVolume
from nerfkiln.protocol.instances import is_invertible

from ..importers.shapes import load_mesh, load_planes, load_volume, openvdb
from ..link.steps import Steps
from ..scene import cameras, nerfs, placing, source
from . import workspace
from .backend import export
from .session import SceneRef

_DISTANCE = "nerfkiln_distance"  # on a mesh object: its mean distance from the source, and its own diagonal
_SLOT = "nerfkiln_beside"  # on a result: its place in the row beside the source, from 1
_SLOT_WIDTH = 1.15  # of the NeRF's width. Results go towards -X, since NeRF objects go towards +X.
_BOUNCES_TO_SPARE = 8  # Cycles' default, for whatever else is transparent


def import_mesh_steps(scene: SceneRef) -> Steps[str]:
    now = scene.get()
    nerf = nerfs.current(now)
    settings = now.nerfkiln
    smooth = settings.mesh_smooth
    width = _width_if_beside(now)
    with workspace.scratch_folder() as scratch:
        is_measured = nerf.dataset == workspace.dataset(now) and source.write_source(now, scratch / "source.npz")
        request = ExportMesh(
            str(scratch / "made"),
            nerf.edited(now.frame_current_final),
            settings.mesh_resolution,
            _crop(settings),
            settings.mesh_faces,
            texture_size=settings.texture_size if settings.mesh_colour == "TEXTURE" else 0,
            attachment=str(scratch / "source.npz") if is_measured else "",
        )
        made = yield from export(request, "Making the mesh")
        obj = yield from load_mesh(scratch / "made" / exchange.ARRAYS, f"{nerf.name} Mesh", smooth)
    _place(scene.get(), obj, width)
    summary = f"Imported a mesh of {len(obj.data.polygons):,} faces."
    if made.distance is None:
        return summary
    obj[_DISTANCE] = [made.distance, obj.dimensions.length]
    return f"{summary} {describe_distance(scene.get(), obj)}"


def import_points_steps(scene: SceneRef) -> Steps[str]:
    now = scene.get()
    nerf = nerfs.current(now)
    settings = now.nerfkiln
    width = _width_if_beside(now)
    model = nerf.edited(now.frame_current_final)
    with workspace.scratch_folder() as scratch:
        request = ExportPoints(
            str(scratch / "made"), model, settings.mesh_resolution, _crop(settings), settings.point_count
        )
        yield from export(request, "Making the points")
        obj = yield from load_mesh(scratch / "made" / exchange.ARRAYS, f"{nerf.name} Points")
    _place(scene.get(), obj, width)
    return f"Imported {len(obj.data.vertices):,} points."


def import_volume_steps(scene: SceneRef) -> Steps[str]:
    now = scene.get()
    nerf = nerfs.current(now)
    width = _width_if_beside(now)
    model = nerf.edited(now.frame_current_final)
    openvdb()  # a Blender without it is told so before the work
    with workspace.scratch_folder() as scratch, workspace.new_result_folder(now, "volume") as folder:
        request = ExportVolume(str(scratch / "made"), model, now.nerfkiln.volume_resolution, _crop(now.nerfkiln))
        yield from export(request, "Sampling the volume")
        blocks = scratch / "made" / exchange.ARRAYS
        obj = yield from load_volume(blocks, folder / "volume.vdb", f"{nerf.name} Volume")
        _place(scene.get(), obj, width)
    return f"Imported a volume, kept in {folder}. Render it with Cycles."


def import_planes_steps(scene: SceneRef) -> Steps[str]:
    """The panel calls them cards."""
    now = scene.get()
    nerf = nerfs.current(now)
    camera = cameras.scene_camera(now)
    with workspace.scratch_folder() as scratch:
        request = ExportPlanes(
            str(scratch / "made"), nerf.edited(now.frame_current_final), camera, now.nerfkiln.card_count
        )
        yield from export(request, "Cutting cards")
        stack = load_planes(scratch / "made", camera.pose, f"{nerf.name} Cards")
    placing.add_to_scene(scene.get(), stack)
    count = len(stack) - 1
    cycles = getattr(scene.get(), "cycles", None)
    if cycles is None or cycles.transparent_max_bounces > count:
        return f"Imported {count} cards."
    cycles.transparent_max_bounces = count + _BOUNCES_TO_SPARE
    return f"Imported {count} cards. Cycles needs a transparent bounce for each, so its limit was raised."


def add_crop(scene: Any) -> None:
    settings = nerfs.current_object(scene).nerfkiln
    box = placing.new_object("NeRF Crop")
    box.empty_display_type = "CUBE"
    box.location = settings.centre
    box.scale = np.array(settings.size) / 2
    placing.add_to_scene(scene, [box])
    scene.nerfkiln.crop = box


def measured_mesh(scene: Any, active: Any) -> Any | None:
    """The active object if it was measured against the source, or else the newest one that was."""
    if active and _DISTANCE in active:
        return active
    measured = (obj for obj in placing.results_in(scene) if _DISTANCE in obj)
    return max(measured, key=lambda obj: obj.session_uid, default=None)


def describe_distance(scene: Any, obj: Any) -> str:
    distance, diagonal = obj[_DISTANCE]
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
        obj.location.x -= obj[_SLOT] * _SLOT_WIDTH * width
    placing.add_to_scene(scene, [obj])


def _crop(settings: Any) -> Region | None:
    box = settings.crop
    if box is None or not box.users_scene:  # this setting keeps a deleted object alive
        return None
    bpy.context.view_layer.update()
    corners = np.array([[-1] * 3, [1] * 3]) * box.empty_display_size if box.type == "EMPTY" else np.array(box.bound_box)
    local = np.diag([*np.ptp(corners, axis=0) / 2, 1])
    local[:3, 3] = (corners.min(0) + corners.max(0)) / 2
    matrix = np.array(box.matrix_world) @ local
    if not is_invertible(matrix):
        raise KilnError(f"The crop box, {box.name}, is flat. Give it some thickness, or clear Crop.")
    return Region("box", True, matrix)

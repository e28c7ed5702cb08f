"""Where the NeRFs are in one view layer of one frame, read from the render's own dependency graph.

That graph alone knows render visibility, instances and the frame's animation. What is read is plain data, as the graph
belongs to the render thread.
"""

import contextlib
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.placement import shift
from nerfkiln.protocol.instances import Shutter

from ..capture.scene.cameras import covering_camera
from ..scene import cameras, nerfs
from ..scene.timing import times_around
from . import stand_ins

CAMERA_RAYS = frozenset({"visible_camera"})
OTHER_RAYS = frozenset(
    {"visible_diffuse", "visible_glossy", "visible_transmission", "visible_volume_scatter", "visible_shadow"}
)

_LENS_MARGIN = 0.04  # of the frame: a wide aperture sees a little beyond its edges, and things move in from there
_OPENS = {"START": 0.0, "CENTER": -0.5, "END": -1.0}  # shutters after the frame, by its position


@dataclass(frozen=True)
class Eye:
    """A camera with its clipping depths."""

    camera: Camera
    near: float
    far: float


@dataclass(frozen=True, eq=False)
class Placement:
    """A NeRF object where it stands itself, or in all the places where one other object instances it."""

    uid: int  # the NeRF object's session_uid
    nerf: nerfs.Nerf
    matrices: np.ndarray  # (n, 4, 4) from the model's world to the scene's
    bounds: np.ndarray  # (2, 3) in the model's world
    carrier: int  # the session_uid of the object that puts it there: its instancer, or itself
    carrier_matrix: np.ndarray  # (4, 4)
    rays: frozenset[str]  # the names of the ray visibility settings that are on
    is_holdout: bool
    pass_index: int
    shutter: Shutter | None = None  # if it moves within itself, and that is to be blurred

    def apparent_sizes(self, camera: Camera) -> np.ndarray:
        """(n,) about how many pixels across each place is; 0 if it is out of sight."""
        centres = self.matrices[:, :3, :3] @ self.bounds.mean(0) + self.matrices[:, :3, 3]
        radii = np.linalg.norm(self.matrices[:, :3, :3] * np.ptp(self.bounds, axis=0), axis=(1, 2)) / 2
        pixels, depths = camera.project(centres)
        sizes = 2 * camera.fx * radii / (1 if camera.projection == "orthographic" else np.maximum(depths, radii))
        half = np.array([camera.width, camera.height]) / 2
        is_in_frame = (np.abs(pixels - half) < half + sizes[:, None]).all(1) & (depths > 0)
        return np.where(is_in_frame | (np.abs(depths) < radii), sizes, 0)


@dataclass(frozen=True)
class Shot:
    frame: float
    is_workbench: bool  # which knows no rays but the camera's
    shows_pictures: bool  # Workbench shows a billboard's picture only if its colour is set to Texture
    camera: int  # the session_uid of the scene's camera
    eyes: dict[int, Eye]  # by session_uid, of every camera that is not scaled flat
    placements: list[Placement]


def read(depsgraph: Any) -> Shot:
    scene = depsgraph.scene_eval
    # Not the graph's own lists, which leave out what only geometry nodes instance.
    known = {obj.session_uid: obj for obj in bpy.data.objects if nerfs.is_nerf(obj)}
    eyes = {}
    for obj in bpy.data.objects if known else ():
        if obj.type == "CAMERA":
            with contextlib.suppress(KilnError):
                eyes[obj.session_uid] = _eye(obj.evaluated_get(depsgraph), scene.render)
    camera = scene.camera.original.session_uid if scene.camera else 0
    placements = _placements(depsgraph, known) if known else []
    is_workbench = scene.render.engine == "BLENDER_WORKBENCH"
    shows_pictures = not is_workbench or scene.display.shading.color_type == "TEXTURE"
    return Shot(scene.frame_current_final, is_workbench, shows_pictures, camera, eyes, placements)


def _eye(obj: Any, render: Any) -> Eye:
    lens = obj.data
    camera = covering_camera(obj, render)
    if (lens.dof.use_dof or render.use_motion_blur) and camera.has_z_depth:
        margin = round(_LENS_MARGIN * max(camera.width, camera.height))
        camera = camera.window(-margin, -margin, camera.width + margin, camera.height + margin)
    return Eye(camera, lens.clip_start, min(lens.clip_end, cameras.FARTHEST))


def _placements(depsgraph: Any, known: dict[int, Any]) -> list[Placement]:
    """`known` holds the file's NeRF objects, by session_uid.

    Without As Instance, an Object Info node gives what a NeRF instances but not the NeRF. The origin of its stand-in
    then tells where it is. Otherwise Blender lists that origin next after the NeRF itself.
    """
    by_origin = {origin.session_uid: obj for obj in known.values() if (origin := stand_ins.origin(obj))}
    places = defaultdict(list)
    expected = None  # the origin, and the carrier, of the NeRF that was listed last
    for instance in depsgraph.object_instances:
        if instance.object.type != "EMPTY":
            continue
        obj = instance.object.original
        carrier = instance.parent.original if instance.is_instance else obj
        if obj.session_uid in known:
            places[obj, carrier].append(np.array(instance.matrix_world) @ shift(-np.array(obj.nerfkiln.centre)))
            expected = (stand_ins.origin(obj), carrier)
        elif obj.session_uid in by_origin:
            if expected != (obj, carrier) and not nerfs.is_nerf(carrier):
                nerf = by_origin[obj.session_uid]
                places[nerf, carrier].append(np.array(instance.matrix_world) @ shift(-stand_ins.anchor(nerf)))
            expected = None
    return [
        _placement(depsgraph, obj.evaluated_get(depsgraph), carrier.evaluated_get(depsgraph), np.array(matrices, float))
        for (obj, carrier), matrices in places.items()
    ]


def _placement(depsgraph: Any, obj: Any, carrier: Any, matrices: np.ndarray) -> Placement:
    """As for a mesh, a ray sees it only if it sees the instancer too."""
    centre = np.array(obj.nerfkiln.centre)
    half = np.array(obj.nerfkiln.size) / 2
    layer = depsgraph.view_layer_eval
    rays = {ray for ray in CAMERA_RAYS | OTHER_RAYS if getattr(obj, ray) and getattr(carrier, ray)}
    if carrier.indirect_only_get(view_layer=layer):
        rays -= CAMERA_RAYS
    if not obj.nerfkiln.use_proxy:
        rays -= OTHER_RAYS
    nerf = nerfs.describe(obj.original, depsgraph)
    return Placement(
        uid=obj.original.session_uid,
        nerf=nerf,
        matrices=matrices,
        bounds=np.array([centre - half, centre + half]),
        carrier=carrier.original.session_uid,
        carrier_matrix=np.array(carrier.matrix_world),
        rays=frozenset(rays),
        is_holdout=obj.is_holdout or carrier.is_holdout or carrier.holdout_get(view_layer=layer),
        pass_index=carrier.pass_index,
        shutter=_shutter(depsgraph, obj.original, nerf),
    )


def _shutter(depsgraph: Any, obj: Any, nerf: nerfs.Nerf) -> Shutter | None:
    scene = depsgraph.scene_eval
    render = scene.render
    is_blurred = render.use_motion_blur and getattr(depsgraph.view_layer_eval, "use_motion_blur", True)
    if nerf.timing is None or not is_blurred or render.engine == "BLENDER_WORKBENCH":
        return None
    length = render.motion_blur_shutter * render.frame_map_old / render.frame_map_new
    offsets: Any = tuple(length * (_OPENS[render.motion_blur_position] + share) for share in (0, 0.5, 1))
    times: Any = times_around(obj, nerf.timing, scene.frame_current_final, offsets)
    return Shutter(offsets, times) if len(set(times)) > 1 else None

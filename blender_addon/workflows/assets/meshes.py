"""The mesh that Bake makes of a NeRF. It follows Train More and Rebake until the artist edits it: then it is theirs.

If Bake was asked for splats, those take the part of the mesh.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mathutils import Matrix

from nerfkiln.core.errors import EmptyModelError, KilnError
from nerfkiln.core.files import read_json
from nerfkiln.core.geometry import Region, transform_points
from nerfkiln.core.validation import numbers
from nerfkiln.protocol.exports import cropped

from ...capture.scene.stamp import digest_of_mesh
from ...importers import moving
from ...importers.splats import is_splats, shift_points, swap_nodes
from ...link.steps import Steps
from ...preview.stand_ins import discard, images_of, model_of
from ...scene import nerfs, placing, sources
from ...scene.nerfs import Nerf
from ...scene.sources import Source
from .. import moving_shapes, playback, shapes, splats, workspace
from ..session import SceneRef
from ..workspace import DATASET, RESULTS

_WIDE_GROUND, _CROP_MARGIN = 1.25, 0.02  # of the longest side of what is built
_AS_MADE = "nerfkiln_as_made"  # on the mesh object: the digest of its data as we left it


def of(obj: Any) -> Any | None:
    """A NeRF object's, unless the artist has deleted it: the setting keeps it alive."""
    mesh = obj.nerfkiln.mesh
    return mesh if mesh and mesh.users_scene else None


def is_edited(mesh: Any) -> bool:
    """In what new data would replace. The object's place, keys and modifiers outlast that."""
    if not (mesh.type == "MESH" or is_splats(mesh)) or mesh.mode == "EDIT" or mesh.vertex_groups:
        return True
    return any(image.is_dirty for image in images_of(mesh)) or mesh.get(_AS_MADE) != digest_of_mesh(mesh.data)


def make_steps(scene: SceneRef, nerf: Nerf, source: Source, as_splats: bool) -> Steps[Any | None]:
    """An unlinked object, or None if the NeRF has no surface, as smoke."""
    captured = sources.found_in(scene.get(), source.objects)
    crop = shapes.crop_region(scene.get(), np.eye(4)) or built_region(nerf.model.with_name(DATASET))
    textures = workspace.unused(nerf.model.with_name(RESULTS) / "mesh")
    try:
        if as_splats:
            return (yield from splats.make_steps(scene, nerf, crop))
        if nerf.timing:
            return (yield from _moving_steps(scene.get(), nerf, crop, textures))
        mesh, _ = yield from shapes.make_mesh_steps(scene, nerf, captured, crop, textures)
    except EmptyModelError:
        return None
    return mesh


def _moving_steps(scene: Any, nerf: Nerf, crop: Region | None, textures: Path) -> Steps[Any | None]:
    """It always has a texture: vertex colours need many vertices, and every pose would hold them all."""
    settings = scene.nerfkiln
    smooth, steps = settings.mesh_smooth, nerf.timing.steps if nerf.timing else 0
    model = model_of(replace(nerf, regions=cropped(nerf.regions, crop)))
    path = yield from moving_shapes.moving_file(
        scene, model, "Making the mesh", steps, settings.mesh_faces, settings.texture_size
    )
    return path and (yield from moving_shapes.load(path, f"{nerf.name} Mesh", smooth, textures))


def built_region(dataset: Path) -> Region | None:
    """Of a place whose ground reaches far beyond what is built, and would take most of a mesh's voxels."""
    try:
        header = read_json(dataset / "transforms_train.json")["nerfkiln"]
        built, whole = numbers(header["place"]["built"], (2, 3)), numbers(header["subject_bounds"], (2, 3))
    except (KilnError, KeyError, TypeError, ValueError):  # It is no capture of a place.
        return None
    sides = built[1] - built[0]
    if (whole[1] - whole[0]).max() < _WIDE_GROUND * sides.max():
        return None
    matrix = np.diag([*(sides / 2 + _CROP_MARGIN * sides.max()), 1])
    matrix[:3, 3] = built.mean(0)
    return Region("box", True, matrix)


def give(scene: Any, owners: list[Any], mesh: Any, is_in_place: bool = False) -> None:
    """Make an unlinked `mesh` that of the NeRF objects `owners`. It stays out of renders, where their source is."""
    mesh.hide_render = True
    mesh[_AS_MADE] = digest_of_mesh(mesh.data)
    shapes.place_beside(scene, mesh, 0 if is_in_place else owners[0].nerfkiln.size[0])
    for obj in owners:
        obj.nerfkiln.mesh = mesh
    for obj in owners:
        playback.follow(obj)


def renew(old: Any, new: Any, motion: np.ndarray) -> None:
    """The object `old` takes the data of `new`. `motion` (4, 4) is from the old model's world to the new one's."""
    origin = transform_points(motion, np.array(old[placing.ORIGIN]))
    step = np.array(new[placing.ORIGIN]) - origin
    if is_splats(new):
        shift_points(new, step)
        swap_nodes(old, new)
    else:
        new.data.transform(Matrix.Translation(step), shape_keys=True)
        moving.swap_flipbooks(old, new, step)
    new[placing.ORIGIN] = origin.tolist()
    for key, value in new.items():
        old[key] = value
    old.data, new.data = new.data, old.data
    discard([new])
    old[_AS_MADE] = digest_of_mesh(old.data)
    playback.follow_all()


def refresh_steps(scene: SceneRef, uid: int) -> Steps[str]:
    """After its NeRF has trained on. Returns what the artist should know, if anything."""
    obj = nerfs.by_uid(scene.get(), uid)
    mesh = obj and of(obj)
    if not mesh:
        return ""
    kept = f"{mesh.name} was edited, so it stays as it is. Add to Scene makes a new one."
    if is_edited(mesh):
        return kept
    new = yield from make_steps(scene, nerfs.describe(obj), sources.read(obj.nerfkiln.source), is_splats(mesh))
    if new is None:
        return ""
    obj = nerfs.by_uid(scene.get(), uid)
    mesh = obj and of(obj)
    if mesh and not is_edited(mesh):  # The artist has had the scene meanwhile.
        renew(mesh, new, np.eye(4))
        return ""
    discard([new])
    return kept if mesh else ""


def is_anothers(mesh: Any, owners: list[Any]) -> bool:
    """Whether a NeRF object other than `owners`, such as a duplicate, has it too."""
    return any(obj.nerfkiln.mesh == mesh for obj in nerfs.in_file() if obj not in owners)

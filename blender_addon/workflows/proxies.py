"""A NeRF as ordinary Blender data, for a stand-in or a proxy: a coarse mesh, or a volume if it is smoke."""

import contextlib
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import EmptyModelError
from nerfkiln.protocol import exchange
from nerfkiln.protocol.exports import EditedModel, ExportMesh, ExportVolume
from nerfkiln.protocol.instances import NerfInstance
from nerfkiln.protocol.messages import Describe, MakeBillboard

from ..importers.shapes import load_mesh
from ..importers.smoke import load_smoke
from ..importers.splats import load_splats
from ..link.connection import Connection
from ..link.steps import Steps
from ..link.transfer import digest
from ..preview import billboards, stand_ins
from ..preview.crowds import eye_on
from ..scene.cameras import FARTHEST
from . import backend, workspace

# Coarser than Import Mesh, as one is made after every training and every edit of a region, and is saved in the .blend.
_MOST_VOXELS = 192  # along the longest side
_MOST_PAGE_VOXELS = 96
_MOST_SMOKE_VOXELS = 64
FACES = 20_000
_TEXELS_PER_VOXEL = 5  # so that a texture is about 1,000 across
_KEPT_SHAPES = 32  # on disk until Blender quits, so that an undo or a second render need not wait for them

# A NeRF is smoke if one can see through most of the pixels that show it. Of a solid, only the outline is like that.
_SEE_THROUGH = (0.05, 0.95)  # alpha
_OUTLINE_PIXELS = 2
_LEAST_INNER = 1 / 4  # of those pixels. Wires and railings are nearly all outline, and are solid
_GLANCE = (np.array([0.5, -0.8, 0.3]), 0.2, 256)  # from the front right, at five radii, with so many pixels across
_GLANCE_TIMES = (1 / 6, 1 / 2, 5 / 6)  # of an animation

_verdicts: dict[str, bool] = {}  # whether a model is smoke, by its stamp


def shape_file(scene: Any, model: EditedModel, label: str, textured: bool, is_page: bool = False) -> Steps[Path | None]:
    """An exchange file for `load_shape`, or None if nothing is left of the model. A flipbook's page is coarser."""
    voxels = min(scene.nerfkiln.mesh_resolution, _MOST_PAGE_VOXELS if is_page else _MOST_VOXELS)
    folder = Path(bpy.app.tempdir, "nerfkiln_shapes", digest((stand_ins.stamp(model), voxels, textured)))
    if not folder.exists():
        for old in sorted(folder.parent.glob("*"), key=lambda path: -path.stat().st_mtime)[_KEPT_SHAPES:]:
            shutil.rmtree(old, ignore_errors=True)
        mesh = ExportMesh(str(folder), model, voxels, None, FACES, _TEXELS_PER_VOXEL * voxels * textured)
        volume = ExportVolume(str(folder), model, min(voxels, _MOST_SMOKE_VOXELS), None)
        requests: list[Any] = [volume, mesh] if (yield from _is_smoke(model, label)) else [mesh, volume]
        for request in requests:
            with contextlib.suppress(EmptyModelError):
                yield from backend.export(request, label, here=True)
                break
        folder.mkdir(parents=True, exist_ok=True)
    path = folder / exchange.ARRAYS
    return path if path.exists() else None


def load_shape(path: Path, name: str) -> Steps[Any]:
    """An unlinked object in the model's world."""
    with exchange.opened(path) as arrays:
        if "firsts" in arrays:
            return load_smoke(arrays, name)
        load = load_splats if "harmonics" in arrays else load_mesh
    return (yield from load(path, name))


def _is_smoke(model: EditedModel, label: str) -> Steps[bool]:
    """An animation is judged as a whole, or its shadow would flicker between a mesh's and a volume's."""
    stamp = stand_ins.stamp(replace(model, time=0.0))
    if stamp not in _verdicts:
        connection = yield from backend.connect_locally()
        facts = yield from connection.ask(Describe(model.path), label)
        alphas = []
        for time in _GLANCE_TIMES if facts.moves else [0]:
            camera = replace(eye_on(facts.bounds, *_GLANCE).camera, time=time)
            alphas.append((yield from _alpha(connection, model, camera, label)))
        alpha = np.concatenate(alphas)
        is_shown = alpha > _SEE_THROUGH[0]
        windows = sliding_window_view(np.pad(is_shown, _OUTLINE_PIXELS), (2 * _OUTLINE_PIXELS + 1,) * 2)
        inner = alpha[windows.all((2, 3))]
        _verdicts[stamp] = bool(len(inner) > _LEAST_INNER * is_shown.sum() and np.median(inner) < _SEE_THROUGH[1])
    return _verdicts[stamp]


def _alpha(connection: Connection, model: EditedModel, camera: Camera, label: str) -> Steps[np.ndarray]:
    """(height, width) as the camera has them. What the model's picture leaves of that is clear."""
    # Unclipped, so that a scene from photos shows its solid surroundings.
    instance = NerfInstance(model.path, camera, np.eye(4), model.regions, 0.0, FARTHEST)
    with workspace.scratch_folder() as scratch:
        colour = scratch / billboards.COLOUR
        request = MakeBillboard(instance, str(colour), str(scratch / billboards.RELIEF), loose_only=model.loose_only)
        yield from connection.ask(request, label)
        image = bpy.data.images.load(str(colour))
        width, height = image.size
        alpha = np.array(image.pixels)[3::4].reshape(height, width)
        bpy.data.images.remove(image)
    return np.pad(alpha, ((0, camera.height - height), (0, camera.width - width)))

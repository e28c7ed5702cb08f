"""A NeRF as splats in the scene: for Import Splats, for Bake and for a stand-in."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.geometry import Region
from nerfkiln.protocol import exchange
from nerfkiln.protocol.exports import EditedModel, ExportSplats, cropped
from nerfkiln.splats.formats import is_splat_file

from ..importers import splats
from ..link.steps import Steps
from ..link.transfer import digest
from ..preview import stand_ins
from ..scene import nerfs
from ..scene.nerfs import Nerf
from . import backend, shapes
from .session import SceneRef

_MADE_FOR = "nerfkiln_made_for"  # on an object of splats: the stamp of the model and regions that it shows
_KEPT_CLOUDS = 4  # on disk until Blender quits: each took long to make, but may fill 100 MB
_MOST_FROM_A_FILE = 500_000  # for geometry nodes, unless the artist says otherwise: a render takes some KB for each

# Splats of geometry nodes get their colour and their soft edges from a material.
HOW_TO_SEE = "" if splats.IS_NATIVE else " In Solid shading, splats are grey flakes: Material Preview shows them."


def import_steps(scene: SceneRef) -> Steps[str]:
    now = scene.get()
    nerf = shapes.current_nerf(now)
    uid = nerfs.current_object(now).session_uid
    destination = shapes.Destination.chosen(now, nerf)
    obj = yield from make_steps(scene, nerf, destination.crop)
    owner = nerfs.by_uid(scene.get(), uid)
    stands_in = owner is not None and offer_as_stand_in(owner, obj)
    summary = f"Imported {splats.count_of(obj):,} splats{', which are now its stand-in too' * stands_in}."
    return summary + HOW_TO_SEE + destination.receive(scene.get(), obj) + splats.allow_in(scene.get())


def make_steps(scene: SceneRef, nerf: Nerf, crop: Region | None) -> Steps[Any]:
    """An unlinked object in the model's world, by the scene's settings."""
    model = replace(nerf, regions=cropped(nerf.regions, crop)).edited(scene.get().frame_current_final)
    path = yield from splats_file(scene.get(), model, "Making the splats")
    obj = yield from splats.load_splats(path, f"{nerf.name} Splats")
    obj[_MADE_FOR] = stand_ins.stamp(model)
    return obj


def offer_as_stand_in(owner: Any, obj: Any) -> bool:
    """A copy of `obj` becomes the NeRF object's stand-in, if it shows that NeRF uncropped. Returns whether it did.

    It has data of its own, so that the artist's edits of `obj` do not change what a farm shows of the NeRF.
    """
    if not nerfs.is_local(owner) or obj[_MADE_FOR] != stand_ins.stamp(stand_ins.model_of(nerfs.describe(owner))):
        return False
    if owner.nerfkiln.moves and owner.nerfkiln.stand_in != "SPLATS":  # Its mesh plays, and these would not.
        return False
    copy = obj.copy()
    copy.data = obj.data.copy()
    copy.name = f"{owner.name} Stand-In"
    stand_ins.attach(owner, [copy], obj[_MADE_FOR])
    owner.nerfkiln.stand_in = "SPLATS"
    return True


def splats_file(scene: Any, model: EditedModel, label: str, here: bool = False) -> Steps[Path]:
    """An exchange file for `load_splats`. Raises EmptyModelError if nothing is left of the model."""
    is_limited = is_splat_file(Path(model.path)) and not splats.IS_NATIVE
    count = scene.nerfkiln.splat_count or _MOST_FROM_A_FILE * is_limited
    seconds = scene.nerfkiln.splat_seconds
    folder = Path(bpy.app.tempdir, "nerfkiln_splats", digest((stand_ins.stamp(model), count, seconds)))
    if not folder.exists():
        for old in sorted(folder.parent.glob("*"), key=lambda path: -path.stat().st_mtime)[_KEPT_CLOUDS:]:
            shutil.rmtree(old, ignore_errors=True)
        yield from backend.export(ExportSplats(str(folder), model, count, seconds), label, here)
    return folder / exchange.ARRAYS

"""Keeps a moving NeRF's stand-in and its mesh in time with it. Only their keys change, so no undo step is needed."""

from typing import Any

import bpy

from ..importers import moving
from ..preview import stand_ins
from ..scene import nerfs, swap
from ..scene.placing import PLAYS
from ..scene.timing import curve_for


def follow(obj: Any) -> None:
    """Of a NeRF object. A mesh that duplicates share goes by the oldest of them."""
    if not (obj.nerfkiln.moves and nerfs.is_local(obj)):
        return
    players = [] if is_stranded(obj) else stand_ins.objects(obj)
    if mesh := obj.nerfkiln.mesh:
        owners = [other for other in nerfs.in_file() if other.nerfkiln.mesh == mesh]
        players += [mesh] * (min(owners, key=lambda other: other.session_uid, default=obj) == obj)
    curve = curve_for(obj)
    for player in players:
        if PLAYS in player and nerfs.is_local(player) and not moving.plays(player, curve):
            moving.play(player, curve)


def follow_all() -> None:
    """After keys were edited, of which no setting is told."""
    for scene in bpy.data.scenes:
        for obj in nerfs.in_scene(scene):
            follow(obj)
            if obj.nerfkiln.moves and nerfs.is_local(obj):
                swap.follow_new_parent(scene, obj)


def is_stranded(obj: Any) -> bool:
    """Whether a NeRF object was retimed while it shares its stand-in with a duplicate, and so needs its own."""
    if _is_in_time(obj):
        return False
    return any(stand_ins.of(other) == stand_ins.of(obj) and _is_in_time(other) for other in nerfs.in_file())


def _is_in_time(obj: Any) -> bool:
    return all(PLAYS not in shown or moving.plays(shown, curve_for(obj)) for shown in stand_ins.objects(obj))

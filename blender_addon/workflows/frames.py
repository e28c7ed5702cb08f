"""Putting the NeRFs into one frame of a final render.

The camera sees a billboard of each NeRF. Every other ray sees its proxy, a mesh, which is its stand-in if that is up to
date. A NeRF that cannot be drawn shows its stand-in to the camera too, or else a pink box. Where Workbench gives
every object a plain colour, it does so to the proxy.
"""

import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.instances import Shutter, is_invertible
from nerfkiln.protocol.messages import MakeBillboard
from nerfkiln.protocol.wire import Envelope

from ..capture.render.colour_settings import working_space
from ..link.steps import Status, Steps
from ..link.transfer import digest
from ..preview import billboards, staging, stand_ins
from ..preview.crowds import Casting, cast
from ..preview.shots import CAMERA_RAYS, Eye, Placement, Shot
from ..scene.nerfs import Nerf
from . import backend, moving_shapes
from .proxies import load_shape, shape_file
from .session import SceneRef


def stage_steps(scene: SceneRef, shot: Shot, may_use_viewport: bool, report: Callable[[str], None]) -> Steps[None]:
    """`report` is told of each NeRF that does not show as it should."""
    staging.clear()
    if not shot.placements:
        _keep_billboards(set())
        return
    if not scene.get().is_editable:
        report("A linked scene cannot take a NeRF, so the render shows stand-ins alone.")
        return
    eyes = _eyes(shot, may_use_viewport)
    castings = cast(shot.placements, eyes) if shot.shows_pictures else [Casting([], [])] * len(shot.placements)
    used: set[Path] = set()
    for placement, casting in zip(shot.placements, castings, strict=True):
        yield from _stage(scene, shot, placement, casting, eyes, used, report)
    # Last, so that if this is cut short, no NeRF is left with nothing to show.
    staging.bench(obj for placement in shot.placements for obj in _saved_objects(placement))
    _keep_billboards(used)


def clear() -> None:
    staging.clear()
    _keep_billboards(set())


def _eyes(shot: Shot, may_use_viewport: bool) -> list[Eye]:
    """The scene's camera, and any that Blender may use instead.

    F12 over a viewport with a local camera renders through that one, and no handler can tell that it does.
    """
    eyes = [shot.eyes[shot.camera]] if shot.camera in shot.eyes else []
    for window in bpy.context.window_manager.windows if eyes and may_use_viewport else ():
        for space in [area.spaces.active for area in window.screen.areas if area.type == "VIEW_3D"]:
            local = space.camera if space.use_local_camera else None
            eye = local and shot.eyes.get(local.session_uid)
            if eye and not any(np.allclose(eye.camera.position, other.camera.position) for other in eyes):
                eyes.append(eye)
    return eyes


def _stage(
    scene: SceneRef,
    shot: Shot,
    placement: Placement,
    casting: Casting,
    eyes: list[Eye],
    used: set[Path],
    report: Callable[[str], None],
) -> Steps[None]:
    name = placement.nerf.name
    drawn = set()
    failure = None
    try:
        for place in casting.own:
            yield from _add_billboards(scene, shot.frame, placement, place, eyes, used)
            drawn.add(place)
        for crowd in casting.crowds:
            in_its_world = replace(placement.nerf, matrix=np.eye(4), lift=0.0)
            billboard = yield from _billboard(in_its_world, shot.frame, placement.shutter, crowd.eye, [], used)
            staging.add_copies(scene.get(), [billboard], placement, crowd.places, CAMERA_RAYS)
            drawn.update(crowd.places)
    except KilnError as error:
        failure = error
    places = list(range(len(placement.matrices)))
    undrawn = [place for place in places if place not in drawn] if placement.rays >= CAMERA_RAYS else []
    other_rays = frozenset() if shot.is_workbench else placement.rays - CAMERA_RAYS
    if not (undrawn or other_rays):
        return
    try:
        proxy = yield from _proxy(scene, shot.frame, placement)
    except KilnError as error:
        proxy = _saved_objects(placement)
        if not shot.shows_pictures:
            failure = error
        elif not failure:
            report(f"{name} could not be meshed, so its shadows and reflections are missing or outdated. {error}")
    staging.add_copies(scene.get(), proxy, placement, places, other_rays)
    if failure and proxy:
        report(f"{name} could not be drawn, so the render shows its stand-in. {failure}")
    elif failure:
        report(f"{name} could not be drawn and has no stand-in, so the render shows a pink box. {failure}")
        proxy = [staging.missing_box(name, placement.bounds)]
    staging.add_copies(scene.get(), proxy, placement, undrawn, CAMERA_RAYS)


def _add_billboards(
    scene: SceneRef, frame: float, placement: Placement, place: int, eyes: list[Eye], used: set[Path]
) -> Steps[None]:
    """One for each eye."""
    nerf = replace(placement.nerf, matrix=placement.matrices[place])
    if not is_invertible(nerf.matrix):
        return
    if not eyes:
        raise KilnError("The scene's camera must be a camera object, and must not be scaled flat.")
    for eye in eyes:
        others = [other for other in eyes if other is not eye]
        billboard = yield from _billboard(nerf, frame, placement.shutter, eye, others, used)
        staging.add(scene.get(), billboard, placement, CAMERA_RAYS)


def _billboard(
    nerf: Nerf, frame: float, shutter: Shutter | None, eye: Eye, others: list[Eye], used: set[Path]
) -> Steps[Any]:
    """An unlinked object. Its files are named by all that they depend on, so an unchanged view is not drawn again."""
    yield None
    request = MakeBillboard(nerf.seen_by(eye.camera, eye.near, eye.far, frame), "", "", working_space(), shutter)
    folder = _billboards_folder() / digest((Envelope.of(request), stand_ins.stamp(nerf.edited(frame))))
    used.add(folder)
    if not (folder / billboards.RELIEF).exists():  # which is written last
        request = replace(request, colour=str(folder / billboards.COLOUR), relief=str(folder / billboards.RELIEF))
        request.paths = [str(folder / name) for name in billboards.PATHS]
        yield Status(f"Drawing {nerf.name}")
        connection = yield from backend.connect_locally()
        yield from connection.ask(request, f"Drawing {nerf.name}")
    other_eyes = [other.camera.position for other in others]
    return billboards.load(f"{nerf.name} Billboard", folder, eye.camera.position, other_eyes, frame)


def _proxy(scene: SceneRef, frame: float, placement: Placement) -> Steps[list[Any]]:
    """Objects in the model's world."""
    model = placement.nerf.edited(frame)
    wanted = stand_ins.stamp(model)
    obj = staging.by_uid(placement.uid)
    if wanted and placement.nerf.timing:
        return (yield from moving_shapes.proxy_steps(scene.get(), frame, placement))
    if not wanted or (obj and stand_ins.shows(obj, wanted)):
        return _saved_objects(placement)
    name = placement.nerf.name
    path = yield from shape_file(scene.get(), model, f"Making the shadow of {name}", textured=False)
    return [staging.staged((yield from load_shape(path, f"{name} Proxy")))] if path else []


def _saved_objects(placement: Placement) -> list[Any]:
    obj = staging.by_uid(placement.uid)
    return stand_ins.objects(obj) if obj else []


def _billboards_folder() -> Path:
    return Path(bpy.app.tempdir, "nerfkiln_billboards")


def _keep_billboards(used: set[Path]) -> None:
    for folder in set(_billboards_folder().glob("*")) - used:
        shutil.rmtree(folder, ignore_errors=True)

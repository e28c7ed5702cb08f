"""Final renders with the NeRF objects in them."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import EmptyModelError, KilnError
from nerfkiln.protocol import exchange
from nerfkiln.protocol.exports import ExportMesh
from nerfkiln.protocol.instances import NerfInstance, is_invertible
from nerfkiln.protocol.messages import MakeBillboard
from nerfkiln.protocol.wire import Envelope

from ..capture.scene.cameras import read_camera
from ..importers.shapes import load_mesh
from ..link.steps import Status, Steps
from ..link.transfer import digest
from ..preview import stand_ins
from ..preview.stand_ins import BillboardFiles
from ..scene import cameras, nerfs
from . import backend, workspace
from .session import SceneRef

# A proxy is seen only in shadows and reflections, so it can be coarser than a draft mesh.
_PROXY_RESOLUTION = 128
_PROXY_FACES = 20_000
_LENS_MARGIN = 0.04  # of the frame: a wide aperture sees a little beyond its edges
_CLEAN_UP_SECONDS = 0.2  # between looks at whether Blender has finished


def render_steps(scene: SceneRef, animation: bool, write_still: bool, in_window: bool) -> Steps[str]:
    now = scene.get()
    if now.camera is None:
        raise KilnError("The scene has no camera to render through. Add one.")
    if now.render.engine == "BLENDER_WORKBENCH":
        raise KilnError("Workbench cannot render a NeRF. Choose Cycles or EEVEE.")
    frames = range(now.frame_current, now.frame_current + 1)
    if animation:
        frames = range(now.frame_start, now.frame_end + 1, now.frame_step)
    folder = Path(tempfile.mkdtemp(prefix="nerfkiln-billboards-"))
    try:
        first_frames = yield from _make_billboards(scene, frames, folder, animation)
        proxies = {}
        for uid in first_frames:
            settings = _find(scene, uid).nerfkiln
            if settings.use_proxy and not (animation and settings.moves):  # one mesh fits one moment
                with contextlib.suppress(EmptyModelError):  # Smoke has no surface, and so casts no shadow.
                    proxies[uid] = yield from _proxy_file(scene, uid)
        for uid, path in proxies.items():
            proxy = yield from load_mesh(path, "NeRF Proxy")
            stand_ins.add_proxy(_find(scene, uid), proxy)
        for uid, first_frame in first_frames.items():
            stand_ins.add_billboard(_find(scene, uid), BillboardFiles(folder / str(uid), frames), first_frame)
        yield from _render(scene, animation, write_still, in_window)
    finally:
        _clean_up(folder)
    return f"Rendered with {len(first_frames)} NeRF{'' if len(first_frames) == 1 else 's'}."


def _make_billboards(scene: SceneRef, frames: range, folder: Path, animation: bool) -> Steps[dict[int, int]]:
    """Return the first frame in which each NeRF shows, by its session_uid."""
    connection = yield from backend.connect_locally()
    first_frames: dict[int, int] = {}
    current, subframe = scene.get().frame_current, scene.get().frame_subframe
    try:
        for index, frame in enumerate(frames):
            if animation:
                scene.get().frame_set(frame)
            for uid, instance in list(_instances(scene.get())):
                files = BillboardFiles(folder / str(uid), frames)
                request = MakeBillboard(instance, str(files.colour(frame)), str(files.relief(frame)))
                with contextlib.closing(connection.ask(request, f"Rendering the NeRFs of frame {frame}")) as steps:
                    for status in filter(None, steps):
                        yield Status(status.text, (index + (status.fraction or 0)) / len(frames))
                first_frames.setdefault(uid, frame)
            yield None
    finally:
        if animation:
            scene.get().frame_set(current, subframe=subframe)
    return first_frames


def _instances(scene: Any) -> Iterator[tuple[int, NerfInstance]]:
    for view_layer in scene.view_layers:
        view_layer.update()
    lens = scene.camera.data
    camera = read_camera(scene.camera, scene.render)
    if lens.dof.use_dof and camera.has_z_depth:
        margin = round(_LENS_MARGIN * max(camera.width, camera.height))
        camera = camera.window(-margin, -margin, camera.width + margin, camera.height + margin)
    far = min(lens.clip_end, cameras.FARTHEST)
    for obj in nerfs.in_scene(scene):
        if obj.hide_render or all(collection.hide_render for collection in obj.users_collection):
            continue
        nerf = nerfs.describe(obj)
        if is_invertible(nerf.matrix):
            yield obj.session_uid, nerf.seen_by(camera, lens.clip_start, far, scene.frame_current_final)


def _find(scene: SceneRef, uid: int) -> Any:
    obj = nerfs.by_uid(scene.get(), uid)
    if obj is None:
        raise KilnError("A NeRF object was deleted during the render. Render again.")
    return obj


def _proxy_file(scene: SceneRef, uid: int) -> Steps[Path]:
    """It is kept for the next render, under a name made of all that it depends on."""
    nerf = nerfs.describe(_find(scene, uid))
    request = ExportMesh("", nerf.edited(scene.get().frame_current_final), _PROXY_RESOLUTION, None, _PROXY_FACES)
    folder = workspace.folder(scene.get()) / "proxies" / digest((Envelope.of(request), nerf.model.stat().st_mtime_ns))
    if not folder.exists():
        yield from backend.export(replace(request, folder=str(folder)), f"Making the shadow of {nerf.name}", here=True)
    return folder / exchange.ARRAYS


def _render(scene: SceneRef, animation: bool, write_still: bool, in_window: bool) -> Steps[None]:
    render: Any = bpy.ops.render.render
    try:
        mode = "INVOKE_DEFAULT" if in_window else "EXEC_DEFAULT"
        render(mode, animation=animation, write_still=write_still, scene=scene.get().name)
    except RuntimeError as error:
        raise KilnError(f"Blender could not render: {str(error).removeprefix('Error: ').strip()}") from error
    while bpy.app.is_job_running("RENDER"):
        yield Status("Blender is rendering. Esc stops it")


def _clean_up(folder: Path) -> None:
    """Not before Blender has finished with it."""

    def attempt() -> float | None:
        if bpy.app.is_job_running("RENDER"):
            return _CLEAN_UP_SECONDS
        stand_ins.clear()
        shutil.rmtree(folder, ignore_errors=True)
        return None

    if attempt():
        bpy.app.timers.register(attempt, persistent=True)

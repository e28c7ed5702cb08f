"""Final renders with the NeRF objects in them."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
from bpy.props import BoolProperty

from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.layers import NerfInstance, is_invertible

from ..capture.intrinsics import read_camera
from ..importers.meshes import load_mesh
from ..link import connections
from ..link.steps import Status, Steps
from ..preview import objects, stage
from ..preview.objects import Nerf
from . import workspace
from .install_operators import ready_backend
from .jobs import JobOperator, SceneRef, board
from .result_jobs import export, time_options

_PROXY = ("--resolution", 128, "--faces", 20_000)
_LENS_MARGIN = 0.04  # of the frame: a wide aperture sees a little beyond its edges

_keys: list[tuple[Any, Any]] = []


def render_steps(scene: SceneRef, animation: bool, write_still: bool, in_window: bool) -> Steps[str]:
    now = scene.get()
    if now.camera is None:
        raise KilnError("The scene has no camera to render through. Add one.")
    if now.render.engine == "BLENDER_WORKBENCH":
        raise KilnError("Workbench cannot render a NeRF. Choose Cycles or EEVEE.")
    frames = range(now.frame_current, now.frame_current + 1)
    if animation:
        frames = range(now.frame_start, now.frame_end + 1, now.frame_step)
    folder = Path(tempfile.mkdtemp(prefix="nerfkiln-cards-"))
    try:
        shown = yield from _make_cards(scene, frames, folder, animation)
        proxies = {}
        for uid in shown:
            obj = _find(scene, uid)
            if obj.nerfkiln.use_proxy and not (animation and obj.nerfkiln.moves):  # one mesh fits one moment
                proxies[uid] = yield from _proxy_file(scene, objects.describe(obj))
        for uid, path in proxies.items():
            if path:
                proxy = yield from load_mesh(path, "NeRF Proxy")
                stage.add_proxy(_find(scene, uid), proxy)
        for uid, first_frame in shown.items():
            stage.add_card(_find(scene, uid), stage.CardFiles(folder / str(uid), frames), first_frame)
        yield from _render(scene, animation, write_still, in_window)
    finally:
        _clean_up(folder)
    return f"Rendered with {len(shown)} NeRF{'' if len(shown) == 1 else 's'}."


def _make_cards(scene: SceneRef, frames: range, folder: Path, animation: bool) -> Steps[dict[int, int]]:
    """Return the first frame in which each NeRF shows, by its session_uid."""
    connection = connections.connect((yield from ready_backend()))
    shown: dict[int, int] = {}
    current = scene.get().frame_current, scene.get().frame_subframe
    try:
        for index, frame in enumerate(frames):
            if animation:
                scene.get().frame_set(frame)
            text = f"Rendering the NeRFs of frame {frame}"
            for uid, layer in list(_layers(scene.get())):
                files = stage.CardFiles(folder / str(uid), frames)
                paths: dict[str, Any] = {"colour": str(files.colour(frame)), "points": str(files.points(frame))}
                call = connection.call("card", **paths, **layer.to_fields())
                for _ in connection.wait(call):
                    yield Status(text, (index + (call.progress["fraction"] if call.progress else 0)) / len(frames))
                shown.setdefault(uid, frame)
            yield None
    finally:
        if animation:
            scene.get().frame_set(current[0], subframe=current[1])
    return shown


def _layers(scene: Any) -> Iterator[tuple[int, NerfInstance]]:
    for view_layer in scene.view_layers:
        view_layer.update()
    lens = scene.camera.data
    camera, far = read_camera(scene.camera, scene.render), min(lens.clip_end, 1e9)
    if lens.dof.use_dof and camera.has_z_depth:
        margin = round(_LENS_MARGIN * max(camera.width, camera.height))
        width, height = camera.width + 2 * margin, camera.height + 2 * margin
        camera = replace(camera, cx=camera.cx + margin, cy=camera.cy + margin, width=width, height=height)
    for obj in objects.in_scene(scene):
        if obj.hide_render or all(collection.hide_render for collection in obj.users_collection):
            continue
        nerf = objects.describe(obj)
        if is_invertible(nerf.matrix):
            yield obj.session_uid, nerf.seen_by(camera, lens.clip_start, far, scene.frame_current_final)


def _find(scene: SceneRef, uid: int) -> Any:
    obj = objects.by_uid(scene.get(), uid)
    if obj is None:
        raise KilnError("A NeRF object was deleted during the render. Render again.")
    return obj


def _proxy_file(scene: SceneRef, nerf: Nerf) -> Steps[Path | None]:
    """It is kept for the next render. A NeRF with no surface, such as smoke, has none."""
    options = [*_PROXY, *time_options(scene.get(), nerf)]
    identity = (nerf.model, nerf.model.stat().st_mtime_ns, [region.to_json() for region in nerf.regions], options)
    path = workspace.folder(scene.get()) / "proxies" / f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:16]}.npz"
    if not path.is_file():
        try:
            yield from export(nerf, "mesh", path, options, f"Making the shadow of {nerf.name}")
        except KilnError as error:
            if "no surface" not in str(error):
                raise
            return None
    return path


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
            return 0.2
        stage.clear()
        shutil.rmtree(folder, ignore_errors=True)
        return None

    if attempt():
        bpy.app.timers.register(attempt, persistent=True)


class NERFKILN_OT_render(JobOperator):
    """Render with the scene's own engine and compositor, with the NeRF objects in their places"""

    bl_idname = "nerfkiln.render"
    bl_label = "Render with NeRFs"
    bl_options = set()  # noqa: RUF012

    animation: BoolProperty(  # type: ignore[valid-type]
        name="Animation", description="Render the scene's frame range to its output", options={"SKIP_SAVE"}
    )
    write_still: BoolProperty(  # type: ignore[valid-type]
        name="Write Image", description="Save a still to the scene's output path", options={"SKIP_SAVE"}
    )

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str | None:
        return None if objects.in_scene(context.scene) else "There is no NeRF in this scene yet. Train one first"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return render_steps(scene, self.animation, self.write_still, in_window=self.is_clicked)


def draw_buttons(layout: Any) -> None:
    layout.operator("nerfkiln.render", text="Render Image with NeRFs", icon="RENDER_STILL")
    layout.operator("nerfkiln.render", text="Render Animation with NeRFs", icon="RENDER_ANIMATION").animation = True


def _draw_menu(menu: Any, context: bpy.types.Context) -> None:
    if objects.in_scene(context.scene):
        draw_buttons(menu.layout)
        menu.layout.separator()


@bpy.app.handlers.persistent
def _drop_leftovers(*_: object) -> None:
    """A save or an undo step made during a render holds its stand-ins."""
    if board.job is None and not bpy.app.is_job_running("RENDER"):
        stage.clear()


classes = (NERFKILN_OT_render,)
HANDLERS = dict.fromkeys(("load_post", "undo_post", "redo_post"), _drop_leftovers)


def register() -> None:
    bpy.types.TOPBAR_MT_render.prepend(_draw_menu)
    # In a scene with no NeRF the operator is disabled, and F12 falls through to Blender's own.
    if configuration := bpy.context.window_manager.keyconfigs.addon:
        keymap = configuration.keymaps.new(name="Screen")
        for animation in (False, True):
            key: Any = keymap.keymap_items.new("nerfkiln.render", "F12", "PRESS", ctrl=animation)
            key.properties.animation = animation
            _keys.append((keymap, key))


def unregister() -> None:
    while _keys:
        keymap, key = _keys.pop()
        keymap.keymap_items.remove(key)
    bpy.types.TOPBAR_MT_render.remove(_draw_menu)

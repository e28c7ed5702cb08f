"""Importing the NeRF's views, as camera backgrounds or as cards, and a dataset's cameras."""

import contextlib
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import read_dataset

from ..capture.intrinsics import read_camera
from ..importers import backgrounds, cameras, cards, placing
from ..link.steps import Status, Steps
from ..preview.objects import Nerf
from . import nerfs, workspace
from .jobs import JobOperator, SceneRef
from .result_jobs import ResultOperator, export, last_json, new_result_folder, scratch_folder, time_options, write_list

_CAMERAS = "NeRF Cameras"
_BOUNCES_TO_SPARE = 8


@dataclass
class _Request:
    """The settings as they were when the button was pressed."""

    suffix: str
    passes: list[str]
    eyes: list[str]  # the suffixes of their files
    moving: bool  # the views are frames of one camera
    first_frame: int
    options: list[object] = field(default_factory=list)
    owner: str | None = None  # the name of the moving camera, if it is in the scene


def import_views_steps(scene: SceneRef, source: str | None = None) -> Steps[str]:
    """`source` stands in for the setting of that name."""
    nerf = nerfs.current(scene.get())
    source = source or scene.get().nerfkiln.view_source
    request = _read_request(scene.get(), source)
    request.options += time_options(scene.get(), nerf)
    with scratch_folder() as scratch, new_result_folder(scene.get(), "views") as folder:
        request.options += yield from _camera_options(scene, nerf, source, request, scratch)
        output = folder / "video.mp4" if request.suffix == ".mp4" else folder
        printed = yield from export(nerf, "render", output, request.options, "Rendering views")
        count = _attach(scene.get(), nerf, request, last_json(printed), folder)
    if request.moving:
        return f"Imported {count} frames as a camera's background. They are in {folder}."
    return (
        f"Imported {count} {'views as backgrounds of their cameras' if count > 1 else 'view as a camera background'}."
    )


def import_cards_steps(scene: SceneRef) -> Steps[str]:
    nerf, camera = nerfs.current(scene.get()), _scene_camera(scene.get())
    with scratch_folder() as scratch:
        options = ["--exact", write_list(scratch / "cameras.json", [camera]), "--format", "exr"]
        options += ["--count", scene.get().nerfkiln.card_count, *time_options(scene.get(), nerf)]
        yield from export(nerf, "planes", scratch, options, "Cutting cards")
        stack = cards.load_cards(scratch, camera.pose, f"{nerf.name} Cards")
    placing.add_to_scene(scene.get(), stack)
    count, cycles = len(stack) - 1, getattr(scene.get(), "cycles", None)
    if cycles is None or cycles.transparent_max_bounces > count:
        return f"Imported {count} cards."
    cycles.transparent_max_bounces = count + _BOUNCES_TO_SPARE
    return f"Imported {count} cards. Cycles needs a transparent bounce for each, so its limit was raised."


def import_cameras_steps(scene: SceneRef) -> Steps[str]:
    path = nerfs.training_dataset(scene.get())
    yield Status("Reading the dataset")
    dataset = read_dataset(path)
    splits = {"Train": dataset.train, "Test": dataset.test, "Val": dataset.val}
    reach = cameras.typical_reach([frame.camera for frame in dataset.train])
    present, added = _cameras_in(scene.get()), []
    for split, frames in splits.items():
        for frame in frames:
            if _find(present, frame.camera) is None:
                added.append(cameras.new_camera(f"{split} {frame.image.stem}", frame.camera, reach))
                photo = backgrounds.Layer(frame.image, "Photo", is_photo=True)
                backgrounds.show(scene.get(), added[-1], [photo], frame.camera.width / frame.camera.height)
    if not added:
        return "The dataset's cameras are all in the scene already."
    placing.add_to_scene(scene.get(), added, _CAMERAS)
    return f"Imported {len(added)} cameras, each with its picture as its background."


def _read_request(scene: Any, source: str) -> _Request:
    settings = scene.nerfkiln
    is_video = settings.view_format == "MP4"
    request = _Request(
        suffix=f".{settings.view_format.lower()}",
        passes=["colour", *([] if is_video else sorted(name.lower() for name in settings.view_passes))],
        eyes=["_L", "_R"] if settings.view_stereo and not is_video else [""],
        moving=is_video or source in ("ANIMATION", "TURNTABLE", "FILE"),
        first_frame=scene.frame_start,
    )
    request.options += ["--describe", "--passes", ",".join(request.passes)]
    request.options += ["--fps", scene.render.fps / scene.render.fps_base]
    request.options += [] if is_video else ["--format", request.suffix[1:]]
    request.options += ["--stereo", settings.eye_distance] if settings.view_stereo else []
    if settings.view_panorama:
        half = max(_render_size(scene)[0] // 2, 1)
        request.options += ["--panorama", "--size", f"{2 * half}x{half}"]
    elif source == "TURNTABLE":
        request.options += ["--size", "{}x{}".format(*_render_size(scene))]
    return request


def _camera_options(scene: SceneRef, nerf: Nerf, source: str, request: _Request, scratch: Path) -> Steps[list[object]]:
    now = scene.get()
    if source == "HELD_OUT":
        if nerf.dataset is None or not nerf.dataset.exists():
            raise KilnError(
                f"The dataset of {nerf.name} is missing, and with it its cameras. Choose others under From."
            )
        return ["--held-out", nerf.dataset]
    if source == "TURNTABLE":
        return ["--turntable", now.frame_end - now.frame_start + 1]
    if source == "FILE":
        if not now.nerfkiln.view_path:
            raise KilnError("No camera path is chosen. Choose its JSON file under From.")
        return ["--cameras", workspace.absolute(now.nerfkiln.view_path)]
    if source == "ANIMATION":
        listed, names = yield from _animation(scene, nerf)
        request.owner = names.pop() if len(names) == 1 and "--panorama" not in request.options else None
    elif source == "SELECTED":
        chosen = sorted((obj for obj in now.objects if obj.type == "CAMERA" and obj.select_get()), key=lambda o: o.name)
        if not chosen:
            raise KilnError("No camera is selected. Select some, or choose others under From.")
        listed = [_evaluated(now, obj) for obj in chosen]
    else:
        listed = [_scene_camera(now)]
    return ["--exact", write_list(scratch / "cameras.json", listed)]


def _animation(scene: SceneRef, nerf: Nerf) -> Steps[tuple[list[Camera], set[str]]]:
    """The scene's camera at each frame, and the names of the objects that were it."""
    listed, names = [], set()
    frames = range(scene.get().frame_start, scene.get().frame_end + 1)
    for batch in (frames[start : start + 4] for start in range(0, len(frames), 4)):
        now = scene.get()
        frame, subframe, camera = now.frame_current, now.frame_subframe, now.camera
        try:
            for number in batch:
                now.frame_set(number)
                listed.append(replace(_scene_camera(now), time=nerf.time_at(number)))
                names.add(now.camera.name)
        finally:
            now.frame_set(frame, subframe=subframe)
            now.camera = camera
        yield Status("Following the camera", len(listed) / len(frames))
    return listed, names


def _attach(scene: Any, nerf: Nerf, request: _Request, rendered: dict[str, Any], folder: Path) -> int:
    """Show the rendered files on their cameras, adding those that the scene lacks."""
    views = [Camera.from_json(fields) for fields in rendered["cameras"]]
    low, high = np.array(rendered["bounds"])
    reach = max(math.dist(views[0].position, (low + high) / 2), math.dist(low, high) / 2)
    present, added = _cameras_in(scene), []
    frames = range(request.first_frame, request.first_frame + len(views)) if request.moving else None
    for index, view in enumerate(views[:1] if frames else views):
        obj = scene.objects.get(request.owner or "") if frames else _find(present, view)
        if obj is None and frames:
            obj = cameras.new_moving_camera(f"{nerf.name} Path", views, reach, frames.start)
        elif obj is None:
            obj = cameras.new_camera(f"{nerf.name} View {index:02d}", view, reach)
        if not obj.users:
            added.append(obj)
        layers = _layers(request, folder, index, rendered["linear"])
        backgrounds.show(scene, obj, layers, view.width / view.height, frames)
    if added:
        placing.add_to_scene(scene, added, _CAMERAS)
    return len(views)


def _layers(request: _Request, folder: Path, index: int, linear: bool) -> list[backgrounds.Layer]:
    if request.suffix == ".mp4":
        return [backgrounds.Layer(folder / "video.mp4", "Video")]
    return [
        backgrounds.Layer(
            (folder if name == "colour" else folder / name) / f"{index:04d}{eye}{request.suffix}",
            name.title() + eye,
            is_data=name != "colour",
            is_scene_light=name == "colour" and linear and request.suffix == ".exr",
        )
        for name in request.passes
        for eye in request.eyes
    ]


def _cameras_in(scene: Any) -> list[tuple[Any, Camera]]:
    found = []
    for obj in scene.objects:
        if obj.type == "CAMERA" and obj.data.is_editable:
            with contextlib.suppress(KilnError):  # a kind that we cannot render is not the one that we look for
                found.append((obj, _evaluated(scene, obj)))
    return found


def _find(present: list[tuple[Any, Camera]], view: Camera) -> Any | None:
    """The camera object that stands and sees as `view` does, if there is one."""
    for obj, camera in present:
        same_lens = camera.projection == view.projection and math.isclose(
            camera.fx / camera.width, view.fx / view.width, rel_tol=1e-4
        )
        if same_lens and np.allclose(camera.pose, view.pose, rtol=1e-6, atol=1e-5):
            return obj
    return None


def _scene_camera(scene: Any) -> Camera:
    if scene.camera is None or scene.camera.type != "CAMERA":
        raise KilnError("The scene has no camera. Add one, or make one the scene's camera.")
    return _evaluated(scene, scene.camera)


def _evaluated(scene: Any, obj: Any) -> Camera:
    layer = bpy.context.view_layer if bpy.context.scene == scene else scene.view_layers[0]
    layer.update()
    return read_camera(obj.evaluated_get(layer.depsgraph), scene.render)


def _render_size(scene: Any) -> tuple[int, int]:
    render = scene.render
    return (
        render.resolution_x * render.resolution_percentage // 100,
        render.resolution_y * render.resolution_percentage // 100,
    )


class NERFKILN_OT_import_views(ResultOperator):
    """Render the NeRF from cameras, and show each picture as the background of its camera"""

    bl_idname = "nerfkiln.import_views"
    bl_label = "Import Views"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return import_views_steps(scene)


class NERFKILN_OT_import_cards(ResultOperator):
    """Cut the scene camera's view of the NeRF into a stack of see-through cards, which show parallax with no backend"""

    bl_idname = "nerfkiln.import_cards"
    bl_label = "Import Cards"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return import_cards_steps(scene)


class NERFKILN_OT_import_cameras(JobOperator):
    """Add the training dataset's cameras to the scene, each with its picture as its background"""

    bl_idname = "nerfkiln.import_cameras"
    bl_label = "Import Cameras"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return import_cameras_steps(scene)


classes = (NERFKILN_OT_import_views, NERFKILN_OT_import_cards, NERFKILN_OT_import_cameras)

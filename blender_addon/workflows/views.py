"""Importing the NeRF's views, as the backgrounds of cameras."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import Region, transform_points
from nerfkiln.protocol import exchange
from nerfkiln.protocol.exchange import Shot
from nerfkiln.protocol.exports import MOST_TURNTABLE_FRAMES, ReadCameraPath, RenderViews, ViewsMade
from nerfkiln.protocol.instances import check_limit, is_invertible

from ..capture.render.colour_settings import working_space
from ..importers import backgrounds
from ..importers.backgrounds import BackgroundFile
from ..link.steps import Status, Steps
from ..scene import cameras, nerfs, placing
from ..scene.nerfs import Nerf
from . import datasets, workspace
from .backend import export
from .session import SceneRef
from .shapes import current_nerf

_MOVING_SOURCES = ("ANIMATION", "TURNTABLE", "FILE")  # whose views are the frames of one camera
_FRAMES_PER_STEP = 4  # of an animation, between two turns of Blender's interface


def import_views_steps(scene: SceneRef, source: str | None = None) -> Steps[str]:
    """`source` stands in for the setting of that name."""
    nerf = current_nerf(scene.get())
    source = source or scene.get().nerfkiln.view_source
    first_frame = scene.get().frame_start
    with workspace.scratch_folder() as scratch, workspace.new_result_folder(scene.get(), "views") as folder:
        request = _request(scene.get(), nerf, source, folder)
        owner = ""  # the camera object that the views are frames of, if the scene has it
        if source == "ANIMATION":
            shots, names = yield from animation(scene)
            owner = names.pop() if len(names) == 1 and not request.panorama else ""
        else:
            listed = yield from _listed_cameras(scene.get(), nerf, source, request, scratch)
            shots = [Shot(camera, nerf.true_matrix, nerf.regions) for camera in listed]
        request.attachment = exchange.write_attachment(scratch / "input.npz", shots)
        made = yield from export(request, "Rendering views")
        views = exchange.read_cameras(folder / exchange.CAMERAS)
        (folder / exchange.CAMERAS).unlink()
        if source in _MOVING_SOURCES or request.file_format == "mp4":
            _attach_sequence(scene.get(), nerf, request, made, views, first_frame, owner)
            return f"Imported {len(views)} frames as a camera's background. They are in {folder}."
        _attach_stills(scene.get(), nerf, request, made, views)
    if len(views) == 1:
        return "Imported 1 view as a camera background."
    return f"Imported {len(views)} views as backgrounds of their cameras."


def render_size(scene: Any) -> tuple[int, int]:
    render = scene.render
    percent = render.resolution_percentage
    return max(render.resolution_x * percent // 100, 1), max(render.resolution_y * percent // 100, 1)


def _request(scene: Any, nerf: Nerf, source: str, folder: Path) -> RenderViews:
    """The settings as they are when the button is pressed."""
    settings = scene.nerfkiln
    render = scene.render
    width, height = render_size(scene)
    if settings.view_panorama:
        height = max(width // 2, 1)
        width = 2 * height
    further_passes = [] if settings.view_format == "MP4" else sorted(name.lower() for name in settings.view_passes)
    return RenderViews(
        str(folder),
        nerf.edited(scene.frame_current_final),
        file_format=settings.view_format.lower(),
        passes=["colour", *further_passes],
        fps=render.fps / render.fps_base,
        size=(width, height),
        turntable=scene.frame_end - scene.frame_start + 1 if source == "TURNTABLE" else 0,
        panorama=settings.view_panorama,
        eye_distance=settings.eye_distance if settings.view_stereo else 0.0,
        matrix=nerf.true_matrix,
        working_space=working_space(),
    )


def _listed_cameras(scene: Any, nerf: Nerf, source: str, request: RenderViews, scratch: Path) -> Steps[list[Camera]]:
    if source == "TURNTABLE":
        return []  # The backend frames it.
    if source == "HELD_OUT":
        if nerf.dataset is None or not nerf.dataset.exists():
            raise KilnError(
                f"The dataset of {nerf.name} is missing, and with it its cameras. Choose others under From."
            )
        dataset = yield from datasets.read_steps(nerf.dataset)
        return [_carried(frame.camera, nerf.true_matrix) for frame in dataset.test or dataset.train]
    if source == "FILE":
        if not scene.nerfkiln.view_path:
            raise KilnError("No camera path is chosen. Choose its JSON file under From.")
        file = workspace.absolute(scene.nerfkiln.view_path)
        reading = ReadCameraPath(str(scratch / "path"), request.model, str(file), request.fps)
        yield from export(reading, "Reading the camera path", here=True)  # It needs the files that lie beside it.
        path = exchange.read_cameras(scratch / "path" / exchange.CAMERAS)
        return [_carried(camera, nerf.true_matrix) for camera in path]
    if source == "SELECTED":
        chosen = [obj for obj in scene.objects if obj.type == "CAMERA" and obj.select_get()]
        if not chosen:
            raise KilnError("No camera is selected. Select some, or choose others under From.")
        return [cameras.evaluated(scene, obj) for obj in sorted(chosen, key=lambda obj: obj.name)]
    return [cameras.scene_camera(scene)]


def _carried(camera: Camera, matrix: np.ndarray) -> Camera:
    """A camera of the model's world, taken along to where `matrix` (4, 4) puts the model. It stays rigid."""
    left, stretches, right = np.linalg.svd(matrix[:3, :3] @ camera.pose[:3, :3])
    pose = np.eye(4)
    pose[:3, :3] = left @ right * [np.sign(np.linalg.det(matrix)), 1, 1]
    pose[:3, 3] = transform_points(matrix, camera.position)
    zoom = 1 / stretches.mean() if camera.projection == "orthographic" else 1
    return replace(camera, pose=pose, fx=camera.fx * zoom, fy=camera.fy * zoom)


def animation(scene: SceneRef) -> Steps[tuple[list[Shot], set[str]]]:
    """The scene's camera and the current NeRF at each frame, and the names of the objects that were the camera."""
    uid = nerfs.current_object(scene.get()).session_uid
    listed: list[Shot] = []
    names = set()
    frames = range(scene.get().frame_start, scene.get().frame_end + 1)
    check_limit(len(frames), 1, MOST_TURNTABLE_FRAMES, "The number of frames")
    for start in range(0, len(frames), _FRAMES_PER_STEP):
        now = scene.get()
        obj = nerfs.find(now, uid)
        with returning_to_frame(now):
            for number in frames[start : start + _FRAMES_PER_STEP]:
                now.frame_set(number)
                listed.append(shot_of(cameras.scene_camera(now), nerfs.describe(obj), number))
                names.add(now.camera.name)
        yield Status("Following the camera", len(listed) / len(frames))
    return listed, names


@contextlib.contextmanager
def returning_to_frame(scene: Any) -> Iterator[None]:
    frame, subframe = scene.frame_current, scene.frame_subframe
    camera = scene.camera  # which markers switch
    try:
        yield
    finally:
        scene.frame_set(frame, subframe=subframe)
        scene.camera = camera


def shot_of(camera: Camera, nerf: Nerf, frame: int) -> Shot:
    camera = replace(camera, time=nerf.time_at(frame))
    if is_invertible(nerf.matrix):
        return Shot(camera, nerf.true_matrix, nerf.regions)
    # It has been scaled to nothing, to appear later. A ball that keeps and erases alike leaves as little.
    return Shot(camera, np.eye(4), [Region("sphere", keep, np.eye(4)) for keep in (True, False)])


def _attach_stills(scene: Any, nerf: Nerf, request: RenderViews, made: ViewsMade, views: list[Camera]) -> None:
    """Each view goes on its own camera, which is added if the scene lacks it."""
    present = cameras.editable_in(scene)
    added = []
    for index, view in enumerate(views):
        obj = cameras.find(present, view)
        if obj is None:
            obj = cameras.new_camera(f"{nerf.name} View {index:02d}", view, _reach(views[0], made, nerf))
            added.append(obj)
        backgrounds.show(scene, obj, _files(request, made, index), view.width / view.height)
    if added:
        placing.add_to_scene(scene, added, cameras.COLLECTION)


def _attach_sequence(
    scene: Any, nerf: Nerf, request: RenderViews, made: ViewsMade, views: list[Camera], first_frame: int, owner: str
) -> None:
    obj = scene.objects.get(owner)
    if obj is None:
        obj = cameras.new_moving_camera(f"{nerf.name} Path", views, _reach(views[0], made, nerf), first_frame)
        placing.add_to_scene(scene, [obj], cameras.COLLECTION)
    frames = range(first_frame, first_frame + len(views))
    backgrounds.show(scene, obj, _files(request, made, 0), views[0].width / views[0].height, frames)


def _reach(view: Camera, made: ViewsMade, nerf: Nerf) -> float:
    low, high = transform_points(nerf.true_matrix, made.bounds)
    return max(math.dist(view.position, (low + high) / 2), math.dist(low, high) / 2)


def _files(request: RenderViews, made: ViewsMade, index: int) -> list[BackgroundFile]:
    """Each pass of each eye of one view, where `nerfkiln render` puts it."""
    folder = Path(request.folder)
    if request.file_format == "mp4":
        return [BackgroundFile(folder / exchange.VIDEO, "Video")]
    return [
        BackgroundFile(
            (folder if name == "colour" else folder / name) / f"{index:04d}{eye}.{request.file_format}",
            name.title() + eye,
            is_data=name != "colour",
            is_scene_light=name == "colour" and made.linear and request.file_format == "exr",
        )
        for name in request.passes
        for eye in (["_L", "_R"] if request.eye_distance else [""])
    ]

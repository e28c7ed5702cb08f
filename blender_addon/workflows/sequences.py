"""Export of a moving NeRF's animation, as it plays in the scene: numbered meshes or splats, or one animated GLB."""

import contextlib
import math
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import Region
from nerfkiln.protocol import exchange
from nerfkiln.protocol.animations import (
    MOST_FRAMES,
    ExportAnimatedGlb,
    ExportMeshSequence,
    ExportSequence,
    ExportSplatSequence,
)
from nerfkiln.protocol.exchange import Shot
from nerfkiln.protocol.exports import EditedModel, cropped
from nerfkiln.protocol.instances import check_limit
from nerfkiln.splats.cloud import Blending
from nerfkiln.splats.formats import Up, suited_blending

from ..capture.render.view_transform import measure_encoding
from ..link.steps import Status, Steps
from ..scene import nerfs
from ..scene.timing import Timing
from . import exporting, shapes, views, workspace
from .backend import export
from .session import SceneRef

_FRAMES_PER_STEP = 8  # between two turns of Blender's interface
_CLOCK = Camera(np.eye(4), 1, 1, 1, 1, 0.5, 0.5)  # which only holds a shot's time


@dataclass(frozen=True)
class Splats:
    blending: Blending
    up: Up


def usual_frames(scene: Any, back_to_start: bool) -> tuple[int, int]:
    """The current NeRF once through. With `back_to_start`, a loop ends on its first pose, as a clip must."""
    timing = Timing.of(nerfs.current_object(scene).nerfkiln)
    if timing.playback == "KEYED":
        return scene.frame_start, scene.frame_end
    length = {"LOOP": timing.period, "PING_PONG": 2 * timing.length}.get(timing.playback, timing.length)
    first, last = sorted((timing.frames[0], timing.frames[0] + length))
    is_repeat = timing.playback != "HOLD" and not back_to_start
    return math.floor(first), max(math.ceil(last) - is_repeat, math.floor(first))


def sequence_steps(
    scene: SceneRef, folder: Path, suffix: str, frames: range, splats: Splats | None, overwrite: bool
) -> Steps[str]:
    """Of meshes, without `splats`. Files are numbered by the scene's frames."""
    if frames.start < 0:
        raise KilnError(
            f"A file cannot be numbered {frames.start}. Export from frame 0 on, or let the NeRF start later."
        )
    settings = scene.get().nerfkiln
    texture_size = settings.texture_size if settings.mesh_colour == "TEXTURE" and suffix != ".ply" else 0
    mesh = settings.mesh_resolution, settings.mesh_faces, texture_size
    cloud = settings.splat_count, settings.splat_seconds
    models = [str(nerfs.describe(obj).model) for obj in nerfs.in_file()]
    work = folder / f".nerfkiln-{uuid.uuid4().hex[:8]}"
    with workspace.scratch_folder() as scratch:
        model, attachment = yield from _played(scene, frames, bool(splats) or suffix == ".glb", scratch)
        common = str(work), model, str(folder), suffix, frames.start, overwrite, models
        request: ExportSequence = ExportMeshSequence(*common, *mesh, attachment=attachment)
        if splats:
            blending = suited_blending(Path(f"splats{suffix}"), splats.blending)
            request = ExportSplatSequence(*common, *cloud, blending, splats.up, attachment=attachment)
        try:
            made = yield from export(request, f"Making {len(frames)} frames", here=True)
        except KilnError as error:
            raise KilnError(str(error).replace("give --overwrite", "switch on Overwrite")) from error
        finally:
            with contextlib.suppress(OSError):
                work.rmdir()
    empty = f" {len(frames) - made.count} show nothing, and have no file." * (made.count < len(frames))
    return " ".join([f"Exported frames {frames[0]} to {frames[-1]} to {folder}.{empty}", *made.warnings])


def glb_steps(scene: SceneRef, path: Path, frames: range) -> Steps[str]:
    if path.suffix.lower() != ".glb":
        raise KilnError(f"An animated mesh is written as GLB. End the name {path.name} in .glb.")
    yield from exporting.check_target(path)
    with workspace.scratch_folder() as scratch:
        model, attachment = yield from _played(scene, frames, True, scratch)
        now = scene.get()
        details = now.nerfkiln.mesh_faces, now.nerfkiln.texture_size, path.name, now.render.fps / now.render.fps_base
        yield from export(
            ExportAnimatedGlb(str(scratch / "made"), model, *details, attachment=attachment), "Making the mesh"
        )
        yield from exporting.deliver(scratch / "made" / path.name, path, [])
    return f"Exported {len(frames)} frames to {path}, {path.stat().st_size / 1e6:.1f} MB."


def _played(scene: SceneRef, frames: range, in_metres: bool, scratch: Path) -> Steps[tuple[EditedModel, str]]:
    """The current NeRF's model, and an attachment with its time, place and regions at each frame."""
    now = scene.get()
    nerf = shapes.current_nerf(now)
    if nerf.timing is None:
        raise KilnError(f"{nerf.name} does not move. Export it as one mesh, or as splats.")
    check_limit(len(frames), 1, MOST_FRAMES, "The number of frames")
    crop = shapes.crop_region(now, nerf.true_matrix)
    unit = now.unit_settings.scale_length if in_metres else 1
    uid = nerfs.current_object(now).session_uid
    shots: list[Shot] = []
    for start in range(0, len(frames), _FRAMES_PER_STEP):
        shots += _shots(scene.get(), uid, frames[start : start + _FRAMES_PER_STEP], crop, unit)
        yield Status("Following the animation", len(shots) / len(frames))
    attachment = exchange.write_attachment(scratch / "input.npz", shots, measure_encoding(scene.get()))
    return EditedModel(str(nerf.model)), attachment


def _shots(scene: Any, uid: int, frames: range, crop: Region | None, unit: float) -> list[Shot]:
    obj = nerfs.find(scene, uid)
    with views.returning_to_frame(scene):
        shots = [scene.frame_set(frame) or views.shot_of(_CLOCK, nerfs.describe(obj), frame) for frame in frames]
    return [
        Shot(each.camera, np.diag([unit, unit, unit, 1]) @ each.matrix, cropped(each.regions, crop)) for each in shots
    ]

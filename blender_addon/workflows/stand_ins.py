"""Making the NeRFs' stand-ins, and keeping them up to date with their models and regions."""

import shutil
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import EmptyModelError, KilnError
from nerfkiln.protocol import exchange
from nerfkiln.protocol.exports import EditedModel, ExportMesh

from ..importers.shapes import load_mesh
from ..link.steps import Steps, complete
from ..link.transfer import digest
from ..preview import stand_ins
from ..scene import nerfs
from . import backend
from .session import SceneRef, push_undo, session

# Coarser than Import Mesh, as one is made after every training and every edit of a region, and is saved in the .blend.
_MOST_VOXELS = 192  # along the longest side
_FACES = 20_000
_TEXELS_PER_VOXEL = 5  # so that a texture is about 1,000 across
_KEPT_MESHES = 16  # on disk until Blender quits, so that an undo or a second render need not wait for them
_SETTLE_SECONDS = 1.5  # after the last edit: longer than the pause between two drags of a region


def refresh_steps(scene: SceneRef, uid: int) -> Steps[None]:
    """Give a NeRF object a stand-in of what it is now, unless it has one."""
    while (obj := nerfs.by_uid(scene.get(), uid)) and is_outdated(obj):
        model = _model_of(obj)
        made_for = stand_ins.stamp(model)
        name = f"{obj.name} Stand-In"
        path = yield from mesh_file(scene.get(), model, f"Making the stand-in of {obj.name}", textured=True)
        objects = [(yield from load_mesh(path, name))] if path else []
        if obj := nerfs.by_uid(scene.get(), uid):
            stand_ins.attach(obj, objects, made_for)
    if obj and obj.is_editable:
        stand_ins.follow_centre(obj)


def refresh_all_steps(scene: SceneRef) -> Steps[str]:
    if reason := nerfs.missing(scene.get()):
        raise KilnError(f"{reason}.")
    for number, uid in enumerate([obj.session_uid for obj in nerfs.in_scene(scene.get()) if is_outdated(obj)]):
        if number:
            push_undo("Update Stand-In")
        yield from refresh_steps(scene, uid)
    return "The stand-ins are up to date."


def is_outdated(obj: Any) -> bool:
    """Whether a NeRF object needs a new stand-in and can get one. A linked one keeps that of its library."""
    wanted = _wanted(obj)
    return bool(wanted) and nerfs.is_local(obj) and not stand_ins.shows(obj, wanted)


def outdated() -> list[tuple[Any, Any]]:
    """Each such NeRF object of the file, with a scene that it is in."""
    found = {obj: scene for scene in bpy.data.scenes for obj in nerfs.in_scene(scene) if is_outdated(obj)}
    return [(scene, obj) for obj, scene in found.items()]


def gaps() -> set[str]:
    """A sentence for each NeRF that would be missing from a render without the add-on."""
    rendered = [obj for obj in nerfs.in_file() if not obj.hide_render]
    surfaceless = [obj for obj in rendered if stand_ins.of(obj) and not stand_ins.objects(obj)]
    scattered = []  # A particle repeats an object, but not what that instances.
    for settings in bpy.data.particles:
        if settings.users and settings.render_type == "OBJECT":
            scattered.append(settings.instance_object)
        elif settings.users and settings.render_type == "COLLECTION" and settings.instance_collection:
            scattered += settings.instance_collection.all_objects
    return {
        *(f"{obj.name} has no surface, and so no stand-in. For a farm, use Import Volume." for obj in surfaceless),
        *(
            f"Without NeRF Kiln, particles will not show {obj.name}. For a farm, scatter it with geometry nodes."
            for obj in filter(nerfs.is_nerf, scattered)
        ),
    }


def mesh_file(scene: Any, model: EditedModel, label: str, textured: bool) -> Steps[Path | None]:
    """An exchange file of the model's surface, or None if it has none, as smoke."""
    voxels = min(scene.nerfkiln.mesh_resolution, _MOST_VOXELS)
    request = ExportMesh("", model, voxels, None, _FACES, texture_size=_TEXELS_PER_VOXEL * voxels * textured)
    folder = Path(bpy.app.tempdir, "nerfkiln_meshes", digest((stand_ins.stamp(model), voxels, textured)))
    if not folder.exists():
        for old in sorted(folder.parent.glob("*"), key=lambda path: -path.stat().st_mtime)[_KEPT_MESHES:]:
            shutil.rmtree(old, ignore_errors=True)
        try:
            yield from backend.export(replace(request, folder=str(folder)), label, here=True)
        except EmptyModelError:
            folder.mkdir(parents=True, exist_ok=True)
    path = folder / exchange.ARRAYS
    return path if path.exists() else None


class Upkeep:
    """In a window, remakes outdated stand-ins once the artist pauses. It is no job: every button stays in use."""

    def __init__(self) -> None:
        self.problem = ""
        self.told_gaps: set[str] = set()  # so that not every save tells them again
        self._steps: Steps[None] | None = None
        self._due: float | None = None
        self._declined: set[str] = set()  # stamps that are not to be made unasked

    @property
    def is_busy(self) -> bool:
        return self._steps is not None

    def note_edit(self) -> None:
        self._due = time.monotonic() + _SETTLE_SECONDS

    def note_undo(self) -> None:
        """Remaking what was just undone would add an undo step, and so cost the artist their Redo."""
        self.stop()
        self._declined = {_wanted(obj) for _, obj in outdated()}

    def insist(self) -> None:
        self._declined.clear()
        self.note_edit()

    def stop(self) -> None:
        if self._steps:
            self._steps.close()
            self._steps = None
            self.note_edit()

    def advance(self) -> None:
        if session.job or bpy.app.is_job_running("RENDER"):
            self.stop()
        elif self._steps:
            for _ in self._steps:
                return
            self._steps = None
        elif self._due is not None and time.monotonic() > self._due:
            self._due = None
            for scene, obj in outdated():
                if _wanted(obj) not in self._declined:
                    self._steps = self._remake(SceneRef(scene), obj.session_uid)
                    break

    def _remake(self, scene: SceneRef, uid: int) -> Steps[None]:
        obj = nerfs.by_uid(scene.get(), uid)
        if obj is None:
            return
        model = _model_of(obj)
        made_for = stand_ins.stamp(model)
        name = obj.name
        self.problem = ""
        try:
            path = yield from mesh_file(scene.get(), model, "", textured=True)
            while _artist_is_busy():
                yield None
            if (obj := nerfs.by_uid(scene.get(), uid)) and _wanted(obj) == made_for:
                objects = [complete(load_mesh(path, f"{name} Stand-In"))] if path else []
                stand_ins.attach(obj, objects, made_for)
                push_undo("Update Stand-In")
        except KilnError as error:
            self._declined.add(made_for)
            self.problem = f"The stand-in of {name} could not be made. {error}"
        self.note_edit()  # There may be another.


upkeep = Upkeep()


def _model_of(obj: Any) -> EditedModel:
    """A moving NeRF's stand-in shows its first moment."""
    return replace(nerfs.describe(obj).edited(0), time=0.0)


def _wanted(obj: Any) -> str:
    return stand_ins.stamp(_model_of(obj))


def _artist_is_busy() -> bool:
    """An undo step must not fall into an edit mode, or the middle of a drag."""
    windows = bpy.context.window_manager.windows
    is_dragging = any(each.bl_idname.startswith("TRANSFORM_OT") for one in windows for each in one.modal_operators)
    return is_dragging or bpy.context.mode != "OBJECT"

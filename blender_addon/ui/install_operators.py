"""Installing the backend, checking it, and reading its log."""

import json
import time
from dataclasses import dataclass, field
from typing import Any

import bpy

from nerfkiln import __version__
from nerfkiln.core.errors import KilnError

from ..link import connections, environment, hardware, install
from ..link.backend import Backend
from ..link.commands import run_command
from ..link.environment import State
from ..link.home import log_path
from ..link.steps import Status, Steps
from ..preview.viewport import viewports
from . import preferences
from .jobs import JobOperator, SceneRef, redraw_panels

_LOOK_AGAIN_SECONDS = 2.0


@dataclass
class Known:
    """What the panels show of the backend. They are drawn too often to go and look."""

    doctor: dict[str, Any] = field(default_factory=dict)  # the last self-check
    offer: str = ""  # what Install Backend would do
    problem: str = ""
    looked: float = 0.0
    detecting: bool = False


known = Known()


def problem() -> str:
    """Why there is no local backend, or nothing."""
    if time.monotonic() - known.looked > _LOOK_AGAIN_SECONDS:
        known.looked, known.problem = time.monotonic(), ""
        try:
            preferences.local_backend()
        except KilnError as error:
            known.problem = str(error)
    return known.problem


def offer() -> str:
    """The size of the download and what it gives. Asking the driver takes a moment, so at first there is none."""
    if not known.detecting:
        known.detecting = True
        steps = hardware.detect()

        def advance() -> float | None:
            try:
                next(steps)
            except StopIteration as end:
                known.offer = end.value.describe()
            except KilnError as error:
                known.offer = str(error)
            else:
                return 0.05
            redraw_panels()
            return None

        bpy.app.timers.register(advance, persistent=True)
    return known.offer


def ready_backend() -> Steps[Backend]:
    """The local backend, repaired first if Blender's Python or this add-on has changed under it."""
    if not preferences.preferences().python:
        state = environment.state()
        if state is State.UNLINKED:
            yield from install.relink()
        elif state is State.OUTDATED and bpy.app.online_access and environment.bundled_wheel():
            yield from install_steps()
    return preferences.local_backend()


def install_steps() -> Steps[str]:
    wheel = environment.bundled_wheel()
    if wheel is None:
        raise KilnError("This copy of the add-on holds no backend. Install the zip that `python build.py` makes.")
    connections.close_all()
    if environment.state() is State.UNLINKED:
        yield from install.relink()
    else:
        if not bpy.app.online_access:
            raise KilnError(
                "Blender's online access is off. Allow it in Preferences > System > Network, then try again."
            )
        build = yield from hardware.detect()
        yield Status(build.describe(), 0)
        yield from install.install(build, wheel)
    preferences.preferences().python = ""  # or it would be used instead
    return f"The backend is installed. {(yield from check_steps())}"


def check_steps() -> Steps[str]:
    known.looked, known.doctor = 0.0, {}
    backend = preferences.local_backend()
    output = yield from run_command(backend, ["doctor", "--json", *backend.device_arguments], "Running the self-check")
    try:
        doctor = json.loads(output[output.index("{") :])
        version, description, notes = doctor["version"], doctor["description"], doctor["notes"]
    except (ValueError, KeyError) as error:
        raise KilnError(f"{backend.command[0]} is no NeRF Kiln backend. Correct it in the preferences.") from error
    known.doctor = doctor
    if version != __version__:
        raise KilnError(f"The backend is version {version}, but the add-on is {__version__}. Press Install Backend.")
    viewports.refresh()
    return " ".join([f"It trains on {description}.", *notes])


class NERFKILN_OT_install_backend(JobOperator):
    """Download PyTorch and the other packages that training needs, into a folder of their own"""

    bl_idname = "nerfkiln.install_backend"
    bl_label = "Install Backend"
    bl_options = set()  # noqa: RUF012

    def steps(self, scene: SceneRef) -> Steps[str]:
        return install_steps()


class NERFKILN_OT_check_backend(JobOperator):
    """Run the backend's self-check, and show its device and versions"""

    bl_idname = "nerfkiln.check_backend"
    bl_label = "Run Self-Check"
    bl_options = {"INTERNAL"}  # noqa: RUF012

    def steps(self, scene: SceneRef) -> Steps[str]:
        yield from ready_backend()
        return (yield from check_steps())


class NERFKILN_OT_open_log(bpy.types.Operator):
    """Open all that the backend and its installer printed"""

    bl_idname = "nerfkiln.open_log"
    bl_label = "Open Log"
    bl_options = {"INTERNAL"}  # noqa: RUF012

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        cls.poll_message_set("Nothing has been logged yet")
        return log_path().is_file()

    def execute(self, context: bpy.types.Context) -> set[Any]:
        bpy.ops.wm.path_open(filepath=str(log_path()))
        return {"FINISHED"}


classes = (NERFKILN_OT_install_backend, NERFKILN_OT_check_backend, NERFKILN_OT_open_log)

"""The preferences: the only place that names a program or a host. They are never saved in a .blend."""

from typing import Any

import bpy
from bpy.props import EnumProperty, StringProperty

from ..link import connections
from ..link.backend import Backend, find_local, over_ssh
from ..preview.viewport import viewports
from .jobs import board

ADDON = __name__.rsplit(".", 2)[0]


def _restart(self: Any, context: bpy.types.Context) -> None:
    """Previews move to the newly chosen backend. A running job keeps the one that it has."""
    if board.job is None:
        connections.close_all()
        viewports.refresh()


class NERFKILN_AP_preferences(bpy.types.AddonPreferences):
    bl_idname = ADDON

    python: StringProperty(  # type: ignore[valid-type]
        name="Existing Python",
        description="A Python, or an environment's folder, that has the backend. Leave it empty to use Install Backend",
        subtype="FILE_PATH",
        update=_restart,
    )
    device: EnumProperty(  # type: ignore[valid-type]
        name="Device",
        description="What trains and renders on this machine",
        items=[
            ("auto", "Automatic", "The fastest device that passes the self-check"),
            ("cuda", "NVIDIA GPU", "An NVIDIA card, through CUDA"),
            ("mps", "Apple GPU", "Apple Silicon's GPU, through Metal"),
            ("cpu", "CPU", "The processor, which leaves the GPU to Blender"),
        ],
        update=_restart,
    )
    ssh_host: StringProperty(  # type: ignore[valid-type]
        name="SSH Host",
        description="Train on another machine: name, user@name or ssh://user@name:port. It must take your SSH key",
    )
    ssh_program: StringProperty(  # type: ignore[valid-type]
        name="Program There",
        description="The path of the nerfkiln program on the SSH host",
        default="nerfkiln",
    )

    def draw(self, context: bpy.types.Context) -> None:
        from .preferences_panel import draw  # which imports the operators, which import this

        draw(self, self.layout)


def preferences() -> Any:
    return bpy.context.preferences.addons[ADDON].preferences


def local_backend() -> Backend:
    chosen = preferences()
    return find_local(chosen.python.strip().strip('"'), chosen.device)


def remote_backend() -> Backend | None:
    chosen = preferences()
    return over_ssh(chosen.ssh_host.strip(), chosen.ssh_program.strip()) if chosen.ssh_host.strip() else None


classes = (NERFKILN_AP_preferences,)

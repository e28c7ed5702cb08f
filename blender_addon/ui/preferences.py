"""The preferences: the only place that names a program or a host. They are never saved in a .blend."""

from typing import Any

import bpy
from bpy.props import EnumProperty, StringProperty

from ..link.backend import Backend, find_local, over_ssh

ADDON = __name__.rsplit(".", 2)[0]


class NERFKILN_AP_preferences(bpy.types.AddonPreferences):
    bl_idname = ADDON

    python: StringProperty(  # type: ignore[valid-type]
        name="Existing Python",
        description="A Python, or an environment's folder, that has the backend. Leave it empty to use Install Backend",
        subtype="FILE_PATH",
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


def preferences() -> Any:
    return bpy.context.preferences.addons[ADDON].preferences


def local_backend() -> Backend:
    chosen = preferences()
    return find_local(chosen.python.strip().strip('"'), chosen.device)


def training_backend() -> Backend:
    chosen = preferences()
    return over_ssh(chosen.ssh_host.strip(), chosen.ssh_program.strip()) if chosen.ssh_host.strip() else local_backend()


classes = (NERFKILN_AP_preferences,)

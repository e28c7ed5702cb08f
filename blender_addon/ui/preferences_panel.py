"""What the preferences show."""

from typing import Any

from nerfkiln import __version__

from ..link import environment, log
from . import install_operators, preferences, status
from .layout import paragraph

_LOG_LINES = 8
_VERSIONS = {"version": "backend", "python": "Python", "torch": "PyTorch", "warp": "Warp"}


def draw(chosen: Any, layout: Any) -> None:
    box, doctor = layout.box(), install_operators.known.doctor
    if problem := install_operators.problem():
        paragraph(box, problem, "ERROR")
    else:
        paragraph(box, f"Backend: {preferences.local_backend().command[0]}", "CHECKMARK")
        if doctor:
            paragraph(box, " ".join([f"Device: {doctor['description']}.", *doctor["notes"]]), "MEMORY")
        versions = {"Add-on": __version__, **{name: doctor.get(key) for key, name in _VERSIONS.items()}}
        paragraph(box, ", ".join(f"{name} {version}" for name, version in versions.items() if version), "INFO")
        box.operator("nerfkiln.check_backend", icon="CHECKMARK")
    if environment.bundled_wheel():
        status.draw_installer(layout.box())
    status.draw_job(layout)

    column = layout.column()
    column.use_property_split = True
    column.prop(chosen, "device")
    column.prop(chosen, "python")
    column.prop(chosen, "ssh_host")
    if chosen.ssh_host:
        column.prop(chosen, "ssh_program")

    header, body = layout.panel("nerfkiln_log", default_closed=True)
    header.label(text="Log")
    if body:
        lines = body.column(align=True)
        lines.scale_y = 0.8
        for line in log.tail(_LOG_LINES):
            lines.label(text=line, translate=False)
        body.operator("nerfkiln.open_log", icon="TEXT")

"""What the sidebar and the preferences both show: the running job, how the last one ended, and the installer."""

from typing import Any

import bpy

from ..link import environment
from ..link.environment import State
from . import install_operators
from .jobs import board
from .layout import paragraph
from .train_operators import current


def draw_job(layout: Any) -> None:
    if job := board.job:
        box, fraction = layout.box(), job.status.fraction
        row = box.row(align=True)
        row.progress(factor=fraction or 0, text=job.label if fraction is None else f"{job.label}  {fraction:.0%}")
        row.operator("nerfkiln.cancel", text="", icon="X")
        paragraph(box, job.status.text)
    elif board.outcome:
        box = layout.box()
        paragraph(box, board.outcome, "ERROR" if board.failed else "INFO")
        if board.failed:
            row = box.row()
            row.operator("nerfkiln.open_log", icon="TEXT")
            if current.was_interrupted:
                row.operator("nerfkiln.recover", icon="PLAY")


def draw_installer(layout: Any) -> None:
    state = environment.state()
    if state is State.UNLINKED:
        paragraph(layout, "Blender's Python has moved. Repairing the backend takes a moment, and downloads nothing.")
    else:
        lead = "Blender or the add-on has changed, so the backend needs an update. " * (state is State.OUTDATED)
        paragraph(layout, lead + (install_operators.offer() or "Looking at this machine..."))
        if not bpy.app.online_access:
            paragraph(layout, "Blender's online access is off.", "INTERNET_OFFLINE")
            layout.operator("extensions.userpref_allow_online", text="Allow Online Access", icon="CHECKMARK")
    row = layout.row()
    row.scale_y = 1.4
    row.operator("nerfkiln.install_backend", icon="IMPORT")

"""Capture, and its rehearsal."""

from typing import Any

import bpy
from bpy.props import IntProperty

from nerfkiln.core.atomic import check_writable

from ..capture.estimate import spell_bytes, spell_seconds
from ..capture.job import Job, Report
from ..capture.launch import run_worker
from ..capture.plan import nothing_to_capture
from ..capture.stage import engine_of
from ..capture.subject import picked_names
from ..link.steps import Steps
from . import workspace
from .capture_settings import options_of
from .jobs import JobOperator, SceneRef

_WORTH_A_WORD = 0.005  # of the surface

# What the last capture or check of each scene found, by session_uid.
reports: dict[int, tuple[Job, Report]] = {}


def capture_steps(scene: SceneRef, shard: tuple[int, int] = (1, 1)) -> Steps[str]:
    job, report = yield from _run(scene, shard, rehearse=False)
    sentences = [f"Captured {report.rendered} views on {report.device}." if report.rendered else ""]
    if report.denoised:
        sentences.append("They were noisy, so they were denoised.")
    if report.reused:
        sentences.append(f"{report.reused} views were already up to date.")
    if report.outdated:
        sentences.append(f"The scene or rig had changed, so {report.outdated} views were replaced.")
    sentences.append(f"The dataset is in {job.folder}." if report.complete else "Other shards are still to come.")
    for command in report.commands.values():
        print(command)
    return " ".join(filter(None, [*sentences, *findings(report)]))


def findings(report: Report) -> list[str]:
    unseen = report.unseen or 0
    return [f"No camera sees {unseen:.0%} of the surface."] * (unseen > _WORTH_A_WORD) + report.warnings


def _run(scene: SceneRef, shard: tuple[int, int], rehearse: bool) -> Steps[tuple[Job, Report]]:
    job, folder = _job(scene.get(), shard, rehearse), scene.get().nerfkiln.folder
    reports.pop(scene.uid, None)
    steps = run_worker(job)
    try:
        status = next(steps)
        if scene.get().nerfkiln.folder != folder:  # saving the copy filled it in
            scene.get().nerfkiln.folder = folder
        yield status
        reports[scene.uid] = job, (yield from steps)
    finally:
        steps.close()
    return reports[scene.uid]


def _job(scene: Any, shard: tuple[int, int], rehearse: bool) -> Job:
    """What can be refused without starting a second Blender is refused here."""
    layer = bpy.context.view_layer if bpy.context.scene == scene else scene.view_layers[0]
    options = options_of(scene, layer)
    if not picked_names(scene, options):
        raise nothing_to_capture(options)
    job = Job(
        str(workspace.dataset(scene)),
        options,
        shard,
        rehearse,
        scene=scene.name,
        view_layer=layer.name,
        engine=engine_of(scene, options),
    )
    if not rehearse:
        check_writable(workspace.folder(scene) / "dataset.json")
    return job


class NERFKILN_OT_capture(JobOperator):
    """Render the scene from many cameras into a dataset. Views that are up to date are kept"""

    bl_idname = "nerfkiln.capture"
    bl_label = "Capture"

    shard: IntProperty(  # type: ignore[valid-type]
        name="Shard", description="Which part to render, from 1", default=1, options={"HIDDEN", "SKIP_SAVE"}
    )
    shards: IntProperty(  # type: ignore[valid-type]
        name="Shards", description="How many parts the views are split into", default=1, options={"HIDDEN", "SKIP_SAVE"}
    )

    def steps(self, scene: SceneRef) -> Steps[str]:
        return capture_steps(scene, (self.shard, self.shards))


class NERFKILN_OT_check_capture(JobOperator):
    """Place the cameras, look for problems, and estimate time and disk from three trial views. Nothing is saved"""

    bl_idname = "nerfkiln.check_capture"
    bl_label = "Check"
    bl_options = set()  # noqa: RUF012

    def steps(self, scene: SceneRef) -> Steps[str]:
        _, report = yield from _run(scene, (1, 1), rehearse=True)
        cost = f"{spell_seconds(report.seconds_left or 0)} on {report.device}"
        summary = f"{report.views - report.reused} views to render: about {cost}, and {spell_bytes(report.disk_bytes)}."
        return " ".join([summary, *findings(report)])


classes = (NERFKILN_OT_capture, NERFKILN_OT_check_capture)

"""Bake: the whole loop from one click."""

import contextlib

from nerfkiln.core.errors import KilnError

from ..link import connections
from ..link.methods import METHODS
from ..link.steps import Status, Steps
from . import preferences, workspace
from .capture_operators import capture_steps, findings, reports
from .install_operators import ready_backend
from .jobs import JobOperator, SceneRef
from .result_shapes import import_mesh_steps
from .result_views import import_views_steps
from .train_operators import train_steps

_STAGE_ENDS = (0, 0.4, 0.85, 0.9, 1)  # on the progress bar


def bake_steps(scene: SceneRef) -> Steps[str]:
    yield from _check_training(scene)
    yield from _stage(1, capture_steps(scene))
    trained = yield from _stage(2, train_steps(scene, workspace.dataset(scene.get())))
    yield from _stage(3, import_views_steps(scene, "HELD_OUT"))
    meshed = yield from _stage(4, import_mesh_steps(scene))
    return " ".join([trained, meshed, *findings(reports[scene.uid][1])])


def _check_training(scene: SceneRef) -> Steps[None]:
    """So that nobody waits for a capture only to learn that nothing can train on it."""
    settings = scene.get().nerfkiln
    if (method := METHODS[settings.method]).needs_times and not settings.animate:
        raise KilnError(f"The method {method.label} needs an animation. Switch on Animated Scene, under Capture.")
    # Views and meshes are made here, even when an SSH host trains.
    for backend in filter(None, [(yield from ready_backend()), preferences.remote_backend()]):
        connection = connections.connect(backend)
        while not connection.greeted:
            connection.check()
            yield Status(f"Connecting to {backend.host}" if backend.host else "Starting the backend")


def _stage(number: int, steps: Steps[str]) -> Steps[str]:
    with contextlib.closing(steps):
        while True:
            try:
                status = next(steps)
            except StopIteration as end:
                return end.value
            begins, ends = _STAGE_ENDS[number - 1 : number + 1]
            yield status and Status(f"{number}/4  {status.text}", begins + (ends - begins) * (status.fraction or 0))


class NERFKILN_OT_bake(JobOperator):
    """Capture the scene, train a NeRF on it, and bring back its views and a mesh"""

    bl_idname = "nerfkiln.bake"
    bl_label = "Bake"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return bake_steps(scene)


classes = (NERFKILN_OT_bake,)

"""Bake: the whole loop from one click."""

from nerfkiln.core.errors import KilnError
from nerfkiln.core.methods import METHODS

from ..link.steps import Status, Steps, reworded
from . import backend, workspace
from .capture import capture_steps, findings
from .session import SceneRef, session
from .shapes import import_mesh_steps
from .train import train_steps
from .views import import_views_steps

_STAGE_ENDS = (0, 0.4, 0.85, 0.9, 1)  # on the progress bar


def bake_steps(scene: SceneRef) -> Steps[str]:
    yield from _check_training(scene)
    yield from _stage(1, capture_steps(scene))
    trained = yield from _stage(2, train_steps(scene, workspace.dataset(scene.get())))
    yield from _stage(3, import_views_steps(scene, "HELD_OUT"))
    meshed = yield from _stage(4, import_mesh_steps(scene))
    _, report = session.captures[scene.uid]
    return " ".join([trained, meshed, *findings(report)])


def _check_training(scene: SceneRef) -> Steps[None]:
    """So that nobody waits for a capture only to learn that nothing can train on it."""
    settings = scene.get().nerfkiln
    if (method := METHODS[settings.method]).needs_times and not settings.animate:
        raise KilnError(f"The method {method.label} needs an animation. Switch on Animated Scene, under Capture.")
    # The finished NeRF is shown by this machine, even when an SSH host trains it.
    for chosen in filter(None, [(yield from backend.repaired_backend()), backend.remote_backend()]):
        label = f"Connecting to {chosen.host}" if chosen.host else "Starting the backend"
        connection = session.connections.connect(chosen)
        while not connection.greeted:
            connection.check()
            yield Status(label)


def _stage(number: int, steps: Steps[str]) -> Steps[str]:
    begins, ends = _STAGE_ENDS[number - 1 : number + 1]

    def as_stage(status: Status) -> Status:
        text = f"{number}/{len(_STAGE_ENDS) - 1}  {status.text}"
        return Status(text, begins + (ends - begins) * (status.fraction or 0))

    return reworded(steps, as_stage)

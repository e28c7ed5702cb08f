"""The models that the server has open."""

import gc
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import psutil
import torch

from nerfkiln import load_model
from nerfkiln.blocks import Place
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.errors import KilnError
from nerfkiln.core.methods import method_info
from nerfkiln.devices import choose_runtime
from nerfkiln.export.seam import closes
from nerfkiln.model import Model
from nerfkiln.protocol.messages import ModelFacts, Notice
from nerfkiln.server.channel import Tell, note
from nerfkiln.server.instances import RayCost
from nerfkiln.training.blocks.workers import Crew, usual_crew
from nerfkiln.training.choice import AnyTrainer

_MOST_OPEN = 16  # more than most scenes show at once; beyond it, the least recently seen is read again
_SPARE_BYTES = 1 << 30  # of a GPU's memory, which previews leave to Blender


class Models:
    def __init__(self, device: str, tell: Tell) -> None:
        self._device = device
        self._tell = tell
        self._runtime: Runtime | None = None
        self._ray_costs: dict[str, RayCost] = {}
        self._open: dict[str, tuple[tuple[int, int], Model]] = {}  # by path, the last used last
        self.trainers: dict[str, AnyTrainer] = {}  # by the path of the model that each is making
        self.changing: set[str] = set()  # those of them that are not paused

    def runtime(self, report: Callable[[str], object] = note) -> Runtime:
        """The first call on a machine runs the self-check, and tells `report` so. Each gets notes of its own."""
        self._runtime = self._runtime or choose_runtime(self._device, report=report)
        return replace(self._runtime, notes=list(self._runtime.notes))

    def crew(self) -> Crew | None:
        return usual_crew(self._device, self.runtime())

    def ray_cost(self, model: Model) -> RayCost:
        """One for each method, as their rays differ a thousandfold in cost."""
        guess = 1e-5 if model.runtime.kernels == "fused" else 1e-4  # seconds, on the slow side
        return self._ray_costs.setdefault(model.method, RayCost(guess, guess))

    def get(self, path: str) -> Model:
        """The live model while it is in training, and otherwise the file as it is now."""
        if trainer := self.trainers.get(path):
            return trainer.model
        stamp = _stamp(Path(path))
        entry = self._open.pop(path, None)
        if entry is None or entry[0] != stamp:
            self._make_room()
            entry = stamp, load_model(Path(path), self.runtime())
            for text in entry[1].runtime.notes:
                self._tell(Notice(text))
        self._open[path] = entry
        return entry[1]

    def release(self) -> None:
        """Give back all memory that can be had again from files."""
        self._open.clear()
        gc.collect()
        if torch.cuda.is_initialized():
            torch.cuda.empty_cache()
        if torch.backends.mps.is_available():
            torch.mps.empty_cache()

    def bytes_in_use(self) -> int:
        if gpu := self._gpu():
            return torch.cuda.memory_reserved(gpu)
        return psutil.Process().memory_info().rss

    def _gpu(self) -> torch.device | None:
        """The CUDA device in use. A memory call that names none would open a context on the first."""
        models = [model for _, model in self._open.values()] + [trainer.model for trainer in self.trainers.values()]
        return next((model.runtime.device for model in models if model.runtime.device.type == "cuda"), None)

    def _make_room(self) -> None:
        if (gpu := self._gpu()) and torch.cuda.mem_get_info(gpu)[0] < _SPARE_BYTES:
            self.release()
        while len(self._open) >= _MOST_OPEN:
            del self._open[next(iter(self._open))]


def describe(model: Model, frames: tuple[int, int] | None = None) -> ModelFacts:
    """What Blender needs to make an object of it. `frames` are its dataset's first and last."""
    up = None if model.header.up is None else tuple(model.header.up.tolist())
    blocks = model.representation.layout.blocks if isinstance(model.representation, Place) else []
    boxes = [tuple(block.box.ravel().tolist()) for block in blocks]
    if not method_info(model.method).needs_times:
        return ModelFacts(model.bounds, False, up, boxes)
    surface = model.carried_surface()
    frames = surface.frames if surface else frames
    kinds = surface is not None, not (surface and surface.is_whole)
    is_closed = closes(model, frames[1] - frames[0] if frames else None)
    return ModelFacts(model.bounds, True, up, boxes, frames, is_closed, *kinds)


def _stamp(path: Path) -> tuple[int, int]:
    try:
        if path.is_file():  # Opening a pipe or a device could wait for ever.
            status = path.stat()
            return status.st_mtime_ns, status.st_size
    except OSError:
        pass
    raise KilnError(f"The model {path} is missing. Press Locate Model, or train again.")

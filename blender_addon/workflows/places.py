"""What Bake and Rebake do differently for a place, which is trained in blocks."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.messages import Describe

from ..capture.job import CaptureReport
from ..capture.options import CaptureOptions
from ..capture.rigs.place.sightings import USUAL_RANGE
from ..link.steps import Status, Steps
from ..link.training import Training
from ..scene import nerfs
from . import backend
from .assets.packing import copy_steps

_VIEWS_A_BUDGET = 75  # of the scene's size, for each of which a place gets the scene's training time
# For the forecast, from a town's streets: square metres for each view, and the views that the largest place gets.
_AREA_A_VIEW, _MOST_VIEWS = 50.0, 2000


def expected_views(area: float, options: CaptureOptions, metre: float) -> int:
    """For so many square metres that a viewer walks, in views of the options' size. `metre` is in scene units."""
    fineness = 2 * USUAL_RANGE * metre / max(options.size) / options.detail if options.detail else 1
    return math.ceil(fineness**2 * min(max(area / _AREA_A_VIEW, options.views), _MOST_VIEWS))


def seconds_for(seconds: float, views: float) -> float:
    """The training time grows with the views, as they do with the area."""
    return seconds * max(views / _VIEWS_A_BUDGET, 1)


def budgeted(training: Training, report: CaptureReport) -> Training:
    if report.coverage is None:
        return training
    width, height = CaptureOptions.from_json(report.options).size
    return replace(training, seconds=seconds_for(training.seconds, report.training_pixels / (width * height)))


def earlier_capture(obj: Any) -> Path | None:
    """The dataset of a NeRF object, if that is of a place."""
    recorded = obj.nerfkiln.source.options
    is_place = recorded and json.loads(recorded).get("rig", {}).get("kind") == "PLACE"
    return nerfs.describe(obj).dataset if is_place else None


def narrowed_steps(training: Training, report: CaptureReport, model: Path) -> Steps[Training]:
    """A run that begins as a copy of `model`, and trains only the blocks that were edited, if some were not."""
    if not (report.edited and model.is_file() and training.method == "hashgrid"):
        return training
    connection = yield from backend.connect_locally()
    blocks = (yield from connection.ask(Describe(str(model)), "Opening the model")).blocks
    touched = _count_touched(blocks, report.edited)
    if not 0 < touched < len(blocks):
        return training
    yield Status("Copying the blocks that stay")
    yield from copy_steps(model, training.model)
    boxes = [(a, b, c, d, e, f) for a, b, c, d, e, f in report.edited]
    return replace(training, seconds=training.seconds * touched / len(blocks), resume=True, rebake=boxes)


def check_finished(training: Training) -> None:
    """A block that a stopped Rebake did not reach would still show the scene as it was."""
    finished, total = training.state.blocks or (0, 1)
    if training.rebake and finished < total:
        raise KilnError("Rebake was stopped before every edited block was trained, so the NeRF stays as it was.")


def summary(training: Training, report: CaptureReport) -> list[str]:
    if not (training.rebake and training.state.model and training.state.blocks):
        return []
    blocks = f"{training.state.blocks[1]} of {len(training.state.model.blocks)} blocks"
    return [f"The edit touched {blocks}, and {report.rendered} of {report.views} views were rendered again."]


def _count_touched(blocks: Sequence[Sequence[float]], boxes: Sequence[Sequence[float]]) -> int:
    ours, theirs = np.reshape(blocks, (-1, 1, 2, 3)), np.reshape(boxes, (-1, 2, 3))
    return int(((ours[:, :, 0] <= theirs[:, 1]) & (ours[:, :, 1] >= theirs[:, 0])).all(2).any(1).sum())

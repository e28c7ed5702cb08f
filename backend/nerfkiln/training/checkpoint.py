"""The part of a model file that lets training go on exactly where it stopped."""

import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.kernels.lattice import GRID
from nerfkiln.model.files import TrainingState, damaged, read_model_file
from nerfkiln.model.loading import restore_model
from nerfkiln.model.model import Model
from nerfkiln.training.clock import Clock
from nerfkiln.training.options import DEFAULT_SECONDS, TrainOptions
from nerfkiln.training.setup import Earlier, chosen_views

_KEPT_OPTIONS = {
    "method_options": dict,
    "seed": int,
    "downscale": float,
    "use_depth": bool,
    "refine_poses": bool,
    "wild": bool,
}


@dataclass
class Ledger:
    """The loop's own numbers."""

    work: float  # that the recipe was chosen for
    shortest_step: float = 1.0  # so far: an extended run does not go back to long steps
    caution: float = 1.0  # scales the rates, after a blow-up
    refreshes: int = 0
    next_refresh: int = 0  # steps
    next_deal: int = 0


@dataclass(frozen=True)
class Checkpoint:
    earlier: Earlier
    options: TrainOptions
    clock: Clock
    ledger: Ledger | None
    arrays: dict[str, np.ndarray]


def training_state(
    options: TrainOptions, clock: Clock, ledger: Ledger, candidates: np.ndarray, arrays: dict[str, np.ndarray]
) -> TrainingState:
    kept = {name: getattr(options, name) for name in _KEPT_OPTIONS}
    fields = {"options": kept, "clock": asdict(clock), "ledger": asdict(ledger)}
    return TrainingState(fields, {**arrays, "candidates": np.packbits(candidates)})


def read_checkpoint(path: Path, dataset: Dataset, options: TrainOptions, runtime: Runtime) -> Checkpoint:
    """The run's own options hold, but for the budget: one that `options` gives is added."""
    file = read_model_file(path, with_training=True)
    model = restore_model(path, file, runtime)
    options = replace(options, method=model.method)
    if file.training is None:
        _check_views(path, model, chosen_views(dataset, options))
        return Checkpoint(
            Earlier(model, None), options, Clock(*(options.budget or ("seconds", DEFAULT_SECONDS))), None, {}
        )
    try:
        fields = file.training.fields
        options = replace(options, **{name: kind(fields["options"][name]) for name, kind in _KEPT_OPTIONS.items()})
        clock, ledger = _checked(Clock, fields["clock"]), _checked(Ledger, fields["ledger"])
        if (
            clock.unit not in ("seconds", "steps", "samples")
            or not clock.total
            or not 1e-4 <= ledger.shortest_step <= 1
        ):
            raise ValueError("its schedule is out of range")
        candidates = np.unpackbits(file.training.arrays["candidates"]).astype(bool).reshape(GRID, GRID, GRID)
    except (ValueError, TypeError, KeyError, OverflowError, KilnError) as error:
        raise damaged(path, error) from error
    _check_views(path, model, chosen_views(dataset, options))
    if options.budget is not None:
        clock.extend(*options.budget)
    return Checkpoint(Earlier(model, candidates), options, clock, ledger, file.training.arrays)


def _check_views(path: Path, model: Model, dataset: Dataset) -> None:
    viewpoints = np.array([frame.camera.position for frame in dataset.train])
    same_views = viewpoints.shape == model.viewpoints.shape
    if (
        not same_views
        or np.abs(viewpoints - model.viewpoints).max() > 1e-4 * model.header.space.side
        or model.encoding.linear != dataset.encoding.linear
    ):
        raise KilnError(
            f"{path} was trained on other views than those of {dataset.path}. "
            "Give its own dataset, or train a new model."
        )


def _checked(kind: Any, fields: dict[str, Any]) -> Any:
    values = {name: convert(fields[name]) for name, convert in kind.__annotations__.items()}
    if not all(isinstance(value, str) or (math.isfinite(value) and 0 <= value < 1e18) for value in values.values()):
        raise ValueError("its schedule is out of range")
    return kind(**values)

"""Making a finished model small enough to send, by rounding its tables as coarsely as its pictures allow.

The optimiser has kept each entry's mean squared gradient, which tells how much the loss feels a change to it. So steps
are fine where that is large, as on a hash grid's coarse levels. How fine they are overall is found by rendering.
"""

from dataclasses import replace

import numpy as np
import torch

from nerfkiln.compute.runtime import Runtime
from nerfkiln.interface import State
from nerfkiln.model import Model, packing
from nerfkiln.scene.views import TrainingViews, premultiplied
from nerfkiln.shading.wrapper import PREFIX

# Rounding may change the pictures by this share of their mean squared error, which costs 0.1 dB. The rest of the 0.3 dB
# that is promised is room for the luck of the sample, and for views that training has not seen.
_ERROR_SHARE = 0.025
# A table of fewer values makes a small file anyway, so it takes only a part of that share.
_LARGE_TABLE, _LEAST_PART = 1 << 24, 0.3
_LARGEST_CHANGE = 2e-5  # mean squared, or 47 dB: a large error may be a pose's or a passer-by's, and not the model's
_VIEWS = 8
_PIXELS_A_VIEW, _PIXELS_ON_SLOW_KERNELS = 4096, 96
# Of a typical step, as a share of the table's root mean square. A table that needs finer ones is stored as it is.
_COARSEST, _FINEST = 0.5, 1 / 256
# A shader's training views are noisy, so their error is no measure. This typical step cost under 0.1 dB in trials.
_SHADED_STEP = 0.15
_AIM = 0.8  # of the allowed change, so that the next trial is likely to be the last
_WIDEST_STEP = 2.0  # typical steps. An entry that has hardly been felt may yet show from another side
_LEAST_ROUNDED = 1 << 16  # values in a tensor of the learner's; a smaller one is not worth it


class Shrinker:
    """It keeps a sample of the training pixels, to judge by."""

    def __init__(self, views: TrainingViews, runtime: Runtime) -> None:
        count = _PIXELS_A_VIEW if runtime.on_gpu or runtime.kernels == "fused" else _PIXELS_ON_SLOW_KERNELS
        random, self._samples, colours = np.random.default_rng(0), [], []
        for view in range(0, len(views.cameras), -(-len(views.cameras) // _VIEWS)):
            camera = views.cameras[view]
            chosen = np.unique(random.integers(camera.width * camera.height, size=count))
            if views.usable is not None:
                chosen = chosen[views.usable.numpy()[views.firsts[view] + chosen]]
            if len(chosen):
                self._samples.append((camera, np.stack([chosen % camera.width, chosen // camera.width], 1)))
            colours.append(views.colours.numpy()[views.firsts[view] + chosen])
        self._truth = premultiplied(torch.from_numpy(np.concatenate(colours))).numpy()

    def shrink(self, model: Model, learner: State) -> tuple[State, State]:
        """The model's state and the learner's, to be stored. The model itself becomes what its file will hold."""
        state = model.representation.state()
        arrays, training = _on_host(state), _on_host(learner)
        tables = [name for name in arrays if name.endswith("table")] if self._samples else []
        # A shader's table is not judged, nor that of a field whose colours the shader replaces.
        is_field_shown = "shading" not in state.fields or "motion" in state.fields
        judged = [name for name in tables if is_field_shown and not name.startswith(PREFIX)]
        share = self._allowed_change(model) / len(judged) if judged else None
        for name in tables:
            variances = _variances(name, training)
            allowed = None
            if share is not None and name in judged:
                allowed = share * np.clip(arrays[name].size / _LARGE_TABLE, _LEAST_PART, 1)
            arrays |= self._rounded(model, name, arrays.pop(name).astype(np.float32), variances, allowed)
        for name, values in list(training.items()):  # running means and peaks, which a few steps set right again
            if values.size >= _LEAST_ROUNDED and values.dtype == np.float32 and values.min() >= 0:
                training |= packing.round_to_powers(name, training.pop(name))
        return State(state.fields, _tensors(arrays)), State(learner.fields, _tensors(training))

    def _allowed_change(self, model: Model) -> float:
        gain = 2**-model.encoding.exposure if model.encoding.linear else 1.0
        truth = _over_white(model, self._truth * np.array([gain, gain, gain, 1], np.float32))
        return min(_ERROR_SHARE * np.square(self._render(model, antialias=True) - truth).mean(), _LARGEST_CHANGE)

    def _rounded(
        self, model: Model, name: str, table: np.ndarray, variances: np.ndarray | None, allowed: float | None
    ) -> packing.Arrays:
        """One table's stored form. The change in the pictures goes about by the square of the steps."""
        before, (steps, finest) = None if allowed is None else self._render(model), _steps(table, variances)
        scale = _SHADED_STEP if allowed is None else _COARSEST
        while scale >= _FINEST:
            rounded = packing.round_to_steps(name, table, np.maximum(scale * steps, finest).astype(np.float32))
            _load(model, packing.restored(rounded))
            if allowed is None or (change := np.square(self._render(model) - before).mean()) <= allowed:
                return rounded
            scale *= (_AIM * allowed / change) ** 0.5
        _load(model, {name: table})
        return {name: table}

    def _render(self, model: Model, antialias: bool = False) -> np.ndarray:
        views = ((replace(model.view(camera), antialias=antialias), pixels) for camera, pixels in self._samples)
        return _over_white(model, np.concatenate([model.render_view(*each).rgba for each in views]))


def rounded_by_step(state: State, learner: State, scale: float) -> State:
    """With its tables rounded by a typical step of `scale` times their root mean square, and no trial."""
    arrays, training = _on_host(state), _on_host(learner)
    for name in [name for name in arrays if name.endswith("table")]:
        table = arrays.pop(name).astype(np.float32)
        steps, finest = _steps(table, _variances(name, training))
        arrays |= packing.round_to_steps(name, table, np.maximum(scale * steps, finest).astype(np.float32))
    return State(state.fields, _tensors(arrays))


def _variances(table: str, training: packing.Arrays) -> np.ndarray | None:
    owner, _, parameter = table.partition(".")  # a learner names the field's own variances without their owner
    return training.get(f"{owner}.variance.{parameter}".removeprefix("field."))


def _steps(table: np.ndarray, variances: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """For each block: its step at a scale of 1, and the finest that it may have."""
    blocks = packing.in_blocks(table)
    # No step is so fine that a code would overflow, or that a block of zeros would be divided by nothing.
    finest = np.maximum(np.abs(blocks).max(1) / packing.LARGEST_CODE, np.finfo(np.float32).tiny)
    return np.sqrt(np.square(blocks).mean()) * _relative_steps(variances, table.size), finest


def _relative_steps(variances: np.ndarray | None, size: int) -> np.ndarray | float:
    """For each block of a table of `size` values. The least harm for the bits comes when all blocks do the same."""
    if variances is None or not variances.any():
        return 1.0
    blocks = packing.in_blocks(variances, packing.BLOCK * variances.size // size)
    means = blocks.sum(1, dtype=float) / np.count_nonzero(blocks, axis=1).clip(1)
    return np.minimum(np.sqrt(np.median(means[means > 0]) / means.clip(1e-60)), _WIDEST_STEP)


def _over_white(model: Model, rgba: np.ndarray) -> np.ndarray:
    """As scores see (n, 4) pixels."""
    shown = model.encoding.to_display(rgba)
    return shown[:, :3] * shown[:, 3:] + 1 - shown[:, 3:]


def _load(model: Model, arrays: packing.Arrays) -> None:
    state = model.representation.state()
    model.representation.load_state(State(state.fields, state.tensors | _tensors(arrays)))


def _on_host(state: State) -> packing.Arrays:
    return {name: tensor.detach().cpu().numpy() for name, tensor in state.tensors.items()}


def _tensors(arrays: packing.Arrays) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(array) for name, array in arrays.items()}

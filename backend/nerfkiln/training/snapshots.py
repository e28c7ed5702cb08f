"""All that changes during training, gathered by name: to save it, resume from it, or roll back to it."""

import numpy as np
import torch
from torch import Tensor

from nerfkiln.training.occupancy import Occupancy
from nerfkiln.training.stepper import Lesson, Stepper


def training_tensors(lesson: Lesson, occupancy: Occupancy, stepper: Stepper) -> dict[str, Tensor]:
    """Live tensors, apart from the model's own."""
    return {
        **{f"mean.{name}": tensor for name, tensor in lesson.optimiser.means.items()},
        **{f"variance.{name}": tensor for name, tensor in lesson.optimiser.variances.items()},
        "peaks": occupancy.peaks,
        "met": occupancy.met,
        "errors": lesson.attention.errors,
        "tickets": lesson.attention.tickets,
        "adjustments": torch.from_numpy(lesson.adjustments.state),
        **({} if lesson.adjustments.gradients is None else {"view_gradients": lesson.adjustments.gradients}),
        f"pace.{type(stepper).__name__}": stepper.pace,
    }


def model_tensors(lesson: Lesson) -> dict[str, Tensor]:
    volume = lesson.model.volume
    return {
        **{f"field.{name}": tensor for name, tensor in volume.field.state_dict().items()},
        "occupied": volume.occupied,
    }


def restore(lesson: Lesson, live: dict[str, Tensor], arrays: dict[str, np.ndarray]) -> None:
    """Copy in whatever still fits; the rest, after a change of dataset or kernels, starts afresh."""
    for name, tensor in live.items():
        if name in arrays and arrays[name].shape == tuple(tensor.shape):
            tensor.copy_(torch.from_numpy(arrays[name]))
    # Kernels index by these.
    lesson.attention.tickets.clamp_(0, len(lesson.attention.errors) - 1)
    lesson.adjustments.apply()
    lesson.model.volume.revision += 1


def as_arrays(tensors: dict[str, Tensor]) -> dict[str, np.ndarray]:
    """On the host, these share memory with the tensors."""
    return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}

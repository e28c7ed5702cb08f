"""Sparse RMSprop for tables and Adam for everything else. `fused/native/updates.h` does the same to the same state."""

import torch
from torch import Tensor

from nerfkiln.kernels.memory import zeros_on
from nerfkiln.model.model import Model
from nerfkiln.model.recipe import Recipe

_MEAN_MEMORY, _VARIANCE_MEMORY = 0.9, 0.99


class Optimiser:
    """A table has no momentum: its entries are touched too seldom for one to help, and it would cost a third more."""

    def __init__(self, model: Model, recipe: Recipe) -> None:
        self._recipe, self._update_table = recipe, model.volume.kernels.update_table
        self.parameters = dict(model.volume.field.named_parameters())
        self.variances = {
            name: zeros_on(value.device, (value.numel() // 4,) if name.endswith("table") else tuple(value.shape))
            for name, value in self.parameters.items()
        }
        self.means = {
            name: torch.zeros_like(value) for name, value in self.parameters.items() if not name.endswith("table")
        }

    @torch.no_grad()
    def step(self, gradients: list[Tensor | None], rate_scale: Tensor) -> None:
        recipe = self._recipe
        table_rate, network_rate = rate_scale * recipe.table_rate, rate_scale * recipe.network_rate
        for (name, value), gradient in zip(self.parameters.items(), gradients, strict=True):
            variance = self.variances[name]
            if gradient is None:
                continue
            if name not in self.means:
                self._update_table(value, gradient, variance, table_rate, recipe.table_memory, recipe.table_clip)
                continue
            mean = self.means[name].lerp_(gradient, 1 - _MEAN_MEMORY)
            variance.lerp_(gradient * gradient + 1e-30, 1 - _VARIANCE_MEMORY)
            value.sub_(network_rate * mean * variance.rsqrt())

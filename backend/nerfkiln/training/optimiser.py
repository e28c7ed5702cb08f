"""Sparse RMSprop for tables, Muon or Adam for the rest. `fused/native/*_update.h` do the same to the same state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nerfkiln.compute.memory import zeros_on
from nerfkiln.model.model import Model
from nerfkiln.model.recipe import Recipe

_MEAN_MEMORY, _VARIANCE_MEMORY = 0.9, 0.99
_ORTHOGONAL_RATE, _ORTHOGONAL_ROUNDS = 4.0, 5
_NARROWEST_ORTHOGONAL = 16


def orthogonalised(matrix: Tensor) -> Tensor:
    """The same singular vectors with values near 1, by Newton-Schulz iteration (Muon: Jordan et al. 2024)."""
    if matrix.shape[0] < matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix = matrix * (matrix.square().sum() + 1e-30).rsqrt()
    for _ in range(_ORTHOGONAL_ROUNDS):
        gram = matrix.T @ matrix
        matrix = torch.addmm(matrix, matrix, torch.addmm(gram, gram, gram, beta=-4.7750, alpha=2.0315), beta=3.4445)
    return matrix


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
    def step(self, gradients: Sequence[Tensor | None], rate_scale: Tensor) -> None:
        recipe = self._recipe
        table_rate, network_rate = rate_scale * recipe.table_rate, rate_scale * recipe.network_rate
        for (name, value), gradient in zip(self.parameters.items(), gradients, strict=True):
            variance = self.variances[name]
            if gradient is None:
                continue
            if name not in self.means:
                settings = (recipe.table_memory, recipe.table_clip, recipe.table_decay)
                self._update_table(value, gradient, variance, table_rate, *settings)
                continue
            mean = self.means[name].lerp_(gradient, 1 - _MEAN_MEMORY)
            variance.lerp_(gradient * gradient + 1e-30, 1 - _VARIANCE_MEMORY)
            if recipe.orthogonal and value.ndim == 2 and min(value.shape) >= _NARROWEST_ORTHOGONAL:
                change = _ORTHOGONAL_RATE * orthogonalised(gradient.lerp(mean, _MEAN_MEMORY))
            else:
                change = mean * variance.rsqrt()
            value.sub_(network_rate * change.add_(value, alpha=recipe.network_decay))

"""Sparse RMSprop for tables, Muon or Adam for the rest. Fused kernels do the same to the same state."""

import math
from collections.abc import Sequence
from types import ModuleType

import torch
from torch import Tensor

from nerfkiln.compute.host import zeros_on
from nerfkiln.radiance.kernels.reference import FEATURES
from nerfkiln.radiance.recipe import Rates

MEAN_BETA, VARIANCE_BETA = 0.9, 0.99
# Muon (Jordan et al. 2024): the rounds and coefficients of its Newton-Schulz iteration.
MUON_ROUNDS, MUON_A, MUON_B, MUON_C = 5, 3.4445, -4.7750, 2.0315
MUON_LR_FACTOR = 4.0  # its steps are smaller than Adam's at the same rate
MUON_NARROWEST = 16  # a narrower layer has too few directions to even out


def orthogonalised(matrix: Tensor) -> Tensor:
    """The same singular vectors, with values near 1."""
    if matrix.shape[0] < matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix = matrix * (matrix.square().sum() + 1e-30).rsqrt()
    for _ in range(MUON_ROUNDS):
        gram = matrix.T @ matrix
        matrix = torch.addmm(matrix, matrix, torch.addmm(gram, gram, gram, beta=MUON_B, alpha=MUON_C), beta=MUON_A)
    return matrix


class Optimiser:
    """A table has no momentum: its entries are touched too seldom for one to help, and it would cost a third more."""

    def __init__(self, learned: torch.nn.Module, kernels: ModuleType, recipe: Rates) -> None:
        self._recipe = recipe
        self._update_table = kernels.update_table
        self.parameters = dict(learned.named_parameters())
        dense = {name: value for name, value in self.parameters.items() if not name.endswith("table")}
        self.means = {name: torch.zeros_like(value) for name, value in dense.items()}
        self.variances = {
            name: zeros_on(value.device, tuple(value.shape) if name in dense else (value.numel() // FEATURES,))
            for name, value in self.parameters.items()
        }

    def tensors(self) -> dict[str, Tensor]:
        """Live, under their names in the model file."""
        means = {f"mean.{name}": tensor for name, tensor in self.means.items()}
        return means | {f"variance.{name}": tensor for name, tensor in self.variances.items()}

    def is_finite(self) -> bool:
        """Of the networks alone, which is quick. Kernels clamp a NaN away before it reaches the error, but not them."""
        dense = [*self.means.values(), *(self.parameters[name].detach() for name in self.means)]
        return not dense or math.isfinite(torch.cat([each.flatten() for each in dense]).sum())

    @torch.no_grad()
    def step(self, gradients: Sequence[Tensor | None], lr_scale: Tensor) -> None:
        recipe = self._recipe
        table_lr, network_lr = lr_scale * recipe.table_lr, lr_scale * recipe.network_lr
        for (name, value), gradient in zip(self.parameters.items(), gradients, strict=True):
            variance = self.variances[name]
            if gradient is None:
                continue
            if name not in self.means:
                settings = (recipe.table_beta, recipe.table_clip, recipe.own_decays.get(name, recipe.table_decay))
                self._update_table(value, gradient, variance, table_lr, *settings)
                continue
            mean = self.means[name].lerp_(gradient, 1 - MEAN_BETA)
            variance.lerp_(gradient * gradient + 1e-30, 1 - VARIANCE_BETA)
            if recipe.muon and value.ndim == 2 and min(value.shape) >= MUON_NARROWEST:
                change = MUON_LR_FACTOR * orthogonalised(gradient.lerp(mean, MEAN_BETA))  # Nesterov's momentum
            else:
                change = mean * variance.rsqrt()
            value.sub_(network_lr * change.add_(value, alpha=recipe.network_decay))

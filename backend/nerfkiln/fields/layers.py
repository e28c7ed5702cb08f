"""A fully connected layer that starts alike on every device."""

import torch
from torch import Tensor, nn

from nerfkiln.fields.field import Setting


class Layer(nn.Module):
    """Weights are (inputs, outputs), as in the hash grid's networks, and start as Glorot's times `gain`."""

    def __init__(self, inputs: int, outputs: int, setting: Setting, gain: float = 1.0) -> None:
        super().__init__()
        uniform = 2 * torch.rand(inputs, outputs, generator=setting.generator, device="cpu") - 1
        self.weights = nn.Parameter((uniform * gain * (6 / (inputs + outputs)) ** 0.5).to(setting.device))
        self.bias = nn.Parameter(torch.zeros(outputs, device=setting.device))

    def forward(self, values: Tensor) -> Tensor:
        return torch.addmm(self.bias, values, self.weights)

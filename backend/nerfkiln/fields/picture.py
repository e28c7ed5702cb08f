"""A neural field of one picture: colour as a function of place, through one of four encodings."""

import math

import torch
from torch import Tensor, nn

from nerfkiln.fields.encodings import gaussian_frequencies, octaves, waves
from nerfkiln.fields.field import Setting
from nerfkiln.fields.layers import Layer

ENCODINGS = ("none", "positional", "fourier", "hashgrid")
_WIDTH = 128
_LEVELS, _FEATURES, _COARSEST, _TABLE_SIZE = 8, 4, 8, 1 << 15
_PRIME = 2654435761


class PlaneGrid(nn.Module):
    """The multiresolution hash grid in two dimensions. A level whose vertices fit in its table needs no hash."""

    resolutions: Tensor

    def __init__(self, finest: int, setting: Setting) -> None:
        super().__init__()
        growth = torch.linspace(0, math.log(max(finest / _COARSEST, 1)), _LEVELS, device="cpu").exp()
        self.register_buffer("resolutions", (_COARSEST * growth).round().long().to(setting.device))
        uniform = torch.rand(_LEVELS * _TABLE_SIZE, _FEATURES, generator=setting.generator, device="cpu")
        self.table = nn.Parameter((2e-4 * (uniform - 0.5)).to(setting.device))

    def forward(self, places: Tensor) -> Tensor:
        sides = self.resolutions[:, None]
        scaled = ((places + 1) / 2)[:, None] * sides  # (n, levels, 2)
        cells, ends = scaled.floor(), torch.arange(2, device=places.device)
        x, y = (cells.long()[..., None] + ends).unbind(2)
        across, down = torch.stack([1 - (scaled - cells), scaled - cells], -1).unbind(2)
        x, y, sides = x[..., None, :], y[..., None], sides[..., None] + 1
        rows = torch.where(sides**2 <= _TABLE_SIZE, x + sides * y, x ^ y * _PRIME) & _TABLE_SIZE - 1
        rows = rows + _TABLE_SIZE * torch.arange(_LEVELS, device=places.device)[:, None, None]
        values = self.table.index_select(0, rows.flatten()).view(len(places), _LEVELS, 4, _FEATURES)
        return ((across[..., None, :] * down[..., None]).flatten(2)[..., None] * values).sum(2).flatten(1)


class PictureField(nn.Module):
    """Takes (n, 2) places within -1 to 1, and gives (n, 3) colours. The network is the same for every encoding."""

    frequencies: Tensor | None

    def __init__(self, encoding: str, side: int, setting: Setting) -> None:
        """`side` is the picture's longer one, in pixels. It sets the finest detail that an encoding can hold."""
        super().__init__()
        frequencies = None
        if encoding == "positional":
            frequencies = octaves(2, max(round(math.log2(side)), 1))
        elif encoding == "fourier":
            frequencies = gaussian_frequencies(2, _WIDTH, side / 32 + 1, setting.generator)
        self.register_buffer("frequencies", None if frequencies is None else frequencies.to(setting.device))
        self.grid = PlaneGrid(side, setting) if encoding == "hashgrid" else None
        inputs = self._encode(torch.zeros(1, 2, device=setting.device)).shape[1]
        self.hidden = nn.ModuleList(Layer(count, _WIDTH, setting, 2**0.5) for count in (inputs, _WIDTH, _WIDTH))
        self.to_colour = Layer(_WIDTH, 3, setting)

    def forward(self, places: Tensor) -> Tensor:
        values = self._encode(places)
        for layer in self.hidden:
            values = layer(values).relu_()
        return self.to_colour(values) + 0.5

    def _encode(self, places: Tensor) -> Tensor:
        if self.grid is not None:
            return self.grid(places)
        return places if self.frequencies is None else waves(places, self.frequencies)

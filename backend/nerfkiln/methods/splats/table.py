"""The numbers of a model's splats, laid out for the kernels, and the rules by which every back end draws them.

A splat is a row of columns, in model space. In memory, rows come in groups of 16, and a group holds each column's 16
values side by side: one vector for a CPU, and one read for half a warp.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

GROUP = 16
POSITION, SCALE, OPACITY, ROTATION, COLOUR = 0, 3, 6, 7, 11  # each one's first column
MOST_TERMS = 16  # harmonics of each colour. Their columns go term by term
LARGEST_LOGIT = 12.0  # of an opacity: far clearer and more solid than a picture can show

# A glossy splat's further columns, counted from the end of its harmonics: a unit normal, a blur, the logits of three
# shares, and the optimiser's variance for each of those three parts. See splats/gloss.py.
NORMAL, BLUR, SHARE, GLOSS_VARIANCE, GLOSS_COLUMNS = 0, 3, 4, 7, 10

# The columns of the optimiser's history of a splat. A rotation moves by three turns, so a shape has ten values.
SHAPE_VALUES = 10
MEAN, VARIANCE, COLOUR_VARIANCE = 0, SHAPE_VALUES, 2 * SHAPE_VALUES  # of the gradients
EFFECT = COLOUR_VARIANCE + 1  # how much the loss would have felt its absence, summed over steps
BLAME = EFFECT + 1  # the errors of its pixels by its share in them, likewise
HISTORY_COLUMNS = BLAME + 1

LEAST_ALPHA, MOST_ALPHA = 1 / 255, 0.99  # 3DGS's, which viewers follow
LEAST_TRANSMITTANCE = 0.003  # a pixel is then spent: what lies behind is under one level of 255
# Square pixels. An antialiased splat is widened by about the blur of a rendered pixel, and dimmed to make up for it
# (Mip-Splatting, Yu et al. 2024). 3DGS widens by more, and does not dim.
FILTER_VARIANCE, PLAIN_FILTER_VARIANCE = 0.1, 0.3
# Cycles blends along each ray, and only then blurs. Dimming makes up for the widening of one splat, but at an outline
# dozens overlap, and together they reach further. Trained with a pixel's filter, they fall short of it in Cycles.
RAY_FILTER_VARIANCE = 0.015

_SORTING_CELLS = 1024  # along each axis


@dataclass(eq=False)
class SplatTable:
    """Columns: position, logarithms of the scales, logit of opacity, unit quaternion (w first), and harmonics."""

    groups: Tensor  # (groups, columns, GROUP). Clear splats fill the last
    count: int
    is_linear: bool  # colours are blended as the light that they stand for
    is_antialiased: bool
    is_point_sampled: bool = False  # a pixel shows what the one ray through its middle meets
    surroundings: Tensor | None = None  # those of `Gloss`, if the splats have its columns. They must then be linear

    @property
    def gloss_column(self) -> int:
        """Where the harmonics end."""
        return self.groups.shape[1] - GLOSS_COLUMNS * (self.surroundings is not None)

    @property
    def terms(self) -> int:
        return (self.gloss_column - COLOUR) // 3

    @property
    def filter_variance(self) -> float:
        if self.is_point_sampled:
            return RAY_FILTER_VARIANCE
        return FILTER_VARIANCE if self.is_antialiased else PLAIN_FILTER_VARIANCE

    def rows(self, columns: slice = slice(None)) -> Tensor:
        """(count, columns), a copy."""
        return ungrouped(self.groups[:, columns], self.count)

    def fill(self, rows: Tensor) -> None:
        clear = rows.new_zeros(rows.shape[1])
        clear[OPACITY] = -LARGEST_LOGIT
        clear[ROTATION] = 1
        self.groups = grouped(rows, clear).to(self.groups.device)
        self.count = len(rows)


def grouped(rows: Tensor, filler: Tensor | float = 0.0) -> Tensor:
    """(groups, columns, GROUP) from (count, columns). There is always a group, so that no kernel has nothing to do."""
    whole, rest = divmod(len(rows), GROUP)
    groups = rows.new_empty(whole + 1, rows.shape[1], GROUP)
    by_row = groups.transpose(1, 2)
    by_row[:whole] = rows[: whole * GROUP].unflatten(0, (whole, GROUP))
    by_row[whole, :rest] = rows[whole * GROUP :]
    by_row[whole, rest:] = filler
    return groups


def ungrouped(groups: Tensor, count: int) -> Tensor:
    return groups.transpose(1, 2).clone(memory_format=torch.contiguous_format).flatten(0, 1)[:count]


def rotation_matrices(quaternions: Tensor) -> Tensor:
    """(n, 3, 3) from (n, 4) unit quaternions. The columns are a splat's own axes."""
    w, x, y, z = quaternions.unbind(1)
    first = torch.stack([1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)], 1)
    second = torch.stack([2 * (x * y - w * z), 1 - 2 * (x * x + z * z), 2 * (y * z + w * x)], 1)
    return torch.stack([first, second, torch.linalg.cross(first, second)], 2)


def spatial_order(positions: Tensor) -> Tensor:
    """The order of (n, 3) points of model space along Morton's curve, which keeps neighbours together."""
    squashed = positions / (positions.abs().amax(1, keepdim=True) + 0.5)  # all of space, within -1 to 1
    cells = ((squashed + 1) * (_SORTING_CELLS / 2)).long().clamp(0, _SORTING_CELLS - 1)
    numbers = torch.arange(_SORTING_CELLS, device=positions.device)
    spread = sum((numbers >> bit & 1) << 3 * bit for bit in range(int(math.log2(_SORTING_CELLS))))
    x, y, z = torch.as_tensor(spread)[cells].unbind(1)
    return (x | y << 1 | z << 2).argsort(stable=True)

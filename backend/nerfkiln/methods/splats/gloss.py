"""The gloss of `splats/gloss.py` in a table: its first values, and the twin of kernels/gloss.h."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from nerfkiln.methods.splats import rasteriser as rules
from nerfkiln.methods.splats.rasteriser import Lesson
from nerfkiln.methods.splats.table import (
    BLUR,
    COLOUR,
    GLOSS_COLUMNS,
    GLOSS_VARIANCE,
    LARGEST_LOGIT,
    NORMAL,
    OPACITY,
    ROTATION,
    SCALE,
    SHARE,
    SplatTable,
    rotation_matrices,
)
from nerfkiln.splats.gloss import ALPHAS, BLURS, GRAZING_SHARPENING, MAP_SIZE, Gloss, map_directions

_FIRST_BLUR = 3.3  # a rough lobe finds its lamp from afar, and can then sharpen
_FIRST_LOGIT = 0.0
_LEAST_AGREEMENT = 0.5  # a cosine, between a given normal and the splat's own
_DARKEST = 1e-6  # so that black surroundings are even ones

Surroundings = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (n, 3) directions and (n,) alphas, to (n, 3) light


def add_gloss(table: SplatTable, normals: Tensor, surroundings: Surroundings) -> None:
    """In place. Where one of the (n, 3) `normals` is implausible, as on a traced mirror, the splat's own serves."""
    rows = table.rows()
    axes = rotation_matrices(rows[:, ROTATION:COLOUR])
    own = torch.take_along_dim(axes, rows[:, SCALE:OPACITY].argmin(1)[:, None, None], 2)[..., 0]
    is_plausible = (normals * own).sum(1, keepdim=True).abs() > _LEAST_AGREEMENT
    gloss = rows.new_zeros(table.count, GLOSS_COLUMNS)
    gloss[:, NORMAL:BLUR] = torch.where(is_plausible, normalize(normals, dim=1), own)
    gloss[:, BLUR] = _FIRST_BLUR
    gloss[:, SHARE:GLOSS_VARIANCE] = _FIRST_LOGIT
    table.fill(torch.cat([rows, gloss], 1))

    ways = map_directions().reshape(-1, 3)
    light = np.array([surroundings(ways, np.full(len(ways), alpha)) for alpha in ALPHAS]) + _DARKEST
    # The roughest map has lost no small lamp between its texels, which all span as much of the sky.
    is_in_a_disc = (map_directions()[..., 2] * [[[1]], [[-1]]] >= 0).ravel()
    light /= light[-1, is_in_a_disc].mean(0)
    table.surroundings = rows.new_tensor(light).view(BLURS, 2, MAP_SIZE, MAP_SIZE, 3)


def gloss_of(table: SplatTable) -> Gloss | None:
    if table.surroundings is None:
        return None
    gloss = table.rows(slice(table.gloss_column, None)).cpu()
    parts = (gloss[:, NORMAL:BLUR], gloss[:, BLUR], gloss[:, SHARE:GLOSS_VARIANCE].sigmoid(), table.surroundings.cpu())
    return Gloss(*(part.contiguous().numpy() for part in parts))


def gloss_factors(gloss: Tensor, ways: Tensor, surroundings: Tensor) -> Tensor:
    """(n, 3) by which the light of splats with these (n, GLOSS_COLUMNS) is multiplied, along (n, 3) unit directions."""
    normals = normalize(gloss[:, NORMAL:BLUR], dim=1)
    cosines = (ways * normals).sum(1)
    reflected = ways - 2 * cosines[:, None] * normals
    height = reflected[:, 2:]
    places = (reflected[:, :2] * (1 + height.abs()).rsqrt() + 1) * ((MAP_SIZE - 1) / 2)
    cells = places.detach().long().clamp(0, MAP_SIZE - 2)
    across, down = (places - cells).split(1, 1)
    half, (column, row) = (height[:, 0] < 0).long(), cells.T

    def look_up(blur: Tensor) -> Tensor:
        upper, lower = (
            surroundings[blur, half, at, column].lerp(surroundings[blur, half, at, column + 1], across)
            for at in (row, row + 1)
        )
        return upper.lerp(lower, down)

    blurs = gloss[:, BLUR] - GRAZING_SHARPENING * (1 - cosines.detach().abs())
    blurs = blurs - blurs.detach().clamp(max=0)  # it may still learn to come back
    sharper = blurs.detach().long().clamp(0, BLURS - 2)
    light = look_up(sharper).lerp(look_up(sharper + 1), (blurs - sharper)[:, None])
    return 1 + gloss[:, SHARE:GLOSS_VARIANCE].sigmoid() * (light - 1)


def update_gloss(gloss: Tensor, gradients: Tensor, lesson: Lesson) -> None:
    """In place."""
    parts = (slice(NORMAL, BLUR), slice(BLUR, SHARE), slice(SHARE, GLOSS_VARIANCE))
    rates = (lesson.normal_lr, lesson.blur_lr, lesson.share_lr)
    for part, rate, variance in zip(parts, rates, gloss[:, GLOSS_VARIANCE:].split(1, 1), strict=True):
        variance.lerp_(gradients[:, part].square().mean(1, keepdim=True), 1 - rules.VARIANCE_BETA)
        steps = gradients[:, part] / (variance + rules.LEAST_VARIANCE).sqrt()
        gloss[:, part] -= rate * steps.clamp(-rules.LONGEST_STEP, rules.LONGEST_STEP)
    gloss[:, NORMAL:BLUR] = normalize(gloss[:, NORMAL:BLUR], dim=1)
    gloss[:, BLUR].clamp_(0, BLURS - 1)
    gloss[:, SHARE:GLOSS_VARIANCE].clamp_(-LARGEST_LOGIT, LARGEST_LOGIT)

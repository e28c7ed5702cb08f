"""The rasteriser in plain torch, with autograd for its gradients: the kernels' oracle, and the path for any device."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import huber_loss, normalize, pad

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.colour import TONE_TOE
from nerfkiln.core.geometry import survives_table
from nerfkiln.interface import Rendered
from nerfkiln.methods.splats import rasteriser as rules
from nerfkiln.methods.splats import table as columns
from nerfkiln.methods.splats.gloss import gloss_factors, update_gloss
from nerfkiln.methods.splats.rasteriser import BLOCK, Lens, Lesson, Shot
from nerfkiln.methods.splats.table import COLOUR, OPACITY, POSITION, ROTATION, SCALE, SplatTable
from nerfkiln.radiance.losses import TONE_SCALE
from nerfkiln.scene.views import TrainingViews, premultiplied
from nerfkiln.splats.harmonics import basis

_TILE = 16  # pixels along a side. All of a tile's splats meet all of its pixels
# The columns of a footprint. It has the alpha exp(level - d . conic d / 2) at d pixels from its centre.
_CENTRE, _CONIC, _LEVEL, _COLOUR, _DEPTH, _DEPTH_SLOPE = slice(0, 2), slice(2, 5), 5, slice(6, 9), 9, slice(10, 12)


@dataclass(frozen=True)
class _Projected:
    """The splats that a picture shows, from near to far."""

    rows: Tensor  # (n,) of the table
    shapes: Tensor  # (n, SHAPE_VALUES) zeros that are added to their shapes, to receive the gradients
    values: Tensor  # (n, 3) of their colours, before any clamp
    gloss: Tensor  # (n, GLOSS_COLUMNS or 0)
    harmonics: Tensor  # (n, terms) the basis, in the direction of each
    footprints: Tensor  # (n, 12)
    reaches: Tensor  # (n, 2) pixels from the centre, beyond which alpha is too little to draw
    strides: Tensor  # (n,) sides: the geometric mean of its size and a pixel's
    pixel_widths: Tensor  # (n,) sides


class TorchRasteriser:
    def __init__(self, runtime: Runtime) -> None:
        self._device = runtime.device

    @torch.no_grad()
    def draw(self, table: SplatTable, lens: Lens, regions: Tensor | None) -> Rendered:
        shown = _project(table, table.terms, lens, regions)
        picture = torch.zeros(lens.height + _TILE, lens.width + _TILE, 6, device=self._device)
        for left, top, members in _tiles(shown, Shot(lens=lens)):
            footprints = shown.footprints[members]
            weights, offsets, _ = _blend(footprints, _pixels(left, top, self._device))
            depths = footprints[:, _DEPTH] + (offsets * footprints[:, _DEPTH_SLOPE]).sum(-1)
            alpha, so_far = weights.sum(1), weights.cumsum(1)
            surface = depths.gather(1, (so_far < 0.5).sum(1, keepdim=True).clamp(max=len(members) - 1))[:, 0]
            mean = (weights * depths).sum(1) / alpha.clamp(min=columns.LEAST_ALPHA)
            planes = torch.column_stack([weights @ footprints[:, _COLOUR], alpha, mean, surface * (alpha >= 0.5)])
            picture[top : top + _TILE, left : left + _TILE] = planes.view(_TILE, _TILE, -1)
        pixels = picture[: lens.height, : lens.width].flatten(0, 1)
        return Rendered(pixels[:, :4].contiguous(), pixels[:, 4].contiguous(), pixels[:, 5].contiguous())

    def study(self, views: TrainingViews) -> None:
        self._views = views

    def take_steps(
        self, table: SplatTable, history: Tensor, shots: Sequence[Shot], lesson: Lesson
    ) -> tuple[int, float]:
        seen, squared_error = 0, 0.0
        for shot in shots:
            shown = _project(table, min(lesson.terms, table.terms), shot.lens, None)
            by_footprint, tallies = torch.zeros_like(shown.footprints), shown.footprints.new_zeros(len(shown.rows), 2)
            for left, top, members in _tiles(shown, shot):
                footprints = shown.footprints[members].detach().requires_grad_()
                pixels = _pixels(left, top, self._device)
                truth, is_inside, is_usable = self._truth(shot, pixels)
                weights, _, levels = _blend(footprints, pixels)
                weights = weights * is_inside[:, None]
                colours, clear = weights @ footprints[:, _COLOUR], is_inside.float() - weights.sum(1)
                loss, errors = block_loss(colours, clear, truth, is_usable, shot, lesson, table.is_linear)
                loss = loss + grain_loss(weights, footprints[:, _COLOUR], lesson)[is_usable].sum()
                gradient, by_level = torch.autograd.grad(loss, [footprints, levels])
                by_footprint[members] += gradient
                tallies[members] += torch.column_stack([by_level.abs().sum(0), errors.sqrt() @ weights.detach()])
                squared_error += float(errors[clear < 1].sum())
            learned = [shown.shapes, shown.values, shown.gloss]
            gradients = torch.autograd.grad(shown.footprints, learned, by_footprint, materialize_grads=True)
            seen += _update(table, history, shown, gradients, tallies, lesson)
        return seen, squared_error

    def _truth(self, shot: Shot, pixels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(n, 4) premultiplied, and whether each of (n, 2) pixels is inside the picture, and may be used."""
        x, y = pixels.long().cpu().unbind(1)
        is_inside = (x >= 0) & (y >= 0) & (x < shot.lens.width) & (y < shot.lens.height)
        places = shot.first_pixel + (y * shot.lens.width + x) * is_inside
        is_usable = is_inside if self._views.usable is None else is_inside & self._views.usable[places]
        truth = premultiplied(self._views.colours[places])
        return truth.to(self._device), is_inside.to(self._device), is_usable.to(self._device)


def block_loss(
    colours: Tensor, clear: Tensor, truth: Tensor, is_usable: Tensor, shot: Shot, lesson: Lesson, is_linear: bool
) -> tuple[Tensor, Tensor]:
    """Huber's loss on colour and alpha, and 1 - SSIM, summed over a tile; and each pixel's mean squared error.

    Light is compared through the tone curve's tangent at the prediction, so that noisy views are averaged as light.
    """
    background, gain, offset = (colours.new_tensor(list(each)) for each in (shot.background, shot.gain, shot.offset))
    seen = colours + clear[:, None] * background
    wanted = gain * truth[:, :3] + offset * truth[:, 3:] + (1 - truth[:, 3:]) * background
    fixed = seen.detach()
    slope = is_usable[:, None] * (TONE_SCALE / (fixed + TONE_TOE) if is_linear else torch.ones_like(fixed))
    toned = TONE_SCALE * torch.log1p(fixed / TONE_TOE) if is_linear else fixed
    seen, wanted = (toned + (each - fixed) * slope for each in (seen, wanted))

    across = _TILE // BLOCK
    x, y = (each.view(across, BLOCK, across, BLOCK, 3) for each in (seen, wanted))
    mean_x, mean_y = (each.mean((1, 3), keepdim=True) for each in (x, y))
    x, y = x - mean_x, y - mean_y
    dim, flat = rules.SSIM_BRIGHTNESS_FLOOR, rules.SSIM_CONTRAST_FLOOR
    brightness = (2 * mean_x * mean_y + dim) / (mean_x**2 + mean_y**2 + dim)
    structure = (2 * x * y + flat).mean((1, 3), keepdim=True) / (x**2 + y**2 + flat).mean((1, 3), keepdim=True)
    dissimilarity = BLOCK**2 * (1 - brightness * structure).sum()
    distance = huber_loss(seen, wanted, reduction="sum", delta=lesson.huber_delta) / lesson.huber_delta
    holes = huber_loss(1 - clear, truth[:, 3], reduction="none", delta=lesson.huber_delta)[is_usable].sum()
    loss = (1 - lesson.ssim_share) * distance + lesson.ssim_share * dissimilarity
    loss = loss + lesson.alpha_weight * holes / lesson.huber_delta
    return loss, (seen - wanted).detach().square().mean(1)


def grain_loss(weights: Tensor, colours: Tensor, lesson: Lesson) -> Tensor:
    """For each pixel: how much its splats' (n, 3) light differs, by their (pixels, n) weights and the tone curve."""
    means = (weights @ colours / weights.sum(1, keepdim=True).clamp(min=columns.LEAST_ALPHA)).detach()
    variances = (weights * (colours - means[:, None]).square().sum(-1)).sum(1)
    return lesson.grain / (2 * lesson.huber_delta) * variances * (TONE_SCALE / (means.mean(1) + TONE_TOE)) ** 2


def _image_of(lens: Lens, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(n, 2) pixels of (n, 3) points, from the first pixel's middle; their (n, 2, 3) slopes; and (n,) depths."""
    matrix = points.new_tensor(list(lens.to_camera)).view(3, 4)
    local = points @ matrix[:, :3].T + matrix[:, 3]
    sensor, depths, slopes = local[:, :2], local[:, 2], matrix[:2, :3].expand(len(points), 2, 3)
    if not lens.is_orthographic:
        sensor = sensor / depths[:, None]
        near = sensor * (lens.widest_slope / sensor.norm(dim=1, keepdim=True)).clamp(max=1)
        slopes = (slopes - near[..., None] * matrix[2, :3]) / depths[:, None, None]
        if lens.is_distorted:
            with torch.enable_grad():
                bent = _distorted(lens, near.requires_grad_())
                bends = torch.stack([torch.autograd.grad(each.sum(), near, retain_graph=True)[0] for each in bent.T], 1)
            sensor = (bent + (bends @ (sensor - near)[..., None])[..., 0]).detach()
            slopes = bends @ slopes
    focal = points.new_tensor([lens.fx, lens.fy])
    return sensor * focal + points.new_tensor([lens.cx, lens.cy]) - 0.5, slopes * focal[:, None], depths


def _distorted(lens: Lens, sensor: Tensor) -> Tensor:
    squared = sensor.square().sum(1, keepdim=True)
    tangential = sensor.new_tensor(list(lens.tangential)).flip(0)
    radial = 1 + sum(factor * squared ** (power + 1) for power, factor in enumerate(lens.radial))
    return sensor * (radial + 2 * sensor @ tangential[:, None]) + squared * tangential


def _project(table: SplatTable, terms: int, lens: Lens, regions: Tensor | None) -> _Projected:
    """The slopes of the lens and the direction of view count as constants, since a splat is small."""
    splats = table.rows()
    centres, slopes, depths = _image_of(lens, splats[:, POSITION:SCALE])
    is_kept = (depths > lens.near) & (depths < lens.far)
    if regions is not None:
        is_kept &= survives_table(splats[:, POSITION:SCALE], regions)
    rows = is_kept.nonzero()[:, 0]
    rows = rows[depths[rows].argsort(stable=True)]
    splats, centres, slopes, depths = splats[rows], centres[rows], slopes[rows], depths[rows]

    shapes = splats.new_zeros(len(rows), columns.SHAPE_VALUES, requires_grad=True)
    centres = centres + (slopes @ shapes[:, POSITION:SCALE, None])[..., 0]
    axes = columns.rotation_matrices(_turned(splats[:, ROTATION:COLOUR], shapes[:, ROTATION:]))
    axes = axes * (splats[:, SCALE:OPACITY] + shapes[:, SCALE:OPACITY]).exp()[:, None]
    in_u, in_v = (slopes @ axes).unbind(1)
    widening, bare = table.filter_variance, torch.linalg.cross(in_u, in_v).square().sum(1).clamp(min=1e-30)
    uu, uv, vv = in_u.square().sum(1) + widening, (in_u * in_v).sum(1), in_v.square().sum(1) + widening
    determinant = bare + widening * (uu + vv - widening)
    conic = torch.column_stack([vv, -uv, uu]) / determinant[:, None]
    level = torch.nn.functional.logsigmoid(splats[:, OPACITY] + shapes[:, OPACITY])
    level = level + 0.5 * (bare / determinant).log() * table.is_antialiased
    level = level + (level.exp().clamp(1e-30, columns.MOST_ALPHA).log() - level).detach()

    eye = splats.new_tensor(list(lens.eye))
    ways = normalize(eye.expand(len(rows), 3) if lens.is_orthographic else splats[:, POSITION:SCALE] - eye, dim=1)
    harmonics = torch.from_numpy(basis(ways.cpu().numpy(), 3)[:, :terms]).to(ways.device)
    values = 0.5 + (harmonics[..., None] * splats[:, COLOUR : COLOUR + 3 * terms].unflatten(1, (terms, 3))).sum(1)
    colours = values.requires_grad_() - values.detach().clamp(max=0)
    if table.is_linear:
        colours = torch.where(colours <= 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)
    gloss = splats[:, table.gloss_column :].clone().requires_grad_()
    if table.surroundings is not None:
        colours = colours * gloss_factors(gloss, ways, table.surroundings)

    with torch.no_grad():
        in_depth = splats.new_tensor(list(lens.to_camera)[8:11]) @ axes
        with_u, with_v = (in_u * in_depth).sum(1, keepdim=True), (in_v * in_depth).sum(1, keepdim=True)
        depth_slopes = conic[:, :2] * with_u + conic[:, 1:] * with_v
        squared_reach = 2 * (level.exp() / columns.LEAST_ALPHA).log().clamp(min=0)
        reaches = (squared_reach[:, None] * torch.column_stack([uu, vv])).sqrt()
        pixel_widths = (torch.ones_like(depths) if lens.is_orthographic else depths) / abs(lens.fx)
        strides = pixel_widths * (uu + vv) ** 0.25
    footprints = torch.column_stack([centres, conic, level, colours, depths, depth_slopes])
    return _Projected(rows, shapes, values, gloss, harmonics, footprints, reaches, strides, pixel_widths)


def _turned(quaternions: Tensor, turns: Tensor) -> Tensor:
    """(n, 4) by (n, 3) small angles about their own axes."""
    w, axis, half = quaternions[:, :1], quaternions[:, 1:], turns / 2
    moved = [w - (axis * half).sum(1, keepdim=True), axis + w * half + torch.linalg.cross(axis, half)]
    return normalize(torch.cat(moved, 1), dim=1)


def _tiles(shown: _Projected, shot: Shot) -> Iterator[tuple[int, int, Tensor]]:
    """The left and the top of each tile that has any splats, and which those are."""
    centres = shown.footprints[:, _CENTRE].detach()
    (lefts, tops), (rights, bottoms) = (centres - shown.reaches).T, (centres + shown.reaches).T
    for top in range(-shot.shift[1], shot.lens.height, _TILE):
        in_row = ((tops < bottoms) & (tops <= top + _TILE - 1) & (bottoms >= top)).nonzero()[:, 0]
        for left in range(-shot.shift[0], shot.lens.width, _TILE):
            members = in_row[(lefts[in_row] <= left + _TILE - 1) & (rights[in_row] >= left)]
            if len(members):
                yield left, top, members


def _pixels(left: int, top: int, device: torch.device) -> Tensor:
    """(pixels, 2) columns and rows of a tile."""
    numbers = torch.arange(_TILE**2, device=device)
    return torch.column_stack([left + numbers % _TILE, top + numbers // _TILE]).float()


def _blend(footprints: Tensor, pixels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each pixel and splat: its weight, the pixel's offset from it, and the logarithm of its alpha."""
    offsets = pixels[:, None] - footprints[:, _CENTRE]
    (dx, dy), (xx, xy, yy) = offsets.unbind(-1), footprints[:, _CONIC].T
    levels = footprints[:, _LEVEL] - 0.5 * (xx * dx * dx + yy * dy * dy) - xy * dx * dy
    alphas = levels.clamp(-20, 0).exp()  # subnormal numbers are slow
    alphas = alphas * (alphas > columns.LEAST_ALPHA)
    arriving = pad(torch.log1p(-alphas[:, :-1]).cumsum(1), (1, 0)).clamp(min=-20).exp()
    return alphas * arriving * (arriving > columns.LEAST_TRANSMITTANCE), offsets, levels


@torch.no_grad()
def _update(
    table: SplatTable,
    history: Tensor,
    shown: _Projected,
    gradients: Sequence[Tensor],
    tallies: Tensor,
    lesson: Lesson,
) -> int:
    """kernels/update.h gives the reasons. Returns how many splats were seen."""
    is_seen = tallies[:, 0] > 0
    places = shown.rows[is_seen] // columns.GROUP, slice(None), shown.rows[is_seen] % columns.GROUP
    splats, past = table.groups[places], history[places]
    by_shape, by_value, by_gloss = (gradient[is_seen] for gradient in gradients)
    by_value = torch.where(shown.values[is_seen] < 0, by_value.clamp(max=0), by_value)
    if table.surroundings is not None:
        update_gloss(splats[:, table.gloss_column :], by_gloss, lesson)
    means, variances = past[:, : columns.VARIANCE], past[:, columns.VARIANCE : columns.EFFECT]
    means.lerp_(by_shape, 1 - rules.MEAN_BETA)
    variances.lerp_(torch.column_stack([by_shape.square(), by_value.square().mean(1)]), 1 - rules.VARIANCE_BETA)
    past[:, columns.EFFECT :] += tallies[is_seen]
    deviations = (variances + rules.LEAST_VARIANCE).sqrt()

    steps = means / deviations[:, :-1]
    splats[:, POSITION:SCALE] -= lesson.position_lr * shown.strides[is_seen, None] * steps[:, POSITION:SCALE]
    pixels = splats[:, SCALE:OPACITY].exp() / shown.pixel_widths[is_seen, None]
    steps[:, SCALE:OPACITY] += (lesson.shrinking * pixels**2).clamp(max=lesson.most_shrinking)
    splats[:, SCALE:OPACITY].sub_(lesson.scale_lr * steps[:, SCALE:OPACITY]).clamp_(
        lesson.least_scale, rules.LARGEST_SCALE
    )
    splats[:, OPACITY] -= lesson.opacity_lr * (steps[:, OPACITY] + lesson.fading)
    splats[:, OPACITY].clamp_(-columns.LARGEST_LOGIT, columns.LARGEST_LOGIT)
    splats[:, ROTATION:COLOUR] = _turned(splats[:, ROTATION:COLOUR], -lesson.rotation_lr * steps[:, ROTATION:])

    steps = (by_value / deviations[:, -1:]).clamp(-rules.LONGEST_STEP, rules.LONGEST_STEP)
    changes = (shown.harmonics[is_seen, :, None] * steps[:, None]).flatten(1)
    splats[:, COLOUR : COLOUR + 3] -= lesson.colour_lr * changes[:, :3]
    higher = splats[:, COLOUR + 3 : COLOUR + changes.shape[1]]
    higher.sub_(lesson.harmonic_lr * changes[:, 3:]).clamp_(-rules.LARGEST_HARMONIC, rules.LARGEST_HARMONIC)
    table.groups[places], history[places] = splats, past
    return len(splats)

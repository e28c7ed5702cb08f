"""What the views with true depth teach one block's field.

A pixel gives two short rays. One runs through the block as far as the pixel's surface, and must meet nothing. The other
is the one step behind that surface, and must be opaque. A pixel that ends before the block gives neither, and one that
passes through it only the first. So a block learns its own box and nothing else, and takes few samples to do it.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.host import large_zeros
from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.dataset import Frame
from nerfkiln.interface import Header
from nerfkiln.scene.space import GRID
from nerfkiln.scene.views import SUPPLIED_COLUMNS, SuppliedRays, TrainingViews, premultiplied
from nerfkiln.shading.points import OPAQUE
from nerfkiln.training.blocks.jobs import Job
from nerfkiln.training.blocks.windows import Pile, Pixels, Window, in_batches

_EDGE = 1.0  # pixel widths, by which a depth departs from the plane through its neighbours
_EDGE_ODDS = 5.0  # A plane is learned from a few of its pixels, and an outline only from all of them.
_PASSING_ODDS = 0.25  # of a pixel that passes through, away from any outline
_USUAL_ODDS = 3.0  # of the two rays of a pixel together, on average
_LEAST_ALPHA = 0.25  # of a pixel whose depth is that of a surface
# Of a shape that a shader will paint. An error in light counts for more in the dark, so against the grey that training
# puts behind it, a bright shape would rather be too fat than too thin.
_PLAIN = (0.08, 0.08, 0.08, 1.0)
# Behind a few dense samples a ray has no gradient left, so a shape that has grown too fat could never shrink. Hence
# some clear rays are only their last steps, and no surface is asked to be quite opaque within one step.
_SHORT_SHARE, _SHORT_STEPS, _SOLID_ALPHA = 0.5, 2, 0.95
_RAY_WORTH = (0.3, 4.0)  # the least and the most that a pixel counts for, by its area
_HULL_STEPS = (-0.5, 1.0, 3.0)  # behind a surface, at which its cells are marked
_SPARSE = 0.4  # cells. Wider pixels may leave whole cells between them, so their neighbours are marked too
_SLACK = 0.01  # cells, for rounding
_WIDEST_GAP = 3  # cells, to which they are marked if the usual pixel is that wide
_TILE = 8  # pixels along a side. Rays are kept tile by tile, so that the error map's blocks hold neighbours
_SHEET = 32  # tiles along a side of one made-up view


@dataclass(frozen=True)
class Appetite:
    """How much a part can use."""

    rays: int
    points: int  # for a shader. With none, the rays carry the colours
    step_length: float


class Evidence(NamedTuple):
    views: TrainingViews  # made up: every pixel stands for a supplied ray
    hull: np.ndarray  # (GRID, GRID, GRID) the cells at and beside a surface
    points: Tensor | None  # see `shading.points`
    noise: float  # see `TrainingViews.noise`


class _Findings(NamedTuple):
    """Of one view."""

    rays: np.ndarray
    cells: np.ndarray
    sparse_cells: np.ndarray
    points: Tensor | None
    noise: float


class Loose(NamedTuple):
    """In a block that has true triangles, the field learns only what they do not show."""

    among: Callable[[Pixels], np.ndarray]  # (h, w) which pixels show that
    share: float  # about how many of the block's do


def gather(
    job: Job,
    frames: list[Frame],
    header: Header,
    appetite: Appetite,
    downscale: float,
    threads: int,
    loose: Loose | None = None,
) -> Generator[None, None, Evidence]:
    """It pauses every few views. `header` has the block's space."""

    def examine(listed: list[int]) -> _Findings:
        return _examine(Window(listed, frames, header, job, downscale), appetite, loose)

    rays, points = Pile(appetite.rays), Pile(appetite.points)
    surface, sparse = np.zeros((2, GRID, GRID, GRID), bool)
    noises = []
    for batch in in_batches(examine, job.windows, threads):
        for found in batch:
            rays.add(torch.from_numpy(found.rays))
            if found.points is not None:
                points.add(found.points)
            surface.reshape(-1)[found.cells] = sparse.reshape(-1)[found.sparse_cells] = True
            noises.append(found.noise)
        yield
    views = _as_views(rays.arrays[0], header.encoding.linear)
    for _ in range(min(math.ceil(job.footprint * downscale * GRID / header.space.side), _WIDEST_GAP)):
        sparse = _widened(sparse)
    hull = sparse | ~_widened(~_widened(surface))  # the second closes the surface's small gaps
    # No ray runs beyond the block's reach, so nothing would keep a cell there clear.
    first, last = (header.space.to_model(job.bounds.reach) + 0.5) * GRID
    x, y, z = (np.arange(GRID) >= first[:, None] - _SLACK) & (np.arange(GRID) + 1 <= last[:, None] + _SLACK)
    hull &= x[:, None, None] & y[:, None] & z
    return Evidence(views, hull, points.arrays[0] if appetite.points else None, float(np.median(noises)))


def _examine(window: Window, appetite: Appetite, loose: Loose | None) -> _Findings:
    pixels, own_share = window.pixels, loose.share if loose else 1.0
    if loose:
        pixels = pixels._replace(is_inside=loose.among(pixels))
    is_edge = _widened(_edges(window.depth, window.camera)) & _widened(_widened(pixels.is_inside))
    odds = np.where(is_edge, _EDGE_ODDS, np.where(pixels.is_inside, 1, _PASSING_ODDS)) * window.worth.clip(*_RAY_WORTH)
    usual = own_share * _USUAL_ODDS + (1 - own_share) * _PASSING_ODDS
    is_drawn = window.random.random(odds.shape, np.float32) < odds * (window.share * appetite.rays / usual)
    rays = _rays(pixels, is_drawn & (pixels.ends > pixels.entries), window.colours, appetite, window.random)

    points = None
    if appetite.points:
        is_opaque = window.colours[..., 3].view(np.uint16) > OPAQUE
        chosen = window.draw(pixels.is_inside & is_opaque, appetite.points / own_share)
        kept = pixels.take(chosen)
        points = window.packed(chosen, kept.at(kept.ends).T + np.float32(0.5), kept.directions.T)
    return _Findings(rays, *_surface_cells(pixels, appetite.step_length), points, window.noise)


def _rays(
    pixels: Pixels, is_drawn: np.ndarray, colours: np.ndarray, appetite: Appetite, random: np.random.Generator
) -> np.ndarray:
    """(n, SUPPLIED_COLUMNS): those that must be clear, and then those that must be opaque."""
    rows, columns = np.nonzero(is_drawn)
    order = np.argsort(rows // _TILE * is_drawn.shape[1] + columns // _TILE, kind="stable")
    rows, columns = rows[order], columns[order]
    drawn = pixels.take(rows * is_drawn.shape[1] + columns)
    light = premultiplied(torch.from_numpy(colours[rows, columns])).numpy()
    is_solid = drawn.is_inside & (light[:, 3] > _LEAST_ALPHA)
    is_short = is_solid & (random.random(len(rows)) < _SHORT_SHARE)
    starts = np.maximum(drawn.entries, is_short * (drawn.ends - np.float32(_SHORT_STEPS * appetite.step_length)))

    rays = np.zeros((len(rows) + is_solid.sum(), SUPPLIED_COLUMNS), np.float32)
    clear, solid = rays[: len(rows)], rays[len(rows) :]
    clear[:, :3], clear[:, 3], clear[:, 4:7] = drawn.at(starts).T, drawn.ends - starts, drawn.directions.T
    solid[:, :3], solid[:, 3], solid[:, 4:7] = (
        drawn.at(drawn.ends).T[is_solid],
        appetite.step_length,
        clear[is_solid, 4:7],
    )
    solid[:, 8:] = _SOLID_ALPHA * (np.array(_PLAIN) if appetite.points else light[is_solid] / light[is_solid, 3:])
    rays[:, 7] = 1
    return rays


def _surface_cells(pixels: Pixels, step_length: float) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the cells round its surfaces, and of those among them where the pixels lie far apart."""
    shown = pixels.take(np.flatnonzero(pixels.is_inside))
    cells = []
    for steps in _HULL_STEPS:
        x, y, z = (
            ((shown.at(shown.ends + np.float32(steps * step_length)) + 0.5) * GRID).astype(np.int32).clip(0, GRID - 1)
        )
        cells.append((x * GRID + y) * GRID + z)
    return np.concatenate(cells), cells[1][shown.footprints * GRID > _SPARSE]


def _edges(depth: np.ndarray, camera: Camera) -> np.ndarray:
    """Outlines and creases. On a plane the inverse of depth changes evenly across the picture."""
    nearness = np.divide(1, depth, out=np.zeros_like(depth), where=depth > 0)
    allowed = _EDGE * camera.pixel_width(depth) * nearness**2
    found = np.zeros(depth.shape, bool)
    for values, limit, flags in ((nearness, allowed, found), (nearness.T, allowed.T, found.T)):
        flags[1:-1] |= np.abs(values[2:] + values[:-2] - 2 * values[1:-1]) > limit[1:-1]
    return found


def _widened(mask: np.ndarray) -> np.ndarray:
    """By one along each axis in turn."""
    for axis in range(mask.ndim):
        before, mask = mask.swapaxes(0, axis), mask.copy()
        mask.swapaxes(0, axis)[1:] |= before[:-1]
        mask.swapaxes(0, axis)[:-1] |= before[1:]
    return mask


def _as_views(rays: Tensor, linear: bool) -> TrainingViews:
    """Square pictures whose pixels stand for the rays, a tile of them for each run of neighbours."""
    side = _SHEET * _TILE
    count = max(-(-len(rays) // side**2), 1)
    numbers = torch.arange(count * side**2, dtype=torch.int32, device="cpu") % max(len(rays), 1)
    rows = numbers.view(count * _SHEET, _SHEET, _TILE, _TILE).transpose(1, 2).flatten()
    colours = large_zeros((len(rows), 4), torch.float16 if linear else torch.uint8)  # never read, so never in memory
    camera = Camera(np.eye(4), side, side, side, side, side / 2, side / 2)
    return TrainingViews(
        [camera] * count, [*range(0, len(rows), side**2)], colours, None, None, SuppliedRays(rows, rays)
    )

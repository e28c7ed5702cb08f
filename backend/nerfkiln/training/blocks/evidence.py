"""What the views with true depth teach one block. Each is read, gives up what bears on the block, and is dropped.

A pixel gives two short rays. One runs through the block as far as the pixel's surface, and must meet nothing. The other
is the one step behind that surface, and must be opaque. A pixel that ends before the block gives neither, and one that
passes through it only the first. So a block learns its own box and nothing else, and takes few samples to do it.
"""

import functools
import math
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nerfkiln import images
from nerfkiln.compute.host import large_zeros
from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.dataset import Frame
from nerfkiln.interface import Header
from nerfkiln.scene.space import GRID, Space
from nerfkiln.scene.views import SUPPLIED_COLUMNS, SuppliedRays, TrainingViews, premultiplied, read_colours
from nerfkiln.shading.points import OPAQUE, Passes, pack_points, read_passes
from nerfkiln.shading.recipe import RUN
from nerfkiln.training.blocks.calming import calmed
from nerfkiln.training.blocks.jobs import Job

_EDGE = 1.0  # pixel widths, by which a depth departs from the plane through its neighbours
_EDGE_ODDS = 5.0  # A plane is learned from a few of its pixels, and an outline only from all of them.
_PASSING_ODDS = 0.25  # of a pixel that passes through, away from any outline
_USUAL_ODDS = 3.0  # of the two rays of a pixel together, on average
_ROOM = 1.25  # times the rays and points that are wanted, as the survey counts roughly
_LEAST_ALPHA = 0.25  # of a pixel whose depth is that of a surface
# Of a shape that a shader will paint. An error in light counts for more in the dark, so against the grey that training
# puts behind it, a bright shape would rather be too fat than too thin.
_PLAIN = (0.08, 0.08, 0.08, 1.0)
_NOISY = 0.06  # see `TrainingViews.noise`
# Behind a few dense samples a ray has no gradient left, so a shape that has grown too fat could never shrink. Hence
# some clear rays are only their last steps, and no surface is asked to be quite opaque within one step.
_SHORT_SHARE, _SHORT_STEPS, _SOLID_ALPHA = 0.5, 2, 0.95
_RAY_WORTH, _POINT_WORTH = (0.3, 4.0), (0.3, 2.0)  # the least and the most that a pixel counts for, by its area
_MOST_COPIES = 2.0  # of a usual pixel among the points. Copies are how some are drawn more often than others
_DETAIL_ODDS = (0.55, 2.8)  # of a point where the albedo is flat, and where it has full contrast
_HULL_STEPS = (-0.5, 1.0, 3.0)  # behind a surface, at which its cells are marked
_SPARSE = 0.4  # cells. Wider pixels may leave whole cells between them, so their neighbours are marked too
_SLACK = 0.01  # cells, for rounding
_WIDEST_GAP = 3  # cells, to which they are marked if the usual pixel is that wide
_FULL_CONTRAST = 0.3  # of the root of the albedo
_TILE = 8  # pixels along a side. Rays are kept tile by tile, so that the error map's blocks hold neighbours
_SHEET = 32  # tiles along a side of one made-up view
_MOST_READERS = 8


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


def gather(
    job: Job, frames: list[Frame], header: Header, appetite: Appetite, downscale: float, threads: int
) -> Generator[None, None, Evidence]:
    """It pauses every few views. `header` has the block's space."""
    examine = functools.partial(_examine, frames=frames, header=header, job=job, appetite=appetite, downscale=downscale)
    rays, points = _Pile(int(_ROOM * appetite.rays)), _Pile(int(_ROOM * appetite.points))
    surface, sparse = np.zeros((2, GRID, GRID, GRID), bool)
    noises, readers = [], min(threads, _MOST_READERS)
    with ThreadPoolExecutor(readers) as pool:
        for first in range(0, len(job.windows), 2 * readers):
            for found in pool.map(examine, job.windows[first : first + 2 * readers]):
                rays.add(torch.from_numpy(found.rays))
                if found.points is not None:
                    points.add(found.points)
                surface.reshape(-1)[found.cells] = sparse.reshape(-1)[found.sparse_cells] = True
                noises.append(found.noise)
            yield
    views = _as_views(rays.rows, header.encoding.linear)
    for _ in range(min(math.ceil(job.footprint * downscale * GRID / header.space.side), _WIDEST_GAP)):
        sparse = _widened(sparse)
    hull = sparse | ~_widened(~_widened(surface))  # the second closes the surface's small gaps
    # No ray runs beyond the block's reach, so nothing would keep a cell there clear.
    first, last = (header.space.to_model(job.bounds.reach) + 0.5) * GRID
    x, y, z = (np.arange(GRID) >= first[:, None] - _SLACK) & (np.arange(GRID) + 1 <= last[:, None] + _SLACK)
    hull &= x[:, None, None] & y[:, None] & z
    return Evidence(views, hull, points.rows if appetite.points else None, float(np.median(noises)))


class _Pile:
    """Rows in one array, of which memory is taken only as it fills. What finds no room is dropped."""

    def __init__(self, room: int) -> None:
        self._room, self._count = room, 0
        self._array: Tensor | None = None

    def add(self, rows: Tensor) -> None:
        if self._array is None:
            self._array = large_zeros((self._room, *rows.shape[1:]), rows.dtype)
        rows = rows[: self._room - self._count]
        self._array[self._count : self._count + len(rows)] = rows
        self._count += len(rows)

    @property
    def rows(self) -> Tensor:
        assert self._array is not None
        return self._array[: self._count]


class _Pixels(NamedTuple):
    """A window of a view, as planes of (h, w) or (3, h, w), in the block's model space."""

    origins: np.ndarray
    directions: np.ndarray
    entries: np.ndarray  # the length at which each ray enters the block
    ends: np.ndarray  # and at which it leaves it, or meets its surface
    is_inside: np.ndarray  # that surface is in the block
    footprints: np.ndarray  # the pixel's width there

    def at(self, lengths: np.ndarray) -> np.ndarray:
        return self.origins + self.directions * lengths


def _examine(
    window: list[int], frames: list[Frame], header: Header, job: Job, appetite: Appetite, downscale: float
) -> _Findings:
    frame, random = frames[window[0]], np.random.default_rng(window[0])
    frame = replace(frame, camera=(camera := frame.camera.shrunk(downscale)))
    left, top, right, bottom = (edge / downscale for edge in window[1:])
    area = np.s_[int(top) : math.ceil(bottom), int(left) : math.ceil(right)]
    depth, colours = images.read_depth(frame)[area], read_colours(frame, header.encoding)
    pixels = _through_the_block(camera, area, depth, header.space, job.bounds.reach)
    # A pixel from afar stands for more of the surface, and one from close by has many like it.
    worth = np.where(pixels.is_inside, (pixels.footprints * (header.space.side / (job.footprint * downscale))) ** 2, 1)
    share = downscale**2 / job.pixels  # of the block's pixels, that each one is

    is_edge = _widened(_edges(depth, camera)) & _widened(_widened(pixels.is_inside))
    odds = np.where(is_edge, _EDGE_ODDS, np.where(pixels.is_inside, 1, _PASSING_ODDS)) * worth.clip(*_RAY_WORTH)
    is_drawn = random.random(depth.shape, np.float32) < odds * (share * appetite.rays / _USUAL_ODDS)
    rays = _rays(pixels, is_drawn & (pixels.ends > pixels.entries), colours[area], appetite, random)

    noise = TrainingViews([camera], [0], torch.from_numpy(colours[::4]).flatten(0, 1), None, None).noise()
    points = None
    if appetite.points:
        passes = Passes(*(each.reshape(colours.shape)[area] for each in read_passes(frame, camera)))
        light = calmed(colours[area], depth, passes) if noise > _NOISY else colours[area]
        expected = worth.clip(*_POINT_WORTH) * min(share * appetite.points, _MOST_COPIES)
        points = _points(pixels, expected, light, passes, header.encoding.exposure, random)
    return _Findings(rays, *_surface_cells(pixels, appetite.step_length), points, noise)


def _through_the_block(
    camera: Camera, area: tuple[slice, slice], depth: np.ndarray, space: Space, reach: np.ndarray
) -> _Pixels:
    local_origins, local_directions, length_per_depth = _lens_rays(camera.lens)
    turn, eye = camera.pose[:3, :3].astype(np.float32), space.to_model(camera.position).astype(np.float32)
    directions = np.einsum("ij,jhw->ihw", turn, local_directions[:, *area])
    origins = np.broadcast_to(eye[:, None, None], directions.shape)
    if camera.projection == "orthographic":
        origins = origins + np.einsum("ij,jhw->ihw", turn / np.float32(space.side), local_origins[:, *area])
    inverses = 1 / np.where(np.abs(directions) < 1e-9, np.float32(1e-9), directions)
    low, high = ((corner[:, None, None] - origins) * inverses for corner in space.to_model(reach).astype(np.float32))
    entries, exits = np.minimum(low, high).max(0).clip(0), np.maximum(low, high).min(0)
    lengths = np.where(depth > 0, depth * length_per_depth[area] / np.float32(space.side), np.float32(np.inf))
    is_inside, footprints = (lengths > entries) & (lengths < exits), camera.pixel_width(depth) / np.float32(space.side)
    return _Pixels(origins, directions, entries, np.minimum(lengths, exits), is_inside, footprints)


def _rays(
    pixels: _Pixels, is_drawn: np.ndarray, colours: np.ndarray, appetite: Appetite, random: np.random.Generator
) -> np.ndarray:
    """(n, SUPPLIED_COLUMNS): those that must be clear, and then those that must be opaque."""
    rows, columns = np.nonzero(is_drawn)
    order = np.argsort(rows // _TILE * is_drawn.shape[1] + columns // _TILE, kind="stable")
    rows, columns = rows[order], columns[order]
    drawn = _Pixels(*(plane[..., rows, columns] for plane in pixels))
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


def _surface_cells(pixels: _Pixels, step_length: float) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the cells round its surfaces, and of those among them where the pixels lie far apart."""
    shown = _Pixels(*(plane[..., pixels.is_inside] for plane in pixels))
    cells = []
    for steps in _HULL_STEPS:
        x, y, z = (
            ((shown.at(shown.ends + np.float32(steps * step_length)) + 0.5) * GRID).astype(np.int32).clip(0, GRID - 1)
        )
        cells.append((x * GRID + y) * GRID + z)
    return np.concatenate(cells), cells[1][shown.footprints * GRID > _SPARSE]


def _points(
    pixels: _Pixels,
    expected: np.ndarray,
    light: np.ndarray,
    passes: Passes,
    exposure: float,
    random: np.random.Generator,
) -> Tensor:
    """Each pixel is kept about its `expected` number of times, and more often where the albedo has detail. They come
    in runs of neighbours, as the shader draws them."""
    shown = np.flatnonzero(pixels.is_inside & (light[..., 3].view(np.uint16) > OPAQUE))
    runs = np.resize(shown, (-(-len(shown) // RUN), RUN))
    shades = np.sqrt((passes.albedo[..., 0] + passes.albedo[..., 1] + passes.albedo[..., 2]).clip(0) / 3)
    here, below = (shades.take(runs.T + down, mode="clip") for down in (0, shades.shape[1]))
    contrast = np.maximum(np.ptp(here, axis=0), np.abs(here - below).max(0))
    odds = np.interp(contrast, (0, _FULL_CONTRAST), _DETAIL_ODDS)
    counts = (odds * expected.take(runs[:, 0]) + random.random(len(runs))).astype(int)
    rows, columns = np.divmod(np.repeat(runs, counts, axis=0).ravel(), shades.shape[1])
    kept = _Pixels(*(plane[..., rows, columns] for plane in pixels))
    points, places = (
        torch.empty(len(rows), 5, 4, dtype=torch.float16, device="cpu"),
        kept.at(kept.ends).T + np.float32(0.5),
    )
    theirs = Passes(*(each[rows, columns] for each in passes))
    pack_points(points, places, kept.directions.T, torch.from_numpy(light[rows, columns]), theirs, exposure)
    return points


@functools.lru_cache(maxsize=8)
def _lens_rays(lens: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the camera's frame, as floats: (3, h, w) origins and directions, and (h, w) the length for a unit of depth."""
    width, height, projection, fx, fy, cx, cy, distortion = lens
    camera = Camera(np.eye(4), width, height, fx, fy, cx, cy, projection, distortion)
    origins, directions = camera.rays(camera.pixel_centres())
    origins, headings = (np.ascontiguousarray(np.moveaxis(each, -1, 0), np.float32) for each in (origins, directions))
    return origins, headings, (1 / camera.depth_per_length(directions)).astype(np.float32)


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

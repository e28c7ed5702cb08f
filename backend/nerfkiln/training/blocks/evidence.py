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
from nerfkiln.scene.space import GRID
from nerfkiln.scene.views import SUPPLIED_COLUMNS, SuppliedRays, TrainingViews, premultiplied, read_colours
from nerfkiln.shading.points import OPAQUE, pack_points, read_passes
from nerfkiln.shading.recipe import RUN
from nerfkiln.training.blocks.jobs import Job

_EDGE = 1.0  # pixel widths, by which a depth departs from the plane through its neighbours
_EDGE_ODDS = 8.0  # A plane is learned from a few of its pixels, and an outline only from all of them.
_PASSING_ODDS = 0.25  # of a pixel that passes through, away from any outline
_USUAL_ODDS = 3.0  # of the two rays of a pixel together, on average
_ROOM = 1.25  # times the rays and points that are wanted, as the survey counts roughly
_LEAST_ALPHA = 0.25  # of a pixel whose depth is that of a surface
_PLAIN = 0.7  # the colour of a shape that a shader will paint. It stands out from the grey that training puts behind it
_TILE = 8  # pixels along a side. Rays are kept tile by tile, so that the error map's blocks hold neighbours
_SHEET = 32  # tiles along a side of one made-up view
_MOST_READERS = 8
BOOST = [0, 1]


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
    points: Tensor | None
    noise: float


def gather(
    job: Job, frames: list[Frame], header: Header, appetite: Appetite, downscale: float, threads: int
) -> Generator[None, None, Evidence]:
    """It pauses every few views. `header` has the block's space."""
    pixels = job.pixels / downscale**2
    examine = functools.partial(
        _examine,
        frames=frames,
        header=header,
        half=(np.ptp(job.bounds.reach, axis=0) / (2 * header.space.side)).astype(np.float32),
        appetite=appetite,
        shares=(appetite.rays / (_USUAL_ODDS * pixels), appetite.points / pixels),
        downscale=downscale,
    )
    rays, points = _Pile(int(_ROOM * appetite.rays)), _Pile(int(_ROOM * appetite.points))
    surface, noises, readers = np.zeros((GRID,) * 3, bool), [], min(threads, _MOST_READERS)
    with ThreadPoolExecutor(readers) as pool:
        for first in range(0, len(job.windows), 2 * readers):
            for found in pool.map(examine, job.windows[first : first + 2 * readers]):
                rays.add(torch.from_numpy(found.rays))
                if found.points is not None:
                    points.add(found.points)
                surface.reshape(-1)[found.cells] = True
                noises.append(found.noise)
            yield
    views = _as_views(rays.rows, header.encoding.linear)
    return Evidence(views, _widened(surface), points.rows if appetite.points else None, float(np.median(noises)))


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


def _examine(
    window: list[int],
    frames: list[Frame],
    header: Header,
    half: np.ndarray,
    appetite: Appetite,
    shares: tuple[float, float],
    downscale: float,
) -> _Findings:
    """The block is the box of (3,) `half` sides round the origin of model space. `shares` are those of the pixels
    that give rays, at even odds, and that give points."""
    frame, space = frames[window[0]], header.space
    frame = replace(frame, camera=(camera := frame.camera.shrunk(downscale)))
    left, top, right, bottom = (edge / downscale for edge in window[1:])
    area = np.s_[int(top) : math.ceil(bottom), int(left) : math.ceil(right)]
    depth, colours = images.read_depth(frame)[area], read_colours(frame, header.encoding)

    local_origins, local_directions, length_per_depth = _lens_rays(camera.lens)
    turn, eye = camera.pose[:3, :3].astype(np.float32), space.to_model(camera.position).astype(np.float32)
    directions = np.einsum("ij,jhw->ihw", turn, local_directions[:, area[0], area[1]])
    origins = np.broadcast_to(eye[:, None, None], directions.shape)
    if camera.projection == "orthographic":
        origins = origins + np.einsum("ij,jhw->ihw", turn / np.float32(space.side), local_origins[:, area[0], area[1]])
    inverses = 1 / np.where(np.abs(directions) < 1e-9, np.float32(1e-9), directions)
    middles, reaches = -origins * inverses, np.abs(inverses) * half[:, None, None]
    entries, exits = (middles - reaches).max(0).clip(0), (middles + reaches).min(0)
    lengths = np.where(depth > 0, depth * length_per_depth[area] / np.float32(space.side), np.float32(np.inf))
    ends = np.minimum(lengths, exits)
    enters, is_inside = ends > entries, (lengths > entries) & (lengths < exits)

    is_edge = _widened(_edges(depth, camera)) & _widened(_widened(is_inside))
    odds = np.where(is_edge, np.float32(_EDGE_ODDS), np.where(is_inside, np.float32(1), np.float32(_PASSING_ODDS)))
    chance = np.random.default_rng(window[0]).random(depth.shape, np.float32)
    rows, columns = np.nonzero(enters & (chance < odds * np.float32(shares[0])))
    order = np.argsort(rows // _TILE * depth.shape[1] + columns // _TILE, kind="stable")
    rows, columns = rows[order], columns[order]
    starts, headings, seen = origins[:, rows, columns].T, directions[:, rows, columns].T, colours[area][rows, columns]
    light = premultiplied(torch.from_numpy(seen)).numpy()
    is_solid = is_inside[rows, columns] & (light[:, 3] > _LEAST_ALPHA)
    entry, end = entries[rows, columns], ends[rows, columns]
    rays = np.zeros((len(rows) + is_solid.sum(), SUPPLIED_COLUMNS), np.float32)
    clear, solid = rays[: len(rows)], rays[len(rows) :]
    clear[:, :3], clear[:, 3], clear[:, 4:7] = starts + entry[:, None] * headings, end - entry, headings
    solid[:, :3], solid[:, 3] = (starts + end[:, None] * headings)[is_solid], appetite.step_length
    solid[:, 4:7], solid[:, 8:] = headings[is_solid], light[is_solid] / light[is_solid, 3:]
    rays[:, 7] = 1

    places = origins + directions * ends + np.float32(0.5)
    x, y, z = (places * GRID).astype(np.int32).clip(0, GRID - 1)
    noise = TrainingViews([camera], [0], torch.from_numpy(colours[::4]).flatten(0, 1), None, None).noise()
    points = None
    if appetite.points:
        solid[:, 8:11] = _PLAIN
        passes = read_passes(frame, camera)
        rows, columns = np.nonzero(is_inside & (colours[area][..., 3].view(np.uint16) > OPAQUE))
        pixels = (rows + int(top)) * camera.width + columns + int(left)
        runs = len(pixels) // RUN
        alb = np.sqrt(passes.albedo.take(pixels[: runs * RUN], 0)[:, 1].clip(0)).reshape(-1, RUN)
        below = np.sqrt(
            passes.albedo.take(np.minimum(pixels[: runs * RUN] + camera.width, len(passes.albedo) - 1), 0)[:, 1].clip(0)
        ).reshape(-1, RUN)
        contrast = np.maximum(np.ptp(alb, axis=1), np.abs(alb - below).max(1))
        odds = (1 + BOOST[0] * (contrast / 0.3).clip(0, 1)) / (1 + 0.2 * BOOST[0])
        counts = (odds * min(shares[1], BOOST[1]) + np.random.default_rng(window[0]).random(runs)).astype(int)
        chosen = (np.repeat(np.arange(runs), counts)[:, None] * RUN + np.arange(RUN)).ravel()
        rows, columns, pixels = rows[chosen], columns[chosen], pixels[chosen]
        points, light = torch.empty(len(pixels), 5, 4, dtype=torch.float16), colours.reshape(-1, 4).take(pixels, 0)
        where = (places[:, rows, columns].T, directions[:, rows, columns].T)
        pack_points(points, *where, torch.from_numpy(light), passes.take(pixels), header.encoding.exposure)
    return _Findings(rays, ((x * GRID + y) * GRID + z)[is_inside], points, noise)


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

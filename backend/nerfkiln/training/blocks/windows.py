"""Reading what the views with true depth show of one block. Each is read, gives up what bears on it, and is dropped."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from nerfkiln import images
from nerfkiln.compute.host import large_zeros
from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.dataset import Frame
from nerfkiln.interface import Header
from nerfkiln.scene.space import Space
from nerfkiln.scene.views import TrainingViews, read_colours
from nerfkiln.shading.points import Passes, pack_points, read_passes
from nerfkiln.shading.recipe import RUN
from nerfkiln.training.blocks.calming import calmed
from nerfkiln.training.blocks.jobs import Job

Found = TypeVar("Found")

_ROOM = 1.25  # times the rows that are wanted, as the survey counts roughly
_THINNING, _MOVED_AT_ONCE = 0.8, 1 << 18
NOISY = 0.06  # see `TrainingViews.noise`
_POINT_WORTH = (0.6, 1.3)  # the least and the most that a pixel counts for, by its area
_MOST_COPIES = 2.0  # of a usual pixel among the points. Copies are how some are drawn more often than others
_DETAIL_ODDS = (0.4, 2.2)  # of a point where the albedo is flat, and where it has full contrast
_FULL_CONTRAST = 0.1  # of the root of the albedo
_MOST_READERS = 8


class Pixels(NamedTuple):
    """A window of a view, as planes of (h, w) or (3, h, w), in the block's model space."""

    origins: np.ndarray
    directions: np.ndarray
    entries: np.ndarray  # the length at which each ray enters the block
    exits: np.ndarray  # at which it would leave it
    ends: np.ndarray  # and at which it does, or meets its surface
    is_inside: np.ndarray  # that surface is in the block
    footprints: np.ndarray  # the pixel's width there

    def at(self, lengths: np.ndarray) -> np.ndarray:
        return self.origins + self.directions * lengths

    def take(self, chosen: np.ndarray) -> "Pixels":
        """By their numbers, row by row, as (n,) or (3, n)."""
        return Pixels(*(plane.reshape(*plane.shape[:-2], -1).take(chosen, -1) for plane in self))


class Window:
    """The rectangle of a view that shows a block. `header` has the block's space. Only the depth is read at once."""

    def __init__(self, listed: list[int], frames: list[Frame], header: Header, job: Job, downscale: float) -> None:
        self.random = np.random.default_rng(listed[0])
        self.camera = frames[listed[0]].camera.shrunk(downscale)
        self._frame, self._encoding = replace(frames[listed[0]], camera=self.camera), header.encoding
        left, top, right, bottom = (edge / downscale for edge in listed[1:])
        self._area = np.s_[int(top) : math.ceil(bottom), int(left) : math.ceil(right)]
        self.depth = images.read_depth(self._frame)[self._area]
        self.pixels = pixels = _through_the_block(self.camera, self._area, self.depth, header.space, job.bounds.reach)
        # A pixel from afar stands for more of the surface, and one from close by has many like it.
        widths = pixels.footprints * (header.space.side / (job.footprint * downscale))
        self.worth = np.where(pixels.is_inside, widths**2, 1)
        self.share = downscale**2 / job.pixels  # of the block's pixels, that each one is

    @property
    def colours(self) -> np.ndarray:
        return self._whole_colours[self._area]

    @functools.cached_property
    def noise(self) -> float:
        some = torch.from_numpy(self._whole_colours[::4]).flatten(0, 1)
        return TrainingViews([self.camera], [0], some, None, None).noise()

    def draw(self, among: np.ndarray, wanted: float) -> np.ndarray:
        """The numbers of some of the (h, w) pixels, as if all the block's were to give `wanted`. There are
        more where the albedo has detail. They come in runs of neighbours, as the shader draws them."""
        albedo, shown = self._within(self._whole_passes.albedo), np.flatnonzero(among)
        runs = np.resize(shown, (-(-len(shown) // RUN), RUN))
        shades = np.sqrt((albedo[..., 0] + albedo[..., 1] + albedo[..., 2]).clip(0) / 3)
        here, below = (shades.take(runs.T + down, mode="clip") for down in (0, shades.shape[1]))
        contrast = np.maximum(np.ptp(here, axis=0), np.abs(here - below).max(0))
        odds = np.interp(contrast, (0, _FULL_CONTRAST), _DETAIL_ODDS)
        expected = self.worth.take(runs[:, 0]).clip(*_POINT_WORTH) * min(self.share * wanted, _MOST_COPIES)
        counts = (odds * expected + self.random.random(len(runs))).astype(int)
        return np.repeat(runs, counts, axis=0).ravel()

    def packed(self, chosen: np.ndarray, places: np.ndarray, directions: np.ndarray) -> Tensor:
        """Some pixels as points for the shader, at (n, 3) places in its grid."""
        light, passes = self._whole_colours, self._whole_passes
        if self.noise > NOISY:
            light = light.copy()
            light[self._area] = calmed(self.colours, self.depth, Passes(*map(self._within, passes)))
        rows, columns = np.divmod(chosen, self.depth.shape[1])
        in_view = (rows + self._area[0].start) * self.camera.width + columns + self._area[1].start
        points = torch.empty(len(chosen), 5, 4, dtype=torch.float16, device="cpu")
        colours = torch.from_numpy(light.reshape(-1, 4).take(in_view, 0))
        pack_points(points, places, directions, colours, passes.take(in_view), self._encoding.exposure)
        return points

    def _within(self, values: np.ndarray) -> np.ndarray:
        """(h, w, 4) of a whole pass."""
        return values.reshape(self._whole_colours.shape)[self._area]

    @functools.cached_property
    def _whole_colours(self) -> np.ndarray:
        return read_colours(self._frame, self._encoding)

    @functools.cached_property
    def _whole_passes(self) -> Passes:
        return read_passes(self._frame, self.camera)


def in_batches(examine: Callable[[list[int]], Found], windows: list[list[int]], threads: int) -> Iterator[list[Found]]:
    """What `examine` finds in each of a job's windows, a few at a time, so that the caller can pause between them."""
    readers = min(threads, _MOST_READERS)
    with ThreadPoolExecutor(readers) as pool:
        for first in range(0, len(windows), 2 * readers):
            yield list(pool.map(examine, windows[first : first + 2 * readers]))


class Pile:
    """Rows in a few arrays, of which memory is taken only as they fill.

    How many rows a view gives depends on its textures and leaves. If they come to too many, all are thinned alike, so
    that the last views count as much as the first.
    """

    def __init__(self, wanted: int) -> None:
        self._room, self._count, self._share = int(_ROOM * wanted), 0, 1.0
        self._arrays: list[Tensor] = []
        self._random = np.random.default_rng(0)

    def add(self, *arrays: Tensor) -> None:
        self._arrays = self._arrays or [large_zeros((self._room, *each.shape[1:]), each.dtype) for each in arrays]
        kept = self._some(len(arrays[0]), self._share)
        while self._count + len(kept) > self._room:
            self._share *= _THINNING
            kept, staying = kept[self._some(len(kept), _THINNING)], self._some(self._count, _THINNING)
            self._count = 0
            for rows in staying.split(_MOVED_AT_ONCE):
                self._append([each[rows] for each in self._arrays])
        self._append(arrays if len(kept) == len(arrays[0]) else [each[kept] for each in arrays])

    @property
    def arrays(self) -> list[Tensor]:
        return [each[: self._count] for each in self._arrays]

    def _some(self, count: int, share: float) -> Tensor:
        """The numbers of about that share of so many rows, in whole runs."""
        return torch.from_numpy(np.flatnonzero((self._random.random(-(-count // RUN)) < share).repeat(RUN)[:count]))

    def _append(self, arrays: Sequence[Tensor]) -> None:
        for held, rows in zip(self._arrays, arrays, strict=True):
            held[self._count : self._count + len(rows)] = rows
        self._count += len(arrays[0])


def _through_the_block(
    camera: Camera, area: tuple[slice, slice], depth: np.ndarray, space: Space, reach: np.ndarray
) -> Pixels:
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
    return Pixels(origins, directions, entries, exits, np.minimum(lengths, exits), is_inside, footprints)


@functools.lru_cache(maxsize=8)
def _lens_rays(lens: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the camera's frame, as floats: (3, h, w) origins and directions, and (h, w) the length for a unit of depth."""
    width, height, projection, fx, fy, cx, cy, distortion = lens
    camera = Camera(np.eye(4), width, height, fx, fy, cx, cy, projection, distortion)
    origins, directions = camera.rays(camera.pixel_centres())
    origins, headings = (np.ascontiguousarray(np.moveaxis(each, -1, 0), np.float32) for each in (origins, directions))
    return origins, headings, (1 / camera.depth_per_length(directions)).astype(np.float32)

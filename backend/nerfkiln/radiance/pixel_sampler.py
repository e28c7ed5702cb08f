"""Drawing training rays for the torch stepper. The images stay on the host if the GPU has no room for them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nerfkiln.radiance.learner import TrainState
from nerfkiln.radiance.sampling import Rays, camera_rays
from nerfkiln.scene.camera_table import CameraTable
from nerfkiln.scene.views import SUPPLIED_COLUMNS, premultiplied

_MOST_OF_THE_GPU = 0.5  # of its free memory, for the images


class Drawn(NamedTuple):
    """Pixels and their targets. Each is (rays,), but for the last."""

    block: Tensor  # of the error map
    view: Tensor
    x: Tensor
    y: Tensor
    usable: Tensor
    depth: Tensor  # along the ray; 0 where unknown
    jitter: Tensor
    is_supplied: Tensor
    supplied: Tensor  # (rays, SUPPLIED_COLUMNS). If none is supplied, only `is_alpha_known` and `truth` count

    @staticmethod
    def unpack(rows: Tensor) -> "Drawn":
        block, view, x, y = rows[:, :4].long().unbind(1)
        return Drawn(block, view, x, y, rows[:, 4], rows[:, 5], rows[:, 6], rows[:, 7] > 0, rows[:, 8:])

    @property
    def is_alpha_known(self) -> Tensor:
        return self.supplied[:, 7] > 0

    @property
    def truth(self) -> Tensor:
        """(rays, 4) premultiplied."""
        return self.supplied[:, 8:]

    def rays(self, cameras: CameraTable, any_supplied: bool) -> Rays:
        """A pixel that is not usable gets a ray of no length."""
        rays, _ = camera_rays(cameras, self.view, torch.stack([self.x, self.y], -1) + 0.5, self.jitter)
        if any_supplied:
            rays = replace(
                rays,
                origins=torch.where(self.is_supplied[:, None], self.supplied[:, :3], rays.origins),
                far=torch.where(self.is_supplied, self.supplied[:, 3], rays.far),
                directions=torch.where(self.is_supplied[:, None], self.supplied[:, 4:7], rays.directions),
            )
        return replace(rays, far=rays.far * self.usable)


COLUMNS = 8 + SUPPLIED_COLUMNS  # of a row that `Drawn.unpack` takes. One tensor crosses to the GPU in one copy


class PixelSampler:
    def __init__(self, state: TrainState) -> None:
        views, runtime = state.views, state.model.runtime
        supplied = (views.supplied.rows, views.supplied.rays) if views.supplied else (None, None)
        arrays = (views.colours, views.depths, views.usable, *supplied)
        size = sum(array.nbytes for array in arrays if array is not None)
        self.device = runtime.device
        if runtime.on_gpu and size >= _MOST_OF_THE_GPU * runtime.free_bytes():
            self.device = torch.device("cpu")
            runtime.note("The images do not fit on the GPU, so the CPU draws their pixels, which is slower.")
        self._colours = views.colours.to(self.device)
        self._depths, self._usable, self._supplied_rows, self._supplied_rays = (
            None if array is None else array.to(self.device) for array in arrays[1:]
        )
        self._layouts = state.cameras.layouts.to(self.device)
        self._error_map, self._seed = state.error_map, state.seed

    def draw(self, count: int, step: int) -> Tensor:
        """(count, COLUMNS), the same for the same seed and step."""
        generator = torch.Generator(self.device).manual_seed((self._seed * 1_000_003 + step) % (1 << 63))
        chance = torch.rand(count, 4, generator=generator, device=self.device)
        table, across = self._error_map.draw_table.to(self.device), self._error_map.across
        block = table[(chance[:, 0] * len(table)).long()].long()
        width, height = self._layouts[block // across**2, :2].unbind(1)
        x = (block % across * width + (chance[:, 1] * width).long().minimum(width - 1)) // across
        y = (block // across % across * height + (chance[:, 2] * height).long().minimum(height - 1)) // across
        return self.gather(block, x, y, chance[:, 3])

    def gather(self, block: Tensor, x: Tensor, y: Tensor, jitter: Tensor) -> Tensor:
        """(n, COLUMNS) for these pixels, each of the view that its block lies in."""
        view = block // self._error_map.across**2
        width, _, first = self._layouts[view, :3].unbind(1)
        pixel = first + y * width + x
        usable = torch.ones_like(pixel) if self._usable is None else self._usable[pixel]
        depth = torch.zeros_like(jitter) if self._depths is None else self._depths[pixel]
        targets = torch.nn.functional.pad(premultiplied(self._colours[pixel]), (SUPPLIED_COLUMNS - 4, 0), value=1.0)
        is_supplied = torch.zeros_like(pixel, dtype=torch.bool)
        if self._supplied_rows is not None and self._supplied_rays is not None:
            row = self._supplied_rows[pixel]
            is_supplied = row >= 0
            targets = torch.where(is_supplied[:, None], self._supplied_rays[row.clamp(min=0)], targets)
        columns = (block, view, x, y, usable, depth * ~is_supplied, jitter, is_supplied)
        return torch.cat([torch.stack([column.float() for column in columns], 1), targets], 1)

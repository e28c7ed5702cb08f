"""Drawing training pixels for the torch steps. The images stay on the host if the card has no room for them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nerfkiln.kernels.lattice import Rays
from nerfkiln.training.stepper import Lesson

COLUMNS = 11
_MOST_OF_THE_CARD = 0.5


class Drawn(NamedTuple):
    """Each is (rays,), but for the last."""

    block: Tensor
    view: Tensor
    x: Tensor
    y: Tensor
    usable: Tensor
    depth: Tensor
    jitter: Tensor
    truth: Tensor  # (rays, 4) premultiplied

    @staticmethod
    def unpack(rows: Tensor) -> "Drawn":
        block, view, x, y = rows[:, :4].long().unbind(1)
        return Drawn(block, view, x, y, rows[:, 4], rows[:, 5], rows[:, 6], rows[:, 7:])


def meet_mirrors(rays: Rays, drawn: Drawn, normals: Tensor) -> tuple[Rays, Drawn]:
    """Of the rays that see a mirror, half take the way to it and half the way from it. See optics_pixels.py."""
    at_mirror = drawn.depth < 0
    bounces = at_mirror & (drawn.truth[:, 3] < 0) & (drawn.jitter * 256 % 1 < 0.5)
    ends = at_mirror & ~bounces
    normal = normals[(-drawn.truth[:, 3] - 1).long().clamp(min=0)] * bounces[:, None]
    rays = replace(
        rays,
        origins=rays.origins - (drawn.depth * bounces)[:, None] * rays.directions,
        directions=rays.directions - 2 * (rays.directions * normal).sum(-1, keepdim=True) * normal,
        far=torch.where(ends, -drawn.depth, rays.far),
    )
    return rays, drawn._replace(truth=drawn.truth * ~ends[:, None])


class Drawer:
    def __init__(self, lesson: Lesson) -> None:
        pixels, runtime = lesson.pixels, lesson.model.runtime
        planes = (pixels.colours, pixels.depths, pixels.usable)
        size = sum(plane.nbytes for plane in planes if plane is not None)
        self.device = runtime.device if size < _MOST_OF_THE_CARD * runtime.free_bytes() else torch.device("cpu")
        self._colours = pixels.colours.to(self.device)
        self._depths, self._usable = (None if plane is None else plane.to(self.device) for plane in planes[1:])
        self._layouts, self._attention = lesson.views.layouts.to(self.device), lesson.attention
        self._seed, self._linear = lesson.seed, lesson.model.encoding.linear

    def draw(self, count: int, step: int) -> Tensor:
        """(count, COLUMNS) rows for `Drawn.unpack`, in one tensor, so that they cross to the card in one copy."""
        generator = torch.Generator(self.device).manual_seed((self._seed * 1_000_003 + step) % (1 << 63))
        chance = torch.rand(count, 4, generator=generator, device=self.device)
        tickets, across = self._attention.tickets.to(self.device), self._attention.across
        block = tickets[(chance[:, 0] * len(tickets)).long()].long()
        view = block // across**2
        width, height, first = self._layouts[view, :3].unbind(1)
        x = (block % across * width + (chance[:, 1] * width).long().minimum(width - 1)) // across
        y = (block // across % across * height + (chance[:, 2] * height).long().minimum(height - 1)) // across
        pixel = first + y * width + x
        truth = self._colours[pixel].float()
        if not self._linear:
            truth = torch.cat([truth[:, :3] * truth[:, 3:] / 255, truth[:, 3:]], 1) / 255
        usable = torch.ones_like(pixel) if self._usable is None else self._usable[pixel]
        depth = torch.zeros_like(pixel) if self._depths is None else self._depths[pixel]
        columns = [column.float() for column in (block, view, x, y, usable, depth, chance[:, 3])]
        return torch.cat([torch.stack(columns, 1), truth], 1)

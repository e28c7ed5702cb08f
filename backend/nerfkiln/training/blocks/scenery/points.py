"""What the shader of a block's true triangles learns from: the points of them that pixels show, or see through."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nerfkiln.carrying.figure import Points
from nerfkiln.carrying.kernels import SOLID
from nerfkiln.compute.host import large_zeros
from nerfkiln.datasets.dataset import Frame
from nerfkiln.datasets.scenery import MATTE, POLISHED
from nerfkiln.interface import Header
from nerfkiln.scenery import Surfaces, kernels
from nerfkiln.shading.points import OPAQUE
from nerfkiln.shading.poses import POSE_ROWS
from nerfkiln.training.blocks.calming import pool_light
from nerfkiln.training.blocks.jobs import Job
from nerfkiln.training.blocks.scenery.choice import follow
from nerfkiln.training.blocks.scenery.sheen import remove_sheen
from nerfkiln.training.blocks.windows import NOISY, Pile, Window, in_batches

_POOL_BY_NOISE = 20.0  # pixels, across which light is pooled for each unit of its noise
_GLOSSY_SPREAD, _MATTE_SPREAD = 0.12, 0.35  # radians
_POSES_AT_ONCE = 1 << 16


class Shown(NamedTuple):
    """What the shader learns from."""

    points: Tensor
    poses: Tensor
    noise: float  # see `TrainingViews.noise`


def gather_points(
    surfaces: Surfaces, frames: list[Frame], job: Job, header: Header, wanted: int, is_new: bool
) -> Generator[None, None, Shown | None]:
    """About so many points, or None if none is solid. New surfaces get their tints from them."""
    has_holes, noises = surfaces.solidity.min() < SOLID, []

    def examine(listed: list[int]) -> tuple[Tensor, ...]:
        window = Window(listed, frames, header, job, 1)
        pixels, is_opaque = window.pixels, window.colours[..., 3].view(np.uint16) > OPAQUE
        chosen = window.draw(pixels.ends > pixels.entries if has_holes else pixels.is_inside, wanted)
        drawn = pixels.take(chosen)
        faces, weights = follow(surfaces, drawn)
        faces[~(drawn.is_inside & is_opaque.take(chosen)), 0] = kernels.NOTHING
        layers, which = np.nonzero(faces.T >= 0)  # a layer at a time, which keeps neighbours together
        points = Points(faces[which, layers], weights[which, layers], drawn.directions.T[which])
        packed = window.packed(chosen[which], surfaces.places(points, 1), points.directions)
        noises.append(window.noise)
        return packed, *map(torch.from_numpy, (points.faces, points.weights, layers > 0))

    pile = Pile(wanted)
    for batch in in_batches(examine, job.windows, surfaces.threads):
        for found in batch:
            pile.add(*found)
        yield
    points, (faces, weights, is_hole) = pile.arrays[0], (each.numpy() for each in pile.arrays[1:])
    if is_hole.all():
        return None
    paints, solid = surfaces.arrays["paints"][faces], np.flatnonzero(~is_hole)
    remove_sheen(points, paints, surfaces.arrays["looks"][:, 0])
    if is_new:
        surfaces.measure_tints(paints[solid], lambda rows: points[solid[rows], 1:4, 3].float().numpy())
    poses = large_zeros((len(points), POSE_ROWS, 4), torch.float16)
    noise, chance = float(np.median(noises)), np.random.default_rng(0)
    kept = min(len(points) / job.pixels, 1)
    width = _POOL_BY_NOISE * noise / kept**0.5 * surfaces.pixel / surfaces.space.side
    for first in range(0, len(points), _POSES_AT_ONCE):
        some = slice(first, first + _POSES_AT_ONCE)
        poses[some] = surfaces.poses(Points(faces[some], weights[some], points[some, 1, :3].float().numpy()))
        poses[some, 1, 3] = torch.from_numpy(is_hole[some])
        if noise > NOISY:
            pool_light(points[some], poses[some], paints[some], surfaces.arrays["lamps"][0], width, chance.random())
        _spread_directions(points[some], surfaces.arrays["traits"][faces[some]], chance)
        yield
    return Shown(points, poses, noise)


def _spread_directions(points: Tensor, traits: np.ndarray, chance: np.random.Generator) -> None:
    """In place. A spot is seen from only a few sides, and the shader would make up how it looks from between them. So
    each point stands for the directions round its own, as widely as its material allows."""
    spreads = np.select([traits & POLISHED > 0, traits & MATTE > 0], [0, _MATTE_SPREAD], _GLOSSY_SPREAD)
    offsets = chance.standard_normal((len(points), 3), np.float32) * spreads.astype(np.float32)[:, None]
    directions, normals = points[:, 1:3, :3].float().unbind(1)
    directions = torch.nn.functional.normalize(directions + torch.from_numpy(offsets))
    from_behind = (directions * normals).sum(1, keepdim=True).clamp_(min=0)
    points[:, 1, :3] = directions - 2 * from_behind * normals

"""Pixels that see a flat mirror. Each teaches the field two things: that the way there is clear, and the colour of
whatever the reflected ray meets.

Such a pixel's depth becomes minus the length up to the mirror, and its colour the light that arrives there. Its alpha
becomes minus the mirror's number, from 1; or 0 if the reflected ray is of no use.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import torch

from nerfkiln import images
from nerfkiln.formats.dataset import Dataset
from nerfkiln.formats.errors import KilnError
from nerfkiln.formats.mirrors import Mirror, check_probe, first_hits, pixels_near
from nerfkiln.kernels.memory import large_zeros
from nerfkiln.model.model import Model
from nerfkiln.model.reflections import HAIR, Reflections
from nerfkiln.training.pixels import Pixels

_SLACK = 0.75  # pixels: a depth map's sample may lie so far from its pixel's centre
_DULLEST = 0.02  # reflectance
_BRIGHTEST = 6e4  # within a half float


def read_reflections(dataset: Dataset) -> Reflections | None:
    if not dataset.mirrors or dataset.probe is None:
        return None
    probe = images.read_linear(dataset.probe)[..., :3]
    try:
        check_probe(probe)
    except ValueError as error:
        raise KilnError(f"{dataset.probe} is not a probe of the surroundings. Capture the dataset again.") from error
    return Reflections(dataset.mirrors, np.nan_to_num(probe).clip(0, _BRIGHTEST).astype(np.float16))


def normals_of(model: Model) -> torch.Tensor | None:
    reflections = model.header.reflections
    return reflections and torch.tensor(reflections.normals, dtype=torch.float32, device=model.runtime.device)


def mark_mirrors(pixels: Pixels, dataset: Dataset, mirrors: tuple[Mirror, ...], side: float, threads: int) -> Pixels:
    """In place. Depths must be targets already."""
    depths = large_zeros((len(pixels.colours),)) if pixels.depths is None else pixels.depths
    normals = np.array([mirror.normal for mirror in mirrors])

    def mark(view: int) -> None:
        camera = pixels.cameras[view]
        depth = images.read_depth(replace(dataset.train[view], camera=camera))
        rows, columns = pixels_near(mirrors, camera)
        origins, directions = camera.rays(np.stack([columns, rows], -1) + 0.5)
        reached = depth[rows, columns] / (directions @ -camera.pose[:3, 2] if camera.has_z_depth else 1)
        which, lengths = first_hits(mirrors, origins, directions)
        footprint = (1 if camera.projection == "orthographic" else reached) / abs(camera.fx)
        cosine = np.abs((directions * normals[which]).sum(-1)).clip(1e-9, 1)
        height = (lengths - reached) * cosine  # of what the pixel saw, above the mirror
        seen = (which >= 0) & (reached > 0) & (height < footprint * (0.1 + _SLACK * np.sqrt(1 - cosine**2)))
        colours = pixels.of_view(pixels.colours, view)
        for index in np.unique(which[seen]):
            mirror, own = mirrors[index], np.flatnonzero(seen & (which == index))
            places, heading = (rows[own], columns[own]), directions[own]
            points, reflectance = origins[own] + lengths[own, None] * heading, mirror.reflectance(heading)
            is_last = first_hits(mirrors, points, mirror.reflect(heading), HAIR * side)[0] < 0
            is_useful = is_last & (colours[places][:, 3] > 0.99) & (reflectance.min(1) > _DULLEST)
            light = np.minimum(colours[places][:, :3] / np.maximum(reflectance, _DULLEST), _BRIGHTEST)
            colours[places] = np.column_stack([light, -(index + 1.0) * is_useful])
            pixels.of_view(depths, view)[places] = -lengths[own] / side

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(mark, range(len(pixels.cameras))))
    return replace(pixels, depths=depths)

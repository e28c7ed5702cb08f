"""Training views for a subject with mirrors or glass, in which a method finds only straight rays.

Glass is learned from views that were rendered without it. A pixel that sees a mirror can teach two things: that the way
to the mirror is clear, or the colour of whatever its reflection meets. Each such pixel is given one of those rays.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from nerfkiln import images
from nerfkiln.compute.host import large_zeros
from nerfkiln.core.errors import KilnError
from nerfkiln.core.view import View
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.datasets.optics import bare_twin
from nerfkiln.optics.casting import dot
from nerfkiln.optics.tracer import Tracer
from nerfkiln.scene.space import Space
from nerfkiln.scene.views import (
    BRIGHTEST,
    ENDLESS,
    SUPPLIED_COLUMNS,
    SuppliedRays,
    TrainingViews,
    read_colours,
    read_probe,
)

_MOST_RAYS = 1 << 22  # 200 MB. Beyond it, neighbouring pixels share a ray
_REFLECTED_SHARE = 0.5  # of the pixels whose reflection is of use
_RUN_UP = 4  # pixel widths before a pixel's depth, where the search for its mirror starts
_DEPTH_SLACK = 0.1  # pixel widths that a depth may lie off its mirror
_SAMPLE_SLACK = 0.75  # pixels that a depth map's sample may lie from its pixel's centre
_DULLEST = 0.02  # reflectance. Dividing by less would magnify the noise too much
_BENT = 0.005  # radians. A curved mirror spreads a pixel over too much of the scene to be one ray
_OPAQUE = 0.99  # alpha
_BARE_FILES = ("linear_image", "depth", "normals", "base_normals", "albedo", "emission")  # of a `Frame`


def read_tracer(dataset: Dataset, space: Space, threads: int) -> Tracer:
    if dataset.optics is None or dataset.probe is None:
        raise KilnError(
            f"{dataset.path} lacks files of the model's mirrors or glass. Copy it whole, or capture it again."
        )
    return Tracer(dataset.optics, read_probe(dataset), space, threads)


def supply_rays(views: TrainingViews, dataset: Dataset, tracer: Tracer, threads: int) -> TrainingViews:
    """Use the result in place of `views`, whose colours are overwritten if there is glass."""
    views = replace(views, depths=None)  # a supplied ray has none
    frames = load_bare_views(views, dataset, threads) if tracer.optics.has_glass else _as_loaded(views, dataset)
    if tracer.iors.all():
        return views

    rows = large_zeros((len(views.colours),), torch.int32).fill_(-1)
    is_flat = np.ptp(tracer.optics.corners[..., 3:], axis=1).max(1) < _BENT

    def supply(view: int) -> np.ndarray:
        colours, random = views.of_view(views.colours, view), np.random.default_rng(view)
        pixels, rays = _mirror_rays(tracer, frames[view], colours, is_flat, random)
        sharing = max(math.ceil(len(rays) * len(frames) / _MOST_RAYS), 1)
        views.of_view(rows, view)[pixels] = np.arange(len(rays)) // sharing
        return rays[::sharing].copy()

    parts = [supply(0), *views.for_each(supply, threads, first=1)]  # the first loads the kernels, on one thread
    for view, first in enumerate(np.cumsum([0] + [len(part) for part in parts[:-1]])):
        own = views.of_view(rows, view)
        own[own >= 0] += first
    rays = torch.from_numpy(np.concatenate(parts))
    return replace(views, supplied=SuppliedRays(rows, rays)) if len(rays) else views


def load_bare_views(views: TrainingViews, dataset: Dataset, threads: int) -> list[Frame]:
    """Overwrite `views`, as `load_views` would have filled them from the bare views. Returns those frames."""
    frames = [_bare(frame) for frame in _as_loaded(views, dataset)]

    def reload(view: int) -> None:
        views.of_view(views.colours, view)[:] = read_colours(frames[view], dataset.encoding)
        if views.depths is not None:
            views.of_view(views.depths, view)[:] = images.read_depth(frames[view])

    views.for_each(reload, threads)
    return frames


def _as_loaded(views: TrainingViews, dataset: Dataset) -> list[Frame]:
    return [replace(frame, camera=camera) for frame, camera in zip(dataset.train, views.cameras, strict=True)]


def _bare(frame: Frame) -> Frame:
    twins: dict[str, Any] = {name: bare_twin(path) for name in _BARE_FILES if (path := getattr(frame, name))}
    return replace(frame, **twins)


def _mirror_rays(
    tracer: Tracer, frame: Frame, colours: np.ndarray, is_flat: np.ndarray, random: np.random.Generator
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The rows and columns of the pixels that see a mirror, and for each a row of `SuppliedRays.rays`."""
    view, depth, space = View(frame.camera), images.read_depth(frame), tracer.space
    rows, columns = tracer.pixels_near(view)
    rows, columns = (each[depth[rows, columns] > 0] for each in (rows, columns))
    rays, depth_per_length = view.rays(np.stack([columns, rows], -1) + 0.5)
    reached = depth[rows, columns] / depth_per_length
    footprint = frame.camera.pixel_width(reached)
    # Starting just short of what the pixel saw passes over any glass.
    hits = tracer.hits(replace(rays, near=reached - _RUN_UP * footprint))
    cosine = np.abs(dot(rays.directions, hits.normals)).clip(1e-9, 1)
    slack = footprint * (_DEPTH_SLACK + _SAMPLE_SLACK * np.sqrt(1 - cosine**2))
    sees_mirror = (hits.faces >= 0) & (tracer.iors[hits.faces] == 0) & ((hits.lengths - reached) * cosine < slack)
    rays, hits, pixels = rays[sees_mirror], hits.take(sees_mirror), (rows[sees_mirror], columns[sees_mirror])

    _, reflected, shares = tracer.scatter(rays, hits)
    seen, ones = colours[pixels].astype(np.float32), np.ones(len(rays))
    is_useful = is_flat[hits.faces] & (seen[:, 3] > _OPAQUE) & (shares > _DULLEST).all(1)
    is_useful &= tracer.hits(reflected).faces < 0
    light = np.minimum(seen[:, :3] / np.maximum(shares, _DULLEST), BRIGHTEST)
    there = [space.to_model(rays.origins), hits.lengths / space.side, rays.directions, ones, np.zeros((len(rays), 4))]
    onward = [space.to_model(reflected.origins), ENDLESS * ones, reflected.directions, 0 * ones, light, ones]
    goes_on = is_useful & (random.random(len(rays)) < _REFLECTED_SHARE)
    chosen = np.where(goes_on[:, None], np.column_stack(onward), np.column_stack(there))
    return pixels, chosen.astype(np.float32).reshape(-1, SUPPLIED_COLUMNS)

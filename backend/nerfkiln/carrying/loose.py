"""The loose layer's views, as the field must take them: they say nothing of what lies behind a carried surface."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from nerfkiln import images
from nerfkiln.compute.host import large_zeros
from nerfkiln.datasets.dataset import Frame
from nerfkiln.scene.hull import FreeSpace
from nerfkiln.scene.space import Space
from nerfkiln.scene.views import SUPPLIED_COLUMNS, SuppliedRays, TrainingViews
from nerfkiln.shading.points import OPAQUE

_MOST_RAYS = 1 << 22  # 200 MB. Beyond it, neighbouring pixels share a ray


def limit_free_space(maps: Sequence[FreeSpace], frames: Sequence[Frame]) -> None:
    """In place. `frames` are those of the carried layer."""
    for each, frame in zip(maps, frames, strict=True):
        depths = images.read_depth(replace(frame, camera=each.camera))
        # The margin takes in the outline, whose pixels are partly held out though they have no depth.
        nearest = ndimage.minimum_filter(np.where(depths > 0, depths, np.inf), 2 * each.square + 1, mode="nearest")
        np.minimum(each.depths, nearest[:: each.square, :: each.square], out=each.depths)


def supply_shortened_rays(views: TrainingViews, frames: Sequence[Frame], space: Space, threads: int) -> TrainingViews:
    """Use the result in place of `views`. Rays end at the carried surface, unless something loose stops them first."""
    rows = large_zeros((len(views.colours),), torch.int32).fill_(-1)

    def supply(view: int) -> np.ndarray:
        camera, colours = views.cameras[view], views.of_view(views.colours, view)
        depths = images.read_depth(replace(frames[view], camera=camera))
        is_short = (depths > 0) & (colours[..., 3].view(np.uint16) <= OPAQUE)
        pixels = np.argwhere(is_short)
        sharing = max(math.ceil(len(pixels) * len(frames) / _MOST_RAYS), 1)
        views.of_view(rows, view)[is_short] = np.arange(len(pixels)) // sharing
        chosen = pixels[::sharing]
        origins, directions = camera.rays(chosen[:, ::-1] + 0.5)
        far = depths[*chosen.T] / (camera.depth_per_length(directions) * space.side)
        columns = [space.to_model(origins), far, directions, np.ones(len(chosen)), colours[*chosen.T]]
        return np.column_stack(columns).astype(np.float32).reshape(-1, SUPPLIED_COLUMNS)

    parts = views.for_each(supply, threads)
    for view, first in enumerate(np.cumsum([0] + [len(part) for part in parts[:-1]])):
        own = views.of_view(rows, view)
        own[own >= 0] += first
    rays = torch.from_numpy(np.concatenate(parts))
    return replace(views, supplied=SuppliedRays(rows, rays)) if len(rays) else views

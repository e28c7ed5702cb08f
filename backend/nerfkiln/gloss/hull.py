"""The visual hull (Laurentini 1994) as a signed distance: the largest shape that has all of the views' silhouettes.

A reflection seems to lie behind a glossy surface, so a field dents that surface to explain it. Outlines are not fooled.
Wherever the object is convex, the hull lies within a fraction of a pixel of it, and has its normals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from nerfkiln import images
from nerfkiln.core.cameras import Camera
from nerfkiln.core.geometry import normalised
from nerfkiln.gloss.grids import checked, look_up
from nerfkiln.radiance.sampling import Rays
from nerfkiln.scene.space import Space
from nerfkiln.scene.views import TrainingViews

COARSE_SIDE, FINE_SIDE = 32, 125  # nodes. The finer has four cells for each of the coarser's
_BAND = 1.3  # coarse cells from the surface, within which the finer grid looks at the views again
# A distance is stored as its root, in a byte, which is exact near the surface and leaves long runs far from it.
_FARTHEST, _LARGEST_CODE = 0.125, 127  # sides
_NORMAL_BLUR = 1.5  # cells. It rounds off the facets that so many views leave
_TOUCHING = 1e-3  # sides
_MOST_STRIDES = 40  # of a ray. One that needs more only grazes the surface


class Silhouette(NamedTuple):
    camera: Camera
    distances: Tensor  # (height, width) pixels to the outline, negative inside


def silhouette_of(views: TrainingViews, view: int, size: int) -> Silhouette:
    """Of display values, at about `size` pixels at most. What is not known to be empty counts as inside."""
    camera, alpha = views.cameras[view], views.of_view(views.colours, view)[..., 3]
    if (known := known_pixels(views, view)) is not None:
        alpha = np.where(known, alpha, np.uint8(255))
    camera = camera.shrunk(max(max(camera.width, camera.height) / size, 1))
    cover = images.resize(alpha, camera.width, camera.height) / np.float32(255)
    is_inside = cover > 0.5
    if is_inside.all() or not is_inside.any():  # it has no outline, and a blank view is more likely a faulty one
        return Silhouette(camera, torch.full(cover.shape, -float(size)))
    inwards, outwards = (ndimage.distance_transform_edt(each) - 0.5 for each in (is_inside, ~is_inside))
    whole = np.where(is_inside, -inwards, outwards)
    return Silhouette(camera, torch.from_numpy(np.where(np.abs(whole) < 1, 0.5 - cover, whole).astype(np.float32)))


def known_pixels(views: TrainingViews, view: int) -> np.ndarray | None:
    """(height, width) booleans: those whose colour and alpha can both be believed. None if all can."""
    if views.usable is None:
        return None
    usable = views.of_view(views.usable, view)
    return usable if views.supplied is None else usable & (views.of_view(views.supplied.rows, view) < 0)


class Hull:
    """All in model space. `codes` is a grid of bytes."""

    def __init__(self, codes: Tensor, device: torch.device) -> None:
        self.codes = checked(codes, torch.int8, "hull")
        roots = codes.to(device) / _LARGEST_CODE
        self._distances = (_FARTHEST * roots * roots.abs())[None]

    @staticmethod
    def of(silhouettes: Sequence[Silhouette], space: Space, is_fine: bool, device: torch.device) -> "Hull":
        everywhere = np.indices((COARSE_SIDE,) * 3).reshape(3, -1)
        distances = _distances(silhouettes, space, everywhere, COARSE_SIDE).view((COARSE_SIDE,) * 3)
        if is_fine:
            resize = torch.nn.functional.interpolate
            distances = resize(distances[None, None], FINE_SIDE, mode="trilinear", align_corners=True)[0, 0]
            is_near = distances.abs() < _BAND / (COARSE_SIDE - 1)
            distances[is_near] = _distances(silhouettes, space, is_near.nonzero().T.numpy(), FINE_SIDE)
        roots = (distances.abs() / _FARTHEST).sqrt().clamp(max=1)
        return Hull((_LARGEST_CODE * roots * distances.sign()).round().to(torch.int8), device)

    def slopes(self) -> Tensor:
        """A grid of three channels, which point along the normals."""
        smooth = ndimage.gaussian_filter(self._distances[0].cpu().numpy(), _NORMAL_BLUR * len(self.codes) / FINE_SIDE)
        return torch.from_numpy(np.stack(np.gradient(smooth))).to(self._distances.device)

    def surface(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to so many (n, 3) points that are spread over it, and their unit normals."""
        cell, distances = 1 / (len(self.codes) - 1), self._distances[0].cpu().numpy()
        nodes = np.argwhere(np.abs(distances) < cell / 2)
        nodes = nodes[:: len(nodes) // most + 1]
        normals = normalised(self.slopes().cpu().numpy()[:, *nodes.T].T)
        return (nodes * cell - 0.5 - normals * distances[*nodes.T, None]).astype(np.float32), normals

    def meet(self, rays: Rays) -> tuple[Tensor, Tensor]:
        """The rows of the rays that enter it between their ends, and the (rows, 3) points at which they first do."""
        origins, directions = rays.origins, rays.directions
        to_faces = torch.stack([(face - origins) / directions for face in (-0.5, 0.5)]).nan_to_num(0)
        lengths = to_faces.amin(0).amax(-1).maximum(rays.near)
        ends = to_faces.amax(0).amin(-1).minimum(rays.far)
        is_met = torch.zeros_like(lengths, dtype=torch.bool)
        live = (lengths < ends).nonzero()[:, 0]
        for stride in range(_MOST_STRIDES):
            if not len(live):
                break
            distances = look_up(self._distances, origins[live] + lengths[live, None] * directions[live])[:, 0]
            lengths[live] = reached = lengths[live] + distances
            is_met[live] = is_there = distances.abs() < _TOUCHING
            # A ray that starts inside, as when a camera's clipping cuts the object open, sees no outer surface.
            live = live[~is_there & (reached < ends[live]) & ((distances > 0) | (stride > 0))]
        rows = is_met.nonzero()[:, 0]
        return rows, origins[rows] + lengths[rows, None] * directions[rows]


def _distances(silhouettes: Sequence[Silhouette], space: Space, nodes: np.ndarray, side: int) -> Tensor:
    """(n,) sides, at the (3, n) indices of a grid's nodes. A view says nothing of what lies outside its frame."""
    offsets = ((nodes / (side - 1) - 0.5) * space.side).astype(np.float32)
    farthest = torch.full((nodes.shape[1],), -_FARTHEST)
    for camera, pixels in silhouettes:
        u, v, depth = camera.project_columns(offsets, space.centre)
        places = torch.from_numpy(np.stack([u / camera.width, v / camera.height], -1, dtype=np.float32) * 2 - 1)
        is_seen = (places.abs().amax(-1) < 1) & torch.from_numpy(depth > 0)
        found = torch.nn.functional.grid_sample(
            pixels[None, None], places.clamp(-1, 1)[None, None], padding_mode="border", align_corners=False
        ).flatten()
        widths = torch.from_numpy(camera.pixel_width(depth) / space.side).float()
        farthest = farthest.maximum(torch.where(is_seen, found * widths, -_FARTHEST))
    return farthest

"""What the shader learns from: the points of the true surface that the training pixels show.

They are kept as (n, 5, 4) halves, in the order of the pixels. The five rows of a point are:

0. its place in the grid, in whole `PLACE_STEPS`; then its emission, in five bits a channel, and `HAS_TILT`.
   All are whole numbers;
1. to 3. the ray's direction, the normal and the light, each followed by one channel of the albedo's square root;
4. the tilt, and the transmission.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nerfkiln import images
from nerfkiln.compute.host import large_zeros
from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.dataset import Frame
from nerfkiln.interface import Header
from nerfkiln.scene.views import TrainingViews

PLACE_STEPS = 65535  # across the grid
EMISSION_STEPS = 31
HAS_TILT = 1 << 15
OPAQUE = np.float16(0.99).view(np.uint16)  # alpha. Such halves order as their bits do, which numpy compares far faster


class SurfacePoints(NamedTuple):
    """Unpacked, each as (n, 3) floats. `shader.Material` says what they mean."""

    places: Tensor
    directions: Tensor
    normals: Tensor
    light: Tensor
    tilts: Tensor
    has_tilt: Tensor  # (n, 1)
    root_albedo: Tensor
    transmission: Tensor  # (n, 1)
    root_emission: Tensor  # of emission / (1 + emission), which is less than 1

    @staticmethod
    def of(points: Tensor) -> "SurfacePoints":
        whole, halves = points[:, 0].view(torch.int16).int() & 0xFFFF, points[:, 1:].float()
        levels = whole[:, 3:] >> whole.new_tensor([0, 5, 10]) & EMISSION_STEPS
        directions, normals, light, tilts = halves[..., :3].unbind(1)
        return SurfacePoints(
            places=whole[:, :3] / PLACE_STEPS,
            directions=directions,
            normals=normals,
            light=light,
            tilts=tilts,
            has_tilt=(whole[:, 3:] >= HAS_TILT).float(),
            root_albedo=halves[:, :3, 3],
            transmission=halves[:, 3, 3:],
            root_emission=levels / EMISSION_STEPS,
        )


class Passes(NamedTuple):
    """Of some pixels, each as (n, 4) floats. `Frame` says what they mean."""

    normals: np.ndarray
    base_normals: np.ndarray
    albedo: np.ndarray
    emission: np.ndarray

    def take(self, pixels: np.ndarray) -> "Passes":
        return Passes(*(each.take(pixels, 0) for each in self))


def read_passes(frame: Frame, camera: Camera) -> Passes:
    """At the size of `camera`, row by row."""

    def read(path: Path | None) -> np.ndarray:
        assert path
        return images.resize(images.read_linear(path), camera.width, camera.height, nearest=True).reshape(-1, 4)

    return Passes(*(read(getattr(frame, name)) for name in Passes._fields))


def pack_points(
    rows: Tensor, places: np.ndarray, directions: np.ndarray, colours: Tensor, passes: Passes, exposure: float
) -> None:
    """Fill (n, 5, 4) `rows`. Places are in the grid, and `colours` (n, 4) are after exposure already."""
    normals, under, albedo, emission = map(torch.from_numpy, passes)
    light = emission[:, :3].clamp(min=0) * 2**exposure
    levels = ((1 - 1 / (1 + light)).sqrt() * EMISSION_STEPS).round() @ light.new_tensor([1, 1 << 5, 1 << 10])
    levels += HAS_TILT * under[:, :3].any(1)
    rows.numpy().view(np.uint16)[:, 0] = np.column_stack([places.clip(0, 1) * PLACE_STEPS + 0.5, levels])
    rows[:, 1, :3], rows[:, 2], rows[:, 3] = torch.from_numpy(directions), normals.clamp(-1, 1), colours
    rows[:, 1:4, 3] = albedo[:, :3].clamp(0, 1).sqrt()
    rows[:, 4] = (normals - under).clamp(-1, 1)
    rows[:, 4, 3] = 1 - emission[:, 3].clamp(0, 1)


def take_surface_points(
    views: TrainingViews, frames: Sequence[Frame], header: Header, most: int, threads: int
) -> Tensor:
    """Beyond about `most` points, each view gives a random share of its pixels.

    This leaves the albedo in place of the colours of `views`, whose depths must be lengths by now.
    """
    depths = views.depths
    assert depths is not None

    def shown(view: int) -> np.ndarray:
        is_whole = views.of_view(views.colours, view)[..., 3].view(np.uint16) > OPAQUE
        is_usable = True if views.usable is None else views.of_view(views.usable, view)
        return np.flatnonzero(is_whole & is_usable & (views.of_view(depths, view) > 0))

    counts = np.array(views.for_each(lambda view: len(shown(view)), threads))
    counts = np.ceil(counts * most / max(counts.sum(), most)).astype(int)
    points, ends = large_zeros((int(counts.sum()), 5, 4), torch.float16), counts.cumsum()

    def gather(view: int) -> None:
        frame, camera, pixels = frames[view], views.cameras[view], shown(view)
        if len(pixels) > counts[view]:
            pixels = np.sort(np.random.default_rng(view).permutation(pixels)[: counts[view]])

        passes, colours = read_passes(frame, camera), torch.from_numpy(views.of_view(views.colours, view)).view(-1, 4)
        origins, directions = camera.rays(np.stack([pixels % camera.width, pixels // camera.width], -1) + 0.5)
        places = header.space.to_model(origins) + views.of_view(depths, view).take(pixels)[:, None] * directions + 0.5
        rows = points[ends[view] - len(pixels) : ends[view]]
        pack_points(rows, places, directions, colours[pixels], passes.take(pixels), header.encoding.exposure)
        # Halfway to white, so that even a grey outline stands out from the grey that training puts behind it.
        colours[:, :3] = (torch.from_numpy(passes.albedo[:, :3]).clamp(0, 1) + colours[:, 3:]) / 2

    views.for_each(gather, threads)
    return points

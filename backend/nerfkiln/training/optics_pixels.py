"""Training pixels for a subject with mirrors or glass. The field learns it from views that lack the glass.

A pixel that sees a mirror teaches two things: that the way there is clear, and the colour of whatever the reflected ray
meets. Its depth becomes minus the length up to the mirror, and its colour the light that arrives there. Its alpha
becomes minus the number, from 1, of the mirror's normal; or 0 if the reflected ray is of no use.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import torch

from nerfkiln import images
from nerfkiln.compute.memory import large_zeros
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.optics import Optics, bare_twin, check_probe, pixels_near
from nerfkiln.model.optics import Tracer, dot
from nerfkiln.rendering.space import Space
from nerfkiln.training.pixels import BRIGHTEST, Pixels, read_colours

_SLACK = 0.75  # pixels: a depth map's sample may lie so far from its pixel's centre
_DULLEST = 0.02  # reflectance
_BENT = 0.005  # radians
_MOST_NORMALS = 2048  # whole numbers in a half float


def read_tracer(dataset: Dataset, space: Space) -> Tracer | None:
    if dataset.optics is None or dataset.probe is None:
        return None
    probe = images.read_linear(dataset.probe)[..., :3]
    try:
        check_probe(probe)
    except ValueError as error:
        raise KilnError(f"{dataset.probe} is not a probe of the surroundings. Capture the dataset again.") from error
    return Tracer(dataset.optics, np.nan_to_num(probe).clip(0, BRIGHTEST).astype(np.float16), space)


def without_optics(pixels: Pixels, dataset: Dataset, tracer: Tracer, side: float, threads: int) -> Pixels:
    """The colours change in place. Depths must be targets already."""
    if dataset.optics is None:
        raise KilnError(
            f"{dataset.path} lacks files of the model's mirrors or glass. Copy it whole, or capture it again."
        )
    depths = large_zeros((len(pixels.colours),)) if pixels.depths is None else pixels.depths
    normals, numbers = _flat_normals(tracer.optics)
    is_glass = tracer.iors[tracer.finish_of] > 0

    def prepare(view: int) -> None:
        frame, colours = replace(dataset.train[view], camera=pixels.cameras[view]), pixels.of_view(pixels.colours, view)
        camera = frame.camera
        if tracer.optics.has_glass:
            assert frame.linear_image
            assert frame.depth
            frame = replace(frame, linear_image=bare_twin(frame.linear_image), depth=bare_twin(frame.depth))
            colours[:] = read_colours(frame, dataset)
            pixels.of_view(depths, view)[:] = 0
        if is_glass.all():
            return
        depth = images.read_depth(frame)
        rows, columns = pixels_near(tracer.optics, camera)
        rows, columns = (each[depth[rows, columns] > 0] for each in (rows, columns))
        origins, directions = camera.rays(np.stack([columns, rows], -1) + 0.5)
        reached = depth[rows, columns] / (directions @ -camera.pose[:3, 2] if camera.has_z_depth else 1)
        footprint = (np.ones_like(reached) if camera.projection == "orthographic" else reached) / abs(camera.fx)
        # Start just short of what the pixel saw, which passes over any glass.
        hits = tracer.hits(origins, directions, reached - 4 * footprint)
        cosine = np.abs(dot(directions, hits.normals)).clip(1e-9, 1)
        is_reached = (hits.lengths - reached) * cosine < footprint * (0.1 + _SLACK * np.sqrt(1 - cosine**2))
        seen = np.flatnonzero((hits.faces >= 0) & ~is_glass[hits.faces] & is_reached)
        hits, places = hits.take(seen), (rows[seen], columns[seen])
        _, starts, headings, shares = tracer.scatter(origins[seen], directions[seen], hits)
        is_useful = (tracer.hits(starts, headings).faces < 0) & (colours[places][:, 3] > 0.99)
        is_useful &= (shares > _DULLEST).all(1)
        light = np.minimum(colours[places][:, :3] / np.maximum(shares, _DULLEST), BRIGHTEST)
        colours[places] = np.column_stack([light, -numbers[hits.faces] * is_useful])
        pixels.of_view(depths, view)[places] = -hits.lengths / side

    tracer.hits(np.zeros((1, 3)), np.eye(1, 3))  # loads the kernel before the threads do
    with ThreadPoolExecutor(min(threads, 8)) as pool:
        list(pool.map(prepare, range(len(pixels.cameras))))
    return replace(pixels, depths=depths, mirror_normals=torch.from_numpy(normals))


def _flat_normals(optics: Optics) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) normals that cover most of the flat triangles, and each triangle's number among them or 0."""
    positions, shading = optics.corners[..., :3], optics.corners[..., 3:]
    areas = np.linalg.norm(np.cross(positions[:, 1] - positions[:, 0], positions[:, 2] - positions[:, 0]), axis=1)
    is_flat = np.ptp(shading, axis=1).max(1) < _BENT
    _, firsts, kinds = np.unique(np.round(shading[:, 0] * 2000), return_index=True, return_inverse=True, axis=0)
    largest = np.argsort(-np.bincount(kinds.ravel(), areas * is_flat))[:_MOST_NORMALS]
    numbers = np.zeros(len(firsts), np.float32)
    numbers[largest] = 1 + np.arange(len(largest))
    normals = shading[firsts[largest], 0]
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-20), numbers[kinds.ravel()] * is_flat

"""Rest space, in which a model learns the look of the surfaces. No two may share a place there, and none may be
crumpled. Its grid has a fixed number of cells along the longest side, so that side is kept short."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nerfkiln.datasets.motion import Track

from ..scene.shapes import box_of, triangle_areas
from .welding import alike, edges_of, islands

_CELL = 2.0  # pixels: surfaces that are nearer than this touch
_SAMPLES_A_CELL, _SAMPLES = 3, (1000, 60_000)
_GAP = 6.0  # pixels between parts
_MOST_ISLANDS = 256  # of one mesh, that are moved apart. The smaller ones stay together
_GROWTH = 1.03  # of the cube's side, from one try to the next


def most_open(shapes: Sequence[np.ndarray], triangles: np.ndarray, pixel: float) -> int:
    """Which of a mesh's (n, 3) shapes has surface in the most cells of a grid. Contact and shrinking lose some."""
    areas = np.max([triangle_areas(shape, triangles) for shape in shapes], 0)
    if not areas.sum() > 0:
        return 0
    count = int(np.clip(_SAMPLES_A_CELL * areas.sum() / (_CELL * pixel) ** 2, *_SAMPLES))
    cell = np.sqrt(_SAMPLES_A_CELL * areas.sum() / count)
    random = np.random.default_rng(0)
    corners = triangles[random.choice(len(areas), count, p=areas / areas.sum())]
    shares = random.dirichlet((1, 1, 1), count)[..., None]
    # Askew, as a sheet that lies along the grid meets fewer cells than a tilted one.
    grid = np.linalg.qr(random.normal(size=(3, 3)))[0] / cell
    cells = (np.floor((shape[corners] * shares).sum(1) @ grid) for shape in shapes)
    return int(np.argmax([np.count_nonzero(alike(each) == np.arange(count)) for each in cells]))


def laid_out(tracks: Sequence[Track], pixel: float) -> list[Track]:
    """Each copy is moved to a place of its own, and so is each island of a deforming mesh: clothes, hair and limbs are
    often one object. The `rest_places` that come in only scale, along the axes."""
    scales = [np.diagonal(track.rest_places, axis1=1, axis2=2) for track in tracks]
    groups = [_islands_of(track) for track in tracks]
    boxes = []
    for track, scale, group in zip(tracks, scales, groups, strict=True):
        own = np.array([box_of(track.rest[group == number]) for number in range(group.max() + 1)])
        boxes.append(np.sort(own * scale[:, None], axis=1))  # there are several of one or the other, never of both
    joined = np.concatenate(boxes)
    shifts = pack(joined[:, 1] - joined[:, 0] + _GAP * pixel) - joined[:, 0]
    moved = []
    by_track = np.split(shifts, np.cumsum(list(map(len, boxes)))[:-1])
    for track, scale, group, shift in zip(tracks, scales, groups, by_track, strict=True):
        if group.any():
            moved.append(replace(track, rest=(track.rest + shift[group] / scale).astype(np.float32)))
        else:
            places = np.concatenate([track.rest_places[..., :3], shift[..., None]], -1)
            moved.append(replace(track, rest_places=places.astype(np.float32)))
    return moved


def pack(sizes: np.ndarray) -> np.ndarray:
    """(n, 3) lowest corners for boxes of (n, 3) sizes: in rows, in layers, in about the smallest cube."""
    axes = np.argsort(-sizes[sizes.prod(1).argmax()], kind="stable")  # the largest box lies flat
    sizes = sizes[:, axes]
    order = np.lexsort((-sizes[:, 1], -sizes[:, 2]))
    side = max(sizes.max(), sizes.prod(1).sum() ** (1 / 3))
    corners = np.empty_like(sizes)
    while True:
        x = y = z = row_end = layer_end = 0.0
        for index, (length, width, height) in zip(order.tolist(), sizes[order].tolist(), strict=True):
            if x + length > side:
                x, y = 0.0, row_end
            if y + width > side:
                x, y, z, row_end = 0.0, 0.0, layer_end, 0.0
            corners[index] = x, y, z
            x, row_end, layer_end = x + length, max(row_end, y + width), max(layer_end, z + height)
        if layer_end <= side:
            return corners[:, np.argsort(axes)]
        side *= _GROWTH


def _islands_of(track: Track) -> np.ndarray:
    """(n,) numbers from 0, of the groups of vertices that are moved as one."""
    if track.copies > 1 or not len(track.modes):
        return np.zeros(len(track.rest), int)
    roots = islands(edges_of(track.triangles), len(track.rest))
    _, numbers, counts = np.unique(roots, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-counts, kind="stable"))[numbers].clip(0, _MOST_ISLANDS)

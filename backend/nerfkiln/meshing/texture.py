"""UV layouts, and the points of the surface that their texels cover."""

from collections.abc import Iterator

import numpy as np
import xatlas
from scipy import ndimage

from nerfkiln.meshing import triangles

_GUTTER = 2  # texels around each chart, so that bilinear filtering never reaches another
_FACES_AT_ONCE = 8000  # xatlas takes time by the square of a chart's size, so it is given the mesh in pieces
_TEXELS_AT_ONCE = 1_000_000  # bounds the memory


def unwrap(vertices: np.ndarray, faces: np.ndarray, size: int) -> np.ndarray:
    """(m, 3, 2) coordinates of each face's corners in a square texture of `size` texels, with v upwards."""
    atlas = xatlas.Atlas()
    placed = (vertices - vertices.min(0)) * (triangles.STANDARD_SIZE / np.ptp(vertices, axis=0).max())
    pieces = _pieces(placed[faces].mean(1), np.arange(len(faces)))
    for piece in pieces:
        points, corners = triangles.compact(placed, faces[piece])
        atlas.add_mesh(points.astype(np.float32), corners.astype(np.uint32))
    packing = xatlas.PackOptions()
    packing.resolution = size
    packing.padding = _GUTTER
    atlas.generate(xatlas.ChartOptions(), packing)
    result = np.empty((len(faces), 3, 2), np.float32)
    for index, piece in enumerate(pieces):
        _, corners, uvs = atlas[index]
        result[piece] = uvs[corners]
    return result


def _pieces(centres: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
    """Halve the `chosen` faces across their longest axis, again and again, until the pieces are small."""
    if len(chosen) <= _FACES_AT_ONCE:
        return [chosen]
    along = centres[chosen, np.ptp(centres[chosen], axis=0).argmax()]
    return [piece for half in np.array_split(chosen[along.argsort()], 2) for piece in _pieces(centres, np.sort(half))]


def covered_texels(uvs: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of (n,) flat texel indices, rows from the top; (n,) their faces; and (n, 3) barycentric weights.

    A face too small to hold a texel's centre claims the texel that it lies in. Those come first, to be overwritten.
    """
    corners = np.stack([uvs[..., 0], 1 - uvs[..., 1]], -1).astype(float) * size - 0.5
    middle = np.rint(corners.mean(1)).astype(int).clip(0, size - 1)
    yield middle[:, 1] * size + middle[:, 0], np.arange(len(uvs)), np.full((len(uvs), 3), 1 / 3)

    # Every texel in a face's bounding box is a candidate. They are numbered through all faces, to be taken in batches.
    low = np.ceil(corners.min(1)).astype(int).clip(0, size - 1)
    span = (np.floor(corners.max(1)).astype(int).clip(0, size - 1) - low + 1).clip(0)
    sides = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    proper = np.abs(np.linalg.det(sides)) > 1e-9
    to_weights = np.linalg.inv(np.where(proper[:, None, None], sides, np.eye(2)))
    counts = span.prod(1) * proper
    ends = np.cumsum(counts)
    for start in range(0, ends[-1], _TEXELS_AT_ONCE):
        candidate = np.arange(start, min(start + _TEXELS_AT_ONCE, ends[-1]))
        face = np.searchsorted(ends, candidate, "right")
        row, column = np.divmod(candidate - (ends - counts)[face], span[face, 0])
        texel = low[face] + np.stack([column, row], 1)
        weights = np.einsum("nij,nj->ni", to_weights[face], texel - corners[face, 0])
        weights = np.concatenate([1 - weights.sum(1, keepdims=True), weights], 1)
        inside = weights.min(1) >= -1e-6
        yield texel[inside, 1] * size + texel[inside, 0], face[inside], weights[inside]


def bleed(texture: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """Give every empty texel the nearest filled one's colour, so that filtering and mipmaps show no seams."""
    return texture[tuple(ndimage.distance_transform_edt(~filled, return_distances=False, return_indices=True))]

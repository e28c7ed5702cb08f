"""Edge collapse by quadric error (Garland and Heckbert, 1997) that keeps the topology, so a closed mesh stays closed.

It works in rounds. Each prices every edge, then collapses the cheapest ones, moving no vertex twice.
"""

from typing import Any

import numpy as np
from scipy import sparse

from nerfkiln.compute.warp_setup import wp
from nerfkiln.meshing import simplify_kernels as kernels
from nerfkiln.meshing import triangles

# Weights of the squared distance that a vertex slides, against that by which it leaves the surface.
_EVENNESS = 2e-4  # keeps flat parts from becoming slivers
_BORDER = 4.0
_SHARE_OF_EDGES = 0.2  # that a round may try


def simplified(
    vertices: np.ndarray, faces: np.ndarray, target: int, detail: np.ndarray | float = 0.0
) -> triangles.Triangles:
    """The mesh with `target` faces, or as few as its topology allows. Where `detail` (0 to 1) is high, more stay."""
    if len(faces) <= target:
        return vertices, faces
    origin, scale = vertices.mean(0), 100 / np.ptp(vertices, axis=0).max()
    points, quadrics = (vertices - origin) * scale, np.empty((len(vertices), 4, 4))
    links = triangles.neighbours(len(vertices), faces)
    on_border = np.asarray((links == 1).sum(1)).ravel() > 0
    stiffness = _view(_EVENNESS + detail + _BORDER * on_border, wp.float64)
    share = _SHARE_OF_EDGES
    while len(faces) > target:
        faces = np.array(faces, np.int32)
        surface = _surface(points, quadrics, faces, on_border)
        if stiffness is not None:
            wp.launch(kernels.gather_quadrics, len(points), [surface, stiffness], device="cpu")
            stiffness = None
        edges = np.stack([faces.ravel(), faces[:, [1, 2, 0]].ravel()], 1)
        edges = edges[(edges[:, 0] < edges[:, 1]) | on_border[edges[:, 0]]]
        costs = np.empty(len(edges), np.float32)
        wp.launch(kernels.price, len(edges), [surface, _view(edges, int), _view(costs, float)], device="cpu")
        cheapest = np.argpartition(costs, int(share * (len(edges) - 1)))[: 1 + int(share * (len(edges) - 1))]
        queue = edges[cheapest[np.argsort(costs[cheapest])]]
        wp.launch(kernels.collapse, 1, [surface, _view(queue, int), len(faces) - target], device="cpu")
        kept = faces[:, 0] >= 0
        if kept.all() and share == 1:
            break
        # Cheap edges that may not collapse pile up at the head of the queue.
        share = min(1.0, 2 * share) if kept.mean() > 0.97 else share
        faces = faces[kept]
    return triangles.compact(points / scale + origin, faces)


def _surface(points: np.ndarray, quadrics: np.ndarray, faces: np.ndarray, on_border: np.ndarray) -> Any:
    corners = (np.ones(faces.size, bool), faces.ravel(), np.arange(0, faces.size + 1, 3))
    fans = sparse.csr_matrix(corners, (len(faces), len(points))).tocsc()
    surface = kernels.Surface()
    surface.points, surface.quadrics = _view(points, wp.vec3d), _view(quadrics, wp.mat44d)
    surface.faces, surface.on_border = _view(faces, int), _view(on_border, wp.bool)
    surface.fan_starts, surface.fans = (_view(array.astype(np.int32), int) for array in (fans.indptr, fans.indices))
    surface.moved = wp.zeros(len(points), wp.bool, device="cpu")
    surface.marks = wp.full(len(points), -1, int, device="cpu")
    return surface


def _view(array: np.ndarray, kind: Any) -> Any:
    """The same memory, so that kernels change the array itself."""
    return wp.array(array, kind, device="cpu", copy=False)

"""Points that ride on triangles, and so follow them into any other pose."""

from dataclasses import dataclass

import numpy as np

from nerfkiln.core.geometry import normalised
from nerfkiln.meshing import triangles


@dataclass(frozen=True, eq=False)
class Binding:
    faces: np.ndarray  # (n,) the triangle that each point rides on
    weights: np.ndarray  # (n, 3) barycentric, within it

    def places(self, vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
        """(n, 3) on the triangles of a pose."""
        return triangles.interpolate(vertices, faces[self.faces], self.weights)


def bind(points: np.ndarray, vertices: np.ndarray, faces: np.ndarray, usable: np.ndarray | None = None) -> Binding:
    """Each of (n, 3) points to the nearest face, or the nearest of those that (m,) `usable` marks."""
    rows = np.arange(len(faces)) if usable is None else np.flatnonzero(usable)
    nearest = rows[triangles.nearest_faces(points, vertices, faces[rows])[0]]
    corners = vertices[faces[nearest]].astype(float)
    spokes = corners - points[:, None]
    across = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    # A corner's weight is the area of the triangle that the point makes with the other two.
    areas = np.einsum("nck,nk->nc", np.cross(spokes[:, [1, 2, 0]], spokes[:, [2, 0, 1]]), across).clip(0)
    areas[~areas.any(1)] = 1  # a face with no area
    return Binding(nearest, areas / areas.sum(1, keepdims=True))


def turns_between(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """(n, 3, 3) the rotation of each of (n, 3, 3) triangles from one pose to another. One with no area keeps still."""
    turns = _axes(after) @ _axes(before).swapaxes(1, 2)
    return np.where((np.linalg.det(turns) > 0.5)[:, None, None], turns, np.eye(3))


def _axes(corners: np.ndarray) -> np.ndarray:
    """(n, 3, 3) whose columns run along a triangle's first edge, across it, and along its normal."""
    along = normalised(corners[:, 1] - corners[:, 0])
    normals = normalised(np.cross(along, corners[:, 2] - corners[:, 0]))
    return np.stack([along, np.cross(normals, along), normals], -1)

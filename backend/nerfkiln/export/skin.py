"""The colours of a volume's voxels on a hard surface.

The field's own colours are of no use there: only the layer where rays stop was trained, and it is thinner than a voxel.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from nerfkiln.core.progress import silent
from nerfkiln.meshing import sheen, triangles
from nerfkiln.meshing.mesh import MeshOptions, find_surface
from nerfkiln.meshing.survey import to_blendable
from nerfkiln.model import Model


@dataclass(frozen=True, eq=False)
class Coat:
    """For some of the points that were asked about."""

    rows: np.ndarray  # (n,) which
    colours: np.ndarray  # (n, 3) model colour, seen head on
    normals: np.ndarray  # (n, 3)
    sheen: np.ndarray  # (n, 3) linear light; see sheen.py


class Skin:
    def __init__(self, model: Model, options: MeshOptions) -> None:
        self._encoding = model.encoding
        self._survey, self._band, self._vertices, faces = find_surface(model, options, silent)
        self._normals = triangles.vertex_normals(self._vertices, faces)
        self._slopes = sheen.fit_sheen(self._survey, self._vertices, self._normals, faces, self._band)
        self._tree = cKDTree(self._vertices, balanced_tree=False, compact_nodes=False)

    def coat(self, points: np.ndarray) -> Coat:
        """Each of the (n, 3) points near the surface takes the look of its foot there, if a view shows that."""
        gaps, nearest = self._tree.query(points, eps=0.2, distance_upper_bound=2 * self._band)
        rows = np.flatnonzero(np.isfinite(gaps))
        vertices, normals, slopes = (values[nearest[rows]] for values in (self._vertices, self._normals, self._slopes))
        feet = points[rows] - normals * ((points[rows] - vertices) * normals).sum(1, keepdims=True)
        colours = self._survey.colours(feet, normals, self._band, np.full_like(feet, np.nan), slopes)
        seen = ~np.isnan(colours[:, 0])
        light = sheen.as_light(to_blendable(colours[seen], self._encoding), slopes[seen], self._encoding)
        return Coat(rows[seen], colours[seen], normals[seen], light)

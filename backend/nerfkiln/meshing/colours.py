"""The colours of a surface, as the mean of the fused views that show it, and its sheen.

Sheen is how colour changes towards a surface's outline, as on velvet or under a clear coat. No fixed colour can hold
it, but a material can add it with no lamp: light = colour + sheen * slant, where slant = (1 - cos(view angle))².
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from nerfkiln.meshing import triangles
from nerfkiln.meshing.extent import NothingToExportError
from nerfkiln.meshing.fusion import DepthFusion, from_blendable, to_blendable

_LEAST_WEIGHT = 1e-3  # of all views together; with less, a point was only grazed and counts as unseen
_MOST_DONORS = 300_000  # seen points that lend their colour to unseen ones; more would only slow the search
_SHEEN_DIFFUSION_ROUNDS = 12  # one vertex's views tell too little, and would take a highlight for sheen
_SHEEN_RIDGE = 0.005  # of the regression: it holds the slope at zero where all views have one angle
_TYPICAL_SLANT = 0.35  # about 66 degrees. A straight line in blendable colour is curved in light; they agree here


@dataclass(frozen=True, eq=False)
class SurfaceColours:
    """All arrays are (n, 3), with a row for each point. A slope is that of blendable colour against slant."""

    fusion: DepthFusion
    tolerance: float  # how far a view's surface may lie from a point, for that view to show the point

    def is_seen(self, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """(n,) whether any view shows each point."""
        return self.fusion.colour_sums(points, normals, self.tolerance).plain[:, 3] > 0

    def at(
        self,
        points: np.ndarray,
        normals: np.ndarray,
        slopes: np.ndarray | float = 0.0,
        fallback: np.ndarray | None = None,
    ) -> np.ndarray:
        """Model colour: the mean over all angles or, given the sheen's `slopes`, as it is seen head on.

        A point that no view shows takes its row of `fallback`, or else the colour of the nearest one that is shown.
        """
        sums, by_slant, _ = self.fusion.colour_sums(points, normals, self.tolerance)
        sums[:, :3] = (sums[:, :3] - slopes * by_slant[:, 3:]).clip(0)
        seen = sums[:, 3] > _LEAST_WEIGHT
        if fallback is None and not seen.all():
            if not seen.any():
                raise NothingToExportError
            donors = np.flatnonzero(seen)[:: 1 + seen.sum() // _MOST_DONORS]
            _, nearest = quick_tree(points[donors]).query(points[~seen], eps=1)  # roughly the nearest will do
            sums[~seen] = sums[donors[nearest]]
        mean = from_blendable(sums[:, :3] / sums[:, 3:].clip(_LEAST_WEIGHT), self.fusion.encoding)
        return mean if fallback is None else np.where(seen[:, None], mean, fallback)

    def fit_slopes(self, vertices: np.ndarray, normals: np.ndarray, faces: np.ndarray) -> np.ndarray:
        """By least squares over the views, of each vertex together with its neighbours."""
        sums, by_slant, by_slant_squared = self.fusion.colour_sums(vertices, normals, self.tolerance)
        mean_slant = by_slant[:, 3:] / sums[:, 3:].clip(1e-6)
        covariance = by_slant[:, :3] - mean_slant * sums[:, :3]
        variance = by_slant_squared - mean_slant[:, 0] * by_slant[:, 3]
        moments = np.column_stack([covariance, variance])
        neighbour_mean = triangles.neighbour_mean(len(vertices), faces)
        for _ in range(_SHEEN_DIFFUSION_ROUNDS):
            moments = neighbour_mean @ moments
        return moments[:, :3] / (moments[:, 3:] + _SHEEN_RIDGE)

    def sheen(self, head_on: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The linear light to add for each unit of slant, to points of this model colour."""
        encoding = self.fusion.encoding
        blendable = to_blendable(head_on, encoding)
        plain, slanted = (
            encoding.light_of(from_blendable(colours, encoding))
            for colours in (blendable, (blendable + _TYPICAL_SLANT * slopes).clip(0))
        )
        return (slanted - plain) / _TYPICAL_SLANT


def quick_tree(points: np.ndarray) -> cKDTree:
    """A k-d tree that is left unbalanced. That is quicker to build, and building is much of the cost here."""
    return cKDTree(points, balanced_tree=False, compact_nodes=False)

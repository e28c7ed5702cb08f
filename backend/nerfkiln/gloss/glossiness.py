"""A quick measure, before training, of how much of what the photos show is a reflection of the surroundings.

A point's colour changes from view to view for many reasons: it is hidden, or the hull is not where the surface is, or
it has a sheen, which a field learns with ease. But only a reflection is the same for all points and views that mirror
one direction. So each view's colours are predicted from the other views', by that direction alone.
"""

import numpy as np
import torch

from nerfkiln.core.geometry import farthest_points, normalised
from nerfkiln.gloss.hull import Hull, silhouette_of
from nerfkiln.gloss.lighting import mirrored, texels_of
from nerfkiln.scene.space import Space
from nerfkiln.scene.views import TrainingViews

FEWEST_VIEWS = 16  # which make the hull here
LEAST_WORK = 1e7  # samples. A shorter run could not pay for the hull and its points
# Mean squared, of display values. Glossy things measure 4 to 8 times 1e-4, and matte ones within 0.5 of zero.
_LEAST_GLOSS = 1.5e-4
_MOST_VIEWS, _MOST_POINTS = 48, 3000
_SILHOUETTE_SIZE, _MAP_SIZE = 96, 10  # pixels, and texels
_LEAST_FACING = 0.3  # a cosine
_PRIOR = 10  # samples that say there is no reflection, in each texel


def is_glossy(views: TrainingViews, space: Space, work: float) -> bool:
    """Whether photos of a cut-out object reflect enough to be worth a shader's share of so much work."""
    is_possible = not (space.unbounded or views.colours.is_floating_point()) and len(views.cameras) >= FEWEST_VIEWS
    return is_possible and work >= LEAST_WORK and glossiness(views, space) > _LEAST_GLOSS


def glossiness(views: TrainingViews, space: Space) -> float:
    """The variance in brightness that the mirrored direction explains."""
    eyes = space.to_model(np.array([camera.position for camera in views.cameras]))
    chosen = farthest_points(normalised(eyes), min(_MOST_VIEWS, len(eyes)))
    silhouettes = [silhouette_of(views, view, _SILHOUETTE_SIZE) for view in chosen[:FEWEST_VIEWS]]
    points, normals = Hull.of(silhouettes, space, False, torch.device("cpu")).surface(_MOST_POINTS)
    if not len(points):
        return 0.0
    directions = normalised(points - eyes[chosen, None]).astype(np.float32)  # (views, points, 3)
    colours = np.stack([_colours_at(views, view, points, space) for view in chosen])
    is_seen = (colours[..., 3] > 0.99) & ((directions * normals).sum(-1) < -_LEAST_FACING)
    if not is_seen.any():
        return 0.0
    departures = _less_linear_trend(colours[..., :3].mean(-1), directions, is_seen)[is_seen]

    texels = texels_of(mirrored(directions, normals)[is_seen], _MAP_SIZE)
    in_view = texels * len(chosen) + np.nonzero(is_seen)[0]
    sums, counts = (
        np.bincount(texels, values)[texels] - np.bincount(in_view, values)[in_view] for values in (departures, None)
    )
    return float(np.mean(departures * sums / (counts + _PRIOR)))


def _colours_at(views: TrainingViews, view: int, points: np.ndarray, space: Space) -> np.ndarray:
    """(n, 4) straight display values, which are clear outside the frame."""
    camera = views.cameras[view]
    u, v, depth = camera.project_columns(points.T * np.float32(space.side), space.centre)
    is_in_frame = (depth > 0) & (u >= 0) & (u < camera.width) & (v >= 0) & (v < camera.height)
    rows, columns = (np.where(is_in_frame, each, 0).astype(int) for each in (v, u))
    return views.of_view(views.colours, view)[rows, columns] * (is_in_frame[:, None] / np.float32(255))


def _less_linear_trend(values: np.ndarray, directions: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """(views, points) values, less each point's best fit by its (views, points, 3) directions."""
    basis = (np.insert(directions, 0, 1, axis=-1) * is_seen[..., None]).transpose(1, 0, 2)
    transposed = basis.transpose(0, 2, 1)
    fit = np.linalg.solve(transposed @ basis + 1e-3 * np.eye(4), transposed @ values.T[..., None])
    return values - (basis @ fit)[..., 0].T

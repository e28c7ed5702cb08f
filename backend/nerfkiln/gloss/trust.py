"""How much the shader should count beside the field, in each place.

Where the object is hollow the hull is not on it, and the field is better. The training views alone would favour the
field everywhere, as it can learn their reflections by heart. So the two are also compared between the views.

If their own errors are independent, the mean squared difference between them is the sum of both errors, and the best
share for the shader is the field's part of that sum. The shader's part is measured on the training pixels, and the sum
on new rays, which need no truth.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.geometry import normalised
from nerfkiln.core.view import RenderOptions
from nerfkiln.gloss.grids import gathered
from nerfkiln.gloss.overlay import plain_rays
from nerfkiln.gloss.photos import WithGloss
from nerfkiln.radiance.sampling import FAR
from nerfkiln.shading.points import SurfacePoints

TRUST_SIDE = 32  # nodes
_BLUR = 0.7  # cells
_OUTSIDE = 2.0  # sides back along a ray, which is beyond the cube
_FEWEST_RAYS = 0.5  # near a node. With fewer, nothing is known of it


def gap_between(eyes: np.ndarray) -> float:
    """About the radians from a new view to the nearest of these, at (n, 3) places in model space."""
    headings = normalised(eyes)
    cosines = headings[:: -(-len(eyes) // 256)] @ headings.T
    return float(np.median(np.arccos(np.sort(cosines, 1)[:, -2].clip(-1, 1)))) / 2


def measure_trust(
    model: WithGloss, truth: SurfacePoints, gap: float, random: np.random.Generator, runtime: Runtime
) -> np.ndarray:
    """A grid of shares, from a sample of the training points."""
    places, directions = truth.places.numpy() - 0.5, truth.directions.numpy()
    rows, points, of_field, of_shader = _both(model, places, directions, runtime)
    wanted = truth.light.numpy()[rows] ** 0.5
    own_error = _means(points, ((wanted - of_shader) * (of_field - of_shader)).sum(-1))

    aside = normalised(np.cross(directions, random.normal(size=directions.shape)))
    _, points, of_field, of_shader = _both(model, places, normalised(directions + gap * aside), runtime)
    both_errors = _means(points, np.square(of_field - of_shader).sum(-1))
    return np.nan_to_num(1 - own_error / np.maximum(both_errors, 1e-9)).clip(0, 1)


def _both(
    model: WithGloss, places: np.ndarray, directions: np.ndarray, runtime: Runtime
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Of rays aimed at these places: the rows of those that meet the hull, where, and the two models' colours."""
    origins, headings = runtime.floats(places - _OUTSIDE * directions), runtime.floats(directions)
    rays = plain_rays(origins, headings, *(torch.full_like(origins[:, 0], end) for end in (0, FAR)))
    rows, points = model.hull.meet(rays)
    rgba = model.inner.renderer.rays(rays, model.inner.step_length, None).rgba[rows]
    of_shader = model.shaded(points, headings[rows], RenderOptions()) * rgba[:, 3:]
    return _on_host(rows), _on_host(points), _on_host(rgba[:, :3]), _on_host(of_shader)


def _on_host(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


def _means(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Round each node, and NaN where there are too few."""
    sums, counts = (
        ndimage.gaussian_filter(gathered(points, each, TRUST_SIDE), _BLUR) for each in (values, np.ones(len(values)))
    )
    return sums / np.where(counts > _FEWEST_RAYS, counts, np.nan)

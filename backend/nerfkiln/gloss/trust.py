"""How much the shader should count beside the field, in each place. It is judged on a sample of the training points.

Each result is a grid of shares, from 0 to 1, and 0 where too few rays went.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.colour import TONE_TOE
from nerfkiln.core.geometry import normalised
from nerfkiln.core.view import RenderOptions
from nerfkiln.gloss.grids import gathered
from nerfkiln.gloss.overlay import plain_rays
from nerfkiln.gloss.photos import WithGloss
from nerfkiln.gloss.solids import WithSolids
from nerfkiln.radiance.recipe import Workload
from nerfkiln.radiance.sampling import FAR, Rays
from nerfkiln.shading.points import SurfacePoints
from nerfkiln.shading.recipe import RUN

TRUST_SIDE = 32  # nodes
_BLUR, _SOLID_BLUR = 0.7, 1.5  # cells. Reflections show in only some of a surface's pixels
_OUTSIDE = 2.0  # sides back along a ray, which is beyond the cube
_FEWEST_RAYS = 0.5  # near a node. With fewer, nothing is known of it
_MATTE, _GLOSSY = 0.07, 0.12  # the shares of its light by which blurring the reflections changes a surface


def sample_size(workload: Workload) -> int:
    return round(workload.by_work(20_000, 60_000, 200_000, 400_000))


def sample_of(points: Tensor, count: int, random: np.random.Generator) -> SurfacePoints:
    """About so many of the packed points, in short runs and in their order, which is kind to the cache."""
    firsts = random.integers(len(points), size=(count // RUN, 1))
    return SurfacePoints.of(points[np.sort((firsts + np.arange(RUN)).ravel() % len(points))])


def trust_on_solids(model: WithSolids, truth: SurfacePoints, runtime: Runtime) -> np.ndarray:
    """Only where it has learned sharp reflections, which a field cannot show. On a matte surface it gains nothing, and
    may mirror a lamp at some angle that no view had."""
    places, directions = truth.places.to(runtime.device), truth.directions.to(runtime.device)
    sharp, soft = (_on_host(each.colours(places, directions, False)) for each in (model.kernels, model.soft_kernels))
    contrast = np.square((sharp - soft) / ((sharp + soft) / 2 + TONE_TOE)).mean(-1)
    gloss = np.sqrt(_means(truth.places.numpy() - 0.5, contrast, _SOLID_BLUR))
    return np.nan_to_num((gloss - _MATTE) / (_GLOSSY - _MATTE)).clip(0, 1)


def gap_between(eyes: np.ndarray) -> float:
    """About the radians from a new view to the nearest of these, at (n, 3) places in model space."""
    headings = normalised(eyes)
    cosines = headings[:: -(-len(eyes) // 256)] @ headings.T
    return float(np.median(np.arccos(np.sort(cosines, 1)[:, -2].clip(-1, 1)))) / 2


def trust_on_hull(
    model: WithGloss, truth: SurfacePoints, gap: float, random: np.random.Generator, runtime: Runtime
) -> np.ndarray:
    """Where the object is hollow the hull is not on it, and the field is better. But the training views alone would
    favour the field everywhere, as it can learn their reflections by heart. So the two are also compared between them.

    If their own errors are independent, the mean squared difference between them is the sum of both, and the best
    share for the shader is the field's part of that sum. The shader's part is measured on the training pixels, and
    the sum on new rays, which need no truth. That flatters the shader, which has learned a little by heart too. So
    the result lies halfway to what the training pixels alone would say.
    """
    places, directions = truth.places.numpy() - 0.5, truth.directions.numpy()
    rows, points, of_field, of_shader = _both(model, _rays_at(places, directions, runtime))
    wanted = truth.light.numpy()[rows] ** 0.5
    own_error = _means(points, ((wanted - of_shader) * (of_field - of_shader)).sum(-1), _BLUR)
    on_old_rays = _means(points, np.square(of_field - of_shader).sum(-1), _BLUR)

    aside = normalised(np.cross(directions, random.normal(size=directions.shape)))
    _, points, of_field, of_shader = _both(model, _rays_at(places, normalised(directions + gap * aside), runtime))
    on_new_rays = _means(points, np.square(of_field - of_shader).sum(-1), _BLUR)
    return np.nan_to_num(1 - own_error / np.maximum([on_old_rays, on_new_rays], 1e-9)).clip(0, 1).mean(0)


def _rays_at(places: np.ndarray, directions: np.ndarray, runtime: Runtime) -> Rays:
    origins, headings = runtime.floats(places - _OUTSIDE * directions), runtime.floats(directions)
    return plain_rays(origins, headings, *(torch.full_like(origins[:, 0], end) for end in (0, FAR)))


def _both(model: WithGloss, rays: Rays) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows of the rays that meet the hull, where they do, and the field's colours and the shader's."""
    rows, points = model.hull.meet(rays)
    rgba = model.inner.renderer.rays(rays, model.inner.step_length, None).rgba[rows]
    of_shader = model.shaded(points, rays.directions[rows], RenderOptions()) * rgba[:, 3:]
    return _on_host(rows), _on_host(points), _on_host(rgba[:, :3]), _on_host(of_shader)


def _on_host(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


def _means(points: np.ndarray, values: np.ndarray, blur: float) -> np.ndarray:
    """Round each node, and NaN where there are too few."""
    sums, counts = (
        ndimage.gaussian_filter(gathered(points, each, TRUST_SIDE), blur) for each in (values, np.ones(len(values)))
    )
    return sums / np.where(counts > _FEWEST_RAYS, counts, np.nan)

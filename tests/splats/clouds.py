"""Made-up clouds, and plain statements of what a cloud shows. The geometry here is scipy's, and not the product's."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from nerfkiln.splats.cloud import SplatCloud
from nerfkiln.splats.gloss import BLURS, GRAZING_SHARPENING, MAP_SIZE, Gloss, map_directions
from nerfkiln.splats.harmonics import CONSTANT, basis


def random_cloud(count=200, degree=3, seed=0, size=0.03, **others):
    """Flat, long and round splats in a lopsided box, off the origin."""
    random = np.random.default_rng(seed)
    harmonics = random.normal(0, 0.08, (count, (degree + 1) ** 2, 3))
    harmonics[:, 0] = random.uniform(-0.3, 0.3, (count, 3)) / CONSTANT
    rotations = random.normal(size=(count, 4))
    arrays = (
        random.uniform((-0.5, -0.2, 0), (0.9, 0.6, 0.5), (count, 3)),
        size * np.exp(random.uniform(-2.5, 0.5, (count, 3))),
        rotations / np.linalg.norm(rotations, axis=1, keepdims=True),
        random.uniform(0.2, 0.98, count),
        harmonics,
    )
    return SplatCloud(*(array.astype(np.float32) for array in arrays), **others)


def with_random_gloss(cloud):
    """Under waves of light that differ with the blur, and from every turned or mirrored copy of themselves."""
    random = np.random.default_rng(0)
    normals = random.normal(size=(len(cloud), 3))
    phases = map_directions() @ [[3, 1, 2], [1, -4, 2], [2, 2, -3]]
    arrays = (
        normals / np.linalg.norm(normals, axis=1, keepdims=True),
        random.uniform(0, BLURS - 1, len(cloud)),
        random.uniform(0.5, 1, (len(cloud), 3)),
        np.array([1 + np.sin(phases + 1.5 * blur) for blur in range(BLURS)]),
    )
    return replace(cloud, gloss=Gloss(*(array.astype(np.float32) for array in arrays)))


def gloss_along(gloss, directions):
    """(directions, n, 3) factors of each splat's light."""
    cosines = directions @ gloss.normals.T
    x, y, z = (directions[:, None] - 2 * cosines[..., None] * gloss.normals).transpose(2, 0, 1)
    rows, columns = (np.array([y, x]) / np.sqrt(1 + abs(z)) + 1) * (MAP_SIZE - 1) / 2
    places = [gloss.blurs - GRAZING_SHARPENING * (1 - abs(cosines)), z < 0, rows, columns]
    light = [map_coordinates(gloss.surroundings[..., channel], places, order=1, mode="nearest") for channel in range(3)]
    return 1 + gloss.shares * (np.dstack(light) - 1)


def axes_of(cloud):
    """(n, 3, 3) whose columns are each splat's axes, a standard deviation long."""
    return Rotation.from_quat(np.roll(cloud.rotations, -1, 1)).as_matrix() * cloud.scales[:, None, :]


def covariances(cloud):
    axes = axes_of(cloud)
    return axes @ axes.transpose(0, 2, 1)


def colours_along(cloud, directions):
    """(n, directions, 3)"""
    return 0.5 + basis(directions / np.linalg.norm(directions, axis=-1, keepdims=True), cloud.degree) @ cloud.harmonics


def differences(found, truth):
    """The largest in each respect, between each true splat and the found one nearest to it."""
    assert (len(found), found.degree) == (len(truth), truth.degree)
    distances, nearest = KDTree(found.positions).query(truth.positions)
    found = found[nearest]
    shapes = np.abs(covariances(found) - covariances(truth)).max((1, 2)) / truth.scales.max(1) ** 2
    return {
        "position": float(distances.max()),
        "shape": float(shapes.max()),
        "opacity": float(np.abs(found.opacities - truth.opacities).max()),
        "colour": float(CONSTANT * np.abs(found.harmonics - truth.harmonics)[:, 0].max()),
        "harmonics": float(np.abs(found.harmonics - truth.harmonics)[:, 1:].max(initial=0)),
    }


# For `random_cloud`: half a step of each format's numbers. A shape's is of its scale twice, and of its rotation.
# A change of axes mixes pairs of harmonics, which multiplies their largest error by up to the root of 2.
FLOATS = {"position": 1e-5, "shape": 1e-4, "opacity": 1e-5, "colour": 1e-5, "harmonics": 1e-5}
PRECISION = {
    ".spz": {"position": 1e-5, "shape": 0.07, "opacity": 0.00197, "colour": 0.0037, "harmonics": 0.00553},
    ".sog": {"position": 3e-5, "shape": 0.03, "opacity": 0.00197, "colour": 0.005, "harmonics": 0.03},
}


def assert_same(found, truth, suffix=".ply"):
    limits = PRECISION.get(suffix, FLOATS)
    too_large = {name: error for name, error in differences(found, truth).items() if not error <= limits[name]}
    assert not too_large, too_large


def coplanar_sheet(side=12):
    """A solid, white square metre at z = 0."""
    cloud = random_cloud(side**2, degree=0, blending="linear")
    steps = np.linspace(-0.5, 0.5, side)
    return replace(
        cloud,
        positions=np.stack(np.meshgrid(steps, steps, 0), -1).reshape(-1, 3).astype(np.float32),
        scales=np.tile(np.float32([1 / side, 1 / side, 0]), (side**2, 1)),
        rotations=np.tile(np.float32([1, 0, 0, 0]), (side**2, 1)),
        opacities=np.full(side**2, 0.9, np.float32),
        harmonics=np.full_like(cloud.harmonics, 0.5 / CONSTANT),
    )


def ray_traced(cloud, camera, decode=lambda colours: colours):
    """(height, width, 4) premultiplied. Each splat counts where it is densest along a pixel's ray, as in Cycles."""
    columns, rows = np.meshgrid(np.arange(camera.width) + 0.5, np.arange(camera.height) + 0.5)
    origins, directions = camera.rays(np.stack([columns.ravel(), rows.ravel()], 1))
    whitening = np.linalg.inv(axes_of(cloud))
    starts = np.einsum("sij,rsj->rsi", whitening, origins[:, None] - cloud.positions)
    headings = np.einsum("sij,rj->rsi", whitening, directions)
    depths = -(starts * headings).sum(-1) / np.square(headings).sum(-1)
    alphas = cloud.opacities * np.exp(-0.5 * np.square(starts + depths[..., None] * headings).sum(-1)) * (depths > 0)
    colours = decode(np.maximum(colours_along(cloud, directions), 0)).transpose(1, 0, 2)
    if cloud.gloss:
        colours = colours * gloss_along(cloud.gloss, directions)
    order = depths.argsort(1)
    alphas = np.take_along_axis(alphas, order, 1)
    weights = alphas * np.cumprod(np.column_stack([np.ones(len(alphas)), 1 - alphas[:, :-1]]), 1)
    light = (weights[..., None] * np.take_along_axis(colours, order[..., None], 1)).sum(1)
    return np.column_stack([light, weights.sum(1)]).reshape(camera.height, camera.width, 4)


def psnr(picture, truth):
    return float(-10 * np.log10(np.square(picture - truth).mean()))

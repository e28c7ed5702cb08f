"""Moving, stretching, mirroring, cutting and recolouring a cloud. The cloud that is given is never changed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from nerfkiln.core import quaternions
from nerfkiln.core.colour import REC709, Encoding, WorkingSpace, linear_to_srgb, opaque, srgb_to_linear
from nerfkiln.core.geometry import Region, normalised, survives, transform_points
from nerfkiln.splats.cloud import Blending, SplatCloud
from nerfkiln.splats.harmonics import basis

_SPLATS_AT_ONCE = 8192  # so that the scratch arrays stay small, however large the cloud
_SAME_STRETCH = 1e-5  # relative. Blender's matrices are single precision, so an even scale is never exactly even
# Harmonics are fitted again at so many directions. Any 16 well-spread ones would do for a rotation, which is exact.
_DIRECTIONS_FOR_A_MATRIX = 512
_DIRECTIONS_FOR_COLOURS = 32  # fewer, as every splat is coloured at each


def transformed(cloud: SplatCloud, matrix: np.ndarray) -> SplatCloud:
    """Through any invertible (4, 4) affine transform. A ray that is carried along sees the colour that it saw, but
    for any gloss, which is left out."""
    linear = matrix[:3, :3]
    stretches = np.linalg.svd(linear, compute_uv=False)
    is_even = stretches[0] - stretches[-1] <= _SAME_STRETCH * stretches[0]
    scales, rotations = _turned_shapes(cloud, linear) if is_even else _stretched_shapes(cloud, linear)
    directions = _spread_directions(_DIRECTIONS_FOR_A_MATRIX)
    formerly = normalised(directions @ np.linalg.inv(linear).T)
    mixing = np.linalg.pinv(basis(directions, cloud.degree)) @ basis(formerly, cloud.degree)
    return replace(
        cloud,
        positions=transform_points(matrix, cloud.positions).astype(np.float32),
        scales=scales.astype(np.float32),
        rotations=rotations.astype(np.float32),
        harmonics=mixing.astype(np.float32) @ cloud.harmonics,
        gloss=None,
    )


def trimmed(cloud: SplatCloud, regions: Sequence[Region]) -> SplatCloud:
    """The splats whose centres the regions leave."""
    return cloud[survives(cloud.positions, regions)] if regions else cloud


def thinned(cloud: SplatCloud, count: int) -> SplatCloud:
    """At most `count` splats: those that cover the most, by opacity and area."""
    if len(cloud) <= count:
        return cloud
    cover = cloud.opacities * np.sort(cloud.scales, axis=1)[:, 1:].prod(1)
    return cloud[np.sort(np.argpartition(-cover, count)[:count])]


def recoloured(cloud: SplatCloud, change: Callable[[np.ndarray], np.ndarray]) -> SplatCloud:
    """With harmonics that come nearest to `change` of its (..., 3) colours, over all directions."""
    values = basis(_spread_directions(_DIRECTIONS_FOR_COLOURS if cloud.degree else 1), cloud.degree).astype(np.float32)
    fit = np.linalg.pinv(values)
    harmonics = cloud.harmonics.copy()
    for part in _parts(cloud):
        colours = np.maximum(values @ harmonics[part] + 0.5, 0)
        # Only the difference is fitted. Fitting the kink where a colour meets black would spoil all directions.
        harmonics[part] += fit @ (change(colours) - colours)
    return replace(cloud, harmonics=harmonics)


def brightened(cloud: SplatCloud, stops: float) -> SplatCloud:
    """With its light multiplied by 2 ** `stops`."""
    if not stops:
        return cloud
    return recoloured(cloud, lambda colours: linear_to_srgb(srgb_to_linear(colours) * 2**stops))


def in_rec709(cloud: SplatCloud, space: WorkingSpace) -> SplatCloud:
    """As every file's splats are, from light in `space`. Wider colours are clipped."""
    if space == REC709:
        return cloud
    return recoloured(cloud, lambda colours: linear_to_srgb(space.convert(srgb_to_linear(colours), REC709).clip(0)))


def reblended(cloud: SplatCloud, encoding: Encoding, blending: Blending) -> SplatCloud:
    """Each splat alone looks the same under the other blending. Where they overlap, only training can match it.

    Light is taken as already exposed, and becomes display values through the encoding's view table, if it has one.
    """
    if (cloud.blending, blending) == ("linear", "display"):
        if encoding.view_table is None:
            return replace(in_rec709(cloud, encoding.working_space), blending=blending)
        look = replace(encoding, exposure=0.0)
        cloud = recoloured(cloud, lambda colours: look.to_display(opaque(srgb_to_linear(colours)))[..., :3])
    return replace(cloud, blending=blending)


def _turned_shapes(cloud: SplatCloud, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # A Gaussian is its own image through its centre, so a mirror acts on it as the rotation that is its negative.
    signed_scale = np.cbrt(np.linalg.det(linear))
    turn = quaternions.from_matrices(linear / signed_scale)
    return cloud.scales * abs(signed_scale), quaternions.product(turn, cloud.rotations)


def _stretched_shapes(cloud: SplatCloud, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A stretched splat's axes are no longer at right angles, but its ellipsoid has others that are."""
    scales = np.empty_like(cloud.scales)
    rotations = np.empty_like(cloud.rotations)
    for part in _parts(cloud):
        old_axes = quaternions.to_matrices(cloud.rotations[part]) * cloud.scales[part, None, :]
        axes, scales[part], _ = np.linalg.svd(linear @ old_axes)
        rotations[part] = quaternions.from_matrices(axes * np.sign(np.linalg.det(axes))[:, None, None])
    return scales, rotations


def _spread_directions(count: int) -> np.ndarray:
    """(count, 3) on a Fibonacci spiral."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    return np.stack([radii * np.cos(angles), radii * np.sin(angles), heights], 1)


def _parts(cloud: SplatCloud) -> Iterator[slice]:
    return (slice(start, start + _SPLATS_AT_ONCE) for start in range(0, len(cloud), _SPLATS_AT_ONCE))

"""The sun's shadows in a block, which are computed and not learned: light that is this noisy could only blur them.

A *shadow map* looks along the sunlight at the block. For each texel it holds how far towards the sun the nearest
triangle is, also of those outside the block. It is stored, so that a block is drawn without its neighbours.
"""

from typing import Any

import numpy as np

from nerfkiln.carrying import kernels as figure_kernels
from nerfkiln.compute.warp import launch, struct_of, wp
from nerfkiln.core.geometry import box_corners, normalised
from nerfkiln.scenery import kernels

_SUN_ANGLE, _SUN_SHARE = 0.1, 0.05  # A lamp is a sun within this many radians, and with this share of all the light.
_FARTHEST_CASTER = 1.5  # sides. A shadow from further off is soft enough to be learned
_MARGIN = 1.02
_DEPTH_STEPS = 65535


def sun_of(lamps: np.ndarray) -> np.ndarray | None:
    """The unit direction towards the first lamp, if it casts sharp shadows."""
    power = lamps[:, 3:6].sum(1)
    return lamps[0, :3] if lamps[0, 7] < _SUN_ANGLE and power[0] > _SUN_SHARE * power.sum() else None


def casters_box(reach: np.ndarray, sun: np.ndarray, top: float) -> np.ndarray:
    """(2, 3) round all that may shade a box, in a place that is no higher than `top`."""
    length = min(_FARTHEST_CASTER * np.ptp(reach, axis=0).max(), max(top - reach[0, 2], 0) / max(sun[2], 1e-9))
    return np.stack([np.minimum(reach[0], reach[0] + length * sun), np.maximum(reach[1], reach[1] + length * sun)])


def drawn_map(corners: np.ndarray, solidity: np.ndarray, sun: np.ndarray, reach: np.ndarray, size: int) -> np.ndarray:
    """As it is stored, from (m, 3, 3) corners in model space. `solidity` is as `carrying.figure.Figure` has it.

    Each texel is kept as its difference from the one before, which a plane makes nearly constant.
    """
    axes, radius = _frame(sun, reach)
    texels = np.full(size * size, figure_kernels.UNCOVERED, np.float32)
    layout = {"axes": axes[None], "sizes": np.array([size], np.int32), "firsts": np.zeros(1, np.int32)}
    maps = struct_of(figure_kernels.ShadowMaps, texels=texels, centre=wp.vec3(*reach.mean(0)), radius=radius, **layout)
    shape = struct_of(figure_kernels.RestShape, triangles=np.empty((len(corners), 3), np.int32), solidity=solidity)
    launch(figure_kernels.draw_shadows, 1, [shape, np.ascontiguousarray(corners, np.float32).reshape(-1, 3), maps], 1)
    steps = np.rint((texels / size - kernels.LOWEST_DEPTH) * (_DEPTH_STEPS / kernels.DEPTH_RANGE))
    depths = steps.clip(0, _DEPTH_STEPS).astype(np.uint16).reshape(size, size)
    return np.diff(depths, axis=1, prepend=np.uint16(0)).view(np.int16)


def sun_for_kernels(stored: np.ndarray, lamps: np.ndarray, reach: np.ndarray) -> Any:
    """A map of one texel stands for none."""
    size, (axes, radius) = len(stored), _frame(lamps[0, :3], reach)
    return struct_of(
        kernels.Sun,
        depths=np.cumsum(stored.view(np.uint16), 1, np.uint16),
        axes=wp.mat33(*axes.ravel()),
        centre=wp.vec3(*reach.mean(0)),
        texels_a_side=size / (2 * radius),
        depth_step=size * kernels.DEPTH_RANGE / _DEPTH_STEPS,
        angle=float(lamps[0, 7]),
    )


def _frame(sun: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, float]:
    """(3, 3) rows across the map, down it, and towards the sun; and half its width."""
    across = normalised(np.cross(sun, (0, 0, 1) if abs(sun[2]) < 0.999 else (0, 1, 0)))  # upright edges get no steps
    axes = np.stack([across, np.cross(sun, across), sun]).astype(np.float32)
    return axes, _MARGIN * float(np.abs((box_corners(*reach) - reach.mean(0)) @ axes[:2].T).max()) + 1e-9

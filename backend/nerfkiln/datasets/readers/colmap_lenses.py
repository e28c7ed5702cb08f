"""COLMAP's camera models as our lenses: exactly where the formulas agree, else by a fit whose error is reported."""

import math

import numpy as np

from nerfkiln.core.cameras import Distortion, Projection
from nerfkiln.core.errors import KilnError
from nerfkiln.core.validation import brief
from nerfkiln.datasets.readers.listing import COEFFICIENTS, Intrinsics
from nerfkiln.datasets.readers.values import number

# The parameters of each model, in the order of the ids in binary files. d1 to d3 are the denominator's terms,
# which COLMAP calls k4 to k6.
MODELS = {
    model: tuple(names.split())
    for model, names in {
        "SIMPLE_PINHOLE": "f cx cy",
        "PINHOLE": "fx fy cx cy",
        "SIMPLE_RADIAL": "f cx cy k1",
        "RADIAL": "f cx cy k1 k2",
        "OPENCV": "fx fy cx cy k1 k2 p1 p2",
        "OPENCV_FISHEYE": "fx fy cx cy k1 k2 k3 k4",
        "FULL_OPENCV": "fx fy cx cy k1 k2 p1 p2 k3 d1 d2 d3",
        "FOV": "fx fy cx cy omega",
        "SIMPLE_RADIAL_FISHEYE": "f cx cy k1",
        "RADIAL_FISHEYE": "f cx cy k1 k2",
        "THIN_PRISM_FISHEYE": "fx fy cx cy k1 k2 p1 p2 k3 k4 sx1 sy1",
        "RAD_TAN_THIN_PRISM_FISHEYE": "fx fy cx cy k1 k2 k3 k4 k5 k6 p2 p1 sx1 sx2 sy1 sy2",
        "SIMPLE_DIVISION": "f cx cy division",
        "DIVISION": "fx fy cx cy division",
        "SIMPLE_FISHEYE": "f cx cy",
        "FISHEYE": "fx fy cx cy",
        "EUCM": "fx fy cx cy alpha beta",
        "EQUIRECTANGULAR": "w h",
    }.items()
}

# The largest miss of a fit, in pixels. A calibration is seldom truer than the first; the second blurs a model visibly.
_NOTICEABLE_MISS = 0.1
_UNUSABLE_MISS = 3.0

# Rays are sampled on rings around the axis and spokes out from it: many times more than the fit's seven unknowns.
_RINGS = 96
_SPOKES = 48
_FEWEST_RAYS = 100
_WIDEST_ANGLE = math.pi / 2 - 0.01  # from the axis; the tangent must stay finite


def colmap_lens(
    model: str, width: float, height: float, parameters: tuple[float, ...], where: str, warnings: list[str]
) -> Intrinsics:
    if model not in MODELS:
        raise KilnError(f"{where}: the model {brief(model)} is unknown. Run `colmap image_undistorter` first.")
    if len(parameters) != len(MODELS[model]):
        raise KilnError(f"{where}: {model} takes {len(MODELS[model])} parameters, not {len(parameters)}. Correct it.")
    if model == "EQUIRECTANGULAR":
        return Intrinsics.panorama(width, height).checked(where)
    stated = {name: number(value, name, where) for name, value in zip(MODELS[model], parameters, strict=True)}
    if "f" in stated:
        stated["fx"] = stated["fy"] = stated.pop("f")
    fx, fy, cx, cy = (stated.pop(name) for name in ("fx", "fy", "cx", "cy"))
    projection: Projection = "fisheye" if "FISHEYE" in model else "perspective"
    distortion = Distortion(**{name: stated.get(name, 0.0) for name in COEFFICIENTS})
    lens = Intrinsics(width, height, fx, fy, cx, cy, projection, distortion).checked(where)
    # That one model applies its tangential terms after the radial ones, so it differs even with no further terms.
    if model != "RAD_TAN_THIN_PRISM_FISHEYE" and not any(stated[name] for name in stated.keys() - COEFFICIENTS):
        return lens
    with np.errstate(all="ignore"):
        angle, turn, sensor = _sample(model, stated, (-cx / fx, -cy / fy), ((width - cx) / fx, (height - cy) / fy))
        fits = [_fit(kind, angle, turn, sensor) for kind in ("perspective", "fisheye")]
    miss, projection, zoom, distortion = min(fits, key=lambda fit: fit[0])
    miss *= max(fx, fy)
    if not miss < _UNUSABLE_MISS or not zoom > 0:
        raise KilnError(f"{where}: this {model} lens is beyond our lens models. Run `colmap image_undistorter` first.")
    if miss > _NOTICEABLE_MISS:
        warnings.append(f"{where}: the {model} lens is matched to within {miss:.1f} pixels.")
    return Intrinsics(width, height, fx * zoom, fy * zoom, cx, cy, projection, distortion)


def _sample(
    model: str, stated: dict[str, float], low: tuple[float, float], high: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rays that land on the image: angle from the axis, angle around it, and (n, 2) place on the sensor."""
    widest = _WIDEST_ANGLE
    for _ in range(2):  # the second pass spends its samples on the field of view that the first found
        rings = np.linspace(widest / _RINGS, widest, _RINGS)
        angle, turn = np.meshgrid(rings, np.linspace(0, math.tau, _SPOKES, endpoint=False))
        sensor = _project(model, stated, angle, turn)
        # A polynomial folds back into the image far outside it, so each spoke ends where it first leaves.
        inside = np.logical_and.accumulate(((sensor >= low) & (sensor <= high)).all(-1), axis=1)
        widest = min(angle[inside].max(initial=0) + 2 * widest / _RINGS, widest)
    return angle[inside], turn[inside], sensor[inside]


def _project(model: str, stated: dict[str, float], angle: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """(..., 2) places on the sensor, in focal lengths from the principal point, by COLMAP's formula for `model`."""

    def series(r2: np.ndarray, letter: str) -> np.ndarray:
        """For "k": k1 r^2 + k2 r^4 + ..."""
        return np.polyval([stated.get(f"{letter}{power}", 0.0) for power in range(6, 0, -1)] + [0.0], r2)

    radius = angle if "FISHEYE" in model else np.tan(angle)
    if model == "FOV":
        bent = np.arctan(2 * radius * math.tan(stated["omega"] / 2)) / stated["omega"]
    elif model == "EUCM":
        bent = radius / (stated["alpha"] * np.sqrt(stated["beta"] * radius**2 + 1) + 1 - stated["alpha"])
    elif "DIVISION" in model:
        bent = 2 * radius / (1 + np.sqrt(1 - 4 * stated["division"] * radius**2))
    else:
        bent = radius * (1 + series(radius**2, "k")) / (1 + series(radius**2, "d"))
    if model == "RAD_TAN_THIN_PRISM_FISHEYE":
        radius = bent  # its other terms act on the radially distorted point
    prism = np.stack([series(radius**2, "sx"), series(radius**2, "sy")], -1)
    tangential = _tangential(radius, turn) @ [stated.get("p1", 0.0), stated.get("p2", 0.0)]
    return bent[..., None] * np.stack([np.cos(turn), np.sin(turn)], -1) + tangential + prism


def _tangential(radius: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """(..., 2, 2): how x and y move with p1 and p2."""
    x, y = radius * np.cos(turn), radius * np.sin(turn)
    r2 = radius**2
    return np.stack([np.stack([2 * x * y, r2 + 2 * x * x], -1), np.stack([r2 + 2 * y * y, 2 * x * y], -1)], -2)


def _fit(
    projection: Projection, angle: np.ndarray, turn: np.ndarray, sensor: np.ndarray
) -> tuple[float, Projection, float, Distortion]:
    """Largest miss on the sensor, factor on the focal length and coefficients. The problem is linear in them."""
    if len(angle) < _FEWEST_RAYS:
        return math.inf, projection, 1.0, Distortion()
    radius = angle if projection == "fisheye" else np.tan(angle)
    spoke = np.stack([np.cos(turn), np.sin(turn)], -1)
    radial = spoke[:, :, None] * radius[:, None, None] ** np.arange(1, 10, 2)
    terms = np.concatenate([radial, _tangential(radius, turn)], -1).reshape(-1, 1 + len(COEFFICIENTS))
    solution = np.linalg.lstsq(terms, sensor.ravel(), rcond=None)[0]
    miss = float(np.abs(terms @ solution - sensor.ravel()).max())
    return miss, projection, float(solution[0]), Distortion(*(solution[1:] / solution[0]).tolist())

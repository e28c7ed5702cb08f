"""The intrinsics of transforms.json, in each of its dialects, and the checks that every lens must pass."""

import math
from dataclasses import replace
from typing import Any

from nerfkiln.core.cameras import Distortion, Projection
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.limits import check_image_size
from nerfkiln.datasets.readers.listing import Lens
from nerfkiln.datasets.readers.text import brief, flag, number, numbers

_ALIASES = {"fx": "fl_x", "fy": "fl_y", "width": "w", "height": "h"}
_FOCAL_KEYS = ("fl_x", "fl_y", "camera_angle_x", "camera_angle_y", "x_fov", "y_fov")
_COEFFICIENTS = ("k1", "k2", "k3", "k4", "p1", "p2")  # in the order of nerfstudio's "distortion_params"
_KIND_KEYS = ("camera_model", "is_fisheye", "latlong", "orthographic", "ftheta_p0")
_LENS_KEYS = frozenset((*_FOCAL_KEYS, *_COEFFICIENTS, *_KIND_KEYS, "k5", "k6", "w", "h", "cx", "cy"))
_PROJECTIONS: dict[str, Projection] = {
    **dict.fromkeys(("OPENCV", "PINHOLE", "SIMPLE_PINHOLE", "RADIAL", "SIMPLE_RADIAL", "PERSPECTIVE"), "perspective"),
    **dict.fromkeys(("OPENCV_FISHEYE", "FISHEYE", "RADIAL_FISHEYE", "SIMPLE_RADIAL_FISHEYE"), "fisheye"),
    **dict.fromkeys(("ORTHOGRAPHIC", "ORTHOPHOTO"), "orthographic"),
    "EQUIRECTANGULAR": "equirectangular",
}


def lens_fields(fields: dict[str, Any], where: str) -> dict[str, Any]:
    """The intrinsics among a frame's or a file's fields, under their usual names."""
    found = {_ALIASES[key]: fields[key] for key in _ALIASES if fields.get(key) is not None}
    if fields.get("distortion_params") is not None:
        values = numbers(fields["distortion_params"], (6,), "distortion_params", where)
        found |= zip(_COEFFICIENTS, values.tolist(), strict=True)
    return found | {key: value for key, value in fields.items() if key in _LENS_KEYS and value is not None}


def parse_lens(shared: dict[str, Any], own: dict[str, Any], where: str, is_ours: bool) -> Lens:
    """The lens of a frame, whose `own` fields win over the file's."""
    if any(key in own for key in _FOCAL_KEYS):
        shared = {key: value for key, value in shared.items() if key not in _FOCAL_KEYS}
    fields = shared | own
    stated = {key: number(value, key, where) for key, value in fields.items() if key not in _KIND_KEYS}
    angles = [
        stated.get(f"camera_angle_{axis}", math.radians(stated[f"{axis}_fov"]) if f"{axis}_fov" in stated else None)
        for axis in "xy"
    ]
    if stated.get("k5") or stated.get("k6"):
        raise KilnError(f"{where}: k5 and k6 have no meaning in transforms.json. Open the COLMAP model instead.")
    lens = Lens(
        width=stated.get("w"),
        height=stated.get("h"),
        fx=stated.get("fl_x"),
        fy=stated.get("fl_y"),
        angle_x=angles[0],
        angle_y=angles[1],
        cx=stated.get("cx"),
        cy=stated.get("cy"),
        projection=_projection(fields, where),
        distortion=Distortion(**{key: stated.get(key, 0.0) for key in _COEFFICIENTS}),
    )
    if lens.projection == "equirectangular" and not (is_ours and lens.fx):
        # Other tools' panoramas are whole spheres, whatever focal length they note.
        return checked(
            Lens(lens.width, lens.height, angle_x=math.tau, angle_y=math.pi, projection=lens.projection), where
        )
    if lens.fx is not None:
        # Both focal length and angle together give away the width for which they were written.
        if lens.width is None and lens.angle_x and 0 < lens.angle_x < math.pi and lens.projection == "perspective":
            lens = replace(lens, width=max(round(2 * lens.fx * math.tan(lens.angle_x / 2)), 1))
        lens = replace(lens, angle_x=None)
    return checked(replace(lens, angle_y=None) if lens.fy is not None else lens, where)


def checked(lens: Lens, where: str) -> Lens:
    check_image_size(1 if lens.width is None else lens.width, 1 if lens.height is None else lens.height, where)
    if (lens.fx, lens.fy, lens.angle_x, lens.angle_y) == (None,) * 4:
        raise KilnError(f"{where} has no focal length. Add fl_x in pixels, or camera_angle_x in radians.")
    for focal in (lens.fx, lens.fy):
        if focal is not None and not focal > 1e-9:
            raise KilnError(f"{where}: the focal length is {focal:g}, and must be positive. Correct it.")
    widest = math.pi - 1e-6 if lens.projection == "perspective" else math.tau + 1e-6
    for angle in (lens.angle_x, lens.angle_y):
        if angle is not None and not 1e-9 < angle < widest:
            raise KilnError(f"{where}: a field of view of {angle:g} radians is impossible. Is it in degrees?")
    return lens


def _projection(fields: dict[str, Any], where: str) -> Projection:
    model = fields.get("camera_model", "OPENCV")
    projection = _PROJECTIONS.get(str(model).strip().upper())
    if projection is None or "ftheta_p0" in fields:
        kind = "f-theta" if projection else brief(model)
        raise KilnError(f"{where}: the camera model {kind} is not supported. Use OPENCV or OPENCV_FISHEYE.")
    switches: dict[str, Projection] = {
        "is_fisheye": "fisheye",
        "latlong": "equirectangular",
        "orthographic": "orthographic",
    }
    return next((kind for key, kind in switches.items() if flag(fields.get(key))), projection)

"""The camera paths of nerfstudio and instant-ngp, brought back into the dataset's world."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.formats.errors import KilnError
from nerfkiln.formats.readers.finder import Finder
from nerfkiln.formats.readers.lenses import checked
from nerfkiln.formats.readers.limits import check_frame_count
from nerfkiln.formats.readers.listing import Entry, Lens
from nerfkiln.formats.readers.poses import FLIP_Y_AND_Z, parse_pose, quaternion_matrix, rigid
from nerfkiln.formats.readers.text import brief, number, numbers, read_json

_NGP_SCALE, _NGP_OFFSET = 0.33, 0.5


def parse_nerfstudio_path(document: dict[str, Any], path: Path, finder: Finder) -> list[Entry]:
    """One entry a video frame. A dataparser_transforms.json beside the file is undone."""
    width, height = (number(document.get(key), key, path) for key in ("render_width", "render_height"))
    kind = str(document.get("camera_type") or "perspective").lower()
    if kind not in ("perspective", "fisheye", "equirectangular"):
        raise KilnError(f"{path}: the camera type {brief(kind)} is not supported. Export a perspective path.")
    to_world, scale = np.eye(4), 1.0
    if file := finder.child(path.parent, "dataparser_transforms.json"):
        applied = read_json(file)
        to_world = np.linalg.inv(parse_pose(applied.get("transform"), "transform", str(file)))
        scale = _positive(applied.get("scale"), "scale", file)
    entries = []
    for where, frame in _frames(document, "camera_path", path):
        pose = parse_pose(frame.get("camera_to_world"), "camera_to_world", where)
        pose[:3, 3] /= scale
        if kind == "equirectangular":
            lens = Lens(width, height, angle_x=math.tau, angle_y=math.pi, projection="equirectangular")
        else:  # nerfstudio derives a fisheye's focal length as it does a pinhole's
            focal = height / 2 / math.tan(_field_of_view(frame.get("fov", document.get("default_fov")), where) / 2)
            lens = Lens(width, height, focal, focal, projection="fisheye" if kind == "fisheye" else "perspective")
        time = None if frame.get("render_time") is None else number(frame["render_time"], "render_time", where)
        entries.append(Entry(where, "", rigid((to_world @ pose)[:3], where), checked(lens, where), time=time))
    return entries


def parse_ngp_path(document: dict[str, Any], path: Path, finder: Finder) -> list[Entry]:
    """One entry a keyframe. Scale and offset are those of the transforms file beside it, else instant-ngp's own."""
    file = finder.child(path.parent, "transforms_train.json") or finder.child(path.parent, "transforms.json")
    scale, offset = _ngp_placement(read_json(file) if file else {}, file)
    entries = []
    for where, frame in _frames(document, "path", path):
        rotation = quaternion_matrix(np.roll(numbers(frame.get("R"), (4,), "R", where), 1), where)
        # instant-ngp's axes are our y, z, x.
        matrix = np.roll(np.column_stack([rotation, numbers(frame.get("T"), (3,), "T", where)]), 1, axis=0)
        matrix[:, 3] = (matrix[:, 3] - offset) / scale
        lens = Lens(angle_y=_field_of_view(frame.get("fov"), where))
        entries.append(Entry(where, "", rigid(matrix @ FLIP_Y_AND_Z, where), lens))
    return entries


def _ngp_placement(document: dict[str, Any], file: Path | None) -> tuple[float, np.ndarray]:
    if document.get("aabb") is not None:
        low, high = numbers(document["aabb"], (6,), "aabb", file).reshape(2, 3)
        scale = 1 / _positive(float(np.abs(high - low).max()), "the size of aabb", file)
        return scale, 0.5 - scale * (low + high) / 2
    offset = document.get("offset", _NGP_OFFSET)
    offset = offset if isinstance(offset, list) else [offset]
    return _positive(document.get("scale", _NGP_SCALE), "scale", file), numbers(offset, (1, 3), "offset", file)


def _frames(document: dict[str, Any], key: str, path: Path) -> list[tuple[str, dict[str, Any]]]:
    frames = document[key]
    if not isinstance(frames, list) or not all(isinstance(frame, dict) for frame in frames):
        raise KilnError(f'{path}: "{key}" should be a list of cameras. Export the path again.')
    check_frame_count(len(frames), path)
    return [(f"{path}, frame {index}", frame) for index, frame in enumerate(frames)]


def _field_of_view(value: object, where: str) -> float:
    degrees = number(value, "fov", where)
    if not 1e-6 < degrees < 180:
        raise KilnError(f"{where}: a fov of {degrees:g} degrees is impossible. Correct it.")
    return math.radians(degrees)


def _positive(value: object, name: str, where: object) -> float:
    parsed = number(value, name, where)
    if parsed < 1e-12:
        raise KilnError(f"{where}: {name} is {parsed:g}, and must be positive. Correct it.")
    return parsed

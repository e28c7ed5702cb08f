"""What the dialects of transforms.json share."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.cameras import NO_DISTORTION, Camera

_MODELS = {
    "perspective": "OPENCV",
    "fisheye": "OPENCV_FISHEYE",
    "orthographic": "ORTHOGRAPHIC",
    "equirectangular": "EQUIRECTANGULAR",
}


def describe_lens(camera: Camera) -> dict[str, Any]:
    lens: dict[str, Any] = {"camera_model": _MODELS[camera.projection], "w": int(camera.width), "h": int(camera.height)}
    lens |= {"fl_x": float(camera.fx), "fl_y": float(camera.fy), "cx": float(camera.cx), "cy": float(camera.cy)}
    if camera.projection == "perspective":
        lens["camera_angle_x"] = 2 * math.atan(camera.width / 2 / camera.fx)
    if camera.projection == "fisheye":  # instant-ngp would read p1 and p2 over k3 and k4
        lens |= {"is_fisheye": True, **{k: v for k, v in asdict(camera.distortion).items() if k.startswith("k")}}
    elif camera.distortion != NO_DISTORTION:
        lens |= asdict(camera.distortion)
    return lens


def describe_views(cameras: Sequence[Camera], files: Sequence[dict[str, str]]) -> dict[str, Any]:
    """Intrinsics go at the top if all share them, else in every frame: tools disagree on which of the two wins."""
    lenses = [describe_lens(camera) for camera in cameras]
    shared = all(lens == lenses[0] for lens in lenses)
    frames = [
        {
            **paths,
            **({} if shared else lens),
            **({} if camera.time is None else {"time": camera.time}),
            "transform_matrix": camera.pose.tolist(),
        }
        for camera, lens, paths in zip(cameras, lenses, files, strict=True)
    ]
    return {**(lenses[0] if shared and lenses else {}), "frames": frames}


def describe_move(centre: np.ndarray, scale: float) -> dict[str, Any]:
    """The record of an export that is not in the scene's coordinates: exported = (scene - centre) * scale."""
    return {"nerfkiln_export": {"version": 1, "centre": centre.tolist(), "scale": float(scale)}}


def write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(json.dumps(content, indent=1, allow_nan=False).encode() + b"\n")

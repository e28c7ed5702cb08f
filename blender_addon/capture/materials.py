"""What a capture does for the shader, which learns materials from clean passes and reflects a light probe in them."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.animation import Animation
from nerfkiln.datasets.optics import BARE

from .options import CaptureOptions
from .rigs.plan import Shot
from .scene.stage import CYCLES
from .scene.subject import Subject
from .solids import PartlySolid

# Pixels. Each then shows nearly one point of the surface, and the views together resolve more than any one of them.
SHARP_FILTER_WIDTH = 0.5
_LEAST_AGREEMENT = 0.88  # the cosine of 28 degrees


def with_materials(
    scene: Any, options: CaptureOptions, subject: Subject, animation: Animation | None
) -> CaptureOptions:
    """The options with the passes that `materials` needs, or without `materials` if the shader could not use them."""
    spoilers = set(subject.depth_spoilers())
    is_all_solid = spoilers <= {"mirror", "glass"}
    is_partly_solid = not options.is_place and any(len(shape.triangles) for shape in subject.shapes)
    has_clear_glass = scene.cycles.film_transparent_glass and "glass" in spoilers
    has_surface = animation.has_carried if animation else (is_all_solid or is_partly_solid) and not has_clear_glass
    has_passes = scene.render.engine == CYCLES and options.needs_depth and options.normals != "CAMERA"
    is_cut_out = options.background == "TRANSPARENT" and options.rig.kind != "ROOM"
    if options.materials and has_surface and has_passes and is_cut_out:
        shaded = replace(options, normals="WORLD", albedo=True)
        if animation or is_all_solid:
            return shaded
        return PartlySolid(**{field.name: getattr(shaded, field.name) for field in fields(shaded)})
    return replace(options, materials=False)


def is_raw(shot: Shot, options: CaptureOptions) -> bool:
    """Whether a view is left noisy and sharp. The shader tells noise from detail better than a denoiser does."""
    return shot.split in ("train", BARE) and options.serves_shader_alone


def base_normals(for_denoiser: np.ndarray, normals: np.ndarray, camera: Camera) -> np.ndarray:
    """(height, width, 3) unit normals under any clear coat, in the world's frame, and zero where they are unknown.

    Cycles' normal pass averages a material's layers about equally. The one for its denoiser weighs each by the light
    that it returns, which is little for a coat. On a polished surface that one shows what is reflected instead, and is
    then short, or far from the other. It is in the camera's frame, with Z ahead.
    """
    found = for_denoiser @ (camera.pose[:3, :3] * (1, 1, -1)).T.astype(np.float32)
    is_known = (found * normals).sum(-1, keepdims=True) > _LEAST_AGREEMENT
    return np.divide(found, np.linalg.norm(found, axis=-1, keepdims=True), np.zeros_like(found), where=is_known)

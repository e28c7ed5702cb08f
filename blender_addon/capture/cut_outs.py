"""Tells alpha that only cuts shapes out, as in leaves, grilles and decals, from alpha that veils what lies behind.

A cut-out has a true surface, so depth and the shader serve it as they do any opaque thing. Nodes cannot say which a
material is, since a texture may hold anything. So Cycles is asked: it takes depth from the first surface whose alpha
passes a threshold, and only a veil makes that depth depend on the threshold.
"""

import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.geometry import normalised

from . import pixels
from .options import CaptureOptions
from .scene.cameras import apply_camera
from .scene.objects import picked_names, rendered_objects
from .scene.shapes import box_of, diagonal_of
from .scene.stage import CYCLES
from .scene.subject import Subject

_THRESHOLDS = (0.05, 0.9)  # of alpha, between which a surface is a veil
_DIRECTIONS = normalised(np.array([[3, 2, 1], [-2, 3, 2], [-3, -2, 3], [2, -3, -2]]))  # from the subject
_SIDE = 96  # pixels
_SAME_DEPTH = 0.01  # of the subject's diagonal: a decal lies this close over what it marks
_MOST_VEILED = 0.06  # of the pixels. The soft rims of cut-outs count, too


def count_cut_outs_as_opaque(scene: Any, layer: Any, options: CaptureOptions, subject: Subject) -> None:
    """If hardly any of the subject is a veil, its see-through surfaces count as opaque."""
    has_alpha = "see-through" in subject.depth_spoilers()
    if not has_alpha or (scene.render.engine != CYCLES and not options.animate) or not options.needs_depth:
        return
    if _veiled_share(scene, layer, options, box_of(subject.hull)) > _MOST_VEILED:
        return
    layer.pass_alpha_threshold = 0.5
    for shape in subject.shapes:
        shape.areas["opaque"] = shape.areas.get("opaque", 0.0) + shape.areas.pop("see-through", 0.0)


def _veiled_share(scene: Any, layer: Any, options: CaptureOptions, box: np.ndarray) -> float:
    """Of the pixels that show the subject, in a scene that holds nothing else."""
    trial: Any = bpy.data.scenes.new("Veils")
    camera = bpy.data.objects.new("Veils", bpy.data.cameras.new("Veils"))
    try:
        picked = picked_names(scene, layer, options)
        for item in [camera, *(item for item in rendered_objects(scene, layer) if item.name_full in picked)]:
            trial.collection.objects.link(item)
        trial.camera = camera
        trial.frame_current = scene.frame_current
        with tempfile.TemporaryDirectory() as scratch:
            nearest, solid = _depths(trial, box, Path(scratch, "depth.exr"))
    finally:
        bpy.data.batch_remove([trial, camera, camera.data])
    is_veiled = np.abs(nearest - solid) > _SAME_DEPTH * diagonal_of(box)
    return float(is_veiled.sum() / max(np.count_nonzero(nearest), 1))


def _depths(trial: Any, box: np.ndarray, path: Path) -> np.ndarray:
    """(thresholds, directions, height, width), and 0 where there is none. One sample makes it the same ray in both."""
    (layer,) = trial.view_layers
    layer.use_pass_z = trial.render.use_persistent_data = True
    trial.render.engine = CYCLES
    trial.cycles.samples = 1
    trial.cycles.max_bounces = 0
    trial.cycles.use_denoising = False
    pixels.set_file_format(trial, "OPEN_EXR_MULTILAYER", "32")
    centre, reach = box.mean(0), diagonal_of(box)
    trial.camera.data.clip_start, trial.camera.data.clip_end = reach / 4, 2 * reach
    depths = np.empty((len(_THRESHOLDS), len(_DIRECTIONS), _SIDE, _SIDE))
    for row, column in np.ndindex(depths.shape[:2]):
        layer.pass_alpha_threshold = _THRESHOLDS[row]
        pose, focal = look_at(centre + reach * _DIRECTIONS[column], centre), _SIDE / reach
        camera = Camera(pose, _SIDE, _SIDE, focal, focal, _SIDE / 2, _SIDE / 2, "orthographic")
        apply_camera(camera, trial.camera, trial.render)
        bpy.ops.render.render(scene=trial.name)
        bpy.data.images["Render Result"].save_render(str(path), scene=trial)
        depths[row, column] = pixels.read_passes(path)["Depth.Z"]
    return np.where(depths < 2 * reach, depths, 0)

"""The light probe: a picture of the surroundings, which a model's surfaces reflect.

A chrome ball in the subject's place sees lamps, hidden objects and the world as a mirror does.
nerfkiln.datasets.optics describes the stored form.
"""

from collections.abc import Callable
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.optics import PROBE_CROP

from .options import CaptureOptions
from .rigs.plan import Shot
from .scene import stage
from .scene.shapes import box_of, diagonal_of
from .scene.subject import Subject

PROBE_FILE = "probe.exr"

# Pixels across each half, and samples. Those only smooth edges and noisy surroundings: the ball adds no noise.
_FOR_MIRRORS, _FOR_SHADING = (512, 16), (256, 6)
_PROBE_RADIUS = 0.02  # of the subject's diagonal: small, so that it sees the surroundings as from one point
# Where to try the probe, in diagonals from the subject's centre: there, then just outside the subject on each side.
_PROBE_PLACES = np.vstack([np.zeros(3), np.eye(3)[::-1], -np.eye(3)])
_PROBE_OFFSET = 0.6
_TRIAL_PROBE_SIZE = 16  # pixels, enough to tell whether it is shut in
_BLACK_LIGHT = 1e-6
_TOLERABLE_BLACK = 0.2  # share of a probe's pixels


def photograph_probe(
    scene: Any, options: CaptureOptions, subject: Subject, render: Callable[[Shot, int], np.ndarray], for_mirrors: bool
) -> np.ndarray:
    """`render(shot, samples)` gives (height, width, 4) scene-linear light. The subject is gone from later renders."""
    size, samples = _FOR_MIRRORS if for_mirrors else _FOR_SHADING
    stage.leave_only_shadows(scene, options)
    box = box_of(subject.hull)
    radius = _PROBE_RADIUS * diagonal_of(box)
    ball = _add_chrome_ball(scene, radius)

    def photograph(place: np.ndarray, side: int) -> np.ndarray:
        ball.location = place
        focal = side / (2 * PROBE_CROP * radius)
        halves = []
        for up in (1, -1):
            pose = np.diag([1.0, up, up, 1.0])
            pose[:3, 3] = place + np.array([0, 0, 2 * up * radius])
            camera = Camera(pose, side, side, focal, focal, side / 2, side / 2, "orthographic")
            halves.append(render(Shot("probe", 0, camera), samples)[..., :3])
        return np.concatenate(halves)

    # The subject's centre may be inside another object, as a ring's is inside the finger, and there the probe is
    # black. Take the first place that is about as open as any.
    places = box.mean(0) + _PROBE_OFFSET * diagonal_of(box) * _PROBE_PLACES
    black_shares = []
    for place in places:
        black_shares.append(float(np.mean(photograph(place, _TRIAL_PROBE_SIZE).max(-1) < _BLACK_LIGHT)))
        if black_shares[-1] <= _TOLERABLE_BLACK:
            break
    best = next(index for index, share in enumerate(black_shares) if share <= min(black_shares) + _TOLERABLE_BLACK)
    return photograph(places[best], size)


def _add_chrome_ball(scene: Any, radius: float) -> Any:
    import bmesh  # the bpy module offers it only once bpy itself is imported

    sphere = bmesh.new()
    bmesh.ops.create_icosphere(sphere, subdivisions=6, radius=1)
    mesh = bpy.data.meshes.new("NeRF Kiln probe")
    sphere.to_mesh(mesh)
    sphere.free()
    mesh.shade_smooth()
    chrome = stage.new_material("NeRF Kiln probe")
    inputs = chrome.node_tree.nodes["Principled BSDF"].inputs
    for name, value in {"Base Color": (1, 1, 1, 1), "Metallic": 1, "Roughness": 0}.items():
        inputs[name].default_value = value
    mesh.materials.append(chrome)
    ball: Any = bpy.data.objects.new("NeRF Kiln probe", mesh)
    ball.scale = (radius,) * 3
    ball.visible_shadow = False
    scene.collection.objects.link(ball)
    return ball

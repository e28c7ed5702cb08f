"""Finds the subject's flat mirrors, and photographs the surroundings that they show. See formats/mirrors.py."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import bpy
import numpy as np
from mathutils.geometry import convex_hull_2d

from nerfkiln.formats.cameras import Camera
from nerfkiln.formats.mirrors import MOST_CORNERS, MOST_MIRRORS, PROBE_CROP, Mirror

from . import stage
from .options import CaptureOptions
from .subject import Pane, Subject, areas_of, box_of, moved

PROBE = "probe.exr"

_ALL_ROUND = ("SPHERE", "HEMISPHERE", "RINGS")
_SMALLEST = 0.03  # the square root of a mirror's area, in diagonals of the subject
_FLAT = 2e-4  # diagonals of its mesh
_CONVEX = 0.99  # of its hull's area
_PROBE_SIZE = 512
_PROBE_RADIUS = 0.02  # diagonals


def find_mirrors(scene: Any, options: CaptureOptions, subject: Subject) -> list[Mirror]:
    """Only round a cut-out subject, as elsewhere the field has room for a reflection, and only with true depth."""
    suitable = scene.render.engine == stage.CYCLES and options.background == "TRANSPARENT" and not options.animate
    is_hazy = set(subject.depth_spoilers()) - {"glass", "mirror"}
    if not suitable or is_hazy or not options.needs_depth or options.rig.kind not in _ALL_ROUND:
        return []
    mirrors = []
    for shape in subject.shapes:
        for pane in shape.panes:
            for outline in _outlines(shape.points.astype(float), pane):
                mirrors += [Mirror(moved(outline, matrix), pane.facing, pane.grazing) for matrix in shape.matrices]
    least = (_SMALLEST * np.linalg.norm(np.ptp(subject.hull, axis=0))) ** 2
    return sorted((mirror for mirror in mirrors if mirror.area > least), key=lambda each: -each.area)[:MOST_MIRRORS]


def photograph_probe(
    scene: Any, options: CaptureOptions, subject: Subject, render: Callable[[Camera], np.ndarray]
) -> np.ndarray:
    """A chrome ball in the subject's place sees lamps, hidden objects and the world as a mirror does.

    The subject stays out of all later renders. `render` gives (height, width, 3) scene-linear light.
    """
    box = box_of(subject.hull)
    centre, radius = box.mean(0), _PROBE_RADIUS * float(np.linalg.norm(box[1] - box[0]))
    stage.leave_only_shadows(scene, options)
    _add_chrome_ball(scene, centre, radius)
    focal = _PROBE_SIZE / (2 * PROBE_CROP * radius)
    lens = Camera(np.eye(4), _PROBE_SIZE, _PROBE_SIZE, focal, focal, _PROBE_SIZE / 2, _PROBE_SIZE / 2, "orthographic")
    halves = []
    for up in (1, -1):
        pose = np.diag([1.0, up, up, 1.0])
        pose[:3, 3] = centre + np.array([0, 0, 2 * up * radius])
        halves.append(render(replace(lens, pose=pose)))
    return np.concatenate(halves)


def _outlines(points: np.ndarray, pane: Pane) -> Iterator[np.ndarray]:
    """(n, 3) corners of each flat, convex piece, taking the planes of the largest triangles first."""
    triangles, tolerance = pane.triangles, _FLAT * np.linalg.norm(np.ptp(points, axis=0))
    areas = areas_of(points, triangles)
    for _ in range(2 * MOST_MIRRORS):
        if not areas.any():
            return
        a, b, c = points[triangles[areas.argmax()]]
        axes = np.linalg.qr(np.stack([b - a, c - a], 1), "complete")[0]  # two within the plane, then its normal
        local = (points - a) @ axes
        level = (np.abs(local[:, 2]) <= tolerance)[triangles].all(1)
        pieces = _pieces(triangles[level])
        sizes = np.bincount(pieces, areas[level])
        for piece in np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), MOST_MIRRORS)]:
            hull = _convex_hull(local[np.unique(triangles[level][pieces == piece]), :2])
            outline = a + hull @ axes[:, :2].T
            if len(outline) >= 3 and sizes[piece] > _CONVEX * Mirror(outline, pane.facing, pane.grazing).area:
                yield outline
        triangles, areas = triangles[~level], areas[~level]


def _pieces(triangles: np.ndarray) -> np.ndarray:
    """A number for each triangle, which those share that are joined by their corners."""
    labels = np.arange(triangles.max() + 1)
    while ((found := labels[triangles]) != found[:, :1]).any():
        np.minimum.at(labels, found, found.min(1, keepdims=True))
        while ((deeper := labels[labels]) != labels).any():
            labels = deeper
    return found[:, 0]


def _convex_hull(points: np.ndarray) -> np.ndarray:
    """Without the points that lie along its sides."""
    size = np.ptp(points, axis=0).max()
    hull = points[convex_hull_2d((points / size).tolist())]
    before, after = hull - np.roll(hull, 1, 0), np.roll(hull, -1, 0) - hull
    turns = np.abs(before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0])
    hull = hull[turns > 1e-3 * np.linalg.norm(before, axis=1) * np.linalg.norm(after, axis=1)]
    return hull[:: -(-len(hull) // MOST_CORNERS) or 1]


def _add_chrome_ball(scene: Any, centre: np.ndarray, radius: float) -> None:
    import bmesh

    mesh, sphere = bpy.data.meshes.new("NeRF Kiln probe"), bmesh.new()
    bmesh.ops.create_icosphere(sphere, subdivisions=7, radius=1)
    sphere.to_mesh(mesh)
    sphere.free()
    mesh.shade_smooth()
    chrome: Any = bpy.data.materials.new("NeRF Kiln probe")
    if bpy.app.version < (5, 0):
        chrome.use_nodes = True
    inputs = chrome.node_tree.nodes["Principled BSDF"].inputs
    for name, value in {"Base Color": (1, 1, 1, 1), "Metallic": 1, "Roughness": 0}.items():
        inputs[name].default_value = value
    mesh.materials.append(chrome)
    ball: Any = bpy.data.objects.new("NeRF Kiln probe", mesh)
    ball.location, ball.scale, ball.visible_shadow = centre, (radius,) * 3, False
    scene.collection.objects.link(ball)

"""The subject's perfect mirrors and clear glass, and the surroundings that they show. See formats/optics.py."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import bpy
import numpy as np

from nerfkiln.formats.cameras import Camera
from nerfkiln.formats.optics import MOST_BOUNCES, MOST_TRIANGLES, PROBE_CROP, Finish, Optics

from . import stage
from .options import CaptureOptions
from .subject import Pane, Subject, box_of, moved

TRIANGLES, PROBE = "optics.npy", "probe.exr"

_BOUNCES = ("max", "glossy", "transmission")
_PROBE_SIZE = 512
_PROBE_RADIUS = 0.02  # diagonals


def find_optics(scene: Any, options: CaptureOptions, subject: Subject) -> Optics | None:
    """Only for a cut-out subject: elsewhere the field has room for a second world behind a mirror."""
    is_cut_out = options.background == "TRANSPARENT" and options.rig.kind != "ROOM"
    is_wanted = options.optics and options.needs_depth and not options.animate and scene.render.engine == stage.CYCLES
    spoilers = set(subject.depth_spoilers())
    if not (is_cut_out and is_wanted and spoilers and spoilers <= {"glass", "mirror"}):
        return None
    panes = [(shape, pane) for shape in subject.shapes for pane in shape.panes]
    if scene.cycles.film_transparent_glass:  # the artist wants glass in the alpha, and the field can learn that
        panes = [(shape, pane) for shape, pane in panes if not pane.finish.ior]
    if not 0 < sum(len(pane.triangles) * len(shape.matrices) for shape, pane in panes) <= MOST_TRIANGLES:
        return None
    origin = box_of(subject.hull).mean(0).astype(float)
    parts: dict[Finish, list[np.ndarray]] = defaultdict(list)
    for shape, pane in panes:
        parts[pane.finish] += [_placed(shape.points, pane, matrix, origin) for matrix in shape.matrices]
    corners = [np.concatenate(each) for each in parts.values()]
    bounces = tuple(min(getattr(scene.cycles, f"{kind}_bounces"), MOST_BOUNCES) for kind in _BOUNCES)
    return Optics(origin, np.concatenate(corners), tuple(parts), tuple(map(len, corners)), bounces)


def hide_glass(scene: Any, subject: Subject) -> None:
    """From the camera alone, and for good: it still casts its shadows and caustics."""
    scene.cycles.transparent_max_bounces = max(scene.cycles.transparent_max_bounces, 64)
    for material in {pane.material for shape in subject.shapes for pane in shape.panes if pane.finish.ior}:
        tree = material.node_tree
        surface = (tree.get_output_node("CYCLES") or tree.get_output_node("EEVEE")).inputs["Surface"]
        kinds = ("MixShader", "LightPath", "BsdfTransparent")
        mix, path, clear = (tree.nodes.new(f"ShaderNode{kind}") for kind in kinds)
        sources = (path.outputs["Is Camera Ray"], surface.links[0].from_socket, clear.outputs[0])
        for source, target in zip(sources, mix.inputs, strict=True):
            tree.links.new(source, target)
        tree.links.new(mix.outputs[0], surface)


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


def _placed(points: np.ndarray, pane: Pane, matrix: np.ndarray, origin: np.ndarray) -> np.ndarray:
    normals = pane.normals @ np.linalg.pinv(matrix[:3, :3])
    normals /= np.maximum(np.linalg.norm(normals, axis=-1, keepdims=True), 1e-30)
    corners = np.concatenate([moved(points[pane.triangles], matrix) - origin, normals], -1)
    return corners[:, :: 1 if np.linalg.det(matrix) >= 0 else -1].astype(np.float32)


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

"""The subject's perfect mirrors and clear glass, and the surroundings that they show. See formats/optics.py."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.optics import MOST_BOUNCES, MOST_TRIANGLES, PROBE_CROP, Finish, Optics

from . import stage
from .options import CaptureOptions
from .subject import Pane, Subject, box_of, moved

TRIANGLES, PROBE = "optics.npy", "probe.exr"

_BOUNCES = ("max", "glossy", "transmission")
_PLACES = np.vstack([np.zeros(3), np.eye(3)[::-1], -np.eye(3)])
_DARK = 0.2  # of a probe
_PROBE_SIZE = 512
_PROBE_RADIUS = 0.02  # diagonals


def find_optics(scene: Any, layer: Any, options: CaptureOptions, subject: Subject) -> tuple[Optics | None, list[str]]:
    """With a warning, if the subject has enough of them to matter and they cannot be traced."""
    spoilers = set(subject.depth_spoilers())
    if not options.optics or layer.material_override or not spoilers & {"glass", "mirror"}:
        return None, []
    panes = [(shape, pane) for shape in subject.shapes for pane in shape.panes]
    count = sum(len(pane.triangles) * len(shape.matrices) for shape, pane in panes)
    has_glass = any(pane.finish.ior for _, pane in panes)
    needs = {
        "Cycles": scene.render.engine == stage.CYCLES,
        "depth": options.needs_depth,
        "a transparent background and cameras outside": options.background != "WORLD" and options.rig.kind != "ROOM",
        "a still subject with no fur, smoke or alpha": not options.animate and spoilers <= {"glass", "mirror"},
        "a polished material of one node": count > 0,
        f"at most {MOST_TRIANGLES:,} triangles": count <= MOST_TRIANGLES,
        "Transparent Glass switched off": not (has_glass and scene.cycles.film_transparent_glass),
    }
    if lacking := [need for need, is_met in needs.items() if not is_met]:
        return None, [f"Mirrors and glass may look blurred in the NeRF. Tracing them needs {lacking[0]}."]
    origin = box_of(subject.hull).mean(0).astype(float)
    parts: dict[Finish, list[np.ndarray]] = defaultdict(list)
    for shape, pane in panes:
        parts[pane.finish] += [_placed(shape.points, pane, matrix, origin) for matrix in shape.matrices]
    corners = [np.concatenate(each) for each in parts.values()]
    bounces = tuple(min(getattr(scene.cycles, f"{kind}_bounces"), MOST_BOUNCES) for kind in _BOUNCES)
    return Optics(origin, np.concatenate(corners), tuple(parts), tuple(map(len, corners)), bounces), []


def hide_glass(scene: Any, subject: Subject) -> None:
    """From the camera alone, and for good: it still casts its shadows and caustics."""
    scene.cycles.transparent_max_bounces = max(scene.cycles.transparent_max_bounces, 64)
    for layer in scene.view_layers:
        layer.pass_alpha_threshold = layer.pass_alpha_threshold or 0.5  # at 0, depth would stop at the glass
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
    diagonal = float(np.linalg.norm(box[1] - box[0]))
    stage.leave_only_shadows(scene, options)
    ball = _add_chrome_ball(scene, radius := _PROBE_RADIUS * diagonal)

    def photograph(place: np.ndarray, size: int) -> np.ndarray:
        ball.location, focal, halves = place, size / (2 * PROBE_CROP * radius), []
        for up in (1, -1):
            pose = np.diag([1.0, up, up, 1.0])
            pose[:3, 3] = place + np.array([0, 0, 2 * up * radius])
            halves.append(render(Camera(pose, size, size, focal, focal, size / 2, size / 2, "orthographic")))
        return np.concatenate(halves)

    # The middle of a ring may be inside a finger.
    places = box.mean(0) + 0.6 * diagonal * _PLACES
    darkness: list[float] = []
    while len(darkness) < len(places) and min(darkness, default=1) > _DARK:
        darkness.append(float(np.mean(photograph(places[len(darkness)], 16).max(-1) < 1e-6)))
    best = next(index for index, share in enumerate(darkness) if share <= min(darkness) + _DARK)
    return photograph(places[best], _PROBE_SIZE)


def _placed(points: np.ndarray, pane: Pane, matrix: np.ndarray, origin: np.ndarray) -> np.ndarray:
    normals = pane.normals @ np.linalg.pinv(matrix[:3, :3])
    normals /= np.maximum(np.linalg.norm(normals, axis=-1, keepdims=True), 1e-30)
    corners = np.concatenate([moved(points[pane.triangles], matrix) - origin, normals], -1)
    return corners[:, :: 1 if np.linalg.det(matrix) >= 0 else -1].astype(np.float32)


def _add_chrome_ball(scene: Any, radius: float) -> Any:
    import bmesh

    mesh, sphere = bpy.data.meshes.new("NeRF Kiln probe"), bmesh.new()
    bmesh.ops.create_icosphere(sphere, subdivisions=6, radius=1)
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
    ball.scale, ball.visible_shadow = (radius,) * 3, False
    scene.collection.objects.link(ball)
    return ball

"""All that a capture does for perfect mirrors and clear glass, whose rays a NeRF traces and does not learn.

It records their triangles, and a second, "bare" render of each training view without the glass.
nerfkiln.datasets.optics describes the stored form.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.files import replacing
from nerfkiln.core.geometry import normalised, transform_points
from nerfkiln.datasets.optics import BARE, MOST_BOUNCES, MOST_TRIANGLES, Finish, Optics

from .options import CaptureOptions
from .probe import PROBE_FILE
from .rigs.plan import Shot
from .scene import shapes, stage
from .scene.shapes import Shape, array_of, box_of, input_level, keep_facing, triangle_areas
from .scene.subject import Subject

TRIANGLES_FILE = "optics.npy"

_PERFECT_ROUGHNESS = 0.051  # admits 0.05 in single precision, which blurs by about a pixel
_SLIDER_SLACK = 0.01  # a weight this near to 0 or 1 counts as that
_IOR_RANGE = (0.01, 100.0)  # as the dataset's reader accepts it
_WHITE = (1.0, 1.0, 1.0)
_CLEAR_BOUNCES = 64  # hidden glass is transparent, and Cycles turns a ray black when it runs out of these


@dataclass(frozen=True, eq=False)
class Pane:
    """Those triangles of a shape that wear one material, a perfect mirror or clear glass."""

    shape: Shape
    material: Any
    finish: Finish
    triangles: np.ndarray  # (m, 3) indices of the shape's points
    normals: np.ndarray  # (m, 3, 3) for shading, at their corners

    def placed(self, matrix: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """(m, 3, 6) corners, as `Optics` holds them."""
        positions = transform_points(matrix, self.shape.points[self.triangles]) - origin
        normals = normalised(self.normals @ np.linalg.pinv(matrix[:3, :3]))
        return keep_facing(np.concatenate([positions, normals], -1), matrix).astype(np.float32)


@dataclass(eq=False)
class OpticsCapture:
    optics: Optics
    visible_glass: set[Any]  # materials

    def bare_shots(self, shots: list[Shot]) -> list[Shot]:
        """The training views again, from which the NeRF learns what is behind and inside the glass."""
        training = [shot for shot in shots if shot.split == "train" and self.optics.has_glass]
        return [replace(shot, split=BARE, light_and_depth_only=True) for shot in training]

    def write_triangles(self, folder: Path) -> dict[str, Any]:
        """Returns the `optics` entry of the dataset's header."""
        with replacing(folder / TRIANGLES_FILE) as scratch:
            np.save(scratch, self.optics.corners)
        return {**self.optics.to_json(), "corners": TRIANGLES_FILE, "probe": PROBE_FILE}

    def hide_glass(self, scene: Any) -> None:
        """From the camera alone: it still casts its shadows and caustics."""
        if not self.visible_glass:
            return
        scene.cycles.transparent_max_bounces = max(scene.cycles.transparent_max_bounces, _CLEAR_BOUNCES)
        for layer in scene.view_layers:
            # At 0, depth would stop at the hidden glass. A half is Blender's default.
            layer.pass_alpha_threshold = layer.pass_alpha_threshold or 0.5
        while self.visible_glass:
            material = self.visible_glass.pop()
            tree = material.node_tree
            for_camera = stage.divert_camera_rays(tree, shapes.output_node(material).inputs["Surface"])
            tree.links.new(tree.nodes.new("ShaderNodeBsdfTransparent").outputs[0], for_camera)


def read_panes(item: Any, shape: Shape) -> list[Pane]:
    """Those of an evaluated mesh object."""
    panes = []
    for material, wearing in shapes.triangles_by_material(item):
        finish = _perfect_finish(material)
        if finish and len(shape.triangles) and triangle_areas(shape.points, shape.triangles[wearing]).any():
            loops = array_of(item.data.loop_triangles, "loops", 3, np.int32)[wearing]
            normals = array_of(item.data.corner_normals, "vector", 3)[loops]
            panes.append(Pane(shape, material.original, finish, shape.triangles[wearing], normals))
    return panes


def find_optics(
    scene: Any, layer: Any, options: CaptureOptions, subject: Subject, panes: list[Pane]
) -> tuple[OpticsCapture | None, list[str]]:
    """With a warning, if the subject has enough mirrors and glass to matter and they cannot be traced."""
    spoilers = set(subject.depth_spoilers())
    if not options.optics or layer.material_override or not spoilers & {"glass", "mirror"}:
        return None, []
    count = sum(len(pane.triangles) * len(pane.shape.matrices) for pane in panes)
    glass = {pane.material for pane in panes if pane.finish.ior}
    needs = {
        "Cycles": scene.render.engine == stage.CYCLES,
        "depth": options.needs_depth,
        "a transparent background and cameras outside": options.background != "WORLD" and options.rig.kind != "ROOM",
        "a still subject with no fur, smoke or alpha": not options.animate and spoilers <= {"glass", "mirror"},
        "a polished material of one node": count > 0,
        f"at most {MOST_TRIANGLES:,} triangles": count <= MOST_TRIANGLES,
        "Transparent Glass switched off": not (glass and scene.cycles.film_transparent_glass),
    }
    if lacking := [need for need, is_met in needs.items() if not is_met]:
        return None, [f"Mirrors and glass may look blurred in the NeRF. Tracing them needs {lacking[0]}."]
    origin = box_of(subject.hull).mean(0).astype(float)
    by_finish: dict[Finish, list[np.ndarray]] = defaultdict(list)
    for pane in panes:
        by_finish[pane.finish] += [pane.placed(matrix, origin) for matrix in pane.shape.matrices]
    corners = [np.concatenate(parts) for parts in by_finish.values()]
    limits = (scene.cycles.max_bounces, scene.cycles.glossy_bounces, scene.cycles.transmission_bounces)
    bounces = tuple(min(limit, MOST_BOUNCES) for limit in limits)
    optics = Optics(origin, np.concatenate(corners), tuple(by_finish), tuple(map(len, corners)), bounces)
    return OpticsCapture(optics, glass), []


def _perfect_finish(material: Any) -> Finish | None:
    """That of a plain, polished mirror or glass, as Cycles shades it. None for any other material."""
    nodes = [node for socket in ("Surface", "Displacement") for node in shapes.nodes_feeding(material, socket)]
    kind = shapes.surface_kind(material)
    if len(nodes) != 1 or kind not in ("mirror", "glass") or input_level(nodes[0], "Roughness") > _PERFECT_ROUGHNESS:
        return None
    (node,) = nodes
    socket = node.inputs.get("Base Color") or node.inputs.get("Color")
    glows = input_level(node, "Emission Strength") * input_level(node, "Emission Color")
    is_layered = any(input_level(node, name) for name in ("Coat Weight", "Sheen Weight", "Thin Film Thickness"))
    if socket is None or glows or is_layered:
        return None
    colour: Any = tuple(min(max(value, 0.0), 1.0) for value in socket.default_value[:3])
    metallic = input_level(node, "Metallic")
    if kind == "mirror" and (metallic > 1 - _SLIDER_SLACK or node.type != "BSDF_PRINCIPLED"):
        return Finish(colour, _WHITE if socket.name == "Base Color" else colour)
    ior = float(np.clip(input_level(node, "IOR"), *_IOR_RANGE))
    if node.type == "BSDF_GLASS":
        return Finish(colour, colour, colour, ior)
    is_clear = metallic < _SLIDER_SLACK and input_level(node, "Transmission Weight") > 1 - _SLIDER_SLACK
    if is_clear and not input_level(node, "Thin Wall"):
        tint: Any = tuple(value**0.5 for value in colour)  # applied on the way in, and again on the way out
        return Finish(_WHITE, _WHITE, tint, ior)
    return None

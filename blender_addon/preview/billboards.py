"""What the camera sees of a NeRF in a final render: its picture, on a relief of its depth.

The artist's own engine and compositor do the rest. The backend writes both as images, which Blender reads only as it
renders, so making the object is quick whatever its size.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from ..capture.render.colour_settings import mark_as_scene_light
from ..importers import materials
from ..scene.placing import new_object
from .staging import node, staged

COLOUR = "colour.exr"
RELIEF = "relief.exr"
PATHS = ("velocity.exr", "curvature.exr")  # of the relief's vertices, if they move: the terms of a parabola in frames

_COORDINATES = "billboard"


def load(name: str, folder: Path, eye: np.ndarray, other_eyes: Sequence[np.ndarray], frame: float) -> Any:
    """An unlinked object in the scene's world. It was made for a camera at `eye` (3,), and hides from `other_eyes`."""
    obj = staged(new_object(name, bpy.data.meshes.new(name)))
    colour = staged(bpy.data.images.load(str(folder / COLOUR)))
    mark_as_scene_light(colour)
    relief = _data_image(folder / RELIEF)
    paths = [_data_image(folder / file) for file in PATHS if (folder / file).exists()]
    material = _material(name, colour)
    if other_eyes:
        _show_only_near(material, eye, min(float(np.linalg.norm(other - eye)) for other in other_eyes) / 2)
    obj.data.materials.append(material)
    obj.display.show_shadows = False  # Workbench's, which a relief would cast falsely
    obj.modifiers.new("Relief", "NODES").node_group = _relief_nodes(name, relief, paths, frame, material)
    if hasattr(obj, "cycles"):
        obj.cycles.use_deform_motion = bool(paths)  # If it keeps its shape, Cycles need not store it thrice.
    return obj


def _data_image(path: Path) -> Any:
    image = staged(bpy.data.images.load(str(path)))
    image.colorspace_settings.is_data = True
    image.alpha_mode = "CHANNEL_PACKED"
    return image


def _material(name: str, colour: Any) -> Any:
    material = materials.see_through(name, colour)
    material.surface_render_method = "DITHERED"  # EEVEE writes no depth for a blended surface
    graph = materials.NodeGraph(material.node_tree)
    picture = next(each for each in graph.tree.nodes if each.type == "TEX_IMAGE")
    picture.interpolation = "Closest"  # the engine's own pixel filter is blur enough
    weighted = graph.add("ShaderNodeAttribute", -6, attribute_name=_COORDINATES).outputs["Vector"]
    weight = node(graph, "ShaderNodeSeparateXYZ", {0: weighted})[2]
    graph.feed(picture, {"Vector": _vectors(graph, "DIVIDE", weighted, weight)})
    return material


def _show_only_near(material: Any, eye: np.ndarray, reach: float) -> None:
    graph = materials.NodeGraph(material.node_tree)
    alpha = next(each for each in graph.tree.nodes if each.type == "TEX_IMAGE").outputs["Alpha"]
    opacities = [link.to_socket for link in alpha.links]
    from_camera = {"vector_type": "POINT", "convert_from": "CAMERA", "convert_to": "WORLD"}
    camera = node(graph, "ShaderNodeVectorTransform", {0: (0, 0, 0)}, **from_camera)[0]
    distance = node(graph, "ShaderNodeVectorMath", {0: camera, 1: eye}, operation="DISTANCE")["Value"]
    is_near = node(graph, "ShaderNodeMath", {0: distance, 1: reach}, operation="LESS_THAN")[0]
    shown = node(graph, "ShaderNodeMath", {0: alpha, 1: is_near}, operation="MULTIPLY")[0]
    for opacity in opacities:
        graph.tree.links.new(shown, opacity)


def _relief_nodes(name: str, relief: Any, paths: Sequence[Any], frame: float, material: Any) -> Any:
    """A grid with a vertex for each pixel of `relief`, which holds its weight, and its place at `frame`."""
    graph = materials.geometry_graph(name)
    info = node(graph, "GeometryNodeImageInfo", {"Image": relief})
    grid = node(graph, "GeometryNodeMeshGrid", {"Vertices X": info["Width"], "Vertices Y": info["Height"]})["Mesh"]

    uv = _vectors(graph, "ADD", node(graph, "GeometryNodeInputPosition", {})[0], (0.5, 0.5, 1))
    size = node(graph, "ShaderNodeCombineXYZ", {0: info["Width"], 1: info["Height"]})[0]
    pixel = _vectors(graph, "MULTIPLY_ADD", uv, _vectors(graph, "SUBTRACT", size, (1, 1, 1)), (0.5, 0.5, 0))
    at = {"Image": relief, "Vector": _vectors(graph, "DIVIDE", pixel, size)}
    point = node(graph, "GeometryNodeImageTexture", at, interpolation="Closest", extension="EXTEND")
    place = point["Color"]
    for power, image in enumerate(paths, 1):
        term = node(graph, "GeometryNodeImageTexture", at | {"Image": image}, interpolation="Closest")["Color"]
        elapsed = _vectors(graph, "SUBTRACT", node(graph, "GeometryNodeInputSceneTime", {})["Frame"], (frame,) * 3)
        factor = elapsed if power == 1 else _vectors(graph, "MULTIPLY", elapsed, elapsed)
        place = _vectors(graph, "MULTIPLY_ADD", term, factor, place)

    weighted = {"Geometry": grid, "Name": _COORDINATES, "Value": _vectors(graph, "MULTIPLY", uv, point["Alpha"])}
    mesh = node(graph, "GeometryNodeStoreNamedAttribute", weighted, data_type="FLOAT_VECTOR")[0]
    for_workbench = {"Geometry": mesh, "Name": "UVMap", "Value": uv}
    mesh = node(graph, "GeometryNodeStoreNamedAttribute", for_workbench, data_type="FLOAT2", domain="CORNER")[0]
    is_empty = node(graph, "FunctionNodeBooleanMath", {0: point["Alpha"]}, operation="NOT")[0]
    mesh = node(graph, "GeometryNodeDeleteGeometry", {"Geometry": mesh, "Selection": is_empty})[0]
    mesh = node(graph, "GeometryNodeSetPosition", {"Geometry": mesh, "Position": place})[0]
    mesh = node(graph, "GeometryNodeSetMaterial", {"Geometry": mesh, "Material": material})[0]
    node(graph, "NodeGroupOutput", {0: mesh})
    return staged(graph.tree)


def _vectors(graph: materials.NodeGraph, operation: str, *operands: Any) -> Any:
    return node(graph, "ShaderNodeVectorMath", dict(enumerate(operands)), operation=operation)[0]

"""Meshes and point clouds from the backend's exchange files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.protocol import exchange

from ..link.steps import Steps
from ..scene.placing import new_object
from . import materials

_POINT_OVERLAP = 1.6  # a point's radius over the spacing: above 1, as scattered points leave gaps
_SPACING_PROBES = 8  # each is compared with every other point


def load_mesh(path: Path, name: str, smooth: bool = True) -> Steps[Any]:
    """An unlinked object with its material, at its place in the world and with its origin at its centre."""
    with exchange.opened(path) as file:
        arrays = {}
        for key in file:
            arrays[key] = file[key]
            yield None
    mesh = _triangle_mesh(name, arrays["vertices"], arrays["faces"])
    if not smooth:
        mesh.shade_flat()
    mesh.materials.append(_paint(mesh, arrays))
    obj = new_object(name, mesh)
    obj.location = arrays["centre"]
    if "normals" in arrays:
        mesh.attributes.new("Normal", "FLOAT_VECTOR", "POINT").data.foreach_set("vector", arrays["normals"].ravel())
        _show_as_points(obj, _POINT_OVERLAP * _spacing(arrays["vertices"]))
    return obj


def _triangle_mesh(name: str, vertices: np.ndarray, faces: np.ndarray) -> Any:
    mesh: Any = bpy.data.meshes.new(name)
    mesh.vertices.add(len(vertices))
    mesh.attributes["position"].data.foreach_set("vector", vertices.ravel())
    if len(faces):
        mesh.loops.add(faces.size)
        mesh.attributes[".corner_vert"].data.foreach_set("value", faces.ravel())
        mesh.polygons.add(len(faces))
        mesh.polygons.foreach_set("loop_start", np.arange(0, faces.size, 3, dtype=np.int32))
    mesh.update(calc_edges=True)
    return mesh


def _paint(mesh: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if sheen := "sheen" in arrays:
        attribute = mesh.attributes.new(materials.SHEEN_ATTRIBUTE, "FLOAT_VECTOR", "POINT")
        attribute.data.foreach_set("vector", arrays["sheen"].ravel())
    if "uvs" not in arrays:
        colours = mesh.color_attributes.new(materials.COLOUR_ATTRIBUTE, "FLOAT_COLOR", "POINT")
        colours.data.foreach_set("color", arrays["colours"].ravel())
        mesh.color_attributes.active_color_index = mesh.color_attributes.render_color_index = 0
        return materials.vertex_coloured(mesh.name, sheen)
    mesh.uv_layers.new(name="UVMap").uv.foreach_set("vector", arrays["uvs"].ravel())
    image: Any = bpy.data.images.new(mesh.name, 1, 1)
    image.pack(data=arrays["png"].tobytes(), data_len=len(arrays["png"]))
    image.source = "FILE"
    image.filepath_raw = f"//textures/{bpy.path.clean_name(image.name)}.png"  # where Unpack will put it
    return materials.textured(mesh.name, image, float(arrays["gain"]), sheen)


def _spacing(points: np.ndarray) -> float:
    """The typical distance to a point's nearest neighbour, from a few of them."""
    probes = points[:: 1 + len(points) // _SPACING_PROBES]
    gaps = [np.partition(np.square(points - probe).sum(1), 1)[1] for probe in probes] if len(points) > 1 else [1e-4]
    return float(np.sqrt(np.mean(gaps)))


def _show_as_points(obj: Any, radius: float) -> None:
    """Loose vertices neither render nor show their colour, so a modifier turns them into points."""
    tree: Any = bpy.data.node_groups.new("NeRF Points", "GeometryNodeTree")
    for side in ("INPUT", "OUTPUT"):
        tree.interface.new_socket("Geometry", in_out=side, socket_type="NodeSocketGeometry")
    graph = materials.NodeGraph(tree)
    points = graph.add("GeometryNodeMeshToPoints", 0)
    painted = graph.add("GeometryNodeSetMaterial", 1)
    graph.feed(points, {"Mesh": graph.add("NodeGroupInput", -1).outputs[0], "Radius": radius})
    graph.feed(painted, {"Geometry": points.outputs[0], "Material": obj.data.materials[0]})
    graph.feed(graph.add("NodeGroupOutput", 2), {0: painted.outputs[0]})
    obj.modifiers.new("Points", "NODES").node_group = tree

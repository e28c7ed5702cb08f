"""What stands in for NeRF objects during a final render, so that the artist's own engine and compositor do the rest.

The camera sees a billboard: the NeRF's picture on a relief of its depth. Every other ray sees a proxy mesh. Both are
read from files by frame, so no Python runs while Blender renders.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy
from mathutils import Matrix

from ..importers import materials
from ..scene.placing import new_object

_STAGED = "nerfkiln_staged"
_COORDINATES = "billboard"
_OTHER_RAYS = ("visible_diffuse", "visible_glossy", "visible_transmission", "visible_volume_scatter", "visible_shadow")


@dataclass(frozen=True)
class BillboardFiles:
    """One NeRF's billboards, numbered from 1 at the first frame."""

    folder: Path
    frames: range

    def colour(self, frame: int) -> Path:
        return self.folder / f"colour_{frame - self.frames.start + 1:06}.exr"

    def relief(self, frame: int) -> Path:
        return self.folder / f"relief_{frame - self.frames.start + 1:06}.exr"


def add_billboard(nerf: Any, files: BillboardFiles, first_shown: int) -> None:
    colour, relief = (_load(path, files) for path in (files.colour(first_shown), files.relief(first_shown)))
    relief.colorspace_settings.is_data = True
    relief.alpha_mode = "CHANNEL_PACKED"
    material = _staged(_billboard_material(colour, files.frames))
    billboard = new_object(f"{nerf.name} Billboard", _staged(bpy.data.meshes.new("Billboard")))
    billboard.data.materials.append(material)
    billboard.modifiers.new("Relief", "NODES").node_group = _staged(_relief_nodes(relief, material, files.frames))
    for ray in _OTHER_RAYS:
        setattr(billboard, ray, False)
    if hasattr(billboard, "cycles"):
        billboard.cycles.use_motion_blur = False  # each frame's relief is another mesh
    _stand_in(billboard, nerf)


def add_proxy(nerf: Any, proxy: Any) -> None:
    """`proxy` is an unlinked mesh object in the model's world."""
    _staged(proxy.data)
    _staged(proxy.data.materials[0])
    proxy.parent = nerf
    proxy.matrix_parent_inverse = Matrix.Translation([-value for value in nerf.nerfkiln.centre])
    proxy.visible_camera = False
    _stand_in(proxy, nerf)


def clear() -> None:
    data = bpy.data
    kinds = (data.objects, data.meshes, data.node_groups, data.materials, data.images)
    if staged := [block for kind in kinds for block in kind if block.get(_STAGED) and not block.library]:
        data.batch_remove(staged)


def _staged(block: Any) -> Any:
    block[_STAGED] = True
    return block


def _stand_in(obj: Any, nerf: Any) -> None:
    """In the NeRF's collections, so that view layers and holdouts treat both alike, and hidden whenever it is."""
    _staged(obj)
    obj.hide_viewport = True
    obj.pass_index = nerf.pass_index
    obj.is_holdout = nerf.is_holdout
    driver = obj.driver_add("hide_render").driver
    driver.type = "SUM"
    target = driver.variables.new().targets[0]
    target.id = nerf
    target.data_path = "hide_render"
    local = [collection for collection in nerf.users_collection if collection.is_editable]
    for collection in local or [bpy.context.scene.collection]:
        collection.objects.link(obj)


def _load(path: Path, files: BillboardFiles) -> Any:
    image = _staged(bpy.data.images.load(str(path)))
    if len(files.frames) > 1:
        image.source = "SEQUENCE"
    return image


def _billboard_material(colour: Any, frames: range) -> Any:
    material = materials.see_through("NeRF Billboard", colour)
    material.surface_render_method = "DITHERED"  # EEVEE writes no depth for a blended surface
    graph = materials.NodeGraph(material.node_tree)
    picture = next(node for node in material.node_tree.nodes if node.type == "TEX_IMAGE")
    picture.interpolation = "Closest"  # the engine's own pixel filter is blur enough
    picture.image_user.frame_start = frames.start
    picture.image_user.frame_duration = frames.stop - frames.start
    weighted = graph.add("ShaderNodeAttribute", -6, attribute_name=_COORDINATES).outputs["Vector"]
    weight = _node(graph, "ShaderNodeSeparateXYZ", {0: weighted})[2]
    graph.feed(picture, {"Vector": _vectors(graph, "DIVIDE", weighted, weight)})
    return material


def _relief_nodes(relief: Any, material: Any, frames: range) -> Any:
    """A grid with a vertex for each pixel of `relief`, which holds its place and its weight."""
    tree: Any = bpy.data.node_groups.new("NeRF Relief", "GeometryNodeTree")
    tree.interface.new_socket("Geometry", in_out="OUTPUT", socket_type="NodeSocketGeometry")
    graph = materials.NodeGraph(tree)
    now = _node(graph, "GeometryNodeInputSceneTime", {})["Frame"]
    counted = _node(graph, "ShaderNodeMath", {0: now, 1: 1 - frames.start}, operation="ADD")[0]
    number = _node(graph, "ShaderNodeMath", {0: counted}, operation="ROUND")[0]
    info = _node(graph, "GeometryNodeImageInfo", {"Image": relief, "Frame": number})
    grid = _node(graph, "GeometryNodeMeshGrid", {"Vertices X": info["Width"], "Vertices Y": info["Height"]})["Mesh"]

    uv = _vectors(graph, "ADD", _node(graph, "GeometryNodeInputPosition", {})[0], (0.5, 0.5, 1))
    size = _node(graph, "ShaderNodeCombineXYZ", {0: info["Width"], 1: info["Height"]})[0]
    pixel = _vectors(graph, "MULTIPLY_ADD", uv, _vectors(graph, "SUBTRACT", size, (1, 1, 1)), (0.5, 0.5, 0))
    at = {"Image": relief, "Vector": _vectors(graph, "DIVIDE", pixel, size), "Frame": number}
    point = _node(graph, "GeometryNodeImageTexture", at, interpolation="Closest", extension="EXTEND")

    weighted = {"Geometry": grid, "Name": _COORDINATES, "Value": _vectors(graph, "MULTIPLY", uv, point["Alpha"])}
    mesh = _node(graph, "GeometryNodeStoreNamedAttribute", weighted, data_type="FLOAT_VECTOR")[0]
    is_empty = _node(graph, "FunctionNodeBooleanMath", {0: point["Alpha"]}, operation="NOT")[0]
    mesh = _node(graph, "GeometryNodeDeleteGeometry", {"Geometry": mesh, "Selection": is_empty})[0]
    mesh = _node(graph, "GeometryNodeSetPosition", {"Geometry": mesh, "Position": point["Color"]})[0]
    mesh = _node(graph, "GeometryNodeSetMaterial", {"Geometry": mesh, "Material": material})[0]
    _node(graph, "NodeGroupOutput", {0: mesh})
    return tree


def _node(graph: materials.NodeGraph, kind: str, inputs: dict[Any, Any], **settings: Any) -> Any:
    """Add a node, and return its outputs."""
    node = graph.add(kind, len(graph.tree.nodes), **settings)
    graph.feed(node, inputs)
    return node.outputs


def _vectors(graph: materials.NodeGraph, operation: str, *operands: Any) -> Any:
    return _node(graph, "ShaderNodeVectorMath", dict(enumerate(operands)), operation=operation)[0]

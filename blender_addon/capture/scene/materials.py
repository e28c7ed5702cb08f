"""What a material does to light, as far as its nodes tell without rendering."""

from collections.abc import Iterator
from typing import Any, Literal

import bpy

# A dataset's `depth_spoilers` holds these words.
SurfaceKind = Literal["opaque", "mirror", "glass", "see-through", "volume", "fur"]

_MIRROR_ROUGHNESS = 0.15  # a smoother metal shows shapes, which seem to lie behind its surface
_MIRROR_METALLIC = 0.5  # more metal than paint


def surface_kind(material: Any) -> SurfaceKind:
    """The most troublesome thing that `material` does to a depth map."""
    if any(nodes_feeding(material, "Volume")):
        return "volume"
    found = {_kind_of_node(node) for node in nodes_feeding(material, "Surface")}
    worst_first: tuple[SurfaceKind, ...] = ("see-through", "glass", "mirror")
    return next((kind for kind in worst_first if kind in found), "opaque")


def displacement(material: Any) -> float:
    """About how far the shader may move the surface, in the object's units."""
    if material is None or material.displacement_method == "BUMP":
        return 0.0
    nodes = list(nodes_feeding(material, "Displacement"))
    movers = [node for node in nodes if node.type in ("DISPLACEMENT", "VECTOR_DISPLACEMENT")]
    if movers:
        return sum(abs(input_level(node, "Scale")) for node in movers)
    return 1.0 if nodes else 0.0  # a texture wired straight to the output gives up to about 1


def input_level(node: Any, name: str) -> float:
    """An input's value, or its brightest channel. A wired input counts as 1, and one that the node lacks as 0."""
    socket = node.inputs.get(name)
    if socket is None or socket.is_linked:
        return float(socket is not None)
    value: Any = getattr(socket, "default_value", 0.0)
    return float(max(value[:3]) if hasattr(value, "__len__") else value)


def output_node(material: Any) -> Any:
    """None if the material has none, or shades without nodes."""
    if material is None or (bpy.app.version < (5, 0) and not material.use_nodes) or not material.node_tree:
        return None
    return material.node_tree.get_output_node("CYCLES") or material.node_tree.get_output_node("EEVEE")


def nodes_feeding(material: Any, socket: str) -> Iterator[Any]:
    """The nodes that feed one input of a material's output, nearest first, through groups."""
    output = output_node(material)
    waiting = [output.inputs[socket]] if output and socket in output.inputs else []
    seen = set()
    while waiting:
        for link in waiting.pop(0).links:
            node = link.from_node
            if link.is_muted or node in seen:
                continue
            seen.add(node)
            waiting += node.inputs
            if node.type == "GROUP" and node.node_tree:
                waiting += [s for inner in node.node_tree.nodes if inner.type == "GROUP_OUTPUT" for s in inner.inputs]
            if not node.mute and node.type != "REROUTE":
                yield node


def _kind_of_node(node: Any) -> SurfaceKind:
    if node.type == "BSDF_TRANSPARENT":
        return "see-through"
    if node.type in ("BSDF_GLASS", "BSDF_REFRACTION"):
        return "glass"
    polished = input_level(node, "Roughness") < _MIRROR_ROUGHNESS
    if node.type in ("BSDF_GLOSSY", "BSDF_ANISOTROPIC", "BSDF_METALLIC") and polished:
        return "mirror"
    if node.type == "BSDF_PRINCIPLED":
        if node.inputs["Alpha"].is_linked or input_level(node, "Alpha") < 1:
            return "see-through"
        if input_level(node, "Transmission Weight") > 0:
            return "glass"
        if polished and input_level(node, "Metallic") > _MIRROR_METALLIC:
            return "mirror"
    return "opaque"

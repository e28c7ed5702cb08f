"""What a material does to light, as far as its nodes tell without rendering."""

from collections.abc import Iterator
from typing import Any, Literal

import bpy

from nerfkiln.datasets import optics

Finish = Literal["opaque", "mirror", "glass", "see-through", "volume"]

_MIRROR_ROUGHNESS = 0.15
_PERFECT_ROUGHNESS = 0.051  # its blur is about a pixel


def finish(material: Any) -> Finish:
    """The most troublesome thing that `material` does to a depth map."""
    if any(_feeding(material, "Volume")):
        return "volume"
    found = {_finish_of_node(node) for node in _feeding(material, "Surface")}
    ranked: tuple[Finish, ...] = ("see-through", "glass", "mirror")
    return next((kind for kind in ranked if kind in found), "opaque")


def perfect_finish(material: Any) -> optics.Finish | None:
    """That of a plain, polished mirror or glass, as Cycles shades it. None for any other material."""
    nodes = [node for socket in ("Surface", "Displacement") for node in _feeding(material, socket)]
    kind = finish(material)
    if len(nodes) != 1 or kind not in ("mirror", "glass") or _most(nodes[0], "Roughness") > _PERFECT_ROUGHNESS:
        return None
    (node,) = nodes
    socket, white = node.inputs.get("Base Color") or node.inputs.get("Color"), (1.0, 1.0, 1.0)
    glow = _most(node, "Emission Strength") * _most(node, "Emission Color")
    is_layered = any(_most(node, name) for name in ("Coat Weight", "Sheen Weight", "Thin Film Thickness"))
    if socket is None or glow or is_layered:
        return None
    colour: Any = tuple(min(max(value, 0.0), 1.0) for value in socket.default_value[:3])
    is_principled, metallic = node.type == "BSDF_PRINCIPLED", _most(node, "Metallic")
    if kind == "mirror" and (metallic > 0.99 or not is_principled):
        return optics.Finish(colour, white if socket.name == "Base Color" else colour)
    ior = min(max(_most(node, "IOR"), 0.01), 100.0)
    if node.type == "BSDF_GLASS":
        return optics.Finish(colour, colour, colour, ior)
    if metallic < 0.01 and _most(node, "Transmission Weight") > 0.99 and not _most(node, "Thin Wall"):
        half: Any = tuple(value**0.5 for value in colour)  # on the way in, and again on the way out
        return optics.Finish(white, white, half, ior)
    return None


def displacement(material: Any) -> float:
    """About how far the shader may move the surface, in the object's units."""
    if material is None or material.displacement_method == "BUMP":
        return 0.0
    nodes = list(_feeding(material, "Displacement"))
    scales = [abs(_most(node, "Scale")) for node in nodes if node.type in ("DISPLACEMENT", "VECTOR_DISPLACEMENT")]
    return sum(scales) if scales else float(bool(nodes))  # a texture may be wired straight to the output


def _finish_of_node(node: Any) -> Finish:
    if node.type == "BSDF_TRANSPARENT":
        return "see-through"
    if node.type in ("BSDF_GLASS", "BSDF_REFRACTION"):
        return "glass"
    polished = _most(node, "Roughness") < _MIRROR_ROUGHNESS
    if node.type in ("BSDF_GLOSSY", "BSDF_ANISOTROPIC", "BSDF_METALLIC") and polished:
        return "mirror"
    if node.type == "BSDF_PRINCIPLED":
        if node.inputs["Alpha"].is_linked or _most(node, "Alpha") < 1:
            return "see-through"
        if _most(node, "Transmission Weight") > 0:
            return "glass"
        if polished and _most(node, "Metallic") > 0.5:
            return "mirror"
    return "opaque"


def _most(node: Any, name: str) -> float:
    """An input's value, or its brightest channel: 1 if it is wired, and 0 if there is none."""
    socket = node.inputs.get(name)
    if socket is None or socket.is_linked:
        return float(socket is not None)
    value: Any = getattr(socket, "default_value", 0.0)
    return float(max(value[:3]) if hasattr(value, "__len__") else value)


def _tree(owner: Any) -> Any:
    if owner is None or (bpy.app.version < (5, 0) and not owner.use_nodes):
        return None
    return owner.node_tree


def _feeding(owner: Any, socket: str) -> Iterator[Any]:
    """The nodes that feed one input of a material's output, nearest first, through groups."""
    tree = _tree(owner)
    output = tree and (tree.get_output_node("CYCLES") or tree.get_output_node("EEVEE"))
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

"""Splats for a Blender that has none: geometry nodes and a material, neither of which knows of any camera.

A splat's *own space* is the one in which it is a ball with a standard deviation of 1. The nodes give it a square in
each of that space's three planes. A ray counts only the square that faces it most, and the material gives that one the
Gaussian's peak along the ray, as Blender 5.3 does. So it is right for every camera, mirror, shadow and instance.
"""

from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.colour import REC709, WorkingSpace
from nerfkiln.splats.harmonics import CONSTANT, FACTORS, polynomials

from . import splat_gloss
from .formulas import Formulas
from .materials import as_stored, blank, clipped, to_working_space

# On each point, under the names that Blender 5.3 uses.
SCALE = "scale"
ROTATION = "rotation"
BASE = "radiance:base"  # the constant harmonic, and on Blender's own splats then the opacity
OPACITY = "opacity"

# On each square, for the material. So are the higher harmonics, each already times its factor.
_COLOUR = "Color"  # the mean over all directions, and the opacity
# From the centre, in the splat's own space. Its alpha holds the *rivals*, as the digits of a number: for each plane, 1
# if it is this square's, -1 if another square is in it, else 0.
_OFFSET = "offset"
_DIGITS = (1, 3, 9)
_TO_OWN_SPACE = ("own_x", "own_y", "own_z")  # the rows of that matrix. Their alphas are the shares of any gloss

# A square ends where it is this faint, and is left out if its area is less than this share of the splat's largest.
# A flat splat thus has one. In the viewport all have only one, and a smaller one, so that orbiting stays quick.
_FOR_RENDERS = (0.01, 0.15, 0)
_FOR_THE_VIEWPORT = (0.1, 0.999, 0)
_EEVEE_DEGREE = 2  # A graphics card gives a material 14 attributes at most, which is also why alphas are so full.
_FULL = "Full in Viewport"


def harmonic_name(term: int) -> str:
    """Of the terms from 1, which follow the constant one."""
    return f"radiance:sh_{term - 1}"


@dataclass(frozen=True)
class _Term:
    """A socket that Python's arithmetic works on, so that the harmonics' formulas are written only once."""

    graph: Formulas
    socket: Any

    def __mul__(self, other: "_Term | float") -> "_Term":
        return _Term(self.graph, self.graph.scalar("MULTIPLY", self.socket, getattr(other, "socket", other)))

    __rmul__ = __mul__

    def __sub__(self, other: "_Term") -> "_Term":
        return _Term(self.graph, self.graph.scalar("SUBTRACT", self.socket, other.socket))


def geometry(degree: int, material: Any, is_glossy: bool = False) -> Any:
    """A node group from points with the attributes above to their squares."""
    tree: Any = bpy.data.node_groups.new("NeRF Splats", "GeometryNodeTree")
    for side in ("INPUT", "OUTPUT"):
        tree.interface.new_socket("Geometry", in_out=side, socket_type="NodeSocketGeometry")
    tree.interface.new_socket(_FULL, description="Show what a render shows. It is slower", socket_type="NodeSocketBool")
    graph = Formulas(tree)
    given = graph.node("NodeGroupInput")
    points = given["Geometry"]
    is_draft = graph.scalar("GREATER_THAN", graph.node("GeometryNodeIsViewport")[0], given[_FULL])
    choices = {"Switch": is_draft, "False": _FOR_RENDERS, "True": _FOR_THE_VIEWPORT}
    faintest, least_area, _ = graph.components(graph.node("GeometryNodeSwitch", choices, input_type="VECTOR")[0])

    count = graph.node("GeometryNodeAttributeDomainSize", {0: points})["Point Count"]
    square = graph.node("GeometryNodeMeshGrid", {"Size X": 2, "Size Y": 2, "Vertices X": 2, "Vertices Y": 2})[0]
    copies = {"Geometry": square, "Amount": graph.scalar("MULTIPLY", count, 3)}
    squares, number = graph.node("GeometryNodeDuplicateElements", copies, domain="FACE")
    splat = graph.scalar("FLOOR", graph.scalar("DIVIDE", number, 3))

    def of_splat(name: str, kind: str = "FLOAT_VECTOR") -> Any:
        value = graph.node("GeometryNodeInputNamedAttribute", {"Name": name}, data_type=kind)[0]
        return graph.node("GeometryNodeSampleIndex", {0: points, "Value": value, "Index": splat}, data_type=kind)[0]

    def axis(after: int) -> Any:
        """The square's normal, or one of the two axes that follow it."""
        place = graph.scalar("MODULO", graph.scalar("ADD", number, after), 3)
        return graph.node("ShaderNodeCombineXYZ", {at: graph.scalar("COMPARE", place, at, 0.5) for at in range(3)})[0]

    scale = of_splat(SCALE)
    rotation = of_splat(ROTATION, "QUATERNION")
    base = of_splat(BASE)
    opacity = of_splat(OPACITY, "FLOAT")

    def turned(vector: Any) -> Any:
        return graph.node("FunctionNodeRotateVector", {0: vector, 1: rotation})[0]

    areas = graph.vector("DIVIDE", graph.extreme("MINIMUM", scale), scale)
    present = graph.vector("CEIL", graph.vector("SUBTRACT", areas, least_area))  # 1 or 0, for each plane
    normal = axis(0)
    strength = graph.scalar("MULTIPLY", graph.vector("DOT_PRODUCT", present, normal), opacity)
    unwanted = {0: squares, "Selection": graph.scalar("LESS_THAN", strength, faintest)}
    squares = graph.node("GeometryNodeDeleteGeometry", unwanted, domain="FACE")[0]

    # The opacity falls to the faintest at the root of 2 ln(opacity / faintest).
    falloff = graph.scalar("LOGARITHM", graph.scalar("DIVIDE", opacity, faintest), np.exp(0.5))
    corner = graph.vector("MULTIPLY", graph.node("GeometryNodeInputPosition")[0], graph.scalar("SQRT", falloff))
    across, along, _ = graph.components(corner)
    offset = graph.vector("MULTIPLY_ADD", axis(1), across, graph.vector("MULTIPLY", axis(2), along))

    def with_alpha(vector: Any, alpha: Any) -> Any:
        return graph.node("FunctionNodeCombineColor", dict(enumerate([*graph.components(vector), alpha])))[0]

    rivals = graph.vector("SUBTRACT", graph.vector("MULTIPLY", normal, 2.0), present)
    stored = {
        _OFFSET: with_alpha(offset, graph.vector("DOT_PRODUCT", rivals, _DIGITS)),
        _COLOUR: with_alpha(graph.vector("MULTIPLY_ADD", base, CONSTANT, 0.5), opacity),
    }
    shares = graph.components(of_splat(splat_gloss.SHARE)) if is_glossy else [0.0] * 3
    for name, unit, length, share in zip(_TO_OWN_SPACE, np.eye(3), graph.components(scale), shares, strict=True):
        stored[name] = with_alpha(graph.vector("DIVIDE", turned(unit.tolist()), length), share)
    if is_glossy:
        stored[splat_gloss.NORMAL] = of_splat(splat_gloss.NORMAL)
    for term in range(1, (degree + 1) ** 2):
        stored[harmonic_name(term)] = graph.vector("MULTIPLY", of_splat(harmonic_name(term)), float(FACTORS[term]))
    for name, value in stored.items():
        squares = graph.node(
            "GeometryNodeStoreNamedAttribute",
            {0: squares, "Name": name, "Value": value},
            data_type="FLOAT_COLOR" if name in (_OFFSET, _COLOUR, *_TO_OWN_SPACE) else "FLOAT_VECTOR",
            domain="POINT" if name == _OFFSET else "FACE",
        )[0]
    place = graph.vector("ADD", of_splat("position"), turned(graph.vector("MULTIPLY", offset, scale)))
    squares = graph.node("GeometryNodeSetPosition", {0: squares, "Position": place})[0]
    graph.node("NodeGroupOutput", {0: graph.node("GeometryNodeSetMaterial", {0: squares, "Material": material})[0]})
    return tree


def shading(name: str, degree: int, gain: float, space: WorkingSpace, surroundings: Any = None) -> Any:
    """`surroundings` is the image for splats that have gloss."""
    material, _ = blank(name)
    graph = Formulas(material.node_tree)
    direction = _direction(graph)
    rows = [graph.node("ShaderNodeAttribute", attribute_name=name) for name in _TO_OWN_SPACE]
    factors = None
    if surroundings:
        shares = graph.node("ShaderNodeCombineXYZ", {at: row["Alpha"] for at, row in enumerate(rows)})[0]
        factors = splat_gloss.factors(graph, direction, shares, surroundings)
    mean = graph.node("ShaderNodeAttribute", attribute_name=_COLOUR)
    alpha = graph.scalar("MULTIPLY", mean["Alpha"], _peak_along(graph, direction, [row["Vector"] for row in rows]))
    clear = graph.node("ShaderNodeBsdfTransparent")[0]
    colours = [mean["Color"]]  # with ever more terms
    values = polynomials(*(_Term(graph, socket) for socket in graph.components(direction)))
    for term, value in enumerate(values[: (degree + 1) ** 2 - 1], 1):
        colours.append(graph.vector("MULTIPLY_ADD", graph.attribute(harmonic_name(term)), value.socket, colours[-1]))
    for target, its_degree in (("CYCLES", degree), ("EEVEE", min(degree, _EEVEE_DEGREE))):
        light = _srgb_to_linear(graph, colours[(its_degree + 1) ** 2 - 1])
        if factors:
            light = graph.vector("MULTIPLY", light, factors)
        light = clipped(graph, to_working_space(graph, light, space))
        emission = graph.node("ShaderNodeEmission", {"Color": light, "Strength": gain})[0]
        surface = graph.node("ShaderNodeMixShader", {0: alpha, 1: clear, 2: emission})[0]
        graph.node("ShaderNodeOutputMaterial", {"Surface": surface}, target=target)
    return material


def native_shading(name: str, gain: float, space: WorkingSpace, surroundings: Any = None) -> Any:
    """Blender's own splats need a material only for gloss, to be brighter or darker, or to leave Rec.709."""
    material, graph = blank(name)
    formulas = Formulas(material.node_tree)
    light = graph.add("ShaderNodeAttribute", -3, attribute_name="radiance").outputs["Color"]
    if space != REC709 or surroundings:
        light = as_stored(graph, light)
        if surroundings:  # its factors are for the channels of `space`
            direction, shares = _direction(formulas), formulas.attribute(splat_gloss.SHARE)
            light = formulas.vector("MULTIPLY", light, splat_gloss.factors(formulas, direction, shares, surroundings))
        light = clipped(graph, to_working_space(graph, light, space))
    emission = formulas.node("ShaderNodeEmission", {"Color": light, "Strength": gain})[0]
    formulas.node("ShaderNodeOutputMaterial", {"Surface": emission})
    return material


def _direction(graph: Formulas) -> Any:
    """Of the ray, within the object."""
    towards_eye = {0: graph.node("ShaderNodeNewGeometry")["Incoming"]}
    local = graph.node("ShaderNodeVectorTransform", towards_eye, convert_from="WORLD", convert_to="OBJECT")[0]
    return graph.vector("NORMALIZE", graph.vector("MULTIPLY", local, -1.0))


def _peak_along(graph: Formulas, direction: Any, to_own_space: list[Any]) -> Any:
    """Of the Gaussian, from 0 to 1. It is 0 on all of a splat's squares but the one that faces the ray most."""
    offset = graph.node("ShaderNodeAttribute", attribute_name=_OFFSET)
    shifted = graph.vector("DIVIDE", graph.scalar("ADD", offset["Alpha"], sum(_DIGITS) + 0.5), _DIGITS)
    rivals = graph.vector("SUBTRACT", graph.vector("MODULO", graph.vector("FLOOR", shifted), 3.0), 1.0)
    rows = [graph.vector("DOT_PRODUCT", row, direction) for row in to_own_space]
    heading = graph.vector("NORMALIZE", graph.node("ShaderNodeCombineXYZ", dict(enumerate(rows)))[0])
    facing = graph.vector("MULTIPLY", graph.vector("ABSOLUTE", heading), rivals)
    lead = graph.scalar("ADD", graph.extreme("MAXIMUM", facing), graph.extreme("MINIMUM", facing))
    miss = graph.vector("CROSS_PRODUCT", offset["Vector"], heading)
    peak = graph.scalar("POWER", np.exp(-0.5), graph.vector("DOT_PRODUCT", miss, miss))
    return graph.scalar("MULTIPLY", peak, graph.scalar("GREATER_THAN", lead, 0))


def _srgb_to_linear(graph: Formulas, colour: Any) -> Any:
    """The curve above the knee, less what the straight part loses below it."""
    knee = 0.04045
    above = graph.vector("MULTIPLY_ADD", graph.vector("MAXIMUM", colour, knee), 1 / 1.055, 0.055 / 1.055)
    below = graph.vector("MINIMUM", graph.vector("SUBTRACT", colour, knee), 0.0)
    light = graph.vector("MULTIPLY_ADD", below, 1 / 12.92, graph.node("ShaderNodeGamma", {0: above, 1: 2.4})[0])
    return graph.vector("MAXIMUM", light, 0.0)

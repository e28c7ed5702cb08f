"""Materials that show a NeRF's colours as they are. The light is already in them, so they emit and are not lit.

When the working space changes, or data comes into a file that has another, Blender converts images and colour sockets,
but no attribute of a mesh and no grid. Those hold Rec.709, and go through `to_working_space`, so that they follow too.
"""

from collections.abc import Sequence
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.colour import REC709, WorkingSpace

from ..capture.render.colour_settings import working_space
from ..capture.scene.stage import new_material

COLOUR_ATTRIBUTE = "Color"
GLINT_ATTRIBUTE = "Glint"  # what the colour leaves out: light above white, and as negative amounts, beyond Rec.709
SHEEN_ATTRIBUTE = "Sheen"
VOXEL_COLOUR = "Voxel Colour"  # a node of `glowing_volume`

_COLUMN = 300  # between nodes, in the editor's units
_ROW = 210
_SCALARS = "ShaderNodeMath"
_VECTORS = "ShaderNodeVectorMath"

# Blender clips a colour socket that it converts to a narrower space. These three are dull enough to fit in any.
_SWATCHES = 0.3 + 0.2 * np.eye(3)


def vertex_coloured(name: str, gain: float, glints: bool, sheen: bool) -> Any:
    """It emits `gain` times the sum of the colour and the glint, and the sheen."""
    material, graph = blank(name)
    colour = light = graph.add("ShaderNodeAttribute", -12, attribute_name=COLOUR_ATTRIBUTE).outputs["Color"]
    if glints:
        glint = graph.add("ShaderNodeAttribute", -12, row=1, attribute_name=GLINT_ATTRIBUTE).outputs["Vector"]
        light = graph.math(_VECTORS, "ADD", -11, 0, colour, glint)
    if sheen:
        light = _with_sheen(graph, light, gain)
    _finish_surface(graph, colour, clipped(graph, to_working_space(graph, light)), gain)
    return material


def textured(name: str, image: Any, gain: float, further: Sequence[tuple[Any, float]], sheen: bool) -> Any:
    """As `vertex_coloured`. The glint is the sum of the `further` images, each times its number."""
    material, graph = blank(name)
    texture = graph.add("ShaderNodeTexImage", -7, row=-3, image=image)
    colour = light = texture.outputs["Color"]
    for index, (other, scale) in enumerate(further):
        part = graph.add("ShaderNodeTexImage", -7, row=1.4 * index - 1.6, image=other).outputs["Color"]
        light = graph.math(_VECTORS, "MULTIPLY_ADD", index - 5, -1, part, (scale,) * 3, light)
    if sheen:
        light = graph.math(_VECTORS, "ADD", -3, 0, light, to_working_space(graph, _with_sheen(graph, (0, 0, 0), gain)))
    _finish_surface(graph, colour, clipped(graph, light), gain)
    graph.tree.nodes.active = texture  # which the Solid view shows
    return material


def see_through(name: str, image: Any) -> Any:
    """Shows the image over whatever lies behind."""
    material, graph = blank(name)
    material.surface_render_method = "BLENDED"
    texture = graph.add("ShaderNodeTexImage", -3, image=image, extension="EXTEND")
    clear = graph.add("ShaderNodeBsdfTransparent", -1, row=1)
    shaders = {0: texture.outputs["Alpha"], 1: clear.outputs[0], 2: graph.emission(texture.outputs["Color"])}
    graph.finish("Surface", graph.add("ShaderNodeMixShader", 0, inputs=shaders).outputs[0])
    return material


def glowing_volume(name: str, sheen: bool = False) -> Any:
    """NeRF's own integral: each voxel absorbs by its density, and emits its colour times that density."""
    material, graph = blank(name)
    density = graph.add("ShaderNodeAttribute", -2, row=1, attribute_name="density").outputs["Fac"]
    colour = graph.add("ShaderNodeAttribute", -11, attribute_name="color", name=VOXEL_COLOUR).outputs["Color"]
    if sheen:
        colour = _with_sheen(graph, colour, 1, _volume_facing(graph), "sheen")
    colour = clipped(graph, to_working_space(graph, colour))
    absorption = graph.add("ShaderNodeVolumeAbsorption", -1, row=1, inputs={"Color": (0, 0, 0, 1), "Density": density})
    both = graph.add("ShaderNodeAddShader", 0, inputs={0: graph.emission(colour, density), 1: absorption.outputs[0]})
    graph.finish("Volume", both.outputs[0])
    return material


class NodeGraph:
    """Builds a node tree that is laid out for an artist to read."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree

    def add(self, kind: str, column: int, row: float = 0, inputs: dict[Any, Any] | None = None, **settings: Any) -> Any:
        node = self.tree.nodes.new(kind)
        node.location = column * _COLUMN, -row * _ROW
        for key, value in settings.items():
            setattr(node, key, value)
        self.feed(node, inputs or {})
        return node

    def feed(self, node: Any, inputs: dict[Any, Any]) -> None:
        """Each input takes a socket or a value."""
        for key, source in inputs.items():
            if isinstance(source, bpy.types.NodeSocket):
                self.tree.links.new(source, node.inputs[key])
            else:
                node.inputs[key].default_value = source

    def emission(self, colour: Any, strength: Any = 1.0) -> Any:
        return self.add("ShaderNodeEmission", -1, inputs={"Color": colour, "Strength": strength}).outputs[0]

    def math(self, kind: str, operation: str, column: int, row: float, *operands: Any, **settings: Any) -> Any:
        """The socket that holds the result. `kind` is _SCALARS or _VECTORS."""
        node = self.add(kind, column, row, dict(enumerate(operands)), operation=operation, **settings)
        return node.outputs["Value" if operation == "DOT_PRODUCT" else 0]

    def finish(self, output: str, shader: Any) -> None:
        self.add("ShaderNodeOutputMaterial", 1, inputs={output: shader})


def geometry_graph(name: str, takes_geometry: bool = False) -> NodeGraph:
    """A new group of geometry nodes, with its sockets but no nodes."""
    tree: Any = bpy.data.node_groups.new(name, "GeometryNodeTree")
    for side in ("INPUT", "OUTPUT") if takes_geometry else ("OUTPUT",):
        tree.interface.new_socket("Geometry", in_out=side, socket_type="NodeSocketGeometry")
    return NodeGraph(tree)


def to_working_space(graph: NodeGraph, light: Any, space: WorkingSpace = REC709) -> Any:
    """From the socket `light`, which is in `space`, to the working space of whichever file the nodes are in.

    It is taken apart into shares of three swatches, and mixed again from those swatches as Blender now has them.
    """
    rows = np.linalg.inv(_SWATCHES).T.tolist()
    shares = [graph.math(_VECTORS, "DOT_PRODUCT", -7, 4 + index, light, row) for index, row in enumerate(rows)]
    return _mix_swatches(graph, shares, space)


def as_stored(graph: NodeGraph, colour: Any) -> Any:
    """The numbers of a colour that Blender has converted to the working space as if they were Rec.709."""
    swatches = _swatches(graph, REC709, -12)
    normals = [
        graph.math(_VECTORS, "CROSS_PRODUCT", -11, 4 + at, swatches[at - 2], swatches[at - 1]) for at in range(3)
    ]
    determinant = graph.math(_VECTORS, "DOT_PRODUCT", -10, 4, swatches[0], normals[0])
    scaled = graph.math(_VECTORS, "DIVIDE", -9, 4, colour, determinant)
    shares = [graph.math(_VECTORS, "DOT_PRODUCT", -8, 4 + at, scaled, normal) for at, normal in enumerate(normals)]
    total: Any = (0, 0, 0)
    for at, (swatch, share) in enumerate(zip(_SWATCHES.tolist(), shares, strict=True)):
        total = graph.math(_VECTORS, "MULTIPLY_ADD", -8, 7 + at, swatch, share, total)
    return total


def clipped(graph: NodeGraph, light: Any) -> Any:
    """To the colours that the working space has. Negative light would darken whatever it falls on."""
    return graph.math(_VECTORS, "MAXIMUM", -2, 0, light)


def _swatches(graph: NodeGraph, space: WorkingSpace, column: int) -> list[Any]:
    """Sockets for the colours that `_SWATCHES` are in `space`."""
    sockets = [graph.add("ShaderNodeRGB", column, 4 + at, label="Working Space Swatch").outputs[0] for at in range(3)]
    for socket, colour in zip(sockets, space.convert(_SWATCHES, working_space()).tolist(), strict=True):
        socket.default_value = (*colour, 1)
    return sockets


def _mix_swatches(graph: NodeGraph, shares: list[Any], space: WorkingSpace) -> Any:
    total: Any = (0, 0, 0)
    for index, (swatch, share) in enumerate(zip(_swatches(graph, space, -6), shares, strict=True)):
        total = graph.math(_VECTORS, "MULTIPLY_ADD", index - 5, 4 + index, swatch, share, total)
    return total


def _finish_surface(graph: NodeGraph, colour: Any, light: Any, gain: float) -> None:
    """Blender's exporters each know one shape of node tree, and write white for any other. So each gets an output.

    An engine takes the output that names it. glTF reads the active one, and writes a bare colour as unlit. FBX, OBJ
    and USD look for a Principled BSDF.
    """
    emission = graph.emission(light, gain)
    matte = graph.add("ShaderNodeBsdfPrincipled", -1, row=-3)
    graph.feed(matte, {"Base Color": colour, "Roughness": 1, "Specular IOR Level": 0})
    outputs = (
        ("For Cycles", "CYCLES", emission, 0),
        ("For EEVEE", "EEVEE", emission, 1),
        ("For FBX, OBJ and USD", "ALL", matte.outputs[0], -3),
        ("For glTF", "ALL", colour, -1),
    )
    for label, target, shader, row in outputs:
        output = graph.add("ShaderNodeOutputMaterial", 1, row, {"Surface": shader}, label=label, target=target)
    output.is_active_output = True


def _volume_facing(graph: NodeGraph) -> Any:
    """0 head on and 1 at the outline, as Layer Weight gives it for a mesh. A volume's normals are in a grid."""
    stored = graph.add("ShaderNodeAttribute", -16, row=2.5, attribute_name="surface_normal").outputs["Vector"]
    turned = graph.add("ShaderNodeVectorTransform", -15, row=2.5, inputs={0: stored}, vector_type="NORMAL")
    turned.convert_from, turned.convert_to = "OBJECT", "WORLD"
    incoming = graph.add("ShaderNodeNewGeometry", -15, row=4).outputs["Incoming"]
    cosine = graph.math(_VECTORS, "DOT_PRODUCT", -14, 2.5, turned.outputs[0], incoming)
    size = graph.math(_SCALARS, "ABSOLUTE", -13, 2.5, cosine)
    return graph.math(_SCALARS, "SUBTRACT", -12, 2.5, 1, size, use_clamp=True)


def _with_sheen(
    graph: NodeGraph, light: Any, strength: float, facing: Any = None, attribute: str = SHEEN_ATTRIBUTE
) -> Any:
    """Add the light that a surface gains towards its outline, for an emission of `strength`."""
    facing = facing or graph.add("ShaderNodeLayerWeight", -11, row=2.5).outputs["Facing"]
    slant = graph.math(_SCALARS, "POWER", -10, 2.5, facing, 2)
    amount = graph.math(_SCALARS, "MULTIPLY", -9, 2.5, slant, 1 / strength, label="Sheen")
    sheen = graph.add("ShaderNodeAttribute", -10, row=1.5, attribute_name=attribute).outputs["Vector"]
    return graph.math(_VECTORS, "MULTIPLY_ADD", -8, 1, sheen, amount, light)


def blank(name: str) -> tuple[Any, NodeGraph]:
    material = new_material(name)
    material.node_tree.nodes.clear()
    if hasattr(material, "cycles"):
        # Otherwise Cycles samples every face as a lamp, at the cost of the scene's real ones.
        material.cycles.emission_sampling = "NONE"
    return material, NodeGraph(material.node_tree)

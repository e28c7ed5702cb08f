"""One evaluated object: its geometry as arrays, and what its materials do to light, as far as their nodes tell."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import bpy
import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import transform_points

_NO_TRIANGLES = np.empty((0, 3), np.int32)
_DEFAULT_RADIUS = 0.01  # Blender's, for points that have no radius attribute
_MOST_STRANDS = 20_000  # particle hair is read one point to a call, so only so many of its strands are
_HAIR_PADDING = 0.02  # of the hair's extent, for the strands that were skipped and the curl between the points read
_CHUNK_POINTS = 100_000  # bounds the memory that `extremes` takes

# The 49 lines through the origin and a point of a 5 x 5 x 5 lattice round it. The first half holds each line once.
_DIRECTIONS = np.array([d for d in np.ndindex(5, 5, 5) if np.gcd.reduce(np.subtract(d, 2)) == 1], np.float32)[:49] - 2

# A dataset's `depth_spoilers` holds these words.
SurfaceKind = Literal["opaque", "mirror", "glass", "see-through", "volume", "fur"]

MIRROR_ROUGHNESS = 0.15  # a smoother metal shows shapes, which seem to lie behind its surface
_MIRROR_METALLIC = 0.5  # more metal than paint


@dataclass(eq=False)
class Shape:
    """One piece of geometry, and every place where it stands."""

    name: str
    points: np.ndarray  # (n, 3) in its own frame
    triangles: np.ndarray  # (m, 3) indices; none for hair, points and volumes
    padding: float = 0.0  # how far strands or displacement reach beyond the points
    areas: dict[SurfaceKind, float] = field(default_factory=dict)  # in its own frame; 0 where it has none
    matrices: list[np.ndarray] = field(default_factory=list)  # (4, 4), from its own frame to the world

    @property
    def area_scale(self) -> float:
        """From an area in its own frame to that of all its copies in the world."""
        return float((np.abs(np.linalg.det(np.array(self.matrices))) ** (2 / 3)).sum())

    def placed(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """World vertices and triangles."""
        return transform_points(matrix, self.points), keep_facing(self.triangles, matrix)


def read_shape(item: Any) -> Shape | None:
    """Text, metaballs and bevelled curves need no case: Blender lists their surfaces as mesh instances."""
    name = item.original.name_full
    data = item.data
    if item.type == "MESH" and len(data.polygons):
        return _read_mesh(item)
    if item.type in ("CURVES", "POINTCLOUD") and len(data.points):
        radii = data.attributes.get("radius")
        radius = float(array_of(radii.data, "value", 1).max()) if radii else _DEFAULT_RADIUS
        return Shape(name, positions_of(data), _NO_TRIANGLES, radius, {"fur": 0} if item.type == "CURVES" else {})
    if item.type == "GREASEPENCIL" or (item.type == "VOLUME" and data.grids.load() and len(data.grids)):
        box = np.array(item.bound_box, np.float32)
        if np.ptp(box, axis=0).any():
            return Shape(name, box, _NO_TRIANGLES, 0.0, {"volume" if item.type == "VOLUME" else "fur": 0})
    return None


def read_particle_hair(item: Any, mode: str) -> Iterator[Shape]:
    """The middles and tips of strands, in the world. `mode` is the depsgraph's."""
    for system in item.particle_systems:
        style = system.settings
        strands = len(system.particles) + len(system.child_particles)
        if style.type == "HAIR" and style.render_type == "PATH" and strands:
            tip = 2 ** (style.render_step if mode == "RENDER" else style.display_step)
            chosen = range(0, strands, -(-strands // _MOST_STRANDS))
            points = np.array([system.co_hair(item, particle_no=n, step=k) for n in chosen for k in (tip // 2, tip)])
            if len(points := points[points.any(1)]):  # a strand that is not drawn reads as the origin
                padding = _HAIR_PADDING * float(np.ptp(points, axis=0).max())
                yield Shape(item.original.name_full, points, _NO_TRIANGLES, padding, {"fur": 0}, [np.eye(4)])


def triangles_by_material(item: Any) -> Iterator[tuple[Any, np.ndarray]]:
    """For each slot of a mesh object: its material or None, and a (triangles,) mask of those that wear it."""
    slots = [slot.material for slot in item.material_slots] or [None]
    slot_of = slots_of_triangles(item.data).clip(0, len(slots) - 1)
    return ((material, slot_of == slot) for slot, material in enumerate(slots))


def slots_of_triangles(mesh: Any) -> np.ndarray:
    """(triangles,) material indices. Those of the faces are read many times faster than the triangles' own."""
    if (slots := mesh.attributes.get("material_index")) is None or (slots.domain, slots.data_type) != ("FACE", "INT"):
        return np.zeros(len(mesh.loop_triangles), np.int32)
    faces = array_of(mesh.loop_triangle_polygons, "value", 1, np.int32)[:, 0]
    return array_of(slots.data, "value", 1, np.int32)[faces, 0]


def _read_mesh(item: Any) -> Shape:
    points = positions_of(item.data)
    triangles = array_of(item.data.loop_triangles, "vertices", 3, np.int32)
    if not np.isfinite(points).all():
        raise KilnError(f'"{item.name}" has vertices that are not numbers. Repair the mesh, or hide it from renders.')
    drawn = np.zeros(len(points), bool)  # loose vertices and edges never render
    drawn[triangles] = True
    shape = Shape(item.original.name_full, points[drawn], (np.cumsum(drawn, dtype=np.int32) - 1)[triangles])
    areas = triangle_areas(points, triangles)
    for material, wearing in triangles_by_material(item):
        if area := float(areas[wearing].sum()):
            kind = surface_kind(material)
            shape.areas[kind] = shape.areas.get(kind, 0.0) + area
            shape.padding = max(shape.padding, displacement(material))
    if set(shape.areas) == {"volume"}:
        shape.triangles = _NO_TRIANGLES  # the box round smoke is no surface
    return shape


def array_of(collection: Any, name: str, width: int, dtype: Any = np.float32) -> np.ndarray:
    """(len(collection), width) values of one property."""
    values = np.empty(len(collection) * width, dtype)
    collection.foreach_get(name, values)
    return values.reshape(-1, width)


def positions_of(data: Any) -> np.ndarray:
    """(n, 3) points of a mesh, curves or point cloud."""
    return array_of(data.attributes["position"].data, "vector", 3)


def keep_facing(triangles: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """(m, 3, ...) corners, reversed if `matrix` mirrors, so that outside stays outside."""
    return triangles if np.linalg.det(matrix) >= 0 else triangles[:, ::-1]


def triangle_areas(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    a, b, c = points[triangles.T]
    return np.linalg.norm(np.cross(b - a, c - a).astype(float), axis=1) / 2


def box_of(points: np.ndarray) -> np.ndarray:
    """(2, 3) lowest and highest corner."""
    return np.stack([points.min(0), points.max(0)])


def diagonal_of(box: np.ndarray) -> float:
    return float(np.linalg.norm(box[1] - box[0]))


def extremes(points: np.ndarray) -> np.ndarray:
    """A cheap stand-in for the convex hull of (n, 3) points: the outermost in 98 directions, the axes among them."""
    if len(points) <= 2 * len(_DIRECTIONS):
        return points
    kept = []
    for start in range(0, len(points), _CHUNK_POINTS):
        chunk = points[start : start + _CHUNK_POINTS]
        along = _DIRECTIONS @ chunk.T
        kept.append(chunk[np.unique([along.argmin(1), along.argmax(1)])])
    return extremes(np.concatenate(kept))


def surface_kind(material: Any) -> SurfaceKind:
    """The most troublesome thing that `material` does to a depth map."""
    found = {_kind_of_node(node) for node in nodes_feeding(material, "Surface")}
    inside = shaders_feeding(material, "Volume")
    is_dyed_glass = "glass" in found and all(node.type == "VOLUME_ABSORPTION" for node in inside)
    if any(nodes_feeding(material, "Volume")) and not is_dyed_glass:
        return "volume"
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


def shaders_feeding(material: Any, socket: str) -> list[Any]:
    """Those of `nodes_feeding` that make or mix a shader."""
    nodes = (node for node in nodes_feeding(material, socket) if not node.type.startswith("GROUP"))
    return [node for node in nodes if any(output.type == "SHADER" for output in node.outputs)]


def _kind_of_node(node: Any) -> SurfaceKind:
    if node.type == "BSDF_TRANSPARENT":
        return "see-through"
    if node.type in ("BSDF_GLASS", "BSDF_REFRACTION"):
        return "glass"
    polished = input_level(node, "Roughness") < MIRROR_ROUGHNESS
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

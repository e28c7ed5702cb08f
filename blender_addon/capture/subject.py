"""The geometry that the cameras are to see, as Blender evaluates it."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.optics import Finish

from . import materials
from .options import CaptureOptions

# Objects with this custom property came out of a NeRF, and must not go into the next one.
RESULT_MARK = "nerfkiln_result"

_BOXED_TYPES = ("VOLUME", "GREASEPENCIL")
_EXACT_POINTS = 20_000_000  # beyond so many vertices in all, instances count by their boxes
_ENVELOPE_POINTS = 50_000
_MOST_STRANDS = 20_000
_FAINTEST_SUN, _FAINTEST_LAMP = 0.05, 1.0  # watts
_SHINY_SHARE = 0.03  # of the surface: a chrome screw does not spoil a depth map

# A shape's extreme points along these stand in for its convex hull.
_DIRECTIONS = np.array([d for d in np.ndindex(5, 5, 5) if np.gcd.reduce(np.subtract(d, 2)) == 1], np.float32)[:49] - 2


@dataclass(frozen=True, eq=False)
class Pane:
    """The triangles of a perfect mirror's material, or of clear glass."""

    material: Any
    finish: Finish
    triangles: np.ndarray  # (m, 3) indices
    normals: np.ndarray  # (m, 3, 3) for shading, at their corners


@dataclass(eq=False)
class Shape:
    """One piece of geometry, and every place where it stands."""

    name: str
    points: np.ndarray  # (n, 3) in its own frame
    triangles: np.ndarray  # (m, 3) indices; none for hair, points and volumes
    padding: float = 0.0  # how far strands or displacement reach beyond the points
    finishes: dict[str, float] = field(default_factory=dict)  # area by materials.Finish, or "fur"
    matrices: list[np.ndarray] = field(default_factory=list)
    panes: list[Pane] = field(default_factory=list)

    def placed(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """World vertices, and triangles that face as they did even under a mirroring matrix."""
        return moved(self.points, matrix), self.triangles[:, :: 1 if np.linalg.det(matrix) >= 0 else -1]


@dataclass(eq=False)
class Subject:
    shapes: list[Shape]
    lamps: np.ndarray  # (n, 3) positions
    has_light: bool  # a lamp of a strength that someone meant to see by
    sources: set[str]  # objects of which the subject shows instances

    @cached_property
    def outlines(self) -> list[tuple[Shape, np.ndarray]]:
        """For each placed shape, (n, 3) world points that span it."""
        exact = sum(len(shape.points) * len(shape.matrices) for shape in self.shapes) <= _EXACT_POINTS
        outlines = []
        for shape in self.shapes:
            single = len(shape.matrices) == 1
            points = shape.points if exact or single else corners(box_of(shape.points))
            for matrix in shape.matrices:
                outline = extremes(moved(points, matrix))
                if reach := shape.padding * np.linalg.norm(matrix[:3, :3], axis=0).max():
                    outline = extremes((outline[:, None] + reach * np.vstack([np.eye(3), -np.eye(3)])).reshape(-1, 3))
                outlines.append((shape, outline))
        return outlines

    @cached_property
    def hull(self) -> np.ndarray:
        """(n, 3) world points that span the whole subject, and have its exact bounds."""
        return extremes(np.concatenate([outline for _, outline in self.outlines]))

    def envelope(self) -> np.ndarray | None:
        """(n, 3) world points whose convex hull surely holds the subject. None if its reach is only estimated."""
        if any(shape.padding or not len(shape.triangles) for shape in self.shapes):
            return None
        if sum(len(shape.points) * len(shape.matrices) for shape in self.shapes) <= _ENVELOPE_POINTS:
            return np.concatenate([moved(shape.points, matrix) for shape in self.shapes for matrix in shape.matrices])
        if len(self.outlines) > _ENVELOPE_POINTS // 8:
            return corners(box_of(self.hull))
        return np.concatenate([corners(box_of(outline)) for _, outline in self.outlines])

    def depth_spoilers(self) -> list[str]:
        """What the subject holds that a depth map says nothing true of."""
        areas: Counter[str] = Counter()
        for shape in self.shapes:
            scale = float((np.abs(np.linalg.det(np.array(shape.matrices))) ** (2 / 3)).sum())
            areas.update({finish: area * scale for finish, area in shape.finishes.items()})
        shiny = areas["glass"] + areas["mirror"] > _SHINY_SHARE * sum(areas.values())
        kinds = {finish for shape in self.shapes for finish in shape.finishes} - {"opaque"}
        return sorted(kinds if shiny else kinds - {"glass", "mirror"})


def box_of(points: np.ndarray) -> np.ndarray:
    return np.stack([points.min(0), points.max(0)])


def corners(box: np.ndarray) -> np.ndarray:
    return np.where(np.array(list(np.ndindex(2, 2, 2)), bool), box[1], box[0])


def is_helper(item: Any, options: CaptureOptions) -> bool:
    """Whether an object is an earlier result, or the mesh that carries the cameras: no part of the picture."""
    rigs = [rig for rig in (options.rig, options.test_rig) if rig and rig.kind.startswith("MESH")]
    return bool(item.get(RESULT_MARK)) or any(item.name == rig.mesh for rig in rigs)


def objects_of(scene: Any) -> list[Any]:
    """With those of its background scenes, which render too."""
    return [*scene.objects, *objects_of(scene.background_set)] if scene else []


def picked_names(scene: Any, options: CaptureOptions) -> set[str]:
    """The objects that the cameras see."""
    if options.objects is None:
        picked = [item for item in objects_of(scene) if not item.is_shadow_catcher]
    else:
        if missing := [name for name in options.objects if name not in scene.objects]:
            raise KilnError(f'The scene has no object called "{missing[0]}". Pick the objects to capture again.')
        named = set(options.objects)
        picked = [item for item in scene.objects if any(elder.name in named for elder in _lineage(item))]
    return {item.name for item in picked if item.visible_camera and not (item.is_holdout or is_helper(item, options))}


def read_subject(depsgraph: Any, options: CaptureOptions) -> Subject:
    picked = picked_names(depsgraph.scene, options)
    shapes: dict[tuple[Any, ...], Shape | None] = {}
    fur: list[Shape] = []
    lamps, sources, has_light = [], set(), False
    for instance in depsgraph.object_instances:
        item = instance.object
        owner = (instance.parent if instance.is_instance else item).original
        if owner.hide_render or is_helper(owner, options):
            continue
        if item.type == "LIGHT":
            is_sun = item.data.type == "SUN"
            has_light |= item.data.energy >= (_FAINTEST_SUN if is_sun else _FAINTEST_LAMP)
            lamps += [] if is_sun else [tuple(instance.matrix_world.translation)]
        if owner.name not in picked or item.data is None:
            continue
        if instance.is_instance and item.original != owner:
            sources.add(item.original.name)
        if instance.show_particles and not instance.is_instance:
            fur += _particle_hair(item, depsgraph.mode)
        if instance.show_self:
            key = item.data.as_pointer(), *(slot.name for slot in item.material_slots)  # which may be the object's
            if key not in shapes:
                shapes[key] = _read_shape(item, with_panes=depsgraph.mode == "RENDER")
            if shape := shapes[key]:
                shape.matrices.append(np.array(instance.matrix_world))
    found = [shape for shape in (*shapes.values(), *fur) if shape]
    return Subject(found, np.array(lamps).reshape(-1, 3), has_light, sources)


def read_as_rendered(scene: Any, read: Callable[[Any], Any]) -> Any:
    """`read(depsgraph)` with render levels and render visibility, which Blender gives to render engines alone."""
    results: list[Any] = []

    class Reader(bpy.types.RenderEngine):
        bl_idname = bl_label = "NERFKILN_READER"

        def render(self, depsgraph: Any) -> None:  # type: ignore[override]
            try:
                results.append(read(depsgraph))
            except Exception as error:  # Blender would only print it
                results.append(error)

    engine = scene.render.engine
    bpy.utils.register_class(Reader)
    try:
        scene.render.engine = Reader.bl_idname
        bpy.ops.render.render(scene=scene.name)
    finally:
        scene.render.engine = engine
        bpy.utils.unregister_class(Reader)
    if isinstance(results[0], Exception):
        raise results[0]
    return results[0]


def array_of(collection: Any, name: str, width: int, dtype: Any = np.float32) -> np.ndarray:
    """(len(collection), width) values of one property."""
    values = np.empty(len(collection) * width, dtype)
    collection.foreach_get(name, values)
    return values.reshape(-1, width)


def _lineage(item: Any) -> Iterator[Any]:
    while item:
        yield item
        item = item.parent


def _read_shape(item: Any, with_panes: bool) -> Shape | None:
    """Text, metaballs and bevelled curves need no case: Blender lists their surfaces as mesh instances."""
    data, no_triangles = item.data, np.empty((0, 3), np.int32)
    if item.type == "MESH":
        return _read_mesh(item, with_panes)
    if item.type in ("CURVES", "POINTCLOUD") and len(data.points):
        radii = data.attributes.get("radius")
        radius = float(array_of(radii.data, "value", 1).max()) if radii else 0.01
        points = array_of(data.attributes["position"].data, "vector", 3)
        return Shape(item.name, points, no_triangles, radius, {"fur": 0.0} if item.type == "CURVES" else {})
    if item.type in _BOXED_TYPES:
        if item.type == "VOLUME" and not (data.grids.load() and len(data.grids)):
            return None
        points = np.array(item.bound_box, np.float32)
        if np.ptp(points, axis=0).any():
            return Shape(item.name, points, no_triangles, 0.0, {"volume" if item.type == "VOLUME" else "fur": 0.0})
    return None


def _read_mesh(item: Any, with_panes: bool) -> Shape | None:
    mesh = item.data
    if not len(mesh.polygons):
        return None
    points = array_of(mesh.attributes["position"].data, "vector", 3)
    triangles = array_of(mesh.loop_triangles, "vertices", 3, np.int32)
    if not np.isfinite(points).all():
        raise KilnError(f'"{item.name}" has vertices that are not numbers. Repair the mesh, or hide it from renders.')
    drawn = np.zeros(len(points), bool)  # loose vertices and edges never render
    drawn[triangles] = True
    shape = Shape(item.name, points[drawn], (np.cumsum(drawn, dtype=np.int32) - 1)[triangles])
    slots = [slot.material for slot in item.material_slots] or [None]
    slot_of = array_of(mesh.loop_triangles, "material_index", 1, np.int32)[:, 0].clip(0, len(slots) - 1)
    for slot, area in enumerate(np.bincount(slot_of, areas_of(points, triangles), len(slots))):
        if area > 0:
            material = slots[slot]
            if with_panes and (perfect := materials.perfect_finish(material)):
                loops = array_of(mesh.loop_triangles, "loops", 3, np.int32)[slot_of == slot]
                normals = array_of(mesh.corner_normals, "vector", 3)[loops]
                shape.panes.append(Pane(material.original, perfect, shape.triangles[slot_of == slot], normals))
            finish = materials.finish(material)
            shape.finishes[finish] = shape.finishes.get(finish, 0.0) + float(area)
            shape.padding = max(shape.padding, materials.displacement(material))
    if set(shape.finishes) == {"volume"}:
        shape.triangles = shape.triangles[:0]  # the box round smoke is no surface
    return shape


def areas_of(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    a, b, c = points[triangles.T]
    return np.linalg.norm(np.cross(b - a, c - a).astype(float), axis=1) / 2


def _particle_hair(item: Any, mode: str) -> Iterator[Shape]:
    for system in item.particle_systems:
        style = system.settings
        strands = len(system.particles) + len(system.child_particles)
        if style.type == "HAIR" and style.render_type == "PATH" and strands:
            last = 2 ** (style.render_step if mode == "RENDER" else style.display_step)
            chosen = range(0, strands, -(-strands // _MOST_STRANDS))
            points = np.array([system.co_hair(item, particle_no=n, step=k) for n in chosen for k in (last // 2, last)])
            if len(points := points[points.any(1)]):  # a strand that is not drawn reads as the origin
                padding = 0.02 * float(np.ptp(points, axis=0).max())
                yield Shape(item.name, points, np.empty((0, 3), np.int32), padding, {"fur": 0.0}, [np.eye(4)])


def moved(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def extremes(points: np.ndarray) -> np.ndarray:
    if len(points) <= 2 * len(_DIRECTIONS):
        return points
    kept = []
    for start in range(0, len(points), 100_000):
        chunk = points[start : start + 100_000]
        along = _DIRECTIONS @ chunk.T
        kept.append(chunk[np.unique([along.argmin(1), along.argmax(1)])])
    return extremes(np.concatenate(kept))

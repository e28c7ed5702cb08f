"""The subject: all the geometry that the cameras are to see, as Blender evaluates it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import bpy
import numpy as np

from nerfkiln.core.geometry import box_corners, transform_points

from ..options import CaptureOptions
from . import stage
from .objects import RESULT_TAG, is_helper, owner_of, picked_names, shows_to_camera
from .shapes import Shape, box_of, extremes, read_particle_hair, read_shape

# Takes each evaluated mesh object and its shape, while Blender still holds the mesh.
MeshVisitor: TypeAlias = Callable[[Any, Shape], None]
# Takes each of the depsgraph's instances, with each shape that it places.
PlaceVisitor: TypeAlias = Callable[[Any, Shape], None]
Reading = TypeVar("Reading")

_EXACT_POINTS = 20_000_000  # beyond so many placed vertices, instances count by their boxes, to save time
_ENVELOPE_POINTS = 50_000  # an envelope is projected once for each view, so it must stay small
# Weaker lights than these were not meant to see by. Blender's new ones have 1 and 10.
_FAINTEST_SUN = 0.05  # watts a square metre
_FAINTEST_LAMP = 1.0  # watts
_SHINY_SHARE = 0.03  # of the surface: a chrome screw does not spoil a depth map


@dataclass(eq=False)
class Subject:
    shapes: list[Shape]
    lamps: np.ndarray  # (n, 3) positions
    has_light: bool  # a lamp of a strength that someone meant to see by
    instanced: set[str]  # objects of which the subject shows instances

    @cached_property
    def outlines(self) -> list[tuple[Shape, np.ndarray]]:
        """For each placed shape, (n, 3) world points that span it."""
        exact = self._placed_points() <= _EXACT_POINTS
        outlines = []
        for shape in self.shapes:
            points = shape.points if exact or len(shape.matrices) == 1 else box_corners(*box_of(shape.points))
            for matrix in shape.matrices:
                outline = extremes(transform_points(matrix, points))
                if reach := shape.padding * np.linalg.norm(matrix[:3, :3], axis=0).max():
                    outline = extremes((outline[:, None] + reach * np.vstack([np.eye(3), -np.eye(3)])).reshape(-1, 3))
                outlines.append((shape, outline))
        return outlines

    @cached_property
    def boxes(self) -> np.ndarray:
        """(n, 2, 3) bounds of each of the `outlines`."""
        return np.array([box_of(outline) for _, outline in self.outlines])

    @cached_property
    def hull(self) -> np.ndarray:
        """(n, 3) world points that span the whole subject, and have its exact bounds."""
        return extremes(np.concatenate([outline for _, outline in self.outlines]))

    def envelope(self) -> np.ndarray | None:
        """(n, 3) world points whose convex hull surely holds the subject. None if its reach is only estimated."""
        if any(shape.padding or not len(shape.triangles) for shape in self.shapes):
            return None
        if self._placed_points() <= _ENVELOPE_POINTS:
            return np.concatenate([shape.placed(matrix)[0] for shape in self.shapes for matrix in shape.matrices])
        if 8 * len(self.boxes) <= _ENVELOPE_POINTS:
            return np.concatenate([box_corners(*box) for box in self.boxes])
        return box_corners(*box_of(self.hull))

    def depth_spoilers(self) -> list[str]:
        """The kinds of surface in the subject that a depth map says nothing true of."""
        areas: dict[str, float] = defaultdict(float)
        for shape in self.shapes:
            area_scale = shape.area_scale
            for kind, area in shape.areas.items():
                areas[kind] += area * area_scale
        is_shiny = areas.get("glass", 0) + areas.get("mirror", 0) > _SHINY_SHARE * sum(areas.values())
        return sorted(areas.keys() - ({"opaque"} if is_shiny else {"opaque", "glass", "mirror"}))

    def _placed_points(self) -> int:
        return sum(len(shape.points) * len(shape.matrices) for shape in self.shapes)


def read_subject(
    depsgraph: Any,
    options: CaptureOptions,
    visit: MeshVisitor | None = None,
    place: PlaceVisitor = lambda instance, shape: None,
) -> Subject:
    picked = picked_names(depsgraph.scene, depsgraph.view_layer, options)
    excluded = set(options.exclude)
    shapes: dict[tuple[Any, ...], Shape | None] = {}
    hair: list[Shape] = []
    lamps = []
    instanced = set()
    has_light, is_render = False, depsgraph.mode == "RENDER"
    for instance in depsgraph.object_instances:
        item = instance.object
        owner = owner_of(instance)
        # A render's depsgraph lists nothing hidden, and may be at another frame than the original objects.
        if (owner.hide_render and not is_render) or is_helper(owner, options):
            continue
        if item.type == "LIGHT":
            is_sun = item.data.type == "SUN"
            has_light |= item.data.energy >= (_FAINTEST_SUN if is_sun else _FAINTEST_LAMP)
            lamps += [] if is_sun else [tuple(instance.matrix_world.translation)]
        if owner.name_full not in picked or item.data is None:
            continue
        if is_render and not (instance.parent or item).visible_camera:  # it may be keyed
            continue
        if (source := item.original) != owner:
            if RESULT_TAG in source or source.name_full in excluded or not shows_to_camera(source):
                continue
            instanced.add(source.name_full)
        if instance.show_particles and not instance.is_instance:
            for strands in read_particle_hair(item, depsgraph.mode):
                hair.append(strands)
                place(instance, strands)
        if instance.show_self:
            # Objects that share a mesh may still give it different materials, and differ in casting shadows.
            key = item.data.as_pointer(), item.visible_shadow, *(slot.material for slot in item.material_slots)
            if key not in shapes:
                shapes[key] = shape = read_shape(item)
                if visit and shape and item.type == "MESH":
                    visit(item, shape)
            if shape := shapes[key]:
                shape.matrices.append(np.array(instance.matrix_world))
                place(instance, shape)
    return Subject([*filter(None, shapes.values()), *hair], np.array(lamps).reshape(-1, 3), has_light, instanced)


def read_as_rendered(scene: Any, layer: Any, read: Callable[[Any], Reading]) -> Reading:
    """Call `read` with a depsgraph that has the modifiers, levels and visibility of a render."""
    return within_render(scene, layer, lambda engine, depsgraph: read(depsgraph))


def within_render(scene: Any, layer: Any, read: Callable[[Any, Any], Reading]) -> Reading:
    """Blender evaluates a scene as it renders for render engines alone, so this starts a render with an engine that
    only reads. `read` gets that engine, by which it can go to other frames, and the depsgraph."""
    outcomes: list[Reading | Exception] = []

    class SubjectReader(bpy.types.RenderEngine):
        bl_idname = bl_label = "NERFKILN_READER"

        def render(self, depsgraph: Any) -> None:  # type: ignore[override]
            try:
                outcomes.append(read(self, depsgraph))
            except Exception as error:  # Blender would only print it
                outcomes.append(error)

    engine = scene.render.engine
    bpy.utils.register_class(SubjectReader)
    try:
        scene.render.engine = SubjectReader.bl_idname
        with stage.temporary_camera(scene):  # Blender starts no render without one
            bpy.ops.render.render(scene=scene.name, layer=layer.name)
    finally:
        scene.render.engine = engine
        bpy.utils.unregister_class(SubjectReader)
    if isinstance(outcome := outcomes[0], Exception):
        raise outcome
    return outcome

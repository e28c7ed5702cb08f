"""Records a place's true triangles, so that its blocks need not learn its shape. `nerfkiln.datasets.scenery` has the
format. What Cycles does not draw on its triangles is only marked, and a field learns it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nerfkiln.datasets.scenery import (
    CUT_OUT,
    LEFT_OUT,
    MATTE,
    MOST_COPIES,
    MOST_TRIANGLES,
    POLISHED,
    SHADOWLESS,
    Scenery,
)

from .scene.shapes import Shape, array_of, nodes_feeding, surface_kind, triangles_by_material
from .scene.subject import Subject

_FLAT_SHARE = 0.99  # of a material's triangles, that have one vertex colour each if it is painted face by face
_COLOUR_STEPS = 255
_GLOSSY_NODES = ("BSDF_PRINCIPLED", "BSDF_GLOSSY", "BSDF_ANISOTROPIC", "BSDF_METALLIC", "BSDF_GLASS")
_POLISHED, _MATTE = 0.2, 0.5  # roughnesses. One that is wired counts as neither
_COLOUR_NODES = ("VERTEX_COLOR", "ATTRIBUTE")


class _Surface(NamedTuple):
    """What a shape's triangles wear. `Scenery` says what they mean."""

    normals: np.ndarray
    materials: np.ndarray
    colours: np.ndarray


class SceneryReader:
    def __init__(self) -> None:
        self._surfaces: dict[Shape, _Surface] = {}
        self._numbers: dict[tuple[str, bool], int] = {}  # of the materials
        self._traits: list[int] = []
        self._room = MOST_TRIANGLES

    def visit(self, item: Any, shape: Shape) -> None:
        """A `MeshVisitor`."""
        worn = [(material, wearing) for material, wearing in triangles_by_material(item) if wearing.any()]
        holds_out = any(node.type == "HOLDOUT" for material, _ in worn for node in nodes_feeding(material, "Surface"))
        if shape.padding or holds_out or not 0 < len(shape.triangles) <= self._room:
            return
        self._room -= len(shape.triangles)
        loops = array_of(item.data.loop_triangles, "loops", 3, np.int32)
        materials, colours = np.zeros((2, len(loops)), np.int32)
        painted = list(_corner_colours(item.data, loops))
        for material, wearing in worn:
            materials[wearing] = self._number_of(material, item)
            if painted and any(node.type in _COLOUR_NODES for node in nodes_feeding(material, "Surface")):
                colours[wearing] = _flat_colours([each[wearing] for each in painted])
        normals = array_of(item.data.corner_normals, "vector", 3).astype(np.float16)[loops]
        self._surfaces[shape] = _Surface(np.nan_to_num(normals).clip(-1, 1), materials, colours)

    def scenery(self, subject: Subject) -> Scenery | None:
        """None if no surface is known, or there are too many copies."""
        shapes = [shape for shape in subject.shapes if shape in self._surfaces]
        if not shapes or len(subject.boxes) > MOST_COPIES:
            return None
        numbers = {shape: number for number, shape in enumerate(shapes)}
        normals, materials, colours = map(np.concatenate, zip(*map(self._surfaces.get, shapes), strict=True))
        return Scenery(
            sizes=np.array([(len(shape.triangles), len(shape.points)) for shape in shapes], np.int64),
            points=np.concatenate([shape.points for shape in shapes]),
            triangles=np.concatenate([shape.triangles for shape in shapes]),
            normals=normals,
            materials=materials,
            colours=colours,
            traits=np.array(self._traits, np.uint8),
            meshes=np.array([numbers.get(shape, LEFT_OUT) for shape, _ in subject.outlines], np.int32),
            matrices=np.array([matrix[:3] for shape in subject.shapes for matrix in shape.matrices], float),
            boxes=subject.boxes.astype(float),
        )

    def _number_of(self, material: Any, item: Any) -> int:
        key = material.original.name_full if material else "", item.visible_shadow
        if key not in self._numbers:
            self._numbers[key] = len(self._traits)
            self._traits.append(_traits_of(material) | SHADOWLESS * (not item.visible_shadow))
        return self._numbers[key]


def _traits_of(material: Any) -> int:
    """A window often lets the sun in by being clear to shadow rays."""
    kind, nodes = surface_kind(material), list(nodes_feeding(material, "Surface"))
    is_shadowless = kind == "see-through" and any(node.type == "LIGHT_PATH" for node in nodes)
    roughnesses = [node.inputs["Roughness"] for node in nodes if node.type in _GLOSSY_NODES]
    smoothest = min((_POLISHED if each.is_linked else each.default_value for each in roughnesses), default=1)
    finish = POLISHED if smoothest < _POLISHED else MATTE * (smoothest >= _MATTE)
    return CUT_OUT * (kind in ("see-through", "volume")) + SHADOWLESS * is_shadowless + finish


def _corner_colours(mesh: Any, loops: np.ndarray) -> Iterator[np.ndarray]:
    """(triangles, 3) for each colour attribute, rounded and packed into one number."""
    for attribute in mesh.color_attributes:
        levels = np.rint(np.sqrt(np.nan_to_num(array_of(attribute.data, "color", 4)[:, :3]).clip(0, 1)) * _COLOUR_STEPS)
        packed = levels.astype(np.int32) @ np.array([1, 1 << 8, 1 << 16], np.int32)
        is_on_corners = attribute.domain == "CORNER"
        yield packed[loops if is_on_corners else array_of(mesh.loop_triangles, "vertices", 3, np.int32)]


def _flat_colours(attributes: list[np.ndarray]) -> np.ndarray | int:
    """Of the first attribute that is flat on each triangle and differs between them. A smooth one tells no faces apart,
    even where a few happen to be flat."""
    for corners in attributes:
        if (corners == corners[:, :1]).all(1).mean() >= _FLAT_SHARE and np.ptp(corners):
            return corners[:, 0]
    return 0

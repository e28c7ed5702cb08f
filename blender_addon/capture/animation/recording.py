"""Reads the subject at one moment after another: its reach, and the history of each mesh that may be carried."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nerfkiln.core.geometry import box_corners
from nerfkiln.datasets.motion import MOST_VALUES, POSE_WIDTH

from ..options import CaptureOptions
from ..scene import shapes
from ..scene.objects import owner_of
from ..scene.shapes import Shape, array_of, box_of
from ..scene.subject import read_subject
from .history import History

_MOST_MODE_VALUES = 1 << 28  # of all meshes as they are recorded, before they are made lighter: a gigabyte
_EXACT_POINTS = 2_000_000  # beyond so many placed vertices, a mesh's copies count by their boxes
_COLUMNS = 12  # along each of two sides of an envelope
_CORNERS = np.array(list(np.ndindex(2, 2, 2)), bool)


class Source(NamedTuple):
    """An object that shows, by its name, and the scene's object that it is or that instances it."""

    owner: str
    name: str


class Copy(NamedTuple):
    source: Source
    number: tuple[int, ...]  # Blender's for an instance, which it keeps from frame to frame


@dataclass(eq=False)
class Presence:
    """What is known of a source over all frames. Boxes are (2, 3), by frame."""

    boxes: dict[int, np.ndarray] = field(default_factory=dict)
    loose_boxes: dict[int, np.ndarray] = field(default_factory=dict)  # round what its kind or its material makes loose
    materials: set[Any] = field(default_factory=set)  # with None for Blender's default
    is_loose: bool = False  # all of it, as its topology changes or it is too heavy
    is_too_heavy: bool = False
    is_remeshed: bool = False
    has_velocity: bool = False  # an attribute, from which Cycles knows its motion all the same


class Surface(NamedTuple):
    """The carried triangles of a mesh, as `Track` holds them."""

    triangles: np.ndarray
    normals: np.ndarray
    cut_out: np.ndarray


@dataclass(eq=False)
class _Mesh:
    """What a shape is at one moment, besides its points."""

    topology: int
    is_carried: np.ndarray  # (triangles,)
    materials: set[Any]
    has_velocity: bool
    is_cut_out: np.ndarray  # (triangles,)
    normals: np.ndarray | None  # (carried triangles, 3, 3)


class Recording:
    def __init__(
        self, options: CaptureOptions, origin: np.ndarray, frames: int, is_carried: Callable[[Any], bool]
    ) -> None:
        self.origin = origin
        self.sources: dict[Source, Presence] = defaultdict(Presence)
        self.envelopes: dict[int, np.ndarray] = {}  # (n, 3) points round the subject, in the frames that show it
        self.is_reach_exact = True  # as against estimated, for hair and displacement
        self.spoilers: set[str] = set()  # as `Subject.depth_spoilers`
        self.instanced: set[str] = set()  # as `Subject.instanced`
        self.is_carried = is_carried  # of a material
        self._options = options
        self._frames = frames
        self._histories: dict[Copy, History] = {}
        self._topologies: dict[Copy, int] = {}

    @property
    def histories(self) -> list[History]:
        """Of what is carried, as far as is known by now."""
        return list(dict.fromkeys(self._histories.values()))

    def add(self, depsgraph: Any, moment: float) -> None:
        found, meshes = self._read(depsgraph, with_normals=False)
        for shape, copies in found.items():
            topology = meshes[shape].topology if shape in meshes else len(shape.points)
            remeshed = {copy.source for copy in copies if self._topologies.setdefault(copy, topology) != topology}
            for source in remeshed:
                self.sources[source].is_remeshed = True
            if shape in meshes:
                self.let_go(remeshed)
                self._add_mesh(moment, shape, meshes[shape], copies)
        while (histories := self.histories) and sum(each.modes.size for each in histories) > _MOST_MODE_VALUES:
            self.let_go(sources_of(max(histories, key=lambda each: each.modes.size)), is_too_heavy=True)
        for history in histories:
            if len(history.copies) * self._frames * POSE_WIDTH > MOST_VALUES:
                self.let_go(sources_of(history), is_too_heavy=True)
        if moment == int(moment) and found:
            self._add_reach(int(moment), found, meshes)

    def surfaces(self, depsgraph: Any) -> dict[History, Surface]:
        """Of each mesh as it now is. Its faces may be split anew."""
        found, meshes = self._read(depsgraph, with_normals=True)
        return {
            history: Surface(shape.triangles[mesh.is_carried], mesh.normals, mesh.is_cut_out[mesh.is_carried])
            for shape, mesh in meshes.items()
            for history in {self._histories.get(copy) for copy in found[shape]}
            if history and mesh.normals is not None
        }

    def let_go(self, sources: set[Source], is_too_heavy: bool = False) -> None:
        """They are loose from now on, and so is all that shares a mesh with them."""
        while sources:
            for source in sources:
                self.sources[source].is_loose = True
                self.sources[source].is_too_heavy |= is_too_heavy
            gone = {history for copy, history in self._histories.items() if copy.source in sources}
            self._histories = {copy: each for copy, each in self._histories.items() if each not in gone}
            sources = {source for each in gone for source in sources_of(each) if not self.sources[source].is_loose}

    def _read(self, depsgraph: Any, with_normals: bool) -> tuple[dict[Shape, list[Copy]], dict[Shape, _Mesh]]:
        """Each shape's copies are in the order of its matrices."""
        found: dict[Shape, list[Copy]] = defaultdict(list)
        meshes = {}
        repeats: Counter[Copy] = Counter()

        def visit(item: Any, shape: Shape) -> None:
            if len(shape.triangles):
                meshes[shape] = self._read_mesh(item, with_normals)

        def place(instance: Any, shape: Shape) -> None:
            item, mesh = instance.object, meshes.get(shape)
            source = Source(owner_of(instance).name_full, item.original.name_full)
            number = tuple(instance.persistent_id) if instance.is_instance else ()
            repeats[copy := Copy(source, (mesh is None, *number))] += 1  # geometry nodes may give two the same
            found[shape].append(Copy(source, (*copy.number, repeats[copy])))
            presence = self.sources[source]
            presence.has_velocity |= bool(mesh and mesh.has_velocity)
            presence.materials |= mesh.materials if mesh else _materials_of(item)

        subject = read_subject(depsgraph, self._options, visit, place)
        self.spoilers.update(subject.depth_spoilers())
        self.instanced |= subject.instanced
        return found, meshes

    def _read_mesh(self, item: Any, with_normals: bool) -> _Mesh:
        data = item.data
        (is_carried, is_cut_out), materials = np.zeros((2, len(data.loop_triangles)), bool), set()
        for material, wearing in shapes.triangles_by_material(item):
            if wearing.any():
                materials.add(material := material and material.original)
                is_carried |= wearing & self.is_carried(material)
                is_cut_out |= wearing & (with_normals and shapes.surface_kind(material) == "see-through")
        topology = zlib.crc32(array_of(data.attributes[".corner_vert"].data, "value", 1, np.int32).tobytes())
        topology = zlib.crc32(shapes.slots_of_triangles(data).tobytes(), topology)
        topology = zlib.crc32(repr([slot.name for slot in item.material_slots]).encode(), topology)
        normals = None
        if with_normals:
            loops = array_of(data.loop_triangles, "loops", 3, np.int32)[is_carried]
            normals = array_of(data.corner_normals, "vector", 3)[loops]
        return _Mesh(topology, is_carried, materials, "velocity" in data.attributes, is_cut_out, normals)

    def _add_mesh(self, moment: float, shape: Shape, mesh: _Mesh, copies: list[Copy]) -> None:
        rows: dict[History | None, list[int]] = defaultdict(list)
        for row, copy in enumerate(copies):
            if not self.sources[copy.source].is_loose:
                rows[self._histories.get(copy)].append(row)
        if (new := rows.pop(None, [])) and mesh.is_carried.any():
            history = next(iter(rows), None) or History(shape.points, shape.triangles[mesh.is_carried])
            self._histories |= {copies[row]: history for row in new}
            rows[history] += new
        matrices = np.array(shape.matrices)[:, :3]
        matrices[..., 3] -= self.origin
        for known, chosen in rows.items():
            if known and not known.add(moment, shape.points, [copies[row] for row in chosen], matrices[chosen]):
                self.let_go(sources_of(known))  # copies that once shared a mesh have bent apart

    def _add_reach(self, frame: int, found: dict[Shape, list[Copy]], meshes: dict[Shape, _Mesh]) -> None:
        parts = []
        for shape, copies in found.items():
            self.is_reach_exact &= not shape.padding and bool(len(shape.triangles))
            loose = (
                shape.points[shape.triangles[~meshes[shape].is_carried].ravel()] if shape in meshes else shape.points
            )
            rows = defaultdict(list)
            for row, copy in enumerate(copies):
                rows[copy.source].append(row)
            for source, chosen in rows.items():
                presence, matrices = self.sources[source], np.array([shape.matrices[row] for row in chosen])
                parts.append(_placed(shape.points, shape.padding, matrices))
                _widen(presence.boxes, frame, parts[-1])
                if len(loose):
                    _widen(presence.loose_boxes, frame, _placed(loose, shape.padding, matrices))
        self.envelopes[frame] = envelope(np.concatenate(parts))


def sources_of(history: History) -> set[Source]:
    return {copy.source for copy in history.copies if isinstance(copy, Copy)}


def envelope(points: np.ndarray) -> np.ndarray:
    """About a thousand points whose convex hull surely holds (n, 3) points, and which have the same bounds: the corners
    of a box round those in each column of a grid."""
    if len(points) <= len(_CORNERS) * _COLUMNS**2:
        return points
    low, sides = points.min(0), np.ptp(points, axis=0)
    across = np.argsort(sides)[1:]
    cells = ((points - low)[:, across] * _COLUMNS / sides[across].clip(1e-30)).astype(np.int16).clip(0, _COLUMNS - 1)
    columns = cells[:, 0] * _COLUMNS + cells[:, 1]
    order = np.argsort(columns, kind="stable")
    starts = np.flatnonzero(np.diff(columns[order], prepend=-1))
    lows, highs = (pick.reduceat(points[order], starts)[:, None] for pick in (np.minimum, np.maximum))
    return np.where(_CORNERS, highs, lows).reshape(-1, 3)


def _placed(points: np.ndarray, padding: float, matrices: np.ndarray) -> np.ndarray:
    """World points that span every copy."""
    if padding:
        points = (envelope(points)[:, None] + padding * (2 * _CORNERS - 1)).reshape(-1, 3)
    if len(matrices) > 1 and len(points) * len(matrices) > _EXACT_POINTS:
        points = box_corners(*box_of(points))
    return (points @ matrices[:, :3, :3].swapaxes(1, 2) + matrices[:, None, :3, 3]).reshape(-1, 3)


def _widen(boxes: dict[int, np.ndarray], frame: int, points: np.ndarray) -> None:
    boxes[frame] = box_of(np.concatenate([box_of(points), boxes.get(frame, points[:1])]))


def _materials_of(item: Any) -> set[Any]:
    """Of hair, points or a volume."""
    return {slot.material.original for slot in item.material_slots if slot.material} or {None}

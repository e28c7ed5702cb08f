"""A scene as a list of parts: a box for each object, and for the largest a sample of the surface too.

The work is bounded, and the same for the viewport and for the capture, so that both come to the same choice.
"""

import math
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from nerfkiln.core.geometry import normalised, transform_points

from ..options import CaptureOptions
from ..scene.objects import RESULT_TAG, SWAPPED_TAG, is_helper, owner_of, rendered_objects, shows_to_camera
from ..scene.shapes import array_of, box_of, extremes, input_level, nodes_feeding, positions_of, surface_kind

# What a part's materials make of it. A "light" only emits, and a "fog" is a volume that is the same throughout.
Look = Literal["solid", "clear", "light", "fog", "invisible"]

_SAMPLED_PARTS = 48  # the largest. Floors and walls are among them
_SAMPLES = 384  # of a part's surface, which measures a share of it to a few percent
_MOST_PLACEMENTS = 64  # a part with more instances is a scattering, and is known by its box
_THINNED_FROM = 256  # instances of one scattering. Of the rest, one in `_THINNING` is enough to find its box
_THINNING = 31  # a prime, so that it falls in step with no grid
_FACE_BUDGET = 100_000  # read whole, over all parts. Further meshes are sampled face by face
_BOXED_TYPES = ("CURVES", "POINTCLOUD", "VOLUME", "GREASEPENCIL")
_CURVE_TYPES = ("CURVE", "SURFACE", "FONT", "META")  # once evaluated, their surfaces are listed as meshes


@dataclass(frozen=True, eq=False)
class Surface:
    """Samples, in the world."""

    points: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3). Models are not careful about their sign
    areas: np.ndarray  # (n,) that each stands for

    def share(self, chosen: np.ndarray) -> float:
        """Of the area, for an (n,) mask."""
        return float(self.areas[chosen].sum() / self.areas.sum())


@dataclass(eq=False)
class Part:
    """One object of the scene with all that it instances, or one object of a collection that is instanced."""

    owner: str  # the scene's object
    name: str  # the owner's, or that of the collection's object
    family: str  # the owner's topmost parent
    is_swapped: bool = False
    is_hidden: bool = False  # from the camera, by a switch within its collection
    sources: set[str] = field(default_factory=set)  # the objects whose geometry it shows
    looks: set[Look] = field(default_factory=set)
    faces: int = 0
    outline: np.ndarray = field(init=False)  # (n, 3) world points that span it
    box: np.ndarray = field(init=False)  # (2, 3)
    surface: Surface | None = None
    # Each mesh with its (4, 4) matrix. Blender frees the meshes when it next evaluates the scene.
    meshes: list[tuple[Any, np.ndarray]] = field(default_factory=list)

    @property
    def look(self) -> Look:
        return next(iter(self.looks)) if len(self.looks) == 1 else "solid"

    def triangles(self) -> np.ndarray:
        """(m, 3, 3) world corners."""
        return np.concatenate([transform_points(matrix, _corners_of(mesh)) for mesh, matrix in self.meshes])


@dataclass(frozen=True, eq=False)
class Survey:
    parts: list[Part]  # all that renders, whether or not the camera sees it
    lamps: np.ndarray  # (n, 3) positions
    camera: np.ndarray | None  # the position of the scene's own
    metre: float  # in scene units
    has_sun: bool = False  # a lamp, or a Sky Texture
    has_sky: bool = False  # a picture on the world, which may hold a sun


def survey_scene(depsgraph: Any, camera: Any, options: CaptureOptions, seconds: float = math.inf) -> Survey:
    """`camera` is the artist's, or None. Raises TimeoutError after `seconds` of processor time."""
    deadline = time.thread_time() + seconds
    scene = depsgraph.scene
    rendered = {item for item in rendered_objects(scene, depsgraph.view_layer) if not is_helper(item, options)}
    lister = _PartLister()
    met: Counter[Any] = Counter()
    for instance in depsgraph.object_instances:
        met[owner := owner_of(instance)] += 1
        if met[owner] > _THINNED_FROM and met[owner] % _THINNING and owner.instance_type != "COLLECTION":
            continue
        if owner in rendered and (instance.show_self or instance.show_particles):
            lister.add(owner, instance.object, instance.matrix_world)
        _check_time(deadline)
    if depsgraph.mode == "VIEWPORT":  # it leaves out what is hidden only there. Take that without its modifiers
        for owner in rendered - met.keys():
            lister.add(owner, owner, owner.matrix_world, is_evaluated=False)
            _check_time(deadline)
    is_placed = camera and any(camera.matrix_world.translation)  # a new one is at the origin, inside whatever is there
    position = np.array(camera.matrix_world.translation) if is_placed else None
    sky = {node.type for node in nodes_feeding(depsgraph.view_layer.world_override or scene.world, "Surface")}
    has_sun = "TEX_SKY" in sky or any(item.type == "LIGHT" and item.data.type == "SUN" for item in rendered)
    has_sky = bool(sky & {"TEX_SKY", "TEX_ENVIRONMENT"})
    lamps = np.reshape(lister.lamps, (-1, 3))
    return Survey(lister.finish(), lamps, position, 1 / scene.unit_settings.scale_length, has_sun, has_sky)


def _check_time(deadline: float) -> None:
    if time.thread_time() > deadline:
        raise TimeoutError


class _PartLister:
    def __init__(self) -> None:
        self.lamps: list[tuple[float, ...]] = []
        self._parts: dict[tuple[str, str], Part] = {}
        self._placed: dict[Part, list[tuple[np.ndarray, np.ndarray]]] = {}  # the corners and the matrix of each piece
        self._boxes: dict[int, np.ndarray] = {}  # (8, 3) corners in their own frame, by the address of the data
        self._looks: dict[Any, Look] = {}  # by material
        self._families: dict[Any, str] = {}

    def add(self, owner: Any, item: Any, matrix: Any, is_evaluated: bool = True) -> None:
        source = item.original
        if source != owner and RESULT_TAG in source:
            return
        if item.type == "LIGHT" and item.data.type != "SUN":
            self.lamps.append(tuple(matrix.translation))
        # In Edit Mode the evaluated mesh reads as empty, and the original is as it was when that began.
        data = source.data if item.type == source.type == "MESH" and source.data.is_editmode else item.data
        faces = len(data.polygons) if item.type == "MESH" else 0
        if not (faces or item.type in _BOXED_TYPES or (item.type in _CURVE_TYPES and not is_evaluated)):
            return
        matrix = np.array([row[:] for row in matrix])  # several times quicker than from the Matrix itself
        part = self._part_for(owner, source)
        part.sources.add(source.name_full)
        part.looks.update(map(self._look_of, [slot.material for slot in item.material_slots] or [None]))
        part.faces += faces
        if faces:
            part.meshes.append((data, matrix))
        if (address := data.as_pointer()) not in self._boxes:
            self._boxes[address] = np.array(item.bound_box)
        self._placed[part].append((self._boxes[address], matrix))
        if part.looks == {"fog"} and source.modifiers:  # a simulation gives it a shape
            part.looks.add("solid")

    def finish(self) -> list[Part]:
        sizes = self._measure() if self._placed else {}
        # What is not a number stays, for the capture to name it.
        parts = sorted((part for part in sizes if sizes[part] != 0), key=lambda p: (-sizes[p], p.owner, p.name))
        budget = _FACE_BUDGET
        for part in parts[:_SAMPLED_PARTS]:
            if len(part.meshes) == len(self._placed[part]) <= _MOST_PLACEMENTS and math.isfinite(sizes[part]):
                if part.faces <= budget and not any(mesh.is_editmode for mesh, _ in part.meshes):
                    budget -= part.faces
                    triangles = part.triangles()
                    part.outline = extremes(triangles.reshape(-1, 3))
                    part.box = box_of(part.outline)
                    part.surface = _sample_triangles(triangles)
                else:
                    part.surface = _sample_faces(part)
        return parts

    def _measure(self) -> dict[Part, float]:
        """Give all parts their outlines and boxes at once. Returns the longest side of each."""
        corners, matrices = map(
            np.array, zip(*(piece for each in self._placed.values() for piece in each), strict=True)
        )
        points = (corners @ matrices[:, :3, :3].transpose(0, 2, 1) + matrices[:, None, :3, 3]).reshape(-1, 3)
        ends = 8 * np.cumsum([len(pieces) for pieces in self._placed.values()])
        starts = np.concatenate([[0], ends[:-1]])
        boxes = np.stack([np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)], 1)
        for part, start, end, box in zip(self._placed, starts.tolist(), ends.tolist(), boxes, strict=True):
            part.outline = points[start:end]
            part.box = box
        return dict(zip(self._placed, np.ptp(boxes, axis=1).max(1).tolist(), strict=True))

    def _part_for(self, owner: Any, source: Any) -> Part:
        member = source if owner.instance_type == "COLLECTION" else owner
        key = owner.name_full, member.name_full
        if key not in self._parts:
            is_hidden = member != owner and (member.is_shadow_catcher or not shows_to_camera(member))
            self._parts[key] = part = Part(*key, self._family_of(owner), SWAPPED_TAG in owner, is_hidden)
            self._placed[part] = []
        return self._parts[key]

    def _family_of(self, item: Any) -> str:
        line = [item]
        while line[-1] not in self._families and line[-1].parent:
            line.append(line[-1].parent)
        self._families |= dict.fromkeys(line, self._families.get(line[-1], line[-1].name_full))
        return self._families[item]

    def _look_of(self, material: Any) -> Look:
        if material not in self._looks:
            self._looks[material] = _read_look(material)
        return self._looks[material]


def _read_look(material: Any) -> Look:
    surface = list(nodes_feeding(material, "Surface"))
    shaders = [node for node in surface if node.type != "GROUP" and _is_shader(node)]
    if volume := list(nodes_feeding(material, "Volume")):
        return "fog" if len(volume) == 1 and not surface else "solid"
    if shaders and all(map(_is_invisible, shaders)):
        return "invisible"
    if shaders and all(node.type == "EMISSION" or _is_invisible(node) or _is_lamp(node) for node in shaders):
        return "light"
    return "clear" if surface_kind(material) in ("glass", "see-through") else "solid"


def _is_shader(node: Any) -> bool:
    """Whether it makes a shader, and does not just mix others."""
    return any(out.type == "SHADER" for out in node.outputs) and all(into.type != "SHADER" for into in node.inputs)


def _is_invisible(node: Any) -> bool:
    return node.type == "BSDF_TRANSPARENT" or (node.type == "BSDF_PRINCIPLED" and input_level(node, "Alpha") == 0)


def _is_lamp(node: Any) -> bool:
    """A Principled BSDF that is brighter than white all over. With a texture, it may glow only in places."""
    colour = node.inputs.get("Emission Color")
    glow = input_level(node, "Emission Strength") * input_level(node, "Emission Color")
    return colour is not None and not colour.is_linked and glow > 1


def _corners_of(mesh: Any) -> np.ndarray:
    return positions_of(mesh)[array_of(mesh.loop_triangles, "vertices", 3, np.int32)]


def _sample_triangles(corners: np.ndarray) -> Surface | None:
    """Evenly by area, from (m, 3, 3) corners."""
    crosses = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    running = np.cumsum(np.linalg.norm(crosses, axis=1)) / 2
    if not running[-1] > 0:
        return None
    chosen = np.searchsorted(running, (np.arange(_SAMPLES) + 0.5) / _SAMPLES * running[-1])
    weights = np.random.default_rng(0).dirichlet((1, 1, 1), _SAMPLES)
    points = (corners[chosen] * weights[..., None]).sum(1)
    return Surface(points, normalised(crosses[chosen]), np.full(_SAMPLES, running[-1] / _SAMPLES))


def _sample_faces(part: Part) -> Surface | None:
    """From faces drawn at random, which takes the same time however dense the mesh is."""
    random = np.random.default_rng(0)
    points = []
    crosses = []
    for mesh, matrix in part.meshes:
        count = len(mesh.polygons)
        faces = [mesh.polygons[int(i)] for i in random.integers(count, size=1 + _SAMPLES * count // part.faces)]
        points.append(transform_points(matrix, np.array([face.center for face in faces])))
        cofactors = np.cross(matrix[[1, 2, 0], :3], matrix[[2, 0, 1], :3])  # they carry a normal, and scale its area
        crosses.append(np.array([face.normal * face.area for face in faces]) @ cofactors.T * count / len(faces))
    joined = np.concatenate(crosses)
    areas = np.linalg.norm(joined, axis=1)
    return Surface(np.concatenate(points), normalised(joined), areas) if areas.sum() > 0 else None

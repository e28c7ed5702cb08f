"""What can be seen from where: cameras buried in geometry, free places in a room, and surface that no camera sees.

The shares below are rules of thumb. They leave room for the holes, windows and flipped faces of real models.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mathutils.bvhtree import BVHTree

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import join_meshes

from ..scene.shapes import Shape, box_of, diagonal_of, triangle_areas
from ..scene.subject import Subject
from . import fitted

_MOST_TRIANGLES = 3_000_000  # bounds the tree's time and memory. Large shapes go in first: grass buries no camera
# Directions spread evenly over the sphere, along which a place looks at its surroundings.
_TEST_RAYS = fitted.directions(*fitted.spiral(32, -np.pi / 2, np.pi / 2, np.random.default_rng(0)))
_BURIED_HITS = 0.9  # share of the test rays that meet a surface, from inside a solid
_BURIED_BACKFACES = 0.5  # share of the test rays that meet one from behind
_BACK_OUT_STEP = 0.02  # of the diagonal. A freed camera is also at least this far from any surface

_ROOM_VOLUME = 0.2  # of the subject's box: a smaller object is furniture, not walls
_ROOM_CANDIDATES = 600  # random places to try, at least
_ROOM_CANDIDATES_PER_VIEW = 8  # many fall in furniture or too near a wall
_ROOM_CLEARANCE = 0.12  # of the shortest side, usually the height: 30 cm in a room of 2.5 m
_LEAST_WALLED = 0.4  # share of the test rays that must meet a surface from the most enclosed place, for it to be a room
_INDOOR_WALLED = 0.75  # of that best share. Places with less are outside the walls, as beside an L-shaped room
_ROOM_CHOICES = 3  # a view takes the best of so few places, so that the views still spread over the room

_SURFACE_SAMPLES = 2000  # measures a share to about 1%
_SHADOW_RAY_MARGIN = 1e-4  # of the diagonal, so that a point is not hidden by its own triangle


class Patches(NamedTuple):
    """Random bits of the surface, all of one area."""

    places: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3) unit, to either side
    area: float


class Visibility:
    """Ray casts against the subject. Blender's tree is single precision, so it is built about the subject's centre."""

    def __init__(self, subject: Subject, indoors: bool) -> None:
        self._subject = subject
        self._indoors = indoors
        self._box = box_of(subject.hull)
        self.centre = self._box.mean(0)
        self.diagonal = diagonal_of(self._box)
        self._vertices, self._triangles, self._owners = _join_shapes(subject, self.centre)
        self._tree: Any = BVHTree.FromPolygons(self._vertices.tolist(), self._triangles.tolist(), all_triangles=True)

    @property
    def corners(self) -> np.ndarray:
        """(m, 3, 3) of the triangles, about `centre`."""
        return self._vertices[self._triangles]

    def per_triangle(self, flags: Mapping[Shape, np.ndarray]) -> np.ndarray:
        """(m,) from the flags of each shape's own triangles."""
        shapes = [shape for shape in self._subject.shapes for _ in shape.matrices]
        owners = self._owners[np.diff(self._owners, prepend=-1) != 0]
        return np.concatenate([flags[shapes[owner]] for owner in owners])

    def cast(self, start: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (n,) triangles and distances that rays from a point about `centre` meet, or -1 and infinity."""
        origin, cast = start.tolist(), self._tree.ray_cast
        hits = np.array([cast(origin, direction)[2:] for direction in directions.tolist()], float).reshape(-1, 2)
        return np.nan_to_num(hits[:, 0], nan=-1).astype(int), np.nan_to_num(hits[:, 1], nan=np.inf)

    def clearance(self, position: np.ndarray) -> float:
        """The distance to the nearest surface."""
        distance = self._tree.find_nearest((position - self.centre).tolist())[3]
        return self.diagonal if distance is None else distance

    def is_buried(self, position: np.ndarray) -> bool:
        """Whether nearly all that is seen from here is the inside of solids."""
        if (position < self._box[0]).any() or (position > self._box[1]).any():
            return False
        hits = self._look_around(position)
        backfaces = Counter(owner for owner, from_behind in hits if from_behind)
        in_solids = sum(count for owner, count in backfaces.items() if not self._is_room(owner))
        return len(hits) >= _BURIED_HITS * len(_TEST_RAYS) and in_solids > _BURIED_BACKFACES * len(_TEST_RAYS)

    def backed_out(self, camera: Camera) -> Camera | None:
        """The camera, moved backwards out of the solid that it is in. None if that takes more than a diagonal."""
        for distance in np.linspace(_BACK_OUT_STEP, 1, round(1 / _BACK_OUT_STEP)) * self.diagonal:
            pose = camera.pose.copy()
            pose[:3, 3] += distance * pose[:3, 2]
            if not self.is_buried(pose[:3, 3]) and self.clearance(pose[:3, 3]) > _BACK_OUT_STEP * self.diagonal:
                return replace(camera, pose=pose)
        return None

    def room_positions(self, ahead: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """(n, 3) free places between the walls, one with a long view along each of the (n, 3) directions `ahead`."""
        low, high = self._box
        places = random.uniform(low, high, (max(_ROOM_CANDIDATES, _ROOM_CANDIDATES_PER_VIEW * len(ahead)), 3))
        gap = _ROOM_CLEARANCE * (high - low).min()
        free = [place for place in places if self.clearance(place) > gap and not self.is_buried(place)]
        walled = np.array([len(self._look_around(place)) / len(_TEST_RAYS) for place in free])
        if not free or walled.max() < _LEAST_WALLED:
            raise KilnError("No free space between walls was found. Capture a room, or choose a rig such as Sphere.")
        indoor = [place for place, share in zip(free, walled, strict=True) if share >= _INDOOR_WALLED * walled.max()]
        chosen = []
        for direction in ahead:
            few = random.choice(len(indoor), min(_ROOM_CHOICES, len(indoor)), replace=False)
            best = max(few, key=lambda index: self.distance_ahead(indoor[index], direction))
            # When places run out, the remaining views scatter round the last one.
            chosen.append(indoor.pop(best) if len(indoor) > 1 else indoor[0] + random.uniform(-gap, gap, 3) / 2)
        return np.array(chosen)

    def unseen_share(self, cameras: Sequence[Camera]) -> float | None:
        """The share of the surface, by area, that no camera sees from either side. None if there is no surface."""
        random = np.random.default_rng(0)
        if (patches := self.patches(_SURFACE_SAMPLES, random)) is None:
            return None
        unseen = patches.places
        for index in random.permutation(len(cameras)):  # neighbours in a rig see the same points; shuffled, few last
            unseen = unseen[~self.sees(cameras[index], unseen)]
        return len(unseen) / _SURFACE_SAMPLES

    def patches(self, count: int, random: np.random.Generator) -> Patches | None:
        """None if there is no surface."""
        areas = triangle_areas(self._vertices, self._triangles)
        if not areas.sum() > 0:
            return None
        corners = self._vertices[self._triangles[random.choice(len(areas), count, p=areas / areas.sum())]]
        places = (corners * random.dirichlet((1, 1, 1), count)[..., None]).sum(1) + self.centre
        across = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).astype(float)
        return Patches(places, across / np.linalg.norm(across, axis=1, keepdims=True), float(areas.sum()) / count)

    def sees(self, camera: Camera, points: np.ndarray) -> np.ndarray:
        """(n,) whether each of (n, 3) points of the surface is in the frame, with nothing before it."""
        pixels, depth = camera.project(points)
        is_seen = (depth > 0) & ((pixels >= 0) & (pixels <= (camera.width, camera.height))).all(1)
        origins, directions = camera.rays(pixels[is_seen])
        lengths = np.linalg.norm(points[is_seen] - origins, axis=1) - _SHADOW_RAY_MARGIN * self.diagonal
        rays = zip((origins - self.centre).tolist(), directions.tolist(), lengths.clip(0).tolist(), strict=True)
        is_seen[is_seen] = [self._tree.ray_cast(*ray)[0] is None for ray in rays]
        return is_seen

    def distance_ahead(self, position: np.ndarray, direction: np.ndarray) -> float:
        """0 where the ray meets nothing, so that a view out of a window counts as the shortest."""
        return self._tree.ray_cast((position - self.centre).tolist(), direction.tolist())[3] or 0.0

    def _look_around(self, position: np.ndarray) -> list[tuple[int, bool]]:
        """For each test ray that meets a surface: which placed shape's it is, and whether it was met from behind."""
        origin = (position - self.centre).tolist()
        hits = []
        for direction in _TEST_RAYS.tolist():
            _, normal, face, _ = self._tree.ray_cast(origin, direction)
            if normal is not None:
                hits.append((int(self._owners[face]), normal.dot(direction) > 0))
        return hits

    def _is_room(self, owner: int) -> bool:
        """Rooms are often plain boxes that face outwards. Unlike a solid, one is large and has something in it."""
        boxes = self._subject.boxes
        low, high = boxes[owner]
        if np.prod(high - low) < _ROOM_VOLUME * np.prod(self._box[1] - self._box[0]):
            return False
        contents = np.concatenate([np.delete(boxes, owner, 0).mean(1), self._subject.lamps])
        return self._indoors or bool(((contents > low) & (contents < high)).all(1).any())


def _join_shapes(subject: Subject, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One mesh: (n, 3) vertices about `centre`, (m, 3) triangles, and (m,) indices into the subject's outlines."""
    placements = [(shape, matrix) for shape in subject.shapes for matrix in shape.matrices]
    parts = {}
    room = _MOST_TRIANGLES
    for index in np.argsort(-np.linalg.norm(subject.boxes[:, 1] - subject.boxes[:, 0], axis=1), kind="stable"):
        shape, matrix = placements[index]
        if 0 < len(shape.triangles) <= room:
            parts[index] = shape.placed(matrix)
            room -= len(shape.triangles)
    vertices, triangles = join_meshes(parts.values())
    return vertices - centre, triangles, np.repeat(list(parts), [len(faces) for _, faces in parts.values()])

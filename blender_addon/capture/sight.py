"""What can be seen from where: cameras buried in geometry, free places in a room, and surface that no camera sees."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mathutils.bvhtree import BVHTree

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError

from . import rigs
from .subject import Subject, areas_of, box_of

_MOST_TRIANGLES = 3_000_000  # the largest shapes come first; a meadow's blades hide no camera
_PROBES = rigs.directions(*rigs.spiral(32, -np.pi / 2, np.pi / 2, np.random.default_rng(0)))
_SURFACE_SAMPLES = 2000
_ROOM_SHARE = 0.2  # of the subject's box


class Sight:
    """Ray casts against the subject. It works about the subject's centre, as Blender's tree is single precision."""

    def __init__(self, subject: Subject, indoors: bool) -> None:
        self.box = box_of(subject.hull)
        self.centre, self.diagonal = self.box.mean(0), float(np.linalg.norm(self.box[1] - self.box[0]))
        matrices = [matrix for shape in subject.shapes for matrix in shape.matrices]
        boxes = np.array([box_of(outline) for _, outline in subject.outlines])
        vertices, triangles, owners = [np.empty((0, 3))], [np.empty((0, 3), int)], [np.empty(0, int)]
        vertex_count = triangle_count = 0
        for index in np.argsort(-np.linalg.norm(boxes[:, 1] - boxes[:, 0], axis=1), kind="stable"):
            shape = subject.outlines[index][0]
            if triangle_count + len(shape.triangles) <= _MOST_TRIANGLES and len(shape.triangles):
                points, faces = shape.placed(matrices[index])
                vertices.append(points - self.centre)
                triangles.append(faces + vertex_count)
                owners.append(np.full(len(faces), index))
                vertex_count, triangle_count = vertex_count + len(points), triangle_count + len(faces)
        self._vertices, self._triangles, self._owners = map(np.concatenate, (vertices, triangles, owners))
        self._tree: Any = BVHTree.FromPolygons(self._vertices.tolist(), self._triangles.tolist(), all_triangles=True)
        self._boxes, self._lamps, self._indoors = boxes, subject.lamps, indoors

    def clearance(self, position: np.ndarray) -> float:
        """The distance to the nearest surface."""
        distance = self._tree.find_nearest((position - self.centre).tolist())[3]
        return self.diagonal if distance is None else distance

    def is_buried(self, position: np.ndarray) -> bool:
        """Whether nearly all that is seen from here is the inside of solids."""
        if (position < self.box[0]).any() or (position > self.box[1]).any():
            return False
        hits = self._probe(position)
        insides = Counter(owner for owner, from_behind in hits if from_behind)
        solid = sum(count for owner, count in insides.items() if not self._is_room(owner))
        return len(hits) >= 0.9 * len(_PROBES) and solid > len(_PROBES) / 2

    def freed(self, camera: Camera) -> Camera | None:
        """The camera, backed out of the solid that it is in."""
        for distance in np.linspace(0.02, 1, 50) * self.diagonal:
            pose = camera.pose.copy()
            pose[:3, 3] += distance * pose[:3, 2]
            if not self.is_buried(pose[:3, 3]) and self.clearance(pose[:3, 3]) > 0.02 * self.diagonal:
                return replace(camera, pose=pose)
        return None

    def room_views(self, ahead: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """(n, 3) free places among the walls, each with a long view along its one of the (n, 3) directions."""
        places = random.uniform(self.box[0], self.box[1], (max(600, 8 * len(ahead)), 3))
        gap = 0.12 * (self.box[1] - self.box[0]).min()
        free = [place for place in places if self.clearance(place) > gap and not self.is_buried(place)]
        walled = np.array([len(self._probe(place)) / len(_PROBES) for place in free])
        if not len(free) or walled.max() < 0.4:
            raise KilnError("No free space between walls was found. Capture a room, or choose a rig such as Sphere.")
        inside = [place for place, share in zip(free, walled, strict=True) if share >= 0.75 * walled.max()]
        chosen = []
        for direction in ahead:
            few = random.choice(len(inside), min(3, len(inside)), replace=False)
            best = max(few, key=lambda index: self._range(inside[index], direction))
            chosen.append(inside.pop(best) if len(inside) > 1 else inside[0] + random.uniform(-gap, gap, 3) / 2)
        return np.array(chosen)

    def unseen_share(self, cameras: Sequence[Camera]) -> float | None:
        """The share of the surface, by area, that no camera sees from either side. None if there is no surface."""
        areas = areas_of(self._vertices, self._triangles)
        if not areas.sum() > 0:
            return None
        random = np.random.default_rng(0)
        faces = self._triangles[random.choice(len(areas), _SURFACE_SAMPLES, p=areas / areas.sum())]
        points = (self._vertices[faces] * random.dirichlet((1, 1, 1), len(faces))[..., None]).sum(1) + self.centre
        for index in random.permutation(len(cameras)):
            camera = cameras[index]
            pixels, depth = camera.project(points)
            framed = np.flatnonzero((depth > 0) & ((pixels >= 0) & (pixels <= (camera.width, camera.height))).all(1))
            origins, ways = camera.rays(pixels[framed])
            lengths = np.linalg.norm(points[framed] - origins, axis=1) - 1e-4 * self.diagonal
            rays = zip((origins - self.centre).tolist(), ways.tolist(), lengths.clip(0).tolist(), strict=True)
            points = np.delete(points, framed[[self._tree.ray_cast(*ray)[0] is None for ray in rays]], 0)
        return len(points) / _SURFACE_SAMPLES

    def _range(self, position: np.ndarray, direction: np.ndarray) -> float:
        return self._tree.ray_cast((position - self.centre).tolist(), direction.tolist())[3] or 0.0

    def _probe(self, position: np.ndarray) -> list[tuple[int, bool]]:
        """For each probe that meets a surface: whose it is, and whether it was met from behind."""
        origin, hits = (position - self.centre).tolist(), []
        for direction in _PROBES.tolist():
            _, normal, face, _ = self._tree.ray_cast(origin, direction)
            if normal is not None:
                hits.append((int(self._owners[face]), normal.dot(direction) > 0))
        return hits

    def _is_room(self, owner: int) -> bool:
        """Rooms are often plain boxes that face outwards. Unlike a solid, one is large and has something in it."""
        low, high = self._boxes[owner]
        if np.prod(high - low) < _ROOM_SHARE * np.prod(self.box[1] - self.box[0]):
            return False
        contents = np.concatenate([np.delete(self._boxes, owner, 0).mean(1), self._lamps])
        return self._indoors or bool(((contents > low) & (contents < high)).all(1).any())

"""A place's surfaces, for rays to be cast at. Lengths are in metres, about the subject's centre."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nerfkiln.core.geometry import normalised

from ...scene.shapes import Shape, box_of, input_level, shaders_feeding, surface_kind, triangles_by_material
from ..visibility import Visibility

_SMALLEST_PLACE = 4.0  # metres. A smaller one is a model, and is walked as if it were of the next size
_MODELLED_SIZE = 40.0
_RESTING = 0.01


class Site:
    def __init__(self, visibility: Visibility, metre: float, lighting: Mapping[Shape, np.ndarray]) -> None:
        """`metre` is in scene units. `lighting` has `lighting_triangles` of each shape."""
        corners = visibility.corners
        size = float(np.ptp(corners, axis=(0, 1)).max())
        self.metre = metre if size > _SMALLEST_PLACE * metre else size / _MODELLED_SIZE
        self.origin = visibility.centre.astype(float)
        self.corners = corners / self.metre  # (m, 3, 3)
        self.box = box_of(self.corners.reshape(-1, 3))
        self._visibility = visibility
        # A last row serves the rays that meet nothing.
        crosses = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        self.normals = np.vstack([normalised(crosses), np.zeros(3)]).astype(np.float32)
        self.gives_light = np.append(visibility.per_triangle(lighting), False)

    def from_world(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) / self.metre

    def to_world(self, points: np.ndarray) -> np.ndarray:
        return self.origin + self.metre * points

    def cast(self, start: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n,) triangles and distances, along (n, 3) unit directions. They are -1 and infinity for the sky."""
        triangles, distances = self._visibility.cast(start * self.metre, directions)
        return triangles, distances / self.metre

    def is_clear(self, start: np.ndarray, end: np.ndarray) -> bool:
        return bool(self.cast(start, normalised(end - start)[None])[1][0] >= np.linalg.norm(end - start))

    def drop(self, point: np.ndarray) -> tuple[float, float]:
        """How far it is to the surface below, and the upward part of that one's normal, whichever way it faces."""
        (triangle,), (distance,) = self.cast(point, np.array([(0.0, 0.0, -1.0)]))
        return float(distance), abs(float(self.normals[triangle, 2]))

    def ground_under(self, box: np.ndarray) -> float:
        """The world height of the lowest surface under the middle of a (2, 3) world box, or else of the place."""
        start = np.array([*self.from_world(box.mean(0))[:2], self.box[0, 2] - 1])
        (distance,) = self.cast(start, np.array([(0.0, 0.0, 1.0)]))[1]
        ground = start[2] + distance
        is_below = ground < self.from_world(box[0])[2] + _RESTING
        return float(self.origin[2] + self.metre * (ground if is_below else self.box[0, 2]))

    def clearance(self, point: np.ndarray) -> float:
        return self._visibility.clearance(self.to_world(point)) / self.metre


def lighting_triangles(item: Any) -> np.ndarray:
    """(m,) which of an evaluated mesh object's glow, or let light through."""
    return np.any([wearing & _gives_light(material) for material, wearing in triangles_by_material(item)], axis=0)


def _gives_light(material: Any) -> bool:
    glows = (
        node.type == "EMISSION" or input_level(node, "Emission Strength") * input_level(node, "Emission Color") > 0
        for node in shaders_feeding(material, "Surface")
    )
    return surface_kind(material) in ("glass", "see-through") or any(glows)

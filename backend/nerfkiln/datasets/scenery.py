"""How the dataset of a place stores its true triangles: each mesh once, and where its copies stand.

The arrays stay on the disk. A block takes out only what reaches into its box, so memory does not follow the place.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nerfkiln.core.files import map_array
from nerfkiln.core.geometry import normalised
from nerfkiln.core.validation import numbers

VERSION = 1
LEFT_OUT = -1  # the mesh of a copy whose true surface is not known, such as hair
# The bits of a material's traits: it may have holes, sunlight passes it freely, it reflects shapes, and it has no
# highlight to speak of.
CUT_OUT, SHADOWLESS, POLISHED, MATTE = 1, 2, 4, 8

# docs/limits.md lists these. Triangles count once, however many copies they have.
MOST_TRIANGLES = 10_000_000
MOST_COPIES = 2_000_000
MOST_PART_TRIANGLES = 500_000  # that one block keeps, with every copy counted
LARGEST_SHADOW_MAP = 2048  # texels along a side of a block's

_POINTS_AT_ONCE = 1 << 20
_KINDS = {"sizes": "i", "points": "f", "triangles": "i", "normals": "f", "materials": "i", "colours": "i"}
_KINDS |= {"traits": "u", "meshes": "i", "matrices": "f", "boxes": "f"}
ARRAYS = tuple(_KINDS)


class Excerpt(NamedTuple):
    """The triangles that reach into a box."""

    points: np.ndarray  # (n, 3) float64, in the scene's coordinates
    triangles: np.ndarray  # (m, 3) anticlockwise
    normals: np.ndarray  # (m, 3, 3)
    looks: np.ndarray  # (m, 4) each one's material, colour, mesh and copy: from the most shared to the least


@dataclass(frozen=True, eq=False)
class Scenery:
    """The arrays of points and of triangles hold all meshes in turn."""

    sizes: np.ndarray  # (meshes, 2) how many triangles and points each has
    points: np.ndarray  # (n, 3) in their mesh's own frame
    triangles: np.ndarray  # (m, 3) anticlockwise, counted from their mesh's first point
    normals: np.ndarray  # (m, 3, 3) for shading, at the corners
    materials: np.ndarray  # (m,)
    colours: np.ndarray  # (m,) a number that the faces of one flat vertex colour share
    traits: np.ndarray  # (materials,)
    meshes: np.ndarray  # (copies,) or `LEFT_OUT`
    matrices: np.ndarray  # (copies, 3, 4) from the mesh's frame to the scene's
    boxes: np.ndarray  # (copies, 2, 3) in the scene

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in ARRAYS}

    @staticmethod
    def mapped(files: Mapping[str, Path]) -> "Scenery":
        """Raises ValueError if the sizes do not fit. The values are checked as they are used.

        Keep it briefly: what has been read stays in memory, and on Windows the files cannot be replaced meanwhile.
        """
        arrays = {name: map_array(path) for name, path in files.items()}
        if any(name not in arrays or arrays[name].dtype.kind != kind for name, kind in _KINDS.items()):
            raise ValueError("its scenery lacks an array, or has one of the wrong type")
        found = Scenery(**{name: arrays[name] for name in ARRAYS})
        meshes, triangles, copies = map(len, (found.sizes, found.triangles, found.meshes))
        if max(meshes, triangles) > MOST_TRIANGLES or copies > MOST_COPIES:
            raise ValueError(f"its scenery has over {MOST_TRIANGLES:,} triangles or {MOST_COPIES:,} copies, the limits")
        m, n = numbers(found.sizes, (meshes, 2), 1, 3 * MOST_TRIANGLES, "scenery's sizes").sum(0)
        shapes = [(meshes, 2), (n, 3), (m, 3), (m, 3, 3), (m,), (m,), found.traits.shape[:1]]
        if [each.shape for each in found.arrays().values()] != [*shapes, (copies,), (copies, 3, 4), (copies, 2, 3)]:
            raise ValueError("its scenery's arrays do not have the lengths that its sizes give")
        numbers(found.meshes, None, LEFT_OUT, meshes - 1, "scenery's list of meshes")
        return found

    def within(self, box: np.ndarray, most: int, without: Collection[int] = ()) -> tuple[Excerpt | None, bool]:
        """At most so many triangles, and whether they are all that is in the (2, 3) box.

        A mesh is taken whole or not at all, those with the largest triangles first: a field draws fine clutter better
        than it does a straight edge. Raises ValueError if a value is out of range.
        """
        near = np.flatnonzero(((self.boxes[:, 0] <= box[1]) & (self.boxes[:, 1] >= box[0])).all(1))
        near = near[np.argsort(self.meshes[near], kind="stable")]
        meshes, firsts = np.unique(self.meshes[near], return_index=True)
        groups = [(int(mesh), copies) for mesh, copies in zip(meshes, np.split(near, firsts[1:]), strict=False)]
        offered = [(mesh, copies) for mesh, copies in groups if mesh != LEFT_OUT and mesh not in without]
        is_whole, starts = len(offered) == len(groups), np.cumsum(self.sizes, 0) - self.sizes
        taken: list[Excerpt] = []
        for mesh, copies in sorted(offered, key=lambda group: -self._coarseness(*group)):
            pieces = self._pieces(mesh, starts[mesh], copies, box, most)
            is_whole &= pieces is not None
            taken += pieces or []
            most -= sum(len(piece.triangles) for piece in pieces or [])
        return _joined(taken) if taken else None, is_whole

    def _coarseness(self, mesh: int, copies: np.ndarray) -> float:
        """About the area of one triangle."""
        sides = np.ptp(numbers(self.boxes[copies], name="scenery's boxes"), axis=1)
        return float((sides * np.roll(sides, 1, 1)).sum(1).mean() / self.sizes[mesh, 0])

    def _pieces(
        self, mesh: int, starts: np.ndarray, copies: np.ndarray, box: np.ndarray, most: int
    ) -> list[Excerpt] | None:
        """Of some copies of a mesh. None if too many triangles are in the box, which is found before any is built."""
        rows, own = (slice(start, start + count) for start, count in zip(starts, self.sizes[mesh], strict=True))
        points, triangles = self.points[own], self.triangles[rows]
        if ((self.boxes[copies, 0] >= box[0]) & (self.boxes[copies, 1] <= box[1])).all(1).sum() * len(triangles) > most:
            return None
        if triangles.min() < 0 or triangles.max() >= len(points):
            raise ValueError("its scenery's triangles name points that it lacks")
        found = []
        for some in np.array_split(copies, min(-(-len(copies) * len(points) // _POINTS_AT_ONCE), len(copies))):
            matrices = numbers(self.matrices[some], name="scenery's matrices")
            runs = np.array_split(points, -(-len(points) // _POINTS_AT_ONCE))
            beyond = np.concatenate([_faces_passed(run, matrices, box) for run in runs], 1)
            first, second, third = (beyond.take(corners, 1) for corners in triangles.T)
            reaches = first & second & third == 0
            if (most := most - np.count_nonzero(reaches)) < 0:
                return None
            if reaches.any():
                found.append((some, *np.nonzero(reaches)))
        return [self._placed(mesh, points, rows.start + face, some, copy) for some, copy, face in found]

    def _placed(
        self, mesh: int, points: np.ndarray, rows: np.ndarray, copies: np.ndarray, which: np.ndarray
    ) -> Excerpt:
        """These rows of the triangles, each as it stands in that one of the `copies`."""
        matrices = np.asarray(self.matrices[copies], float)
        used, corners = np.unique(which[:, None] * len(points) + self.triangles[rows], return_inverse=True)
        owners, places = matrices[used // len(points)], numbers(points[used % len(points)], name="scenery's points")
        # Normals go by the cofactors, which hold even for an object that has been scaled flat.
        axes, is_mirrored = matrices[..., :3].swapaxes(1, 2), (np.linalg.det(matrices[..., :3]) < 0)[which]
        cofactors = np.cross(np.roll(axes, -1, 1), np.roll(axes, -2, 1))
        cofactors /= np.abs(cofactors).max((1, 2), keepdims=True).clip(1e-300)
        normals = normalised(numbers(self.normals[rows], None, -1, 1, "scenery's normals") @ cofactors[which])
        corners = corners.reshape(-1, 3)
        normals[is_mirrored], corners[is_mirrored] = -normals[is_mirrored, ::-1], corners[is_mirrored, ::-1]
        materials = numbers(self.materials[rows], None, 0, len(self.traits) - 1, "scenery's materials")
        looks = np.column_stack([materials, self.colours[rows], np.full(len(rows), mesh), copies[which]])
        placed = np.einsum("nij,nj->ni", owners[..., :3], places) + owners[..., 3]
        return Excerpt(placed, corners, normals.astype(np.float16), looks.astype(np.int32))


def _faces_passed(points: np.ndarray, matrices: np.ndarray, box: np.ndarray) -> np.ndarray:
    """(copies, n) a bit for each face of the box that a point lies beyond. A triangle with one in common is outside."""
    bits = np.zeros((len(matrices), len(points)), np.uint8)
    for axis in range(3):
        places = matrices[:, axis, :3] @ points.T + matrices[:, axis, 3:]
        bits = bits << 2 | (places < box[0, axis]).view(np.uint8) << 1 | (places > box[1, axis])
    return bits


def _joined(pieces: list[Excerpt]) -> Excerpt:
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
    moved = (piece._replace(triangles=piece.triangles + start) for piece, start in zip(pieces, starts, strict=True))
    return Excerpt(*map(np.concatenate, zip(*moved, strict=True)))

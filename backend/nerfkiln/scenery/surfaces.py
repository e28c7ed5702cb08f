"""A block's triangles: where rays meet them, and what the shader must know of those points.

Triangles of one object, material and flat colour share a *paint*. Its *tint* is the usual root of its albedo, and the
shader learns only the departure from that. So the edge between two paints is exact however close the eye comes.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nerfkiln.carrying.figure import Points
from nerfkiln.carrying.kernels import SOLID
from nerfkiln.carrying.lamps import checked_lamps
from nerfkiln.compute.warp import launch, struct_of
from nerfkiln.core.validation import numbers
from nerfkiln.core.view import RayBatch
from nerfkiln.datasets.scenery import CUT_OUT, LARGEST_SHADOW_MAP, MOST_PART_TRIANGLES, Excerpt
from nerfkiln.optics.casting import first_hits
from nerfkiln.optics.triangles import Hits, Triangles
from nerfkiln.scene.space import Space
from nerfkiln.scenery import kernels
from nerfkiln.scenery.shadows import sun_for_kernels
from nerfkiln.shading.poses import POSE_ROWS

ARRAYS = ("points", "triangles", "normals", "paints", "traits", "looks", "tints", "lamps", "reach", "box", "shadows")
HOLED = 128  # a further trait of a triangle: the views do show holes in its material
_LIFT = 1.5  # training pixels
_ENOUGH_POINTS = 500  # for a paint's median
_FEWEST_POINTS = (1, 1, 8, 16)  # for one to have a tint of its own, by each of its looks in turn
_PARALLEL = 1e-12
_LEAST_ITEMS_A_THREAD = 2048


class Surfaces:
    """A `carrying.surface.Standing`. `arrays` are, in the space of the block:

    - `points` (n, 3), `triangles` (m, 3), and the `normals` (m, 3, 3) at their corners;
    - for each triangle, which of the `paints` it has, and its material's `traits`;
    - for each paint, its `looks` (4) as in `Excerpt`, and its `tints` (3);
    - the `lamps` of the surroundings, the brightest first, and the `shadows` of that one;
    - the block's own `box`, and the larger one that it is drawn within, its `reach`.
    """

    def __init__(self, arrays: dict[str, np.ndarray], space: Space, pixel: float, threads: int) -> None:
        self.arrays, self.space, self.pixel, self.threads = arrays, space, pixel, threads
        self.box = space.to_world(arrays["reach"])
        self.shown = np.broadcast_to(True, len(arrays["triangles"]))
        self.solidity = np.where(arrays["traits"] & CUT_OUT, 0, SOLID).astype(np.uint8)
        normals, lamps = arrays["normals"].astype(np.float32), arrays["lamps"]
        self.triangles = Triangles(arrays["points"][arrays["triangles"]], normals, threads)
        self._mesh = struct_of(
            kernels.Mesh,
            tree=self.triangles.id,
            normals=normals.reshape(-1, 3),
            paints=arrays["paints"],
            traits=arrays["traits"],
            tints=arrays["tints"],
            codes=np.cos(np.outer(arrays["looks"][:, 0] + 1, np.sqrt([2, 3, 5]) * np.pi)).astype(np.float32),
            towards=np.ascontiguousarray(lamps[:, :3]),
            light=np.ascontiguousarray(lamps[:, 3:6]),
            sun=sun_for_kernels(arrays["shadows"], lamps, arrays["reach"]),
            lift=_LIFT * pixel / space.side,
        )

    @staticmethod
    def of(
        excerpt: Excerpt,
        traits: np.ndarray,
        lamps: np.ndarray,
        box: np.ndarray,
        reach: np.ndarray,
        space: Space,
        pixel: float,
        threads: int,
    ) -> "Surfaces":
        """`traits` are for each material. The tints are yet to be measured, and the shadows to be cast."""
        looks, paints = _distinct(excerpt.looks)
        arrays = {
            "points": space.to_model(excerpt.points).astype(np.float32),
            "triangles": excerpt.triangles.astype(np.int32),
            "normals": excerpt.normals,
            "paints": paints.astype(np.int32),
            "traits": np.array(traits[excerpt.looks[:, 0]], np.uint8),
            "looks": looks,
            "tints": np.zeros((len(looks), 3), np.float32),
            "lamps": lamps,
            "shadows": np.zeros((1, 1), np.int16),
            "box": space.to_model(box),
            "reach": space.to_model(reach),
        }
        return Surfaces(arrays, space, pixel, threads)

    @staticmethod
    def from_stored(stored: Mapping[str, np.ndarray], space: Space, pixel: float, threads: int) -> "Surfaces":
        """`stored` comes from a file, so it may be anything. Raises ValueError or KeyError if it does not fit."""
        n, m, k = (len(stored[name]) for name in ("points", "triangles", "tints"))
        if not 0 < m <= MOST_PART_TRIANGLES or n > 3 * m or k > m:
            raise ValueError(f"a block does not have 1 to {MOST_PART_TRIANGLES:,} triangles, with their corners")
        size = min(max(len(stored["shadows"]), 1), LARGEST_SHADOW_MAP)
        if (shadows := stored["shadows"]).shape != (size, size) or shadows.dtype != np.int16:
            raise ValueError("a block's shadows are no square map")
        forms = {
            "points": ((n, 3), -1e9, 1e9, np.float32),
            "triangles": ((m, 3), 0, n - 1, np.int32),
            "normals": ((m, 3, 3), -1, 1, np.float16),
            "paints": ((m,), 0, k - 1, np.int32),
            "traits": ((m,), 0, 255, np.uint8),
            "looks": ((k, 4), -(2**31), 2**31 - 1, np.int32),
            "tints": ((k, 3), 0, 1, np.float32),
            "box": ((2, 3), -1, 1, float),
            "reach": ((2, 3), -1, 1, float),
        }
        arrays = {
            name: numbers(stored[name], shape, lowest, highest, f"block's {name}").astype(kind)
            for name, (shape, lowest, highest, kind) in forms.items()
        }
        return Surfaces(arrays | {"lamps": checked_lamps(stored["lamps"]), "shadows": shadows}, space, pixel, threads)

    def hits(self, rays: RayBatch, passes: Callable[[np.ndarray, Hits], np.ndarray] | None = None) -> Hits:
        """Only within its reach, although a large triangle runs on beyond it.

        Leaves count only within its own box. Two blocks never learn quite the same holes, so together they would make a
        tree on their border too dense.
        """

        def or_is_anothers(rows: np.ndarray, hits: Hits) -> np.ndarray:
            assert passes
            passing, holed = passes(rows, hits), np.flatnonzero(self.arrays["traits"][hits.faces] & HOLED)
            places, (low, high) = self.space.to_model(rays[rows[holed]].points(hits.lengths[holed])), self.arrays["box"]
            passing[holed] |= ((places < low) | (places > high)).any(1)
            return passing

        near, far = rays.near, rays.far
        for (low, high), origins, directions in zip(self.box.T, rays.origins.T, rays.directions.T, strict=True):
            inverses = 1 / np.where(np.abs(directions) < _PARALLEL, _PARALLEL, directions)
            one, other = (low - origins) * inverses, (high - origins) * inverses
            near, far = np.maximum(near, np.minimum(one, other)), np.minimum(far, np.maximum(one, other))
        found = first_hits(self.triangles, self.space, replace(rays, near=near, far=far), passes and or_is_anothers)
        return found._replace(lengths=np.where(found.faces >= 0, found.lengths, rays.far))

    def follow(self, starts: np.ndarray, directions: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, LAYERS) faces and their weights, on one thread: see `kernels.follow_pixels`."""
        faces = np.full((len(starts), kernels.LAYERS), kernels.NOTHING, np.int32)
        weights = np.zeros((*faces.shape, 2), np.float32)
        rays = (np.ascontiguousarray(each, np.float32) for each in (starts, directions, spans))
        launch(kernels.follow_pixels, len(faces), [self._mesh, *rays, faces, weights], 1)
        return faces, weights

    def places(self, points: Points, threads: int = 0) -> np.ndarray:
        """(n, 3) in the shader's grid."""
        return self._of_points(kernels.place_of, points, (3,), threads)

    def poses(self, points: Points) -> Tensor:
        """Packed as shading/poses.py says, on the host."""
        return torch.from_numpy(self._of_points(kernels.pose_of, points, (POSE_ROWS, 4), 0)).half()

    def cast_shadows(self, shadows: np.ndarray) -> None:
        """From a map as it is stored."""
        self.arrays["shadows"] = shadows
        self._mesh.sun = sun_for_kernels(shadows, self.arrays["lamps"], self.arrays["reach"])

    def measure_tints(self, paints: np.ndarray, root_albedo_of: Callable[[np.ndarray], np.ndarray]) -> None:
        """From the (n,) paints of the points in view. A paint that hardly shows takes after those most like it.

        Between the pixels the shader falls back on the tint. A sign's mean would speckle it, so this takes medians.
        """
        looks, tints = self.arrays["looks"], self.arrays["tints"]
        counts = np.bincount(paints, minlength=len(looks))
        (kept,) = np.nonzero(np.random.default_rng(0).random(len(paints), np.float32) * counts[paints] < _ENOUGH_POINTS)
        root_albedo = root_albedo_of(kept).clip(0, 1)
        order = np.argsort(root_albedo.sum(1), kind="stable")
        paints, root_albedo = paints[kept[order]], root_albedo[order]
        tints[:] = root_albedo[len(order) // 2]
        for shared, fewest in enumerate(_FEWEST_POINTS, 1):
            groups = _distinct(looks[:, :shared])[1]
            counts = np.bincount(groups[paints], minlength=len(looks))
            middles = np.cumsum(counts) - (counts + 1) // 2
            is_known = counts[groups] >= fewest
            tints[is_known] = root_albedo[np.argsort(groups[paints], kind="stable")[middles[groups[is_known]]]]

    def _of_points(self, kernel: object, points: Points, shape: tuple[int, ...], threads: int) -> np.ndarray:
        found = np.empty((len(points.faces), *shape), np.float32)
        arguments = [self._mesh, *points.for_kernels(), found]
        launch(kernel, len(found), arguments, threads or self.threads, least=_LEAST_ITEMS_A_THREAD)
        return found


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that differ, and which of those each is."""
    order = np.lexsort(rows.T)
    is_new = np.concatenate([[True], np.diff(rows[order], axis=0).any(1)])
    which = np.empty(len(rows), int)
    which[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], which

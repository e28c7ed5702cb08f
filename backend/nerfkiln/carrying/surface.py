"""The carried surface at one time, with its colours."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from torch import Tensor

from nerfkiln.carrying.figure import Points, Stance
from nerfkiln.carrying.kernels import SOLID
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.geometry import Region, normalised, survives
from nerfkiln.core.view import RayBatch
from nerfkiln.datasets.animation import Animation
from nerfkiln.datasets.motion import Motion
from nerfkiln.optics.triangles import Hits, Triangles
from nerfkiln.scene.space import Space
from nerfkiln.shading.poses import NORMAL_ROW

if TYPE_CHECKING:
    from nerfkiln.shading.cpu import CpuShading
    from nerfkiln.shading.cuda import CudaShading
    from nerfkiln.shading.twin import TorchShading

_HOLE = 0.5  # of a carried material's height


class Standing(Protocol):
    """Triangles at one time. `figure.Stance` describes the members."""

    space: Space
    pixel: float
    box: np.ndarray
    shown: np.ndarray
    solidity: np.ndarray

    @property
    def triangles(self) -> Triangles: ...

    def hits(self, rays: RayBatch, passes: Callable[[np.ndarray, Hits], np.ndarray] | None = None) -> Hits: ...

    def places(self, points: Points) -> np.ndarray: ...

    def poses(self, points: Points) -> Tensor: ...


class PaintedStance:
    """Triangles, less their holes and what the regions erase. Colours are after exposure."""

    def __init__(
        self,
        stance: Standing,
        regions: Sequence[Region],
        kernels: "CpuShading | CudaShading | TorchShading",
        runtime: Runtime,
    ) -> None:
        self.stance, self.runtime = stance, runtime
        self._regions, self._kernels = regions, kernels

    def hits(self, rays: RayBatch) -> Hits:
        def passes(rows: np.ndarray, hits: Hits) -> np.ndarray:
            passing = np.zeros(len(rows), bool)
            asked = np.flatnonzero((self.stance.solidity[hits.faces] < SOLID) | bool(self._regions))
            some, met = rays[rows[asked]], hits.take(asked)
            passing[asked] = ~self.is_there(Points(met.faces, met.weights, some.directions), some.points(met.lengths))
            return passing

        may_pass = self._regions or self.stance.solidity.min() < SOLID
        return self.stance.hits(rays, passes if may_pass else None)

    def is_there(self, points: Points, in_world: np.ndarray) -> np.ndarray:
        """(n,) for points whose (n, 3) places in the world are given too."""
        found = self.stance.shown[points.faces] & survives(in_world, self._regions)
        asked = np.flatnonzero(found & (self.stance.solidity[points.faces] < SOLID))
        if len(asked):
            places = self.stance.places(Points(*(each[asked] for each in points)))
            found[asked] = (self._kernels.materials(self.runtime.floats(places)).height < _HOLE).cpu().numpy()
        return found

    def shade(self, points: Points) -> tuple[Tensor, Tensor]:
        """(n, 3) colours, and (n, 3) normals on the side that is seen."""
        places, directions = (self.runtime.floats(each) for each in (self.stance.places(points), points.directions))
        poses = self.stance.poses(points).to(self.runtime.device)
        return self._kernels.colours(places, directions, False, poses), poses[:, NORMAL_ROW, :3].float()


class CarriedSurface:
    """In the model's world. The triangles are the same at every time."""

    def __init__(
        self, motion: Motion, stance: Stance, painted: PaintedStance, gain: float, is_whole: bool, animation: Animation
    ) -> None:
        self._stance, self._painted, self._gain = stance, painted, gain
        self.motion, self.fps = motion, animation.fps
        self.frames = animation.frames  # Blender's, at the times 0 and 1
        self.vertices = motion.origin + stance.offsets  # (vertices, 3)
        self.triangles = motion.triangles  # (triangles, 3) anticlockwise
        self.shown = stance.shown  # (triangles,) False for what is hidden at this time
        self.is_whole = is_whole  # the model has no field beside it

    @property
    def normals(self) -> np.ndarray:
        """(triangles, 3, 3) for shading, at the corners."""
        return self._stance.corner_normals()

    def colours(self, faces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(n, 4) straight colours of the front, as a mesh should have them, on (n,) triangles at (n, 3) barycentric
        weights. Alpha is 0 in a hole, and where a region erases."""
        corners = self.vertices[self.triangles[faces]]
        fronts = normalised(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
        smooth = normalised(np.einsum("nc,nci->ni", weights, self.normals[faces]))
        is_usable = (smooth * fronts).sum(1, keepdims=True) > 0
        points = Points(np.arange(len(self.triangles))[faces], weights[:, :2], -np.where(is_usable, smooth, fronts))
        with self._painted.runtime.working():
            alpha = self._painted.is_there(points, np.einsum("nc,nci->ni", weights, corners))
            light = self._painted.shade(points)[0].cpu().numpy() * self._gain
        return np.column_stack([light, alpha]).astype(np.float32)

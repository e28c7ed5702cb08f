"""What a picture of a model is asked to show, and the picture that results."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.geometry import Region, transform_points


@dataclass(frozen=True, eq=False)
class RenderOptions:
    """Everything that decides what a ray sees, apart from where it goes."""

    regions: Sequence[Region] = ()  # in the model's world
    time: float = 0.0  # 0 to 1; only a model that moves reads it
    normals: bool = False  # whether they are wanted
    # Above 0, the picture will be fused with others into a mesh with voxels of this size, in the model's units.
    # Finer detail may then be skipped, and highlights that would stay on the mesh as spots are left out.
    # Where density is asked for, it is for a volume with such voxels.
    voxel_size: float = 0.0


@dataclass(frozen=True, eq=False)
class RayBatch:
    """Rays in the model's world. `near` and `far` are lengths along them."""

    origins: np.ndarray  # (n, 3)
    directions: np.ndarray  # (n, 3) unit
    near: np.ndarray  # (n,)
    far: np.ndarray  # (n,)

    @staticmethod
    def of(
        origins: np.ndarray, directions: np.ndarray, near: np.ndarray | float = 0.0, far: np.ndarray | float = math.inf
    ) -> "RayBatch":
        """One origin, `near` or `far` may stand for all rays."""
        spans = (np.broadcast_to(end, len(directions)) for end in (near, far))
        return RayBatch(np.broadcast_to(origins, directions.shape), directions, *spans)

    def __len__(self) -> int:
        return len(self.directions)

    def __getitem__(self, chosen: np.ndarray) -> "RayBatch":
        return RayBatch(self.origins[chosen], self.directions[chosen], self.near[chosen], self.far[chosen])

    def points(self, lengths: np.ndarray) -> np.ndarray:
        return self.origins + lengths[:, None] * self.directions


@dataclass(frozen=True, eq=False)
class View:
    """A camera that looks at a model, which may have been moved, stretched or mirrored in the camera's scene."""

    camera: Camera  # in the scene's world
    options: RenderOptions = field(default_factory=RenderOptions)
    matrix: np.ndarray = field(default_factory=lambda: np.eye(4))  # from the model's world to the scene's
    near: float = 0.0  # clipping depths, from 0 up, in the scene's units
    far: float = math.inf
    antialias: bool = True  # several rays for a pixel that lies on an edge or covers many training pixels
    most_rays_across: int = 4  # a pixel of the second kind
    eye_offset: float = 0.0  # of one eye of a stereo panorama, to the right of the head

    @property
    def pose_in_model(self) -> np.ndarray:
        """(4, 4) from the camera to the model's world. It is rigid only if `matrix` is."""
        return np.linalg.inv(self.matrix) @ self.camera.pose

    def rays(self, positions: np.ndarray) -> tuple[RayBatch, np.ndarray]:
        """The rays through (n, 2) image positions, and the (n,) depth that a unit of length along each gains."""
        origins, directions = self.camera.rays(positions)
        if self.eye_offset:
            # Each ray starts where that eye is when the head turns its way. The two eyes meet at the poles.
            origins = origins + self.eye_offset * np.cross(directions, self.camera.pose[:3, 1])
        to_model = np.linalg.inv(self.matrix)
        headings = directions @ to_model[:3, :3].T
        stretch = np.linalg.norm(headings, axis=-1)
        depth_per_length = self.camera.depth_per_length(directions) / stretch
        near, far = self.near / depth_per_length, self.far / depth_per_length
        return RayBatch(transform_points(to_model, origins), headings / stretch[:, None], near, far), depth_per_length


@dataclass(frozen=True)
class Picture:
    """Depths are in scene units, measured as the camera measures them, and 0 where there is nothing."""

    rgba: np.ndarray  # (..., 4) premultiplied, in the model's own colours (see `Encoding`)
    depth: np.ndarray  # (...) the mean, by weight
    surface: np.ndarray  # (...) where opacity passes one half
    normals: np.ndarray | None = None  # (..., 3) unit, in the scene's world

"""A dataset, whichever format it was read from. Everything is in the scene's own world coordinates and units."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.colour import Encoding
from nerfkiln.core.placement import Z_UP
from nerfkiln.datasets.animation import Animation
from nerfkiln.datasets.motion import Motion
from nerfkiln.datasets.optics import Optics, bare_twin

SPLITS = ("train", "val", "test")
HOLD_OUT_EVERY = 8  # images by name, where no split is given: LLFF's rule, which the papers since have kept
FORMAT_VERSION = 1  # of the blocks "nerfkiln" and "nerfkiln_export" in the JSON files that we write


@dataclass(frozen=True, eq=False)
class Frame:
    """One view and its files. The camera has the size of the image."""

    camera: Camera
    image: Path  # what scores are taken against
    linear_image: Path | None = None  # the same render as scene-linear, premultiplied EXR
    depth: Path | None = None  # z-depth (ray length for a panorama); zero where unknown
    depth_scale: float = 1.0  # scene units for each stored unit
    mask: Path | None = None
    mask_marks_ignored: bool = False  # otherwise black marks the pixels to ignore
    mask_since: int = 1  # the first version of `Reading` that finds the mask
    sidecar_orientation: int = 1  # the EXIF turn that depth and mask need to lie on the upright image
    normals: Path | None = None  # a capture's unit shading normals, in the world's frame
    base_normals: Path | None = None  # the same under any clear coat, and zero where unknown
    albedo: Path | None = None  # a capture's surface colour, without light
    emission: Path | None = None  # the light that its surfaces give off
    # R and G are the pixels, to the right and down, by which a surface has moved a frame later or earlier, as this
    # camera sees it. B is 1 where that is known.
    flow_forward: Path | None = None
    flow_backward: Path | None = None
    # The layers of an animation that has both kinds of part, as `linear_image` and `depth`. The passes of materials
    # are then those of the carried layer, and the flow is that of the loose one.
    carried_image: Path | None = None
    carried_depth: Path | None = None
    loose_image: Path | None = None
    loose_depth: Path | None = None


@dataclass(eq=False)
class Dataset:
    """Views by split. `test` is held out: nothing in training may read it."""

    path: Path
    format: str
    train: list[Frame] = field(default_factory=list)
    test: list[Frame] = field(default_factory=list)
    val: list[Frame] = field(default_factory=list)
    encoding: Encoding = field(default_factory=Encoding)
    bounds: np.ndarray | None = None  # (2, 3) lowest and highest corner of all that is visible, if it was recorded
    depth_is_exact: bool = False  # the depth maps show opaque surfaces, with no smoke, fur, glass or mirror
    points: np.ndarray | None = None  # (n, 3) sparse points on the surface
    depth_range: tuple[float, float] | None = None  # nearest and farthest z-depth in any view, where LLFF records it
    warnings: list[str] = field(default_factory=list)
    optics: Optics | None = None  # a capture's mirrors and glass
    probe: Path | None = None  # an image of the surroundings, which a capture's surfaces reflect
    animation: Animation | None = None  # of an animated capture
    motion: Motion | None = None  # of its opaque surfaces whose topology holds
    scenery: dict[str, Path] | None = None  # the files of a place's true triangles: see `Scenery.mapped`
    up: np.ndarray = field(default_factory=Z_UP.copy)  # (3,) unit, by which results are stood upright
    is_capture: bool = False  # we rendered it, so it means what it says and nothing in it is reinterpreted
    is_place: bool = False  # a capture from within a building, a street or a landscape, which is trained in blocks
    # The files that were read and that no frame names. The first is the main file, from which it can be read again.
    sources: list[Path] = field(default_factory=list)

    @property
    def splits(self) -> dict[str, list[Frame]]:
        return {"train": self.train, "val": self.val, "test": self.test}

    @property
    def frames(self) -> list[Frame]:
        """Of every split, held-out ones too."""
        return [*self.train, *self.val, *self.test]

    @property
    def has_rough_depth(self) -> bool:
        """Another tool's. A capture's depth is exact, or else shows smoke, fur or glass as a solid."""
        return not self.is_capture and not self.depth_is_exact and any(frame.depth for frame in self.train)

    @property
    def files(self) -> list[Path]:
        """All that it names, sorted. A copy of only these is the same dataset."""
        files = {part for frame in self.frames for part in vars(frame).values() if isinstance(part, Path)}
        if self.optics:
            files |= set(filter(Path.is_file, map(bare_twin, files)))
        return sorted(files.union(self.sources, filter(None, [self.probe])))


@dataclass(frozen=True, eq=False)
class ExportTransform:
    """Some exports centre or scale the scene to suit another tool. They record it, and reading one undoes it."""

    centre: np.ndarray  # (3,) in the scene
    scale: float

    def apply(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) * self.scale

    def undo(self, points: np.ndarray) -> np.ndarray:
        return points / self.scale + self.centre

    def to_json(self) -> dict[str, Any]:
        block = {"version": FORMAT_VERSION, "centre": self.centre.tolist(), "scale": float(self.scale)}
        return {"nerfkiln_export": block}

"""An animation as numbered files, one for each frame: meshes, or splats."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from nerfkiln.core import quaternions
from nerfkiln.core.colour import Encoding
from nerfkiln.core.errors import EmptyModelError
from nerfkiln.core.outputs import FileSet, output_folder
from nerfkiln.core.progress import Report, part
from nerfkiln.datasets.motion import Motion
from nerfkiln.export import splats
from nerfkiln.export.mesh_files import transformed, write_mesh
from nerfkiln.meshing.binding import bind, turns_between
from nerfkiln.meshing.carried import CarriedMesher, Moment
from nerfkiln.meshing.mesh import MeshOptions, make_mesh
from nerfkiln.model import Model
from nerfkiln.protocol.exports import material_files
from nerfkiln.splats.cloud import SplatCloud
from nerfkiln.training.distilling import distil

_NUMBER = "{:04d}"
# Of the first frame's time, for each later one. Splats that were carried into place need only follow the light.
_CARRIED_SHARE = 1 / 30
_LOOSE_SHARE = 1 / 8


@dataclass(frozen=True, eq=False)
class Frame(Moment):
    matrix: np.ndarray = field(default_factory=lambda: np.eye(4))  # from the model's world to the file's, with Z up


@dataclass(frozen=True)
class Destination:
    """Frames are called 0001.obj and so on."""

    folder: Path
    suffix: str
    first: int  # the number of the first
    overwrite: bool = False
    scratch: Path | None = None  # see `output_folder`


def write_sequence(
    frames: Sequence[Frame],
    writer: "MeshWriter | SplatWriter",
    where: Destination,
    inputs: Iterable[Path],
    say: Callable[[str], object],
    report: Report,
) -> int:
    """Returns how many frames got a file. One that shows nothing gets none."""
    beside = material_files(_NUMBER) if where.suffix == ".obj" else ()
    files = FileSet(writer.kind, (_NUMBER + where.suffix, *beside), len(frames), first=where.first)
    ends = np.cumsum([0, writer.first_cost, *[1] * (len(frames) - 1)]) / (writer.first_cost + len(frames) - 1)
    emptiness = []
    with output_folder(where.folder, files, inputs, where.overwrite, say, where.scratch) as output:
        for index, frame in enumerate(frames):
            path = output.scratch / (_NUMBER.format(where.first + index) + where.suffix)
            try:
                writer.write(frame, path, part(report, *ends[index : index + 2].tolist()))
            except EmptyModelError as error:
                emptiness.append(error)
            else:
                output.deliver()
            report(float(ends[index + 1]))
        if len(emptiness) == len(frames):
            raise emptiness[0]
    return len(frames) - len(emptiness)


class MeshWriter:
    """Carried surfaces keep their faces and UVs from frame to frame. Any other model is meshed anew for each."""

    kind = "meshes"
    first_cost = 1.0  # how many later frames take as long as the first

    def __init__(self, model: Model, options: MeshOptions, look: Encoding, is_cut: bool) -> None:
        self._model, self._options, self._look = model, options, look
        self._is_cut = is_cut

    @cached_property
    def _mesher(self) -> CarriedMesher | None:
        surface = self._model.carried_surface()
        return CarriedMesher(self._model, self._options, self._is_cut) if surface and surface.is_whole else None

    def write(self, frame: Frame, path: Path, report: Report) -> None:
        shown = self._model.at(frame.time).edited(frame.regions)
        mesh = self._mesher.mesh(frame) if self._mesher else make_mesh(shown, self._options, report)
        write_mesh(path, transformed(mesh, frame.matrix), self._look, path.stem)


class SplatWriter:
    """Only the first frame is distilled from nothing. Each later one trains on from the frame before, whose splats
    have first been carried along by the true motion, where that is known."""

    kind = "splats"

    def __init__(self, model: Model, options: splats.SplatOptions, look: Encoding, file: splats.FileOptions) -> None:
        self._model, self._options, self._look, self._file = model, options, look, file
        surface = model.carried_surface()
        self._motion = surface.motion if surface else None
        self.first_cost = 1 / (_CARRIED_SHARE if surface and surface.is_whole else _LOOSE_SHARE)
        self._last: tuple[Frame, splats.MadeSplats] | None = None
        self._seconds = 0.0  # for each later frame

    def write(self, frame: Frame, path: Path, report: Report) -> None:
        shown = self._model.at(frame.time).edited(frame.regions)
        if self._last is None or self._has_new_parts(self._last[0], frame):
            began = time.perf_counter()
            made = splats.from_model(shown, self._options, self._look, report)
            self._seconds = (self._options.seconds or time.perf_counter() - began) / self.first_cost
        else:
            before, made = self._last
            if frame.time != before.time or frame.regions:
                start = carried(made.cloud, self._motion, before.time, frame.time) if self._motion else made.cloud
                cloud = distil(shown, start.blending, self._look, seconds=self._seconds, start=start, report=report)
                made = replace(made, cloud=cloud)
        self._last = frame, made
        splats.write_file(path, made, replace(self._file, matrix=frame.matrix))

    def _has_new_parts(self, before: Frame, frame: Frame) -> bool:
        """Tuning moves a splat by a few pixels, so it cannot cover what has just been unhidden."""
        motion = self._motion
        return bool(motion and (motion.at(frame.time).shown & ~motion.at(before.time).shown).any())


def carried(cloud: SplatCloud, motion: Motion, start: float, end: float) -> SplatCloud:
    """Each splat moves and turns with its nearest triangle, between two times. The light stays, and so do harmonics."""
    before, after = motion.at(start), motion.at(end)
    if not before.shown.any():
        return cloud
    offsets = cloud.positions - motion.origin
    riders = bind(offsets, before.vertices, motion.triangles, before.shown)
    corners = motion.triangles[riders.faces]
    turns = turns_between(before.vertices[corners], after.vertices[corners])
    heights = offsets - riders.places(before.vertices, motion.triangles)
    positions = motion.origin + riders.places(after.vertices, motion.triangles) + (turns @ heights[..., None])[..., 0]
    rotations = quaternions.from_matrices(turns @ quaternions.to_matrices(cloud.rotations))
    moved = replace(cloud, positions=positions.astype(cloud.positions.dtype), rotations=rotations.astype(np.float32))
    return moved[after.shown[riders.faces]] if after.shown[riders.faces].any() else moved

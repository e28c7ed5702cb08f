"""Meshes of an animation's carried surfaces. Their triangles are known at every time, so nothing is meshed: one set of
faces and one UV layout serve all poses, and the shader colours them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nerfkiln.core.geometry import Region, survives
from nerfkiln.core.progress import Report, silent
from nerfkiln.meshing import triangles
from nerfkiln.meshing.binding import Binding, bind
from nerfkiln.meshing.extent import NothingToExportError
from nerfkiln.meshing.mesh import Mesh, MeshOptions, covered_texels, padded_texture, unwrap
from nerfkiln.meshing.simplify import simplified
from nerfkiln.meshing.subdivide import subdivided
from nerfkiln.model import Model

_LIGHTINGS = 3  # moments over which the one texture of a moving mesh is averaged


@dataclass(frozen=True, eq=False)
class Moment:
    """One frame of an animation, as the artist has edited it."""

    time: float
    regions: Sequence[Region] = ()  # in the model's world


@dataclass(frozen=True, eq=False)
class MovingMesh:
    mesh: Mesh  # in its first pose
    poses: np.ndarray  # (poses, n, 3) float32 offsets from `origin`. A face that a pose lacks shrinks to a point
    origin: np.ndarray  # (3,)


class CarriedMesher:
    def __init__(self, model: Model, options: MeshOptions, is_cut: bool) -> None:
        """The model's own time and regions do not count. `is_cut` if any moment will have regions."""
        self._model = Model(model.header, model.representation, model.runtime)
        surface = self._model.carried_surface()
        assert surface
        self._motion = motion = surface.motion
        self._options = options
        # In rest space all parts lie apart, so no point is bound to a part that it only touches.
        rest, faces = motion.rest.astype(float), motion.triangles
        if 0 < options.faces < len(faces):
            rest, faces = simplified(rest, faces, options.faces)
        elif is_cut or options.crop or not options.texture_size or motion.cut_out.any():
            rest, faces = subdivided(rest, faces, options.faces)
        self._rest, self._faces = rest, faces
        self._is_true = faces is motion.triangles
        self._riders = None if self._is_true else bind(rest, motion.rest, motion.triangles)
        middles = self._on_surface(np.arange(len(faces)), np.full((len(faces), 3), 1 / 3))
        self._true_faces = middles.faces
        self._is_solid = self._solid(middles)
        self._uvs = unwrap(rest, faces, options.texture_size) if options.texture_size else None
        self._texels: list[tuple[np.ndarray, Binding]] = []
        if self._uvs is not None:
            covered = covered_texels(self._uvs, options.texture_size)
            self._texels = [(texels, self._on_surface(owners, weights)) for texels, owners, weights in covered]

    def vertex_count(self, moments: Sequence[Moment] = ()) -> int:
        """At most, in each pose of their `moving_mesh`. A face that comes and goes adds three."""
        ever, always = np.zeros(len(self._faces), bool), np.ones(len(self._faces), bool)
        for moment in moments:
            is_there = self._pose(moment)[1]
            ever |= is_there
            always &= is_there
        return len(self._rest) + 3 * int((ever & ~always).sum())

    def even_moments(self, count: int, regions: Sequence[Region], most_vertices: int) -> list[Moment]:
        """From the start to the end: `count`, or as many as have `most_vertices` in all, but two at least."""
        moments: list[Moment] = []
        while True:
            count = max(min(count, most_vertices // self.vertex_count(moments)), 2)
            if count == len(moments):
                return moments
            moments = [Moment(time, regions) for time in np.linspace(0, 1, count).tolist()]

    def mesh(self, moment: Moment) -> Mesh:
        """Lit as at that moment."""
        offsets, is_there = self._pose(moment)
        mesh = self._coloured(self._motion.origin + offsets, [moment.time])
        return _with_faces(mesh, self._faces, is_there)[0]

    def moving_mesh(self, moments: Sequence[Moment], report: Report = silent) -> MovingMesh:
        """With one colour for each point: its mean over the animation."""
        poses, are_there = (np.array(each) for each in zip(*map(self._pose, moments), strict=True))
        report(0.3)
        times = [
            part[len(part) // 2] for part in np.array_split([each.time for each in moments], _LIGHTINGS) if len(part)
        ]
        mesh = self._coloured(self._motion.origin + poses[0], times)
        report(0.9)
        # A face that comes and goes gets corners of its own, to shrink without pulling its neighbours along.
        blinks = np.flatnonzero(are_there.any(0) & ~are_there.all(0))
        sources = np.concatenate([np.arange(len(self._rest)), self._faces[blinks].ravel()])
        faces = self._faces.copy()
        faces[blinks] = np.arange(len(self._rest), len(sources)).reshape(-1, 3)
        corners = poses[:, self._faces[blinks]]
        corners = np.where(are_there[:, blinks, None, None], corners, corners.mean(2, keepdims=True))
        poses = np.concatenate([poses, corners.reshape(len(poses), -1, 3)], 1)
        colours = mesh.colours[sources] if mesh.uvs is None else mesh.colours
        mesh = replace(mesh, vertices=self._motion.origin + poses[0], normals=mesh.normals[sources], colours=colours)
        mesh, used = _with_faces(mesh, faces, are_there.any(0))
        return MovingMesh(mesh, poses[:, used], self._motion.origin)

    def _pose(self, moment: Moment) -> tuple[np.ndarray, np.ndarray]:
        """(n, 3) float32 offsets from the motion's origin, and (m,) which faces are there."""
        offsets, shown = self._motion.at(moment.time)
        if self._riders:
            offsets = self._riders.places(offsets, self._motion.triangles).astype(np.float32)
        is_there = self._is_solid & shown[self._true_faces]
        for regions in filter(None, [moment.regions, [self._options.crop] if self._options.crop else []]):
            is_there &= survives(self._motion.origin + offsets[self._faces].mean(1), regions)
        return offsets, is_there

    def _coloured(self, vertices: np.ndarray, times: Sequence[float]) -> Mesh:
        def mean_colours(points: Binding) -> np.ndarray:
            return np.mean([self._rgba(time, points)[:, :3] for time in times], 0)

        normals = triangles.vertex_normals(vertices, self._faces)
        if self._uvs is None:
            points = self._riders or bind(self._rest, self._rest, self._faces)
            return Mesh(vertices, normals, self._faces, mean_colours(points))
        size = self._options.texture_size
        image, filled = np.zeros((size * size, 3), np.float32), np.zeros(size * size, bool)
        for texels, points in self._texels:
            image[texels], filled[texels] = mean_colours(points), True
        return Mesh(vertices, normals, self._faces, padded_texture(image, filled, size), self._uvs)

    def _on_surface(self, faces: np.ndarray, weights: np.ndarray) -> Binding:
        """Points of our faces, as points of the true triangles."""
        ours = Binding(faces, weights)
        if self._is_true or not len(faces):
            return ours
        return bind(ours.places(self._rest, self._faces), self._motion.rest, self._motion.triangles)

    def _rgba(self, time: float, points: Binding) -> np.ndarray:
        surface = self._model.at(time).carried_surface()
        assert surface
        return surface.colours(points.faces, points.weights) if len(points.faces) else np.empty((0, 4), np.float32)

    def _solid(self, points: Binding) -> np.ndarray:
        """(n,) False in the holes of a cut-out. Each point is asked at the first time at which it shows."""
        is_solid = ~self._motion.cut_out[points.faces]
        waiting = np.flatnonzero(~is_solid)
        for time in self._motion.times.tolist():
            if not len(waiting):
                break
            shows = self._motion.at(time).shown[points.faces[waiting]]
            asked, waiting = waiting[shows], waiting[~shows]
            is_solid[asked] = self._rgba(time, Binding(points.faces[asked], points.weights[asked]))[:, 3] > 0.5
        return is_solid


def _with_faces(mesh: Mesh, faces: np.ndarray, kept: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """The mesh with only some of these faces, and the rows of the vertices that it still has."""
    if not kept.any():
        raise NothingToExportError
    used, faces = triangles.compact(np.arange(len(mesh.vertices)), faces[kept])
    colours, uvs = (mesh.colours[used], None) if mesh.uvs is None else (mesh.colours, mesh.uvs[kept])
    return Mesh(mesh.vertices[used], mesh.normals[used], faces, colours, uvs), used

"""Following rays through a model's mirrors and glass. See formats/optics.py. Lengths are in scene units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.optics import Optics, look_up_probe, pixels_near
from nerfkiln.kernels.lattice import GRID
from nerfkiln.kernels.warp_triangles import Hits, Triangles
from nerfkiln.model.picture import Picture
from nerfkiln.rendering.space import Space

_HAIR = 2e-5  # sides: too short to see, and long enough for single precision
_MOST_ERASED = 48  # surfaces on one ray
_FAINTEST = 0.015  # a path that carries less of the pixel ends in the probe
_SHEET_DEPTH = 12.0  # optical
_HIDDEN = 1e-3  # transmittance

Lengths = np.ndarray | float


@dataclass(frozen=True)
class Scenery:
    """What stands among the mirrors and the glass."""

    render: Callable[[np.ndarray, np.ndarray, Lengths, Lengths], Picture]  # origins, directions, near, far
    survives: Callable[[np.ndarray], np.ndarray] | None  # which (n, 3) points the regions leave


class Tracer:
    def __init__(self, optics: Optics, probe: np.ndarray, space: Space, padding: float = 0.0) -> None:
        self._padding, self.threads = padding, 1
        self.optics, self.probe, self._space, self._hair = optics, probe, space, _HAIR * space.side
        self.finish_of = np.repeat(np.arange(len(optics.counts)), optics.counts)  # by triangle
        self._facing, self._grazing, self._through, self.iors = (
            np.array([getattr(finish, name) for finish in optics.finishes], np.float32)
            for name in ("facing", "grazing", "through", "ior")
        )

    def for_averaging(self, padding: float) -> "Tracer":
        """For views that are fused into one surface. Each view's highlight would stay on it as a spot, so the probe
        loses its lamps. A lone sheet would enclose nothing, so it stands out by `padding` on both sides."""
        probe = self.probe.astype(np.float32)
        return Tracer(self.optics, np.minimum(probe, np.percentile(probe[::4, ::4], 90, (0, 1))), self._space, padding)

    def hits(self, origins: np.ndarray, directions: np.ndarray, near: Lengths = 0.0, far: Lengths = np.inf) -> Hits:
        """For (n, 3) rays. They start close to the cube, so that single precision is exact enough."""
        side, start = self._space.side, self._space.to_model(origins)
        ahead = np.maximum(-dot(start, directions) - 2, near / side)
        hits = self._triangles.cast(start + ahead[:, None] * directions, directions, np.minimum(far / side - ahead, 8))
        return hits._replace(lengths=np.where(hits.faces >= 0, (ahead + hits.lengths) * side, far))

    def surviving_hits(
        self, scenery: Scenery, origins: np.ndarray, directions: np.ndarray, near: Lengths, far: Lengths
    ) -> Hits:
        hits = self.hits(origins, directions, near, far)
        rays = np.flatnonzero(hits.faces >= 0)
        for _ in range(_MOST_ERASED if scenery.survives else 0):
            assert scenery.survives
            rays = rays[~scenery.survives(origins[rays] + hits.lengths[rays, None] * directions[rays])]
            if not len(rays):
                break
            spans = hits.lengths[rays] + self._hair, np.broadcast_to(far, len(origins))[rays]
            for values, further in zip(hits, self.hits(origins[rays], directions[rays], *spans), strict=True):
                values[rays] = further
            rays = rays[hits.faces[rays] >= 0]
        return hits

    def render(
        self, scenery: Scenery, origins: np.ndarray, directions: np.ndarray, near: Lengths, far: Lengths
    ) -> Picture:
        """(n,) pixels. A mirror or glass is opaque and has its own depth. Only its pixels get normals."""
        hits = self.surviving_hits(scenery, origins, directions, near, far)
        picture = scenery.render(origins, directions, near, hits.lengths)
        seen = np.flatnonzero((hits.faces >= 0) & (picture.rgba[:, 3] < 1 - _HIDDEN))
        hits, arriving, normals = hits.take(seen), 1 - picture.rgba[seen, 3], np.zeros(origins.shape, np.float32)
        picture.rgba[seen, :3] += self._light(scenery, origins[seen], directions[seen], hits, arriving)
        picture.rgba[seen, 3] = 1
        picture.depth[seen] += arriving * (hits.lengths - picture.depth[seen])
        is_surface = picture.surface[seen] == 0
        lengths = self._padded(origins[seen], directions[seen], hits) if self._padding else hits.lengths
        picture.surface[seen[is_surface]] = lengths[is_surface]
        normals[seen] = hits.shading * (is_surface * -np.sign(dot(hits.normals, directions[seen])))[:, None]
        return Picture(picture.rgba, picture.depth, picture.surface, normals)

    def redraw(self, scenery: Scenery, picture: Picture, camera: Camera) -> Picture:
        """Those pixels of the field's own picture that may see a mirror or glass, as `render` has them."""
        rows, columns = pixels_near(self.optics, camera)
        origins, directions = camera.rays(np.stack([columns, rows], -1) + 0.5)
        hit = self.hits(origins, directions).faces >= 0
        found, pixels = self.render(scenery, origins[hit], directions[hit], 0.0, np.inf), (rows[hit], columns[hit])
        scale = directions[hit] @ -camera.pose[:3, 2] if camera.has_z_depth else 1
        normals = np.zeros((camera.height, camera.width, 3), np.float32)
        picture.rgba[pixels], normals[pixels] = found.rgba, found.normals
        picture.depth[pixels], picture.surface[pixels] = found.depth * scale, found.surface * scale
        return Picture(picture.rgba, picture.depth, picture.surface, normals)

    def scatter(
        self, origins: np.ndarray, directions: np.ndarray, hits: Hits
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rays that leave n hits: first all n reflections, then the refractions.

        Each has the index of its parent, an origin, a direction, and (3,) shares of the parent's light.
        """
        finish, turn = self.finish_of[hits.faces], np.where(dot(hits.normals, directions) < 0, 1, -1)
        points, lift = origins + hits.lengths[:, None] * directions, hits.normals * (turn * self._hair)[:, None]
        normals = hits.shading * turn[:, None]
        normals = np.where(dot(normals, directions)[:, None] < 0, normals, hits.normals * turn[:, None])
        cosine = -dot(normals, directions)
        facing, slant = self._facing[finish], 1 - cosine
        shares = facing + (self._grazing[finish] - facing) * (np.square(slant * slant) * slant)[:, None]

        glass = np.flatnonzero(self.iors[finish])
        ratio, outer = self.iors[finish[glass]] ** turn[glass], cosine[glass]
        inner = np.sqrt(np.maximum(1 - (1 - outer**2) / ratio**2, 0))
        across, along = ((a - ratio * b) / (a + ratio * b + 1e-12) for a, b in ((outer, inner), (inner, outer)))
        fresnel = ((across**2 + along**2) / 2)[:, None]
        shares[glass] = facing[glass] * fresnel
        bent = directions[glass] / ratio[:, None] + (outer / ratio - inner)[:, None] * normals[glass]
        return (
            np.concatenate([np.arange(len(points)), glass]),
            np.concatenate([points + lift, (points - lift)[glass]]),
            np.concatenate([directions + 2 * cosine[:, None] * normals, bent / np.sqrt(dot(bent, bent))[:, None]]),
            np.concatenate([shares, self._through[finish[glass]] * (1 - fresnel)]),
        )

    def add_sheets(
        self, scenery: Scenery, points: np.ndarray, density: np.ndarray, colour: np.ndarray | None = None
    ) -> None:
        """In place. To what cannot follow a ray, such as a volume, each surface is opaque, plain and a cell thick."""
        inside = self._space.to_model(points)
        within = np.flatnonzero(self._triangles.nearest(inside, 0.5 / GRID) >= 0)
        within = within[scenery.survives(points[within])] if scenery.survives else within
        density[within] = _SHEET_DEPTH * GRID / self._space.side
        if colour is not None:  # it reaches further, as it is interpolated
            faces = self._triangles.nearest(inside, 1 / GRID)
            colour[faces >= 0] = self._plain_colours[self.finish_of[faces[faces >= 0]]]

    @cached_property
    def cells(self) -> np.ndarray:
        """The flat indices of the occupancy grid's cells that a surface may pass through."""
        cells = np.zeros((1, 3), int)
        for across in 2 ** np.arange(1, GRID.bit_length()):
            cells = (2 * cells[:, None] + list(np.ndindex(2, 2, 2))).reshape(-1, 3)
            cells = cells[self._triangles.nearest((cells + 0.5) / across - 0.5, 0.87 / across) >= 0]
        return cells @ [GRID**2, GRID, 1]

    @cached_property
    def _plain_colours(self) -> np.ndarray:
        return np.where(self.iors[:, None] > 0, self._through**2, self._facing) * np.median(
            self.probe[::8, ::8], (0, 1)
        )

    @cached_property
    def _triangles(self) -> Triangles:
        positions = self._space.to_model(self.optics.origin + self.optics.corners[..., :3]).clip(-1, 1)
        return Triangles(positions.astype(np.float32), self.optics.corners[..., 3:], self.threads)

    def _padded(self, origins: np.ndarray, directions: np.ndarray, hits: Hits) -> np.ndarray:
        cosine, beyond = dot(hits.normals, directions), self.hits(origins, directions, hits.lengths + self._hair)
        is_solid = (cosine < 0) & (dot(beyond.normals, directions) > 0)
        return hits.lengths - ~is_solid * self._padding / np.abs(cosine).clip(0.2)

    def _light(
        self, scenery: Scenery, origins: np.ndarray, directions: np.ndarray, hits: Hits, arriving: np.ndarray
    ) -> np.ndarray:
        """(n, 3) light that leaves n hits, times `arriving`."""
        light, pixels, weights = np.zeros((3, len(origins))), np.arange(len(origins)), arriving[:, None]
        left = np.tile(self.optics.bounces, (len(pixels), 1))
        while len(pixels):
            parents, origins, directions, shares = self.scatter(origins, directions, hits)
            left = left[parents] - np.where(np.arange(len(parents))[:, None] < len(pixels), [1, 1, 0], [1, 0, 1])
            pixels, weights, found = pixels[parents], weights[parents] * shares, np.zeros(shares.shape)
            followed = np.flatnonzero(weights @ np.ones(3) > 3 * _FAINTEST)
            hits = self.surviving_hits(scenery, origins[followed], directions[followed], 0.0, np.inf)
            rgba = scenery.render(origins[followed], directions[followed], 0.0, hits.lengths).rgba
            found[followed] = weights[followed] * rgba[:, :3]
            weights[followed] *= 1 - rgba[:, 3:]
            goes_on = (hits.faces >= 0) & (rgba[:, 3] < 1 - _HIDDEN)
            ends, followed, hits = weights.any(1), followed[goes_on], hits.take(goes_on)
            ends[followed] = False
            goes_on = (left[followed] >= 0).all(1)  # beyond its limit, a path is as black as it is in Cycles
            followed, hits = followed[goes_on], hits.take(goes_on)
            found[ends] += weights[ends] * look_up_probe(self.probe, directions[ends])
            light += [np.bincount(pixels, channel, light.shape[1]) for channel in found.T]
            pixels, weights, left = pixels[followed], weights[followed], left[followed]
            origins, directions = origins[followed], directions[followed]
        return light.T


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)

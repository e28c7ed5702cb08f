"""Following rays through mirrors and glass. Places and lengths are the world's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from nerfkiln.core.geometry import Region, box_corners, survives, transform_points
from nerfkiln.core.view import RayBatch, View
from nerfkiln.datasets.optics import Optics, look_up_probe
from nerfkiln.optics.triangles import Hits, Triangles
from nerfkiln.scene.space import Space

HIDDEN = 1e-3  # a surface that less of a ray reaches is not followed
_HAIR = 2e-5  # sides: too short to see, and long enough for single precision
_RUN_UP, _REACH = 2, 8  # sides: a ray starts so far before the cube's centre, and is followed for so long
_MOST_ERASED = 48  # surfaces that regions may remove from one ray
_FAINTEST = 0.015  # a path that carries less of its pixel ends in the probe
_REFLECTION, _REFRACTION = (1, 1, 0), (1, 0, 1)  # what each uses of `Optics.bounces`


class Tracer:
    def __init__(self, optics: Optics, probe: np.ndarray, space: Space, threads: int) -> None:
        self.optics, self.probe, self.space = optics, probe, space
        self._threads = threads
        self.hair = _HAIR * space.side
        finish_of = np.repeat(np.arange(len(optics.counts)), optics.counts)
        # The fields of `Finish`, for each triangle.
        self.facing, self.grazing, self.through, self.iors = (
            np.array([getattr(finish, name) for finish in optics.finishes], np.float32)[finish_of]
            for name in ("facing", "grazing", "through", "ior")
        )

    @cached_property
    def triangles(self) -> Triangles:
        """In model space."""
        positions = self.space.to_model(self.optics.origin + self.optics.corners[..., :3]).clip(-1, 1)
        return Triangles(positions.astype(np.float32), self.optics.corners[..., 3:], self._threads)

    def pixels_near(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of a rectangle of pixels, outside which no ray meets a mirror or glass."""
        camera = view.camera
        places, ahead = camera.project(transform_points(view.matrix, box_corners(*self.optics.box)))
        size = np.array([camera.width, camera.height])
        low, high = 0 * size, size
        if camera.is_rectilinear and ahead.min() > 0:
            low, high = places.min(0).clip(0, size).astype(int), (places.max(0) + 1).clip(0, size).astype(int)
        rows, columns = np.mgrid[low[1] : high[1], low[0] : high[0]]
        return rows.ravel(), columns.ravel()

    def hits(self, rays: RayBatch, regions: Sequence[Region] = ()) -> Hits:
        """The first surface on each ray that the regions leave."""
        hits = self._first_hits(rays)
        pending = np.flatnonzero(hits.faces >= 0)
        for _ in range(_MOST_ERASED if regions else 0):
            pending = pending[~survives(rays[pending].points(hits.lengths[pending]), regions)]
            if not len(pending):
                break
            further = self._first_hits(replace(rays[pending], near=hits.lengths[pending] + self.hair))
            for values, later in zip(hits, further, strict=True):
                values[pending] = later
            pending = pending[further.faces >= 0]
        return hits

    def scatter(self, rays: RayBatch, hits: Hits) -> tuple[np.ndarray, RayBatch, np.ndarray]:
        """The rays that leave n hits: first all n reflections, then the refractions.

        Returns the index of each one's parent, the rays, and the (3,) share of its parent's light that each carries.
        """
        incoming, faces = rays.directions, hits.faces
        side = np.where(dot(hits.normals, incoming) < 0, 1, -1)  # 1 where a ray meets the front
        points, lift = rays.points(hits.lengths), hits.normals * (side * self.hair)[:, None]
        normals = hits.shading * side[:, None]
        normals = np.where(dot(normals, incoming)[:, None] < 0, normals, hits.normals * side[:, None])
        cosine = -dot(normals, incoming)
        facing, slant = self.facing[faces], 1 - cosine
        shares = facing + (self.grazing[faces] - facing) * (np.square(slant * slant) * slant)[:, None]  # Schlick

        glass = np.flatnonzero(self.iors[faces])
        ratio, outer = self.iors[faces[glass]] ** side[glass], cosine[glass]
        inner = np.sqrt(np.maximum(1 - (1 - outer**2) / ratio**2, 0))  # the cosine after bending, by Snell's law
        across, along = ((a - ratio * b) / (a + ratio * b + 1e-12) for a, b in ((outer, inner), (inner, outer)))
        fresnel = ((across**2 + along**2) / 2)[:, None]
        shares[glass] = facing[glass] * fresnel
        bent = incoming[glass] / ratio[:, None] + (outer / ratio - inner)[:, None] * normals[glass]
        leaving = RayBatch.of(
            np.concatenate([points + lift, (points - lift)[glass]]),
            np.concatenate([incoming + 2 * cosine[:, None] * normals, bent / np.sqrt(dot(bent, bent))[:, None]]),
        )
        parents = np.concatenate([np.arange(len(rays)), glass])
        return parents, leaving, np.concatenate([shares, self.through[faces[glass]] * (1 - fresnel)])

    def light(
        self,
        rays: RayBatch,
        hits: Hits,
        arriving: np.ndarray,
        scenery: Callable[[RayBatch], np.ndarray],
        probe: np.ndarray,
        regions: Sequence[Region],
    ) -> np.ndarray:
        """(n, 3) light that leaves n hits back along their rays, times `arriving`.

        `scenery` gives the premultiplied (n, 4) colour of what stands among the surfaces, and `probe` what lies beyond.
        """
        light, pixels, weights = np.zeros((3, len(rays))), np.arange(len(rays)), arriving[:, None]
        bounces_left = np.tile(self.optics.bounces, (len(rays), 1))
        while len(pixels):
            parents, rays, shares = self.scatter(rays, hits)
            is_reflection = np.arange(len(parents))[:, None] < len(pixels)
            bounces_left = bounces_left[parents] - np.where(is_reflection, _REFLECTION, _REFRACTION)
            pixels, weights = pixels[parents], weights[parents] * shares

            followed = np.flatnonzero(weights @ np.ones(3) > 3 * _FAINTEST)
            hits = self.hits(rays[followed], regions)
            rgba = scenery(replace(rays[followed], far=hits.lengths))
            found = np.zeros(shares.shape)
            found[followed] = weights[followed] * rgba[:, :3]
            weights[followed] *= 1 - rgba[:, 3:]

            meets_another = (hits.faces >= 0) & (rgba[:, 3] < 1 - HIDDEN)
            escapes = weights.any(1)
            escapes[followed[meets_another]] = False
            found[escapes] += weights[escapes] * look_up_probe(probe, rays.directions[escapes])
            light += [np.bincount(pixels, channel, light.shape[1]) for channel in found.T]

            goes_on = meets_another & (bounces_left[followed] >= 0).all(1)  # beyond that it is black, as in Cycles
            followed, hits = followed[goes_on], hits.take(goes_on)
            rays, pixels = rays[followed], pixels[followed]
            weights, bounces_left = weights[followed], bounces_left[followed]
        return light.T

    def _first_hits(self, rays: RayBatch) -> Hits:
        """The rays start close to the cube, so that single precision is exact enough."""
        side, start = self.space.side, self.space.to_model(rays.origins)
        ahead = np.maximum(-dot(start, rays.directions) - _RUN_UP, rays.near / side)
        reach = np.minimum(rays.far / side - ahead, _REACH)
        hits = self.triangles.cast(start + ahead[:, None] * rays.directions, rays.directions, reach)
        return hits._replace(lengths=np.where(hits.faces >= 0, (ahead + hits.lengths) * side, rays.far))


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)

"""Following rays through mirrors and glass. Places and lengths are the world's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from nerfkiln.core.geometry import Region, normalised, survives
from nerfkiln.core.view import RayBatch, View
from nerfkiln.datasets.optics import Optics
from nerfkiln.optics.casting import HAIR, dot, first_hits, pixels_near
from nerfkiln.optics.triangles import Hits, Triangles
from nerfkiln.scene.space import Space

HIDDEN = 1e-3  # a surface that less of a ray reaches is not followed
_FAINTEST = 0.015  # a path that carries less of its pixel ends in the probe
_REFLECTION, _REFRACTION = (1, 1, 0), (1, 0, 1)  # what each uses of `Optics.bounces`
_SURFACE_SLACK = 0.008  # sides: a few steps, within which a field has become opaque behind a surface
_LEAST_COSINE = 0.3  # limits that slack along a ray that grazes the surface
# A shader knows nothing of glass that no view saw. It is believed where it finds glass, with a normal this near the
# triangle's.
_LEAST_TRANSMISSION, _LEAST_AGREEMENT = 0.5, 0.7
_MEAN_REFLECTANCE = 0.07  # about the share of glass's albedo that is reflection, over the angles at which views see it


@runtime_checkable
class MaterialSource(Protocol):
    """What a model with a shader can tell of its glass."""

    def materials(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At (n, 3) points: (n, 3) normals, either way up, (n, 3) albedo, and its (n, 1) transmitted share."""

    def surroundings(self, directions: np.ndarray, alphas: np.ndarray) -> np.ndarray:
        """(n, 3) light from afar, blurred as by a reflection at each of GGX's alphas."""


class Tracer:
    def __init__(self, optics: Optics, probe: np.ndarray, space: Space, threads: int) -> None:
        self.optics, self.probe, self.space = optics, probe, space
        self._threads = threads
        self.hair = HAIR * space.side
        finish_of = np.repeat(np.arange(len(optics.counts)), optics.counts)

        def by_triangle(name: str, kind: type = np.float32) -> np.ndarray:
            return np.array([getattr(finish, name) for finish in optics.finishes], kind)[finish_of]

        self.facing = by_triangle("facing")
        self.grazing = by_triangle("grazing")
        self.through = by_triangle("through")
        self.iors = by_triangle("ior")
        self._absorption = by_triangle("absorption")
        self._alphas = by_triangle("roughness") ** 2
        self._has_tint_texture = by_triangle("has_tint_texture", bool)
        self._has_bumps = by_triangle("has_bumps", bool)
        self._is_partial = by_triangle("is_partial", bool)

    @cached_property
    def triangles(self) -> Triangles:
        """In model space."""
        positions = self.space.to_model(self.optics.origin + self.optics.corners[..., :3]).clip(-1, 1)
        return Triangles(positions.astype(np.float32), self.optics.corners[..., 3:], self._threads)

    def pixels_near(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of a rectangle of pixels, outside which no ray meets a mirror or glass."""
        return pixels_near(view, self.optics.box)

    def hits(self, rays: RayBatch, regions: Sequence[Region] = ()) -> Hits:
        """The first surface on each ray that the regions leave."""

        def is_erased(rows: np.ndarray, hits: Hits) -> np.ndarray:
            return ~survives(rays[rows].points(hits.lengths), regions)

        return first_hits(self.triangles, self.space, rays, is_erased if regions else None)

    def up_to(self, rays: RayBatch, hits: Hits) -> RayBatch:
        """The rays, as far as the field counts. What it holds in the place of partial glass hides that glass."""
        is_partial = (hits.faces >= 0) & self._is_partial[hits.faces]
        cosine = np.abs(dot(hits.normals, rays.directions)).clip(_LEAST_COSINE)
        return replace(rays, far=hits.lengths + is_partial * _SURFACE_SLACK * self.space.side / cosine)

    def scatter(
        self, rays: RayBatch, hits: Hits, source: MaterialSource | None = None
    ) -> tuple[np.ndarray, RayBatch, np.ndarray]:
        """The rays that leave n hits: first all n reflections, then the refractions.

        Returns the index of each one's parent, the rays, and the (3,) share of its parent's light that each carries.
        """
        incoming, faces = rays.directions, hits.faces
        side = np.where(dot(hits.normals, incoming) < 0, 1, -1)  # 1 where a ray meets the front
        points, lift = rays.points(hits.lengths), hits.normals * (side * self.hair)[:, None]
        shading, through = self._textured(points, hits, source)
        normals = shading * side[:, None]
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
        return parents, leaving, np.concatenate([shares, through[glass] * (1 - fresnel)])

    def light(
        self,
        rays: RayBatch,
        hits: Hits,
        arriving: np.ndarray,
        scenery: Callable[[RayBatch], np.ndarray],
        beyond: Callable[[np.ndarray, np.ndarray], np.ndarray],
        regions: Sequence[Region],
        source: MaterialSource | None = None,
    ) -> np.ndarray:
        """(n, 3) light that leaves n hits back along their rays, times `arriving`.

        `scenery` gives the premultiplied (n, 4) colour of what stands among the surfaces. `beyond` is like
        `MaterialSource.surroundings`.
        """
        light, pixels, weights = np.zeros((3, len(rays))), np.arange(len(rays)), arriving[:, None]
        bounces_left = np.tile(self.optics.bounces, (len(rays), 1))
        variances = np.zeros(len(rays))  # of each path's direction, as the square of an alpha
        while len(pixels):
            parents, rays, shares = self.scatter(rays, hits, source)
            is_reflection = np.arange(len(parents))[:, None] < len(pixels)
            bounces_left = bounces_left[parents] - np.where(is_reflection, _REFLECTION, _REFRACTION)
            pixels, weights = pixels[parents], weights[parents] * shares
            # A tilted facet turns a reflection by twice its tilt, and a refraction by about the IOR less 1 times it.
            faces = hits.faces[parents]
            turn = np.where(is_reflection[:, 0], 1, (self.iors[faces] - 1) / 2)
            variances = variances[parents] + (turn * self._alphas[faces]) ** 2

            followed = np.flatnonzero(weights @ np.ones(3) > 3 * _FAINTEST)
            hits = self.hits(rays[followed], regions)
            rgba = scenery(self.up_to(rays[followed], hits))
            # What stands inside absorbing glass is taken to be halfway through it.
            halfway = self._left_halfway(rays.directions[followed], hits)
            found = np.zeros(shares.shape)
            found[followed] = weights[followed] * halfway * rgba[:, :3]
            weights[followed] *= halfway**2 * (1 - rgba[:, 3:])

            meets_another = (hits.faces >= 0) & (rgba[:, 3] < 1 - HIDDEN)
            escapes = weights.any(1)
            escapes[followed[meets_another]] = False
            found[escapes] += weights[escapes] * beyond(rays.directions[escapes], np.sqrt(variances[escapes]))
            light += [np.bincount(pixels, channel, light.shape[1]) for channel in found.T]

            goes_on = meets_another & (bounces_left[followed] >= 0).all(1)  # beyond that it is black, as in Cycles
            followed, hits = followed[goes_on], hits.take(goes_on)
            rays, pixels = rays[followed], pixels[followed]
            weights, bounces_left, variances = weights[followed], bounces_left[followed], variances[followed]
        return light.T

    def _textured(self, points: np.ndarray, hits: Hits, source: MaterialSource | None) -> tuple[np.ndarray, np.ndarray]:
        """The shading normals and the tints at the hits, each (n, 3)."""
        shading, through = hits.shading.copy(), self.through[hits.faces]
        asked = np.flatnonzero(self._has_tint_texture[hits.faces] | self._has_bumps[hits.faces])
        if source and len(asked):
            normals, albedo, transmission = source.materials(points[asked])
            agreement, faces = dot(normals, shading[asked]), hits.faces[asked]
            is_known = (transmission[:, 0] > _LEAST_TRANSMISSION) & (np.abs(agreement) > _LEAST_AGREEMENT)
            tinted, bumpy = is_known & self._has_tint_texture[faces], is_known & self._has_bumps[faces]
            through[asked[tinted]] = ((albedo[tinted] - _MEAN_REFLECTANCE) / (1 - _MEAN_REFLECTANCE)).clip(0, 1)
            shading[asked[bumpy]] = normalised(normals[bumpy] * agreement[bumpy, None])
        return shading, through

    def _left_halfway(self, directions: np.ndarray, hits: Hits) -> np.ndarray:
        """(n, 3) shares of light that are not absorbed over half of the way to the hits."""
        is_inside = (hits.faces >= 0) & (dot(hits.normals, directions) > 0)
        return np.exp(-self._absorption[hits.faces] * np.where(is_inside, hits.lengths / 2, 0)[:, None])

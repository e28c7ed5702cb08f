"""A stand-in for a trained model, made of balls and boxes. Its pictures are exact, so it is an oracle for exports."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

from nerfkiln.core.colour import Encoding
from nerfkiln.core.regions import survives
from nerfkiln.core.view import Picture, RenderOptions, View


@dataclass(frozen=True)
class Ball:
    centre: tuple
    radius: float
    density: float = 1e6  # per unit of the solids' own frame

    def distance(self, points):
        return np.linalg.norm(points - self.centre, axis=-1) - self.radius

    def span(self, origins, directions):
        offset = origins - self.centre
        middle = -(offset * directions).sum(-1)
        half = np.sqrt(np.maximum(middle**2 - (offset**2).sum(-1) + self.radius**2, 0))
        return middle - half, middle + half


@dataclass(frozen=True)
class Box:
    centre: tuple
    half: tuple
    density: float = 1e6

    def distance(self, points):
        beyond = np.abs(points - self.centre) - self.half
        return np.linalg.norm(beyond.clip(0), axis=-1) + beyond.max(-1).clip(None, 0)

    def span(self, origins, directions):
        safe = np.where(directions == 0, 1e-20, directions)
        middle, half = (self.centre - origins) / safe, self.half / np.abs(safe)
        return (middle - half).max(-1), (middle + half).min(-1)


def around(count, radius=4.0):
    """Points all over a sphere."""
    z, turn = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * 2.399963
    return radius * np.stack([np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z], 1)


@dataclass(frozen=True, eq=False)
class Solids:
    """Shapes within ±1 of their own frame, which is scaled and moved into the world. Colour follows position."""

    shapes: tuple
    scale: float = 1.0
    offset: tuple = (0.0, 0.0, 0.0)
    encoding: Encoding = Encoding()  # noqa: RUF009
    eyes: np.ndarray | None = None
    brightness: float = 1.0
    regions: tuple = ()  # they apply to density and query alone
    unbounded = False
    has_density = True
    runtime = SimpleNamespace(threads=2)
    image_size = (48, 36)

    @property
    def bounds(self):
        return self.to_world(np.array([[-1.0] * 3, [1.0] * 3]))

    @property
    def viewpoints(self):
        return self.to_world(around(24) if self.eyes is None else self.eyes)

    def to_world(self, points):
        return np.asarray(points) * self.scale + self.offset

    def to_own(self, points):
        return (points - np.array(self.offset)) / self.scale

    def distance(self, points):
        """Signed, in world units."""
        return np.min([shape.distance(self.to_own(points)) for shape in self.shapes], 0) * self.scale

    def colour(self, points):
        return (0.5 + 0.45 * self.to_own(points).clip(-1, 1)) * self.brightness

    def density(self, points):
        inside = sum(shape.density * (shape.distance(self.to_own(points)) < 0) for shape in self.shapes)
        return inside * survives(points, self.regions) / self.scale

    def query(self, points, directions):
        return self.density(points), self.colour(points)

    def edited(self, regions):
        return replace(self, regions=tuple(regions))

    def view(self, camera, normals=False, voxel_size=0.0):
        return View(camera, RenderOptions(normals=normals))

    def occupied_cells(self):
        centres = self.to_world((np.moveaxis(np.indices((32,) * 3), 0, -1) + 0.5) / 16 - 1)
        occupied = self.distance(centres) < self.scale / 16 if self.shapes else np.zeros((32,) * 3, bool)
        return SimpleNamespace(corner=self.bounds[0], size=self.scale / 16, occupied=occupied)

    def render_rays(self, origins, directions, near=None, far=None, normals=False):
        """A ray shows the first shape that it meets, in the colour of the point where it enters."""
        first, thickness, density = np.full(len(origins), np.inf), np.zeros(len(origins)), np.ones(len(origins))
        for shape in self.shapes:
            start, end = (t * self.scale for t in shape.span(self.to_own(origins), directions))
            start, end = np.maximum(start, 0 if near is None else near), np.minimum(end, np.inf if far is None else far)
            nearer = (end > start) & (start < first)
            first[nearer], thickness[nearer] = start[nearer], (end - start)[nearer]
            density[nearer] = shape.density / self.scale
        alpha, first = -np.expm1(-density * thickness), np.where(thickness > 0, first, 0)
        points = origins + directions * first[:, None]
        rgba = np.column_stack([self.colour(points) * alpha[:, None], alpha]).astype(np.float32)
        surface = np.where(alpha > 0.5, first + np.log(2) / density, 0)
        facing = None
        if normals:
            steps = 1e-5 * self.scale * np.eye(3)
            facing = np.stack([self.distance(points + s) - self.distance(points - s) for s in steps], 1)
            facing /= np.linalg.norm(facing, axis=1, keepdims=True).clip(1e-30)
        return Picture(rgba=rgba, depth=first, surface=surface, normals=facing)

    def render(self, camera, normals=False, antialias=True):
        return self.render_view(self.view(camera, normals))

    def render_view(self, view, pixels=None):
        positions = view.camera.pixel_centres() if pixels is None else pixels + 0.5
        rays, to_z = view.rays(positions.reshape(-1, 2))
        flat = self.render_rays(rays.origins, rays.directions, rays.near, rays.far, view.options.normals)
        flat = replace(flat, depth=flat.depth * to_z, surface=flat.surface * to_z)
        shape = positions.shape[:-1]
        return Picture(**{k: v.reshape(*shape, *v.shape[1:]) for k, v in vars(flat).items() if v is not None})


# Nothing about it is symmetric, so a flipped or swapped axis shows.
ODD_PAIR = (Ball((0.45, 0.2, 0.4), 0.4), Box((-0.4, -0.1, -0.3), (0.3, 0.6, 0.2)))

"""A representation made of balls and boxes. Its pictures are exact, so it is an oracle for exports."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from nerfkiln.core.colour import Encoding
from nerfkiln.core.geometry import normalised, survives
from nerfkiln.interface import Cells, Header, Rendered
from nerfkiln.model import Model
from nerfkiln.scene.space import Space
from tests.runs import on_cpu

CELLS = 32
CELL_CENTRES = (np.moveaxis(np.indices((CELLS,) * 3), 0, -1) + 0.5) * 2 / CELLS - 1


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

    @cached_property
    def model(self):
        space = Space(np.array(self.offset, float), 2 * self.scale, unbounded=False)
        viewpoints = self.to_world(around(24) if self.eyes is None else self.eyes)
        # Its training pixels are huge, so that no test's picture is averaged down from a larger one.
        header = Header("solids", space, self.encoding, (48, 36), viewpoints, pixel_size=self.scale)
        return Model(header, self, on_cpu(threads=2))

    def to_world(self, points):
        return np.asarray(points) * self.scale + self.offset

    def to_own(self, points):
        return (points - np.array(self.offset)) / self.scale

    def distance(self, points):
        """Signed, in world units."""
        return np.min([shape.distance(self.to_own(points)) for shape in self.shapes], 0) * self.scale

    def colour(self, points):
        return (0.5 + 0.45 * self.to_own(points).clip(-1, 1)) * self.brightness

    def normals(self, points):
        steps = 1e-5 * self.scale * np.eye(3)
        return normalised(np.stack([self.distance(points + step) - self.distance(points - step) for step in steps], 1))

    def shade(self, points, directions):
        """The colour that a ray sees."""
        return self.colour(points)

    def cells(self):
        occupied = np.zeros((CELLS,) * 3, bool)
        for shape in self.shapes:
            occupied |= shape.distance(CELL_CENTRES) < 2 / CELLS
        return Cells(self.to_world(-np.ones(3)), 2 * self.scale / CELLS, occupied)

    def render(self, view):
        return self.sample(view, torch.from_numpy(view.camera.pixel_centres().reshape(-1, 2)))

    def sample(self, view, positions):
        rays, depth_per_length = view.rays(positions.numpy().astype(float))
        return self.cast(rays, view.options).scaled(torch.from_numpy(depth_per_length).float())

    def cast(self, rays, options):
        """A ray shows the first shape that it meets, in the colour of the point where it enters. It ignores regions."""
        first, thickness, density = (np.full(len(rays), value) for value in (np.inf, 0.0, 1.0))
        for shape in self.shapes:
            start, end = (length * self.scale for length in shape.span(self.to_own(rays.origins), rays.directions))
            start, end = np.maximum(start, rays.near), np.minimum(end, rays.far)
            nearer = (end > start) & (start < first)
            first[nearer] = start[nearer]
            thickness[nearer] = (end - start)[nearer]
            density[nearer] = shape.density / self.scale
        alpha = -np.expm1(-density * thickness)
        first[thickness == 0] = 0
        points = rays.points(first)
        rgba = np.column_stack([self.shade(points, rays.directions) * alpha[:, None], alpha])
        surface = np.where(alpha > 0.5, first + np.log(2) / density, 0)
        planes = [rgba, first, surface, *([self.normals(points)] if options.normals else [])]
        return Rendered(*(torch.from_numpy(plane).float() for plane in planes))

    def query(self, points, directions, options):
        inside = sum(shape.density * (shape.distance(self.to_own(points)) < 0) for shape in self.shapes)
        return inside * survives(points, options.regions) / self.scale, self.colour(points)

    def state(self, *arguments):
        raise NotImplementedError("No export saves a model, or traces one of its rays.")

    load_state = trace = state


# Nothing about it is symmetric, so a flipped or swapped axis shows.
ODD_PAIR = (Ball((0.45, 0.2, 0.4), 0.4), Box((-0.4, -0.1, -0.3), (0.3, 0.6, 0.2)))

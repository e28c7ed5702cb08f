"""A whole method that marches no rays: coloured points, drawn as squares into a depth buffer.

It starts from a few of the true depths, and keeps adding points where its pictures have holes, so its state grows.
"""

import numpy as np
import torch

from nerfkiln.core.geometry import survives, transform_points
from nerfkiln.core.view import View
from nerfkiln.interface import BurstStats, Cells, Method, Rendered, State

POINTS_A_STEP = 1000
CELLS = 24


class Points:
    def __init__(self, header):
        self.header = header
        self.places, self.colours = torch.zeros(2, 0, 3)

    def nearest(self, view):
        """For each pixel, the point that it shows or -1, and that point's depth or 0."""
        camera = view.camera
        centres, depths = camera.project(transform_points(view.matrix, self.places.numpy()))
        kept = (depths > view.near) & (depths < view.far) & survives(self.places.numpy(), view.options.regions)
        order = np.flatnonzero(kept)[np.argsort(-depths[kept])]
        radii = 0.7 * self.header.pixel_size / camera.pixel_width(depths[order]) * np.abs(view.matrix[:3, :3]).max()
        shown = np.full((camera.height, camera.width), -1)
        starts, ends = (np.rint(centres[order] + side * radii[:, None]).astype(int).clip(0) for side in (-1, 1))
        for point, (left, top), (right, bottom) in zip(order, starts, ends, strict=True):
            shown[top:bottom, left:right] = point
        return torch.from_numpy(shown.ravel()), torch.from_numpy(np.append(depths, 0)[shown.ravel()]).float()

    def render(self, view):
        shown, depth = self.nearest(view)
        rgba = torch.cat([torch.nn.functional.pad(self.colours, (0, 1), value=1), torch.zeros(1, 4)])
        return Rendered(rgba[shown], depth, depth.clone())

    def cells(self):
        space, occupied = self.header.space, np.zeros((CELLS,) * 3, bool)
        occupied[tuple(((space.to_model(self.places.numpy()) + 0.5) * CELLS).astype(int).clip(0, CELLS - 1).T)] = True
        return Cells(space.to_world(np.full(3, -0.5)), space.side / CELLS, occupied)

    def state(self):
        return State({}, {"places": self.places, "colours": self.colours})

    def load_state(self, state):
        self.places, self.colours = torch.zeros(2, len(state.tensors["places"]), 3)
        state.copy_into(self.state().tensors)


class PointLearner:
    longest_burst = 1

    def __init__(self, task, model):
        self.task, self.model = task, model
        self.visits = torch.zeros(len(model.places))

    def advance(self, burst):
        model, views = self.model, self.task.views
        index = burst.first_step % len(views.cameras)
        camera, truth = views.cameras[index], views.image(index).view(-1, 4)
        shown, depth = model.nearest(View(camera))
        origins, directions = camera.rays(camera.pixel_centres().reshape(-1, 2))
        lengths = views.of_view(views.depths, index).ravel() * self.task.header.space.side
        miss = np.abs(depth.numpy() - lengths * camera.depth_per_length(directions))
        is_hole = miss > 1.5 * self.task.header.pixel_size
        pixels = np.flatnonzero((lengths > 0) & ~is_hole)
        errors = truth[pixels, :3] - model.colours[shown[pixels]]
        self.visits.index_add_(0, shown[pixels], torch.ones(len(pixels)))
        model.colours.index_add_(0, shown[pixels], burst.lr_scale * errors / (1 + self.visits[shown[pixels], None]))

        holes = np.flatnonzero((lengths > 0) & is_hole)[:POINTS_A_STEP]
        model.places = torch.cat(
            [model.places, torch.from_numpy(origins + lengths[:, None] * directions)[holes].float()]
        )
        model.colours = torch.cat([model.colours, truth[holes, :3]])
        self.visits = torch.cat([self.visits, torch.zeros(len(holes))])
        return BurstStats(len(truth), float(errors.square().sum()) / max(len(pixels), 1))

    def state(self):
        return State({}, {"visits": self.visits})

    def load_state(self, state):
        self.visits = torch.zeros(len(self.model.places))
        state.copy_into(self.state().tensors)


class InNumpy:
    def __init__(self, runtime):
        pass

    def prepare(self):
        return 1e5

    def load(self, header, state):
        model = Points(header)
        model.load_state(state)
        return model

    def start(self, task, model):
        return PointLearner(task, model or Points(task.header))


METHOD = Method({"reference": InNumpy}, casts_rays=False)

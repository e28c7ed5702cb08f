"""A table of splats as a representation: the way between the world, in numpy, and model space."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.geometry import normalised, region_table, survives_table, transform_points
from nerfkiln.core.placement import is_far
from nerfkiln.core.view import View
from nerfkiln.interface import Cells, Header, Rendered, State
from nerfkiln.methods.splats.gloss import gloss_of
from nerfkiln.methods.splats.lenses import faces_of, lens_of, sampled
from nerfkiln.methods.splats.rasteriser import Rasteriser
from nerfkiln.methods.splats.table import (
    COLOUR,
    LARGEST_LOGIT,
    OPACITY,
    POSITION,
    ROTATION,
    SCALE,
    SplatTable,
    rotation_matrices,
    spatial_order,
)
from nerfkiln.splats.cloud import SplatCloud

# The model file's tensors, and their first columns. The last one's name has it rounded when training ends.
_TENSORS = {
    "positions": POSITION,
    "log_scales": SCALE,
    "opacity_logits": OPACITY,
    "rotations": ROTATION,
    "colours": COLOUR,
    "harmonic_table": COLOUR + 3,
}
_HIGHER_COLUMNS = (0, 9, 24, 45)  # for each degree
_SCALE_RANGE = (1e-9, 1e3)  # sides. Within it, the fourth powers in a footprint fit single precision
_FARTHEST = 1e6  # sides
_FACE_FINENESS = 1.5  # makes up for the blur of interpolation
_CELLS = 64  # along a side
_FAINTEST_HELD = 0.05  # opacity; a fainter splat does not count towards the model's extent


class SplatModel:
    def __init__(self, header: Header, rasteriser: Rasteriser, runtime: Runtime) -> None:
        """It starts with no splats."""
        self.space, self.rasteriser, self._runtime = header.space, rasteriser, runtime
        self.table = SplatTable(torch.empty(0, device=runtime.device), 0, header.encoding.linear, True)
        self.table.fill(torch.zeros(0, COLOUR + 3))

    def state(self) -> State:
        parts = self.table.rows().tensor_split(list(_TENSORS.values())[1:], 1)
        return State({"antialiased": self.table.is_antialiased}, dict(zip(_TENSORS, parts, strict=True)))

    def load_state(self, state: State) -> None:
        parts, is_antialiased = [state.tensors[name] for name in _TENSORS], state.fields["antialiased"]
        if not isinstance(is_antialiased, bool):
            raise ValueError("it does not say whether its splats are antialiased")
        shapes = [(*parts[0].shape[:1], width) for width in np.diff(list(_TENSORS.values()))]
        if not any([part.shape for part in parts] == [*shapes, (shapes[0][0], last)] for last in _HIGHER_COLUMNS):
            raise ValueError("its splats' tensors do not fit each other")
        rows = torch.cat([part.to(self._runtime.device, torch.float32) for part in parts], 1)
        if ((rows[:, ROTATION:COLOUR].norm(dim=1) - 1).abs() > 1e-3).any():
            raise ValueError("its splats' rotations are not unit quaternions")
        _limit(rows)
        self.table.fill(rows)
        self.table.is_antialiased = is_antialiased

    def cloud(self) -> SplatCloud:
        rows = self.table.rows().cpu()
        positions = self.space.to_world(rows[:, POSITION:SCALE].numpy())
        return SplatCloud(
            positions if is_far(positions) else positions.astype(np.float32),
            (rows[:, SCALE:OPACITY].exp() * self.space.side).numpy(),
            rows[:, ROTATION:COLOUR].contiguous().numpy(),
            rows[:, OPACITY].sigmoid().numpy(),
            rows[:, COLOUR : self.table.gloss_column].unflatten(1, (self.table.terms, 3)).contiguous().numpy(),
            "linear" if self.table.is_linear else "display",
            self.table.is_antialiased,
            gloss_of(self.table),
        )

    def load_cloud(self, cloud: SplatCloud) -> None:
        positions = self.space.to_model(cloud.positions)
        columns = (positions, cloud.scales / self.space.side, cloud.opacities, cloud.rotations)
        harmonics = cloud.harmonics.reshape(len(cloud), 3 * cloud.harmonics.shape[1])
        rows = torch.column_stack([torch.from_numpy(np.array(each, np.float32)) for each in (*columns, harmonics)])
        rows[:, SCALE:OPACITY].log_()
        rows[:, OPACITY].logit_()
        _limit(rows)
        self.table.fill(rows[spatial_order(rows[:, POSITION:SCALE])])
        self.table.is_antialiased = cloud.antialiased

    def cells(self) -> Cells:
        """Those that hold a splat's centre or the ends of its axes, and their neighbours."""
        rows = self.table.rows(slice(COLOUR)).cpu()
        rows = rows[rows[:, OPACITY].sigmoid() > _FAINTEST_HELD]
        axes = (rotation_matrices(rows[:, ROTATION:]) * rows[:, None, SCALE:OPACITY].exp()).unbind(2)
        occupied = np.zeros((_CELLS,) * 3, bool)
        for offset in (torch.zeros(3), *axes, *(-axis for axis in axes)):
            cells = ((rows[:, POSITION:SCALE] + offset + 0.5) * _CELLS).floor()
            occupied[*cells[((cells >= 0) & (cells < _CELLS)).all(1)].long().numpy().T] = True
        return Cells(
            self.space.to_world(np.full(3, -0.5)), self.space.side / _CELLS, ndimage.maximum_filter(occupied, 3)
        )

    def render(self, view: View) -> Rendered:
        table, camera, regions = self.table, view.camera, None
        if view.options.regions:
            regions = self._runtime.floats(region_table(view.options.regions, self.space.matrix))
        if view.eye_offset:
            table, regions = self._as_one_eye_sees(view, regions), None
        if camera.has_z_depth:
            return self.rasteriser.draw(table, lens_of(view, self.space), regions).scaled(self.space.side)
        planes = torch.empty(camera.width * camera.height, 6, device=self._runtime.device)
        for face in faces_of(camera, _FACE_FINENESS):
            flat = self.rasteriser.draw(table, lens_of(replace(view, camera=face.camera(camera)), self.space), regions)
            size = face.pinhole.height, face.pinhole.width, -1
            rgba = sampled(flat.rgba.view(size), face.positions)
            depths = sampled(torch.column_stack([flat.depth, flat.surface]).view(size), face.positions, "nearest")
            planes[face.pixels] = torch.column_stack([rgba, depths * self._runtime.floats(face.lengths[:, None])])
        return Rendered(planes[:, :4].contiguous(), planes[:, 4], planes[:, 5]).scaled(self.space.side)

    def _as_one_eye_sees(self, view: View, regions: Tensor | None) -> SplatTable:
        """The eye of a stereo panorama has a place for each direction. This moves each splat the other way instead."""
        rows = self.table.rows()
        rows = rows if regions is None else rows[survives_table(rows[:, POSITION:SCALE], regions)]
        to_scene, pose = view.matrix @ self.space.matrix, view.camera.pose
        offsets = moved = transform_points(to_scene, rows[:, POSITION:SCALE].cpu().numpy()) - pose[:3, 3]
        for _ in range(2):  # the direction depends a little on the eye's place
            moved = offsets - view.eye_offset * np.cross(normalised(moved), pose[:3, 1])
        rows[:, POSITION:SCALE] = self._runtime.floats(transform_points(np.linalg.inv(to_scene), moved + pose[:3, 3]))
        table = replace(self.table)
        table.fill(rows)
        return table


def _limit(rows: Tensor) -> None:
    """In place: what another trainer's file may hold, to what the kernels can take."""
    rows[:, POSITION:SCALE].clamp_(-_FARTHEST, _FARTHEST)
    rows[:, SCALE:OPACITY].clamp_(*map(math.log, _SCALE_RANGE))
    rows[:, OPACITY].clamp_(-LARGEST_LOGIT, LARGEST_LOGIT)

"""Lights the sides on which the subject rests against something else, such as the base of a bottle on a floor.

No light reaches them, so they would be captured black, or speckled where the two surfaces coincide, and would look like
a hole once the NeRF is tipped over. Each gets a glowing patch that no camera sees, shaped to the part of it that is
sealed off. The light is thus the same in every view, and what a render of the scene shows stays as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix
from mathutils.bvhtree import BVHTree

from nerfkiln.core.cameras import Camera

from .choice.choose import Choice
from .choice.forms import gap_between, longest_side
from .choice.parts import Survey
from .rigs.fitted import directions
from .rigs.plan import Shot
from .rigs.visibility import Visibility
from .scene import stage
from .scene.objects import objects_named

_CELLS = 64  # along each side of a patch
_REACH = 0.03  # of the subject's size: how far it may float above what it rests on, or be sunk into it
_GAP = 2e-4  # of its size, between it and a patch: no picture shows that, and single precision still resolves it
_MOST_NEIGHBOURS = 16  # the largest
_MOST_FACES = 2_000_000  # of a neighbour, which bounds the memory
# A place is sealed off if the subject stops all these rays, which rise from it at 6 degrees. Z is into the subject.
_LOW_RAYS = directions(np.linspace(0, 2 * np.pi, 8, endpoint=False), np.full(8, np.radians(6)))

_FLOOR_ALBEDO = 0.4  # a patch glows as a floor of this grey would, in the light that falls on the subject
_METER_SIZE = 0.05  # of the subject's size: the grey card that measures that light
_METER_PIXELS = 8
_METER_SAMPLES = 64


@dataclass(frozen=True, eq=False)
class Neighbour:
    """An object of the surroundings that comes close to the subject."""

    name: str
    box: np.ndarray  # (2, 3)
    triangles: np.ndarray  # (m, 3, 3) world corners of those that are near
    can_move: bool  # it is not in a collection instance together with the subject


def read_neighbours(survey: Survey, choice: Choice, box: np.ndarray) -> list[Neighbour]:
    """Call it while Blender still holds the survey's meshes. `box` is the subject's."""
    reach = _REACH * longest_side(box)
    subject = set(choice.parts)
    owners = set(choice.objects)
    others = [part for part in survey.parts if part not in subject and 0 < part.faces <= _MOST_FACES]
    others = [part for part in others if part.look in ("solid", "clear") and gap_between(part.box, box) < reach]
    neighbours = []
    for part in others[:_MOST_NEIGHBOURS]:
        corners = part.triangles()
        near = gap_between(np.stack([corners.min(1), corners.max(1)], 1), box) < reach
        if near.any():
            neighbours.append(Neighbour(part.owner, part.box, corners[near], part.owner not in owners))
    return neighbours


def add_patches(scene: Any, neighbours: list[Neighbour], box: np.ndarray, visibility: Visibility) -> Any | None:
    """Returns the colour socket of their glow, which is still black. None if the subject rests on nothing."""
    centre = box.mean(0)
    trees = {neighbour: _tree_of(neighbour.triangles - centre) for neighbour in neighbours}
    quads = []
    shifts: dict[str, np.ndarray] = {}
    for axis in (2, 0, 1):
        moved: set[Neighbour] = set()  # a neighbour that passes through the subject must not be pushed both ways
        for inward in (np.eye(3)[axis], -np.eye(3)[axis]):
            side = _Side(box, inward)
            depths = {each: side.depths_of(tree) for each, tree in trees.items() if each not in moved}
            touching = {each: depth for each, depth in depths.items() if np.isfinite(depth).any()}
            if not touching:
                continue
            sealed = side.sealed(np.any([np.isfinite(depth) for depth in touching.values()], 0), visibility)
            touching = {each: depth for each, depth in touching.items() if np.isfinite(depth[sealed]).any()}
            quads += side.quads(sealed)
            moved |= touching.keys()
            for each, depth in touching.items():
                if each.can_move and (shift := side.shift_for(each, float(depth[sealed].max()))):
                    shifts[each.name] = shifts.get(each.name, np.zeros(3)) - shift * inward
    if not quads:
        return None
    for item, offset in zip(objects_named(scene, shifts), shifts.values(), strict=True):
        stage.replace_by_unseen_copy(scene, item, Matrix.Translation(offset.tolist()) @ item.matrix_world)
    patches, shader = _add_sheet(scene, "NeRF Kiln undersides", np.array(quads), "ShaderNodeEmission")
    patches.visible_camera = patches.visible_shadow = False
    patches.active_material.cycles.emission_sampling = "NONE"  # so that it takes no samples from the real lights
    shader.inputs["Color"].default_value = (0, 0, 0, 1)
    return shader.inputs["Color"]


def light_patches(scene: Any, glow: Any, box: np.ndarray, render: Callable[[Shot, int], np.ndarray]) -> None:
    """By a grey card on top of the subject. `render(shot, samples)` gives (height, width, 4) scene-linear light."""
    size = longest_side(box)
    half = _METER_SIZE * size / 2
    middle = np.array([*box.mean(0)[:2], box[1, 2] + half])
    corners = middle + half * np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)])
    card, shader = _add_sheet(scene, "NeRF Kiln grey card", corners[None], "ShaderNodeBsdfDiffuse")
    shader.inputs["Color"].default_value = (*[_FLOOR_ALBEDO] * 3, 1)
    pose = np.eye(4)
    pose[:3, 3] = middle + np.array([0, 0, size])
    focal = _METER_PIXELS / half
    centre = _METER_PIXELS / 2
    camera = Camera(pose, _METER_PIXELS, _METER_PIXELS, focal, focal, centre, centre, "orthographic")
    glow.default_value = (*render(Shot("meter", 0, camera), _METER_SAMPLES)[..., :3].mean((0, 1)), 1)
    bpy.data.objects.remove(card)


class _Side:
    """A grid on one face of the subject's box, whose unit normal into the box is `inward`."""

    def __init__(self, box: np.ndarray, inward: np.ndarray) -> None:
        sides = box[1] - box[0]
        self._centre = box.mean(0)
        self._axes = np.stack([np.roll(inward, 1), np.roll(inward, 2), inward])
        self._half_depth = float(sides @ np.abs(inward)) / 2
        self._reach = _REACH * longest_side(box)
        self._gap = max(_GAP * longest_side(box), 8 * float(np.spacing(np.float32(np.abs(box).max()))))
        self._steps = self._axes[:2] * sides / _CELLS  # (2, 3) from one cell to the next
        offsets = (np.array(list(np.ndindex(_CELLS, _CELLS))) + 0.5 - _CELLS / 2) @ self._steps
        self._places = self._centre + offsets - (self._half_depth + self._gap) * inward  # (cells, 3), just outside

    def depths_of(self, tree: Any) -> np.ndarray:
        """(cells,) how far past each cell a neighbour's surface lies, towards the subject. -inf where it has none."""
        inward = self._axes[2]
        start = min(self._reach, self._half_depth) + 2 * self._gap
        origins = (self._places - self._centre + start * inward).tolist()
        distances = (tree.ray_cast(origin, (-inward).tolist(), start + self._reach)[3] for origin in origins)
        return np.array([-np.inf if distance is None else start - distance for distance in distances])

    def sealed(self, is_backed: np.ndarray, visibility: Visibility) -> np.ndarray:
        """(cells,) those of `is_backed` from which no ray gets out past the subject."""
        rays = _LOW_RAYS @ self._axes
        sealed = is_backed.copy()
        for cell in np.flatnonzero(is_backed):
            sealed[cell] = all(visibility.distance_ahead(self._places[cell], ray) for ray in rays)
        return sealed

    def shift_for(self, neighbour: Neighbour, depth: float) -> float:
        """How far a neighbour must go back to clear the patch. A room's far side would move too, and might swallow a
        lamp, so a room only ever gives way by a hair."""
        shift = max(depth + self._gap, 0.0)
        has_far_side = ((neighbour.box - self._centre) @ self._axes[2]).max() > self._half_depth
        return 0.0 if has_far_side and shift > 4 * self._gap else shift

    def quads(self, sealed: np.ndarray) -> list[np.ndarray]:
        """(4, 3) corners of the sealed cells and of those next to them, so that the rim is lit too."""
        padded = np.pad(sealed.reshape(_CELLS, _CELLS), 1)
        grown = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).any((2, 3)).ravel()
        corners = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]) @ self._steps
        return [place + corners for place in self._places[grown]]


def _tree_of(corners: np.ndarray) -> Any:
    return BVHTree.FromPolygons(corners.reshape(-1, 3).tolist(), np.arange(corners.size // 3).reshape(-1, 3).tolist())


def _add_sheet(scene: Any, name: str, quads: np.ndarray, shader_kind: str) -> tuple[Any, Any]:
    """An object of (n, 4, 3) world corners, and its one shader node."""
    origin = quads.mean((0, 1))
    mesh = bpy.data.meshes.new(name)
    mesh.from_pydata((quads - origin).reshape(-1, 3).tolist(), [], np.arange(4 * len(quads)).reshape(-1, 4).tolist())
    material = stage.new_material(name)
    tree = material.node_tree
    shader = tree.nodes.new(shader_kind)
    tree.links.new(shader.outputs[0], tree.get_output_node("ALL").inputs["Surface"])
    mesh.materials.append(material)
    sheet = bpy.data.objects.new(name, mesh)
    sheet.location = origin.tolist()
    scene.collection.objects.link(sheet)
    return sheet, shader

"""Where a place has been edited since it was captured, and which of its views show that.

A capture of a place records a digest and a box for each object. Names play no part: a piece that is in only one of two
records has come, gone or changed. An edit also changes the light round it, so its box grows to hold its shadow.
"""

import hashlib
import json
import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.geometry import box_corners, normalised
from nerfkiln.datasets.optics import look_up_probe

from ..link.steps import complete
from .choice.parts import Survey
from .rigs.place.site import Site
from .scene.objects import RESULT_TAG, rendered_objects
from .scene.shapes import box_of
from .scene.stamp import Stamper

_BOUNCE_REACH = 0.25  # of an object's height over the ground: how far it visibly darkens and tints what is round it
_SKY_SHADOW_REACH = 1.5  # of its height, under a sky whose picture may hold a sun in any direction
_LONGEST_SHADOW = 6.0  # of its height
_SUN_OVER_SKY = 20.0  # times the mean light
_FAINTEST_LIGHT = 0.02  # watts a square metre from a lamp, which shows only in a dark room
_SAME_PLACE = 1e-3  # metres
_MOST_BOXES = 6  # along each side of the grid by which very many are joined


@dataclass(frozen=True, eq=False)
class Piece:
    digest: str
    box: np.ndarray  # (2, 3) round all that it changes the look of


def digest_of(facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]


def read_pieces(scene: Any, layer: Any, survey: Survey, seen: set[str], site: Site) -> tuple[list[Piece], str]:
    """With a digest of what has no one place: the sky, the suns, and the settings that decide the light.

    `seen` names the objects that the cameras see.
    """
    rendered = {item.name_full: item for item in rendered_objects(scene, layer) if RESULT_TAG not in item}
    lights = [item for item in rendered.values() if item.type == "LIGHT"]
    suns = [item for item in lights if item.data.type == "SUN"]
    parts = defaultdict(list)
    for part in survey.parts:
        parts[rendered[part.owner]].append(part.box)
    items = list({*parts, *lights})
    digests = complete(Stamper(math.inf).digests_steps(scene, layer, items))
    downwards = [-np.array(sun.matrix_world.col[2].xyz.normalized()) for sun in suns]
    pieces = []
    for item, boxes in parts.items():
        box = box_of(np.concatenate(boxes))
        # The box tells of what the data does not, such as a simulation at another frame.
        digest = digest_of(
            [digests[item], item.name_full in seen, (np.round(box / survey.metre / _SAME_PLACE) + 0.0).tolist()]
        )
        pieces.append(Piece(digest, _with_shadows(box, site.ground_under(box), downwards, survey.has_sky)))
    for lamp in set(lights) - set(suns):
        reach = math.sqrt(abs(lamp.data.energy) / (4 * math.pi**2 * _FAINTEST_LIGHT))
        pieces.append(Piece(digests[lamp], np.array(lamp.matrix_world.translation) + np.array([[-reach], [reach]])))
    return sorted(pieces, key=lambda piece: piece.digest), digest_of(
        [digests[scene], sorted(digests[sun] for sun in suns)]
    )


def changed_boxes(then: list[Piece], now: list[Piece]) -> np.ndarray:
    """(n, 2, 3), and few."""
    counts = [Counter(piece.digest for piece in pieces) for pieces in (then, now)]
    boxes = [piece.box for piece in then + now if counts[0][piece.digest] != counts[1][piece.digest]]
    boxes = np.unique(np.reshape(boxes, (-1, 2, 3)), axis=0)
    if len(boxes) <= _MOST_BOXES**2:
        return boxes
    centres = boxes.mean(1)[:, :2]
    squares = ((centres - centres.min(0)) / np.ptp(centres, axis=0).clip(1e-20) * _MOST_BOXES).astype(int)
    squares = squares.clip(max=_MOST_BOXES - 1) @ (_MOST_BOXES, 1)
    return np.array([box_of(boxes[squares == square].reshape(-1, 3)) for square in np.unique(squares)])


def with_sky_shadows(boxes: np.ndarray, probe: np.ndarray) -> np.ndarray:
    """A low sun in the sky's picture throws a shadow further than a piece's box allows for. The probe tells where."""
    turns, heights = np.meshgrid(np.linspace(0, math.tau, 4 * len(probe)), np.linspace(0, 1, len(probe)))
    rings = np.sqrt(1 - heights**2)
    directions = np.stack([rings * np.cos(turns), rings * np.sin(turns), heights], -1).reshape(-1, 3)
    light = look_up_probe(probe, directions).sum(1)
    if light.max() <= _SUN_OVER_SKY * light.mean():
        return boxes
    x, y, z = directions[light.argmax()]
    further = max(math.hypot(x, y) / max(z, 1 / _LONGEST_SHADOW) - _SKY_SHADOW_REACH, 0)
    heights = np.ptp(boxes[..., 2], axis=1) / (1 + 2 * _BOUNCE_REACH)
    tips = boxes - further * heights[:, None, None] * normalised(np.array([x, y, 0]))
    return np.stack([np.minimum(boxes, tips)[:, 0], np.maximum(boxes, tips)[:, 1]], 1)


def is_in_frame(camera: Camera, box: np.ndarray) -> bool:
    """False only if the (2, 3) box surely lies outside a perspective camera's frame."""
    u, v, depth = camera.matrix(box[0]) @ np.vstack([(box_corners(*box) - box[0]).T, np.ones(8)])
    return all((side > 0).any() for side in (u, v, camera.width * depth - u, camera.height * depth - v))


def looks_into(camera: Camera, depth: np.ndarray, boxes: list[np.ndarray]) -> bool:
    """Whether a pixel's ray enters a box before it ends. `depth` is (height, width), and 0 for the sky."""
    _, directions = camera.rays(camera.pixel_centres())
    lengths = np.where(depth > 0, depth / camera.depth_per_length(directions), np.inf)
    inverse = 1 / np.where(directions == 0, 1e-20, directions)
    for box in boxes:
        low, high = (box - camera.position)[:, None, None] * inverse
        enters, leaves = np.minimum(low, high).max(-1).clip(0), np.maximum(low, high).min(-1)
        if (enters <= np.minimum(leaves, lengths)).any():
            return True
    return False


def _with_shadows(box: np.ndarray, ground: float, downwards: list[np.ndarray], has_sky: bool) -> np.ndarray:
    """Down to the height `ground`. `downwards` has the (3,) direction of each sun's light."""
    box = box.copy()
    box[0, 2] = min(box[0, 2], ground)
    height = box[1, 2] - box[0, 2]
    tips = [box + each * (1, 1, 0) * height / max(-each[2], 1 / _LONGEST_SHADOW) for each in downwards]
    margin = height * np.array([*[_SKY_SHADOW_REACH if has_sky else _BOUNCE_REACH] * 2, _BOUNCE_REACH])
    return box_of(np.concatenate([box - margin, box + margin, *tips]))

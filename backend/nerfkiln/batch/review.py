"""Looks at a captured dataset as a person would, for the faults that spoil one."""

from pathlib import Path

import numpy as np

from nerfkiln import images
from nerfkiln.datasets.dataset import Dataset

PREVIEW_SIDE, PREVIEW_VIEWS = 128, 3

# Of 255:
_BLANK_ALPHA = 0.05  # on average, which is a stray pixel in 5000
_DARK_LEVEL = 25
_SOLID_ALPHA = 128
_BACKDROP = 110  # grey, on which both white and black things show


def find_faults(dataset: Dataset, should_be_framed: bool) -> dict[str, str]:
    """A sentence for each kind of fault that some view has."""
    frames = [*dataset.train, *dataset.val, *dataset.test]
    views: dict[str, list[str]] = {"blank": [], "dark": [], "cut_off": []}
    for frame in frames:
        rgba = images.read_rgba8(frame.image)
        alpha, name = rgba[..., 3], frame.image.relative_to(dataset.path).as_posix()
        if alpha.mean() < _BLANK_ALPHA:
            views["blank"].append(name)
        elif np.percentile(np.maximum.reduce(rgba[alpha >= alpha.max() // 2 + 1].T[:3]), 99) < _DARK_LEVEL:
            views["dark"].append(name)
        if should_be_framed and max(alpha[[0, -1]].max(), alpha[:, [0, -1]].max()) >= _SOLID_ALPHA:
            views["cut_off"].append(name)
    faults = {"blank": "show nothing", "dark": "are nearly black", "cut_off": "cut the object off"}
    return {
        kind: f"{len(found)} of {len(frames)} views {faults[kind]}, such as {found[0]}."
        for kind, found in views.items()
        if found
    }


def write_preview(dataset: Dataset, path: Path) -> None:
    """Views from above, level and below, side by side."""
    by_height = sorted(dataset.train, key=lambda frame: -frame.camera.pose[2, 2])
    strip = np.full((PREVIEW_SIDE, PREVIEW_SIDE * PREVIEW_VIEWS, 3), _BACKDROP / 255, np.float32)
    for place, share in enumerate(np.linspace(0.2, 0.8, PREVIEW_VIEWS)):
        rgba = images.read_rgba(by_height[int(share * len(by_height))].image)
        flat = rgba[..., :3] * rgba[..., 3:] + _BACKDROP / 255 * (1 - rgba[..., 3:])
        height, width = (max(side * PREVIEW_SIDE // max(flat.shape[:2]), 1) for side in flat.shape[:2])
        top, left = (PREVIEW_SIDE - height) // 2, place * PREVIEW_SIDE + (PREVIEW_SIDE - width) // 2
        strip[top : top + height, left : left + width] = images.resize(flat, width, height)
    images.write_png(path, strip)

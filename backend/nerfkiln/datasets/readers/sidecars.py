"""The files that go with an image: its linear render, mask and depth map."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Frame
from nerfkiln.datasets.readers.arrays import read_array
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.image_headers import IMAGE_SUFFIXES, ImageHeader, read_header
from nerfkiln.datasets.readers.listing import Entry, Lens, Listing, some

_MILLIMETRES = 1e-3


def attach_sidecars(frames: list[Frame], entries: list[Entry], listing: Listing, finder: Finder) -> list[Frame]:
    def locate(names: list[str | None], kind: str, suffixes: tuple[str, ...]) -> list[Path | None]:
        files = listing.locate(finder, entries, names, suffixes)
        # An absent sidecar must not be answered with the colour image of the same name.
        files = [None if kind != "linear images" and file in images else file for file in files]
        if missing := [name for name, file in zip(names, files, strict=True) if name and not file]:
            listing.warnings.append(f"{len(missing)} listed {kind} are missing, and are not used: {some(missing)}.")
        return files

    images = {frame.image for frame in frames}
    linears = locate([entry.linear_image for entry in entries], "linear images", (".exr",))
    masks = locate([entry.mask for entry in entries], "masks", IMAGE_SUFFIXES)
    depths = locate([entry.depth for entry in entries], "depth maps", (".png", ".exr", ".npy"))
    units: dict[str, float | None] = {}
    attached = []
    for frame, entry, linear, mask, depth in zip(frames, entries, linears, masks, depths, strict=True):
        if linear and read_header(linear).upright_size != (frame.camera.width, frame.camera.height):
            listing.warnings.append(f"{linear.name} is not used, as it has another size than {frame.image.name}.")
            linear = None
        frame = replace(frame, linear_image=linear or frame.linear_image)
        frame = replace(frame, mask=mask) if mask else _with_unlisted_mask(frame, entry, listing, finder)
        if frame.mask:
            _check_shape(frame.mask, frame, entry)
        if depth:
            header = _check_shape(depth, frame, entry)
            if entry.depth_scale is None and header.kind not in units:
                units[header.kind] = _unstated_unit(depth, header, frames, listing)
            if scale := entry.depth_scale or units[header.kind]:
                frame = replace(frame, depth=depth, depth_scale=scale)
        attached.append(frame)
    return attached


def _with_unlisted_mask(frame: Frame, entry: Entry, listing: Listing, finder: Finder) -> Frame:
    """instant-ngp and COLMAP find masks by name, and disagree on what black means."""
    if mask := finder.child(frame.image.parent, f"dynamic_mask_{frame.image.stem}.png"):
        return replace(frame, mask=mask, mask_marks_ignored=True)
    *folders, name = entry.image.replace("\\", "/").split("/")
    folder = listing.mask_folder and finder.descend(listing.mask_folder, folders)
    return replace(frame, mask=finder.image(folder, name + ".png")) if folder else frame


def _check_shape(path: Path, frame: Frame, entry: Entry) -> ImageHeader:
    header = read_header(path)
    width, height = header.upright_size[:: -1 if frame.sidecar_orientation >= 5 else 1]
    if not Lens(frame.camera.width, frame.camera.height).fits(width, height):
        raise KilnError(
            f"{entry.where}: {path.name} is {width} x {height} pixels, which is not the shape of its image, "
            f"{frame.camera.width} x {frame.camera.height}. Export it again, or remove it."
        )
    return header


def _unstated_unit(path: Path, header: ImageHeader, frames: list[Frame], listing: Listing) -> float | None:
    """Scene units in one stored unit, or None for depth that cannot be used."""
    if header.kind == "exr":
        return 1.0
    if header.bits <= 8:
        listing.warnings.append(f"The depth maps are not used: {path.name} has 8 bits and no stated unit.")
        return None
    if header.kind == "npy":
        # nerfstudio reads arrays as millimetres too, but many are saved in scene units. The cameras show which.
        values = read_array(path)
        known = values[np.isfinite(values) & (values > 0)]
        spread = np.linalg.norm(np.ptp([frame.camera.position for frame in frames], axis=0))
        if len(known) and np.median(known) < spread / math.sqrt(_MILLIMETRES):
            listing.warnings.append(
                f"{path.name} is too near to be in millimetres, so depth is taken in scene units. "
                "Add depth_unit_scale_factor to say otherwise."
            )
            return 1.0
    return _MILLIMETRES

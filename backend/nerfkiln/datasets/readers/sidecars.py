"""The files that go with an image: its mask, its depth map, and a capture's other passes."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.errors import KilnError, some
from nerfkiln.core.files import read_array
from nerfkiln.datasets.codec import Codec, ImageHeader, check_image
from nerfkiln.datasets.dataset import Frame
from nerfkiln.datasets.readers.camera_fit import LocatedEntry
from nerfkiln.datasets.readers.listing import Entry, Listing
from nerfkiln.datasets.readers.masks import MASK_SUFFIXES, FoundMask, MaskSearch
from nerfkiln.datasets.readers.values import MILLIMETRE, Intrinsics

_SIDECARS = {  # by their fields in `Frame`: what a warning calls them, and their suffixes
    "linear_image": ("linear images", (".exr",)),
    "mask": ("masks", MASK_SUFFIXES),
    "depth": ("depth maps", (".png", ".exr", ".npy", ".tif", ".tiff")),
    "normals": ("normal maps", (".exr",)),
    "base_normals": ("maps of base normals", (".exr",)),
    "albedo": ("albedo maps", (".exr",)),
    "emission": ("emission maps", (".exr",)),
    **dict.fromkeys(("flow_forward", "flow_backward"), ("flow maps", (".exr",))),
    **dict.fromkeys(("carried_image", "carried_depth", "loose_image", "loose_depth"), ("layers", (".exr",))),
}


def attach_sidecars(frames: list[Frame], views: list[LocatedEntry], listing: Listing, codec: Codec) -> list[Frame]:
    images = {view.path for view in views}  # which must not stand in for an absent sidecar of their name
    sidecars: dict[Entry, dict[str, Any]] = {view.entry: {} for view in views}
    for field, (what, suffixes) in _SIDECARS.items():
        names = {entry: name for entry in sidecars if (name := entry.sidecars.get(field))}
        for entry, file in listing.locate(names, suffixes).items():
            if file not in images or field == "linear_image":
                sidecars[entry][field] = file
        if missing := [name for entry, name in names.items() if field not in sidecars[entry]]:
            listing.warn(f"{len(missing)} listed {what} are missing, and are not used: {some(missing)}.")
    units: dict[str, float | None] = {}  # by kind of file: the first decides for all
    attached = []
    for frame, (entry, path, image) in zip(frames, views, strict=True):
        files = sidecars[entry]
        for field in files.keys() - {"mask", "depth"}:  # passes of the same render, which are never resized
            if check_image(files[field], codec.read_header).size() != image.size():
                listing.warn(f"{files.pop(field).name} is not used, as it has another size than {path.name}.")
        if image.kind == "exr":
            files.setdefault("linear_image", path)
        frame = replace(frame, **files)
        if frame.mask:
            _check_sidecar(frame.mask, frame, entry, codec)
        if frame.depth:
            header = _check_sidecar(frame.depth, frame, entry, codec)
            if entry.depth_scale is None and header.kind not in units:
                units[header.kind] = _unstated_depth_unit(frame.depth, header, frames, listing)
            scale = entry.depth_scale or units[header.kind]
            frame = replace(frame, depth_scale=scale) if scale else replace(frame, depth=None)
        attached.append(frame)
    return _with_unlisted_masks(attached, [view.entry for view in views], listing, codec)


def _with_unlisted_masks(frames: list[Frame], entries: list[Entry], listing: Listing, codec: Codec) -> list[Frame]:
    """Masks that are there and go to no image are named in a warning."""
    dataset = listing.dataset
    home = dataset.path if dataset.path.is_dir() else dataset.path.parent
    search = MaskSearch([frame.image for frame in frames], home, listing.finder)
    found = search.find({frame.mask for frame in frames if frame.mask})
    attached = []
    for frame, entry in zip(frames, entries, strict=True):
        mask = None if frame.mask else found.get(frame.image)
        if mask is None or (dataset.is_capture and not mask.marks_ignored):
            attached.append(frame)
            continue
        since = 1 if _was_always_found(mask, dataset.format) else 2
        try:
            _check_sidecar(mask.path, frame, entry, codec)
            attached.append(replace(frame, mask=mask.path, mask_marks_ignored=mask.marks_ignored, mask_since=since))
        except KilnError as error:  # nothing said that the file is this image's mask
            listing.warn(f"A mask is not used. {error}")
            attached.append(frame)
    if unused := search.unused({frame.mask for frame in attached if frame.mask}):
        listing.warn(unused)
    return attached


def _was_always_found(mask: FoundMask, dataset_format: str) -> bool:
    """Version 1 of `Reading` knew instant-ngp's names, and COLMAP's."""
    return mask.marks_ignored or (dataset_format == "colmap" and mask.is_colmap_style)


def _check_sidecar(path: Path, frame: Frame, entry: Entry, codec: Codec) -> ImageHeader:
    """A mask or a depth map may have another size than its image, but not another shape."""
    header = check_image(path, codec.read_header)
    width, height = ImageHeader(*header.size(), orientation=frame.sidecar_orientation).size()
    if not Intrinsics(frame.camera.width, frame.camera.height).fits(width, height):
        raise KilnError(
            f"{entry.where}: {path.name} is {width} x {height} pixels, which is not the shape of its image, "
            f"{frame.camera.width} x {frame.camera.height}. Export it again, or remove it."
        )
    return header


def _unstated_depth_unit(path: Path, header: ImageHeader, frames: list[Frame], listing: Listing) -> float | None:
    """Scene units in one stored unit, or None for depth that cannot be used."""
    if header.kind == "exr":
        return 1.0
    if header.bits <= 8:
        listing.warn(f"The depth maps are not used: {path.name} has 8 bits and no stated unit.")
        return None
    if header.kind == "npy":
        # nerfstudio reads arrays as millimetres too, but many are saved in scene units. Take the unit that brings the
        # typical depth nearer, by ratio, to how far the cameras are spread.
        values = read_array(path)
        known = values[np.isfinite(values) & (values > 0)]
        spread = np.linalg.norm(np.ptp([frame.camera.position for frame in frames], axis=0))
        if len(known) and np.median(known) < spread / math.sqrt(MILLIMETRE):
            listing.warn(
                f"{path.name} is too near to be in millimetres, so depth is taken in scene units. "
                "Add depth_unit_scale_factor to say otherwise."
            )
            return 1.0
    return MILLIMETRE  # nerfstudio's

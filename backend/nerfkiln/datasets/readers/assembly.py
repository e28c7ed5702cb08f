"""From what a format lists to a dataset: the one place that decides what its files mean.

It finds the images, fits the cameras to them, attaches each one's sidecars (its linear render, mask and depth map),
and holds views out.
"""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.colour import Encoding
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import read_array
from nerfkiln.core.validation import brief, some
from nerfkiln.datasets.codec import IMAGE_SUFFIXES, Codec, ImageFile, check_image, turned_size
from nerfkiln.datasets.dataset import HOLD_OUT_EVERY, SPLITS, Dataset, Frame
from nerfkiln.datasets.optics import Optics, bare_twin
from nerfkiln.datasets.readers.camera_fit import LocatedEntry, fit_cameras
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.listing import Entry, IncompleteError, Intrinsics, Listing

_MOST_WARNINGS = 20  # some are given once for each frame
_MILLIMETRE = 1e-3  # nerfstudio's unit of depth, where a file states none


def assemble_dataset(listing: Listing, folder: Path, finder: Finder, codec: Codec) -> Dataset:
    views = _with_unit_times(_find_images(listing, finder, codec), listing)
    _check_handedness([view.entry for view in views], listing)
    frames = _attach_sidecars(fit_cameras(listing, views), views, listing, finder, codec)
    if all(frame.linear_image for frame in frames):
        encoding = replace(listing.encoding, linear=True)
    else:  # one model cannot mix linear light with display values
        encoding = Encoding()
        frames = [replace(frame, linear_image=None) for frame in frames]
    train, val, test = (
        [frame for frame, view in zip(frames, views, strict=True) if view.entry.split == split] for split in SPLITS
    )
    train, test = _hold_out(train, test, listing)
    optics = _usable_optics(listing, train)
    if len(listing.warnings) > _MOST_WARNINGS:
        listing.warnings[_MOST_WARNINGS:] = ["There are more."]
    return Dataset(
        path=folder,
        format=listing.format,
        train=train,
        test=test,
        val=val,
        encoding=encoding,
        bounds=listing.bounds,
        depth_is_exact=listing.depth_is_exact and all(frame.depth for frame in train),
        points=listing.points,
        depth_range=listing.depth_range,
        warnings=listing.warnings,
        optics=optics,
        probe=listing.probe,
    )


def assemble_cameras(
    listing: Listing, fallback_size: tuple[int, int] | None, finder: Finder, codec: Codec
) -> list[Camera]:
    """A camera for every entry. An image is looked for only where no size is stated."""
    unsized = [entry for entry in listing.entries if not (entry.lens.width and entry.lens.height)]
    files = listing.locate(finder, unsized, [entry.image for entry in unsized])
    views = [
        LocatedEntry(entry, check_image(file, codec.read_header))
        for entry, file in zip(unsized, files, strict=True)
        if file
    ]
    fitted = {view.entry: frame.camera for view, frame in zip(views, fit_cameras(listing, views), strict=True)}
    usual_size = next(((camera.width, camera.height) for camera in fitted.values()), fallback_size)
    cameras = []
    for entry in listing.entries:
        lens = entry.lens
        size = (round(lens.width), round(lens.height)) if lens.width and lens.height else usual_size
        if size is None:
            raise KilnError(f"{entry.where} gives no image size, and its image was not found. Add w and h.")
        cameras.append(fitted.get(entry) or lens.camera(entry.pose, *size, entry.time))
    return cameras


def _find_images(listing: Listing, finder: Finder, codec: Codec) -> list[LocatedEntry]:
    """The entries whose image is there, and is not another entry's."""
    entries = listing.entries
    for entry in entries:
        if not entry.image:
            raise IncompleteError(f"{entry.where} names no image. A dataset needs a file_path in each frame.")
    listed = list(zip(entries, listing.locate(finder, entries, [entry.image for entry in entries]), strict=True))
    if not any(file for entry, file in listed if entry.split == "train"):
        raise IncompleteError(
            f"None of the training images that {listing.path} lists was found, such as {brief(entries[0].image)}. "
            f"Put them in {listing.roots[0]}."
        )
    if missing := [entry.image for entry, file in listed if not file]:
        listing.warnings.append(
            f"{len(missing)} of {len(entries)} listed images are missing, and are left out: {some(missing)}."
        )
    views, repeated = [], []
    first_use: dict[Path, Entry] = {}
    seen: set[tuple[Path, str]] = set()
    for entry, file in listed:
        if file is None:
            continue
        first = first_use.setdefault(file, entry)
        same_pose = first is entry or np.allclose(first.pose, entry.pose, rtol=1e-5, atol=1e-6)  # as float32 rounds
        if first.split == entry.split and not same_pose:
            raise KilnError(f"{entry.where} gives {file.name} another pose than {first.where}. Remove one of them.")
        if (file, entry.split) in seen or not same_pose:
            repeated.append(entry.image)  # BlenderNeRF's test cameras, for one, borrow the training images' names
            continue
        seen.add((file, entry.split))
        image = check_image(file, codec.read_header)
        if image.kind == "npy":
            raise KilnError(f"{entry.where}: {file.name} is not a PNG, JPEG or EXR image. Convert it to one of those.")
        views.append(LocatedEntry(entry, image))
    if repeated:
        listing.warnings.append(f"{len(repeated)} frames reuse another's image, and are left out: {some(repeated)}.")
    return views


def _with_unit_times(views: list[LocatedEntry], listing: Listing) -> list[LocatedEntry]:
    times = [view.entry.time for view in views if view.entry.time is not None]
    if not times or 0 <= min(times) <= max(times) <= 1:
        return views
    start = min(times)
    span = max(times) - start or 1
    listing.warnings.append(f"Times from {start:g} to {max(times):g} were rescaled to run from 0 to 1.")
    return [
        LocatedEntry(entry if entry.time is None else replace(entry, time=(entry.time - start) / span), image)
        for entry, image in views
    ]


def _check_handedness(entries: list[Entry], listing: Listing) -> None:
    mirrored = np.linalg.det(np.array([entry.pose[:3, :3] for entry in entries])) < 0
    if mirrored.all():
        listing.warnings.append("Every pose is mirrored (left-handed), so the model will be a mirror image.")
    elif mirrored.any():
        where = entries[mirrored.argmax()].where
        raise KilnError(f"{where}: the pose is mirrored, unlike others. Correct or remove it.")


def _hold_out(train: list[Frame], test: list[Frame], listing: Listing) -> tuple[list[Frame], list[Frame]]:
    """Training and test views that share no image."""
    held = {frame.image for frame in test}
    shared = sum(frame.image in held for frame in train)
    if shared == len(train):
        listing.warnings.append("The test split repeats the training views, so it is not used.")
        test, held = [], set()
    elif shared:
        listing.warnings.append(f"{shared} test views are also listed for training. They are only used for testing.")
    if not test and not listing.splits_are_final and len(train) > 1:
        # By name, so that the choice does not hang on a format's order.
        held = set(sorted(frame.image for frame in train)[::HOLD_OUT_EVERY])
        test = [frame for frame in train if frame.image in held]
    return [frame for frame in train if frame.image not in held], test


def _usable_optics(listing: Listing, train: list[Frame]) -> Optics | None:
    """Mirrors and glass are traced only if every training view has the files that this needs."""
    if listing.optics is None:
        return None
    files = [file for frame in train for file in (frame.linear_image, frame.depth)]
    if all(file and (not listing.optics.has_glass or bare_twin(file).is_file()) for file in files):
        return listing.optics
    listing.warnings.append("Files are missing, so mirrors and glass will be blurred. Copy the whole dataset.")
    return None


def _attach_sidecars(
    frames: list[Frame], views: list[LocatedEntry], listing: Listing, finder: Finder, codec: Codec
) -> list[Frame]:
    entries = [view.entry for view in views]
    images = {frame.image for frame in frames}

    def locate(names: list[str | None], what: str, suffixes: tuple[str, ...], unlike: set[Path]) -> list[Path | None]:
        files = [None if file in unlike else file for file in listing.locate(finder, entries, names, suffixes)]
        if missing := [name for name, file in zip(names, files, strict=True) if name and not file]:
            listing.warnings.append(f"{len(missing)} listed {what} are missing, and are not used: {some(missing)}.")
        return files

    linears = locate([entry.linear_image for entry in entries], "linear images", (".exr",), set())
    # An absent mask or depth map must not be answered with the colour image of the same name.
    masks = locate([entry.mask for entry in entries], "masks", IMAGE_SUFFIXES, images)
    depths = locate([entry.depth for entry in entries], "depth maps", (".png", ".exr", ".npy"), images)
    units: dict[str, float | None] = {}  # by kind of file: the first decides for all
    attached = []
    for frame, (entry, image), linear, mask, depth in zip(frames, views, linears, masks, depths, strict=True):
        if linear and check_image(linear, codec.read_header).upright_size != image.upright_size:
            listing.warnings.append(f"{linear.name} is not used, as it has another size than {frame.image.name}.")
            linear = None
        frame = replace(frame, linear_image=linear or (image.path if image.kind == "exr" else None))
        frame = replace(frame, mask=mask) if mask else _with_unlisted_mask(frame, entry, listing, finder)
        if frame.mask:
            _check_shape(check_image(frame.mask, codec.read_header), frame, entry)
        if depth:
            depth_map = check_image(depth, codec.read_header)
            _check_shape(depth_map, frame, entry)
            if entry.depth_scale is None and depth_map.kind not in units:
                units[depth_map.kind] = _unstated_depth_unit(depth_map, frames, listing)
            if scale := entry.depth_scale or units[depth_map.kind]:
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


def _check_shape(sidecar: ImageFile, frame: Frame, entry: Entry) -> None:
    """A mask or a depth map may have another size than its image, but not another shape."""
    width, height = turned_size(sidecar.upright_size, frame.sidecar_orientation)
    if not Intrinsics(frame.camera.width, frame.camera.height).fits(width, height):
        raise KilnError(
            f"{entry.where}: {sidecar.path.name} is {width} x {height} pixels, which is not the shape of its image, "
            f"{frame.camera.width} x {frame.camera.height}. Export it again, or remove it."
        )


def _unstated_depth_unit(depth_map: ImageFile, frames: list[Frame], listing: Listing) -> float | None:
    """Scene units in one stored unit, or None for depth that cannot be used."""
    name = depth_map.path.name
    if depth_map.kind == "exr":
        return 1.0
    if depth_map.bits <= 8:
        listing.warnings.append(f"The depth maps are not used: {name} has 8 bits and no stated unit.")
        return None
    if depth_map.kind == "npy":
        # nerfstudio reads arrays as millimetres too, but many are saved in scene units. Take the unit that brings the
        # typical depth nearer, by ratio, to how far the cameras are spread.
        values = read_array(depth_map.path)
        known = values[np.isfinite(values) & (values > 0)]
        spread = np.linalg.norm(np.ptp([frame.camera.position for frame in frames], axis=0))
        if len(known) and np.median(known) < spread / math.sqrt(_MILLIMETRE):
            listing.warnings.append(
                f"{name} is too near to be in millimetres, so depth is taken in scene units. "
                "Add depth_unit_scale_factor to say otherwise."
            )
            return 1.0
    return _MILLIMETRE

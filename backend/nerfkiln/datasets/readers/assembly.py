"""From what a format lists to a dataset: finds the images, fits the cameras to them and holds views out."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nerfkiln.core.colour import Encoding
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.datasets.optics import Optics, bare_twin
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.framing import fit_cameras
from nerfkiln.datasets.readers.image_headers import ImageHeader, read_header
from nerfkiln.datasets.readers.listing import Entry, IncompleteError, Listing, some
from nerfkiln.datasets.readers.sidecars import attach_sidecars
from nerfkiln.datasets.readers.text import brief

HOLD_OUT_EVERY = 8


def assemble(listing: Listing, folder: Path, finder: Finder) -> Dataset:
    found = _find_images(listing, finder)
    entries = _with_unit_times([entry for entry, _, _ in found], listing)
    found = [(entry, path, header) for entry, (_, path, header) in zip(entries, found, strict=True)]
    _check_handedness(entries, listing)
    frames = [
        Frame(camera, path, path if header.kind == "exr" else None, sidecar_orientation=turn)
        for (camera, turn), (_, path, header) in zip(fit_cameras(listing, found), found, strict=True)
    ]
    frames = attach_sidecars(frames, entries, listing, finder)
    encoding = listing.encoding
    if all(frame.linear_image for frame in frames):
        encoding = replace(encoding, linear=True)
    else:  # one model cannot mix linear light with display values
        encoding, frames = Encoding(), [replace(frame, linear_image=None) for frame in frames]
    train, val, test = (
        [frame for frame, entry in zip(frames, entries, strict=True) if entry.split == split]
        for split in ("train", "val", "test")
    )
    train, test = _hold_out(train, test, listing)
    optics = _usable_optics(listing, train)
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
        warnings=listing.warnings if len(listing.warnings) <= 20 else [*listing.warnings[:20], "There are more."],
        optics=optics,
        probe=listing.probe,
    )


def _usable_optics(listing: Listing, train: list[Frame]) -> Optics | None:
    files = [file for frame in train for file in (frame.linear_image, frame.depth)]
    if listing.optics and listing.optics.has_glass:
        files += [twin if (twin := bare_twin(file)).is_file() else None for file in filter(None, files)]
    if listing.optics and not all(files):
        listing.warnings.append("Files are missing, so mirrors and glass will be blurred. Copy the whole dataset.")
        return None
    return listing.optics


def _find_images(listing: Listing, finder: Finder) -> list[tuple[Entry, Path, ImageHeader]]:
    entries = listing.entries
    for entry in entries:
        if not entry.image:
            raise IncompleteError(f"{entry.where} names no image. A dataset needs a file_path in each frame.")
    files = listing.locate(finder, entries, [entry.image for entry in entries])
    if not any(file for entry, file in zip(entries, files, strict=True) if entry.split == "train"):
        raise IncompleteError(
            f"None of the training images that {listing.path} lists was found, such as {brief(entries[0].image)}. "
            f"Put them in {listing.roots[0]}."
        )
    if missing := [entry.image for entry, file in zip(entries, files, strict=True) if not file]:
        listing.warnings.append(
            f"{len(missing)} of {len(entries)} listed images are missing, and are left out: {some(missing)}."
        )
    found, repeated = [], []
    first_use: dict[Path, Entry] = {}
    seen: set[tuple[Path, str]] = set()
    for entry, file in zip(entries, files, strict=True):
        if file is None:
            continue
        first = first_use.setdefault(file, entry)
        same_pose = first is entry or np.allclose(first.pose, entry.pose, rtol=1e-5, atol=1e-6)
        if first.split == entry.split and not same_pose:
            raise KilnError(f"{entry.where} gives {file.name} another pose than {first.where}. Remove one of them.")
        if (file, entry.split) in seen or not same_pose:
            repeated.append(entry.image)  # BlenderNeRF's test cameras, for one, borrow the training images' names
            continue
        seen.add((file, entry.split))
        header = read_header(file)
        if header.kind == "npy":
            raise KilnError(f"{entry.where}: {file.name} is not a PNG, JPEG or EXR image. Convert it to one of those.")
        found.append((entry, file, header))
    if repeated:
        listing.warnings.append(f"{len(repeated)} frames reuse another's image, and are left out: {some(repeated)}.")
    return found


def _with_unit_times(entries: list[Entry], listing: Listing) -> list[Entry]:
    times = [entry.time for entry in entries if entry.time is not None]
    if not times or 0 <= min(times) <= max(times) <= 1:
        return entries
    start, span = min(times), max(times) - min(times) or 1
    listing.warnings.append(f"Times from {start:g} to {max(times):g} were rescaled to run from 0 to 1.")
    return [entry if entry.time is None else replace(entry, time=(entry.time - start) / span) for entry in entries]


def _check_handedness(entries: list[Entry], listing: Listing) -> None:
    mirrored = np.linalg.det(np.array([entry.pose[:3, :3] for entry in entries])) < 0
    if mirrored.all():
        listing.warnings.append("Every pose is mirrored (left-handed), so the model will be a mirror image.")
    elif mirrored.any():
        raise KilnError(
            f"{entries[mirrored.argmax()].where}: the pose is mirrored, unlike others. Correct or remove it."
        )


def _hold_out(train: list[Frame], test: list[Frame], listing: Listing) -> tuple[list[Frame], list[Frame]]:
    """Training and test views that share no image."""
    held = {frame.image for frame in test}
    shared = sum(frame.image in held for frame in train)
    if shared == len(train):
        listing.warnings.append("The test split repeats the training views, so it is not used.")
        test = []
    elif shared:
        listing.warnings.append(f"{shared} test views are also listed for training. They are only used for testing.")
    if not test and not listing.splits_are_final:
        # By name, so that the choice does not hang on a format's order.
        held = set(sorted(frame.image for frame in train)[::HOLD_OUT_EVERY]) if len(train) > 1 else set()
        test = [frame for frame in train if frame.image in held]
    return [frame for frame in train if frame.image not in held], test

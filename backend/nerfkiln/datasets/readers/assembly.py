"""From what a format lists to a dataset: the one place that decides what its files mean.

It settles the cameras' axes, finds the images, fits the cameras to them, attaches each one's sidecars
(such as its mask and its depth map), holds views out, and finds which way is up.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.colour import Encoding
from nerfkiln.core.errors import KilnError, brief, some
from nerfkiln.datasets.codec import NOT_AN_IMAGE, Codec, check_image
from nerfkiln.datasets.dataset import HOLD_OUT_EVERY, Dataset
from nerfkiln.datasets.optics import bare_twin
from nerfkiln.datasets.readers.axes import find_up, turn_opencv_poses
from nerfkiln.datasets.readers.camera_fit import LocatedEntry, fit_cameras
from nerfkiln.datasets.readers.finder import IncompleteError
from nerfkiln.datasets.readers.listing import Entry, Listing
from nerfkiln.datasets.readers.sidecars import attach_sidecars


def assemble_dataset(listing: Listing, codec: Codec) -> Dataset:
    dataset = listing.dataset
    turn_opencv_poses(listing, codec)
    views = _find_images(listing, codec)
    entries = [view.entry for view in views]
    _rescale_times(entries, listing)
    _check_handedness(entries, listing)
    frames = attach_sidecars(fit_cameras(listing, views), views, listing, codec)
    # One model cannot mix linear light with display values.
    is_linear = all(frame.linear_image for frame in frames)
    dataset.encoding = replace(dataset.encoding, linear=True) if is_linear else Encoding()
    for entry, frame in zip(entries, frames, strict=True):
        dataset.splits[entry.split].append(frame if is_linear else replace(frame, linear_image=None))
    _hold_out(dataset, listing)
    dataset.up = find_up(np.array([frame.camera.pose for frame in dataset.train]), listing.up)
    dataset.depth_is_exact &= all(frame.depth for frame in dataset.train)
    if optics := dataset.optics:  # they are traced only if every training view has the files that this needs
        files = [file for frame in dataset.train for file in (frame.linear_image, frame.depth)]
        if not all(file and (not optics.has_glass or bare_twin(file).is_file()) for file in files):
            listing.warn("Files are missing, so mirrors and glass will be blurred. Copy the whole dataset.")
            dataset.optics = None
    _check_carried(dataset, listing)
    return dataset


def assemble_cameras(listing: Listing, fallback_size: tuple[int, int] | None, codec: Codec) -> list[Camera]:
    """A camera for every entry. An image is looked for only where the file leaves its size or its axes open."""
    turn_opencv_poses(listing, codec)
    unsized = {entry: entry.image for entry in listing.entries if not (entry.lens.width and entry.lens.height)}
    files = listing.locate(unsized)
    views = [LocatedEntry(entry, file, check_image(file, codec.read_header)) for entry, file in files.items()]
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


def _find_images(listing: Listing, codec: Codec) -> list[LocatedEntry]:
    """The entries whose image is there, and is not another entry's."""
    entries = listing.entries
    for entry in entries:
        if not entry.image:
            raise IncompleteError(f"{entry.where} names no image. A dataset needs a file_path in each frame.")
    files = listing.locate({entry: entry.image for entry in entries})
    if not any(entry.split == "train" for entry in files):
        raise IncompleteError(
            f"None of the training images that {listing.dataset.path} lists was found, such as "
            f"{brief(entries[0].image)}. Put them in {listing.roots[0]}."
        )
    if missing := [entry.image for entry in entries if entry not in files]:
        listing.warn(f"{len(missing)} of {len(entries)} listed images are missing, and are left out: {some(missing)}.")
    views, repeated = [], []
    first_use: dict[Path, Entry] = {}
    seen: set[tuple[Path, str]] = set()
    for entry, file in files.items():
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
            raise KilnError(f"{entry.where}: {file.name} {NOT_AN_IMAGE}")
        views.append(LocatedEntry(entry, file, image))
    if repeated:
        listing.warn(f"{len(repeated)} frames reuse another's image, and are left out: {some(repeated)}.")
    return views


def _check_carried(dataset: Dataset, listing: Listing) -> None:
    """Surfaces are carried only if every training view has the files that this needs. Otherwise all is loose."""
    if not ((animation := dataset.animation) and animation.has_carried):
        return
    needs = ["carried_image", "carried_depth", "loose_image", "loose_depth"] if animation.has_loose else []
    if not (
        dataset.motion and dataset.encoding.linear and all(getattr(f, need) for f in dataset.train for need in needs)
    ):
        listing.warn("Files are missing, so the true motion is not used. Copy the whole dataset.")
        dataset.animation = replace(animation, has_carried=False, has_loose=True, loose_bounds=None)
        if animation.has_loose:  # their flow is that of one layer
            dataset.train = [replace(frame, flow_forward=None, flow_backward=None) for frame in dataset.train]


def _rescale_times(entries: list[Entry], listing: Listing) -> None:
    times = {entry: entry.time for entry in entries if entry.time is not None}
    start, end = min(times.values(), default=0), max(times.values(), default=0)
    if start < 0 or end > 1:
        listing.warn(f"Times from {start:g} to {end:g} were rescaled to run from 0 to 1.")
        for entry, time in times.items():
            entry.time = (time - start) / (end - start or 1)


def _check_handedness(entries: list[Entry], listing: Listing) -> None:
    mirrored = np.linalg.det(np.array([entry.pose[:3, :3] for entry in entries])) < 0
    if mirrored.all():
        listing.warn("Every pose is mirrored (left-handed), so the model will be a mirror image.")
    elif mirrored.any():
        where = entries[mirrored.argmax()].where
        raise KilnError(f"{where}: the pose is mirrored, unlike others. Correct or remove it.")


def _hold_out(dataset: Dataset, listing: Listing) -> None:
    """Leave training and test views that share no image."""
    train = dataset.train
    held = {frame.image for frame in dataset.test}
    shared = sum(frame.image in held for frame in train)
    if shared == len(train):
        listing.warn("The test split repeats the training views, so it is not used.")
        dataset.test, held = [], set()
    elif shared:
        listing.warn(f"{shared} test views are also listed for training. They are only used for testing.")
    if not dataset.test and not listing.splits_are_final and len(train) > 1:
        # By name, so that the choice does not hang on a format's order.
        held = set(sorted(frame.image for frame in train)[::HOLD_OUT_EVERY])
        dataset.test = [frame for frame in train if frame.image in held]
    dataset.train = [frame for frame in train if frame.image not in held]

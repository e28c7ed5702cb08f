"""Reads datasets and camera paths of every supported format. Only the headers of images are opened."""

import os
from pathlib import Path

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.readers.assembly import assemble
from nerfkiln.datasets.readers.camera_paths import parse_nerfstudio_path, parse_ngp_path
from nerfkiln.datasets.readers.discovery import find_sources
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.framing import fit_cameras
from nerfkiln.datasets.readers.image_headers import read_header
from nerfkiln.datasets.readers.listing import IncompleteError, Listing
from nerfkiln.datasets.readers.text import read_json
from nerfkiln.datasets.readers.transforms import parse_frames

__all__ = ["read_cameras", "read_dataset"]


def read_dataset(path: str | os.PathLike[str], codec: object = None) -> Dataset:
    """Read a dataset's folder or main file. Where a folder holds several formats, the first complete one is taken."""
    path, finder = Path(path).absolute(), Finder()
    sources = find_sources(path, finder)
    folder = path if path.is_dir() else path.parent
    faults: list[KilnError] = []
    for source in sources:
        try:
            listing = source.read()
            listing.warnings += [f"Passed over: {fault}" for fault in faults]
            # A capture's transforms.json only repeats its split files.
            if faults or any(other.path.suffix != ".json" for other in sources if other is not source):
                listing.warnings.append(
                    f"The folder holds several datasets; {source.path.relative_to(folder)} is used."
                )
            return assemble(listing, folder, finder)
        except IncompleteError as fault:
            faults.append(fault)
    raise faults[0]


def read_cameras(
    path: str | os.PathLike[str], fallback_size: tuple[int, int] | None = None, codec: object = None
) -> list[Camera]:
    """The cameras of a transforms file, a camera path or a dataset, in its order. Images need not exist.

    A camera's size is the one stated, else that of the listed images, else `fallback_size` (width, height).
    """
    path, finder = Path(path).absolute(), Finder()
    listing = _list_cameras(path, finder)
    if not listing.entries:
        raise KilnError(f"{path} lists no cameras. Export it again.")
    unsized = [entry for entry in listing.entries if not (entry.lens.width and entry.lens.height)]
    files = listing.locate(finder, unsized, [entry.image for entry in unsized])
    found = [(entry, file, read_header(file)) for entry, file in zip(unsized, files, strict=True) if file]
    fitted = {entry: camera for (entry, _, _), (camera, _) in zip(found, fit_cameras(listing, found), strict=True)}
    usual_size = next(((camera.width, camera.height) for camera in fitted.values()), fallback_size)
    cameras = []
    for entry in listing.entries:
        lens = entry.lens
        size = (round(lens.width), round(lens.height)) if lens.width and lens.height else usual_size
        if size is None:
            raise KilnError(f"{entry.where} gives no image size, and its image was not found. Add w and h.")
        cameras.append(fitted.get(entry) or lens.camera(entry.pose, *size, entry.time))
    return cameras


def _list_cameras(path: Path, finder: Finder) -> Listing:
    if path.suffix.lower() != ".json":
        return find_sources(path, finder)[0].read()
    document = read_json(path)
    if "camera_path" in document:
        entries = parse_nerfstudio_path(document, path, finder)
    elif "path" in document and "frames" not in document:
        entries = parse_ngp_path(document, path, finder)
    else:
        entries = parse_frames(document, path, [])
    return Listing(path, "cameras", entries, [path.parent])

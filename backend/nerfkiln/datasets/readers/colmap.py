"""COLMAP's sparse models, binary or text."""

import contextlib
import mmap
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import MAX_ARRAY_BYTES, MAX_JSON_BYTES, check_file, read_json, read_text, unreadable
from nerfkiln.core.validation import brief
from nerfkiln.datasets.limits import MAX_COLMAP_BYTES, check_frame_count
from nerfkiln.datasets.readers.colmap_lenses import MODELS, colmap_lens
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.listing import Entry, IncompleteError, Intrinsics, Listing
from nerfkiln.datasets.readers.own_blocks import back_in_scene, read_export_transform
from nerfkiln.datasets.readers.values import FLIP_Y_AND_Z, number, quaternion_matrix, rigid, usable_points

_LONGEST_NAME = 4096  # bytes; no system has longer paths
_KEYPOINT_BYTES = struct.calcsize("<2dQ")  # x, y and the id of its point
_OBSERVATION_BYTES = struct.calcsize("<2I")  # an image's id and the index of a keypoint in it
_IMAGE_WORDS = 10  # on an image's line: id, quaternion, translation, camera and name
_MOST_CAMERA_WORDS = 32  # more than any model has


class _CameraRecord(NamedTuple):
    model: str
    width: float
    height: float
    parameters: tuple[float, ...]


class _ImageRecord(NamedTuple):
    name: str
    camera: int
    pose: tuple[float, ...]  # world to camera: quaternion w, x, y, z, then translation


def list_colmap(model: Path, finder: Finder, only_suffix: str | None = None) -> Listing:
    """The model in this folder, with its images sorted by name. Binary files win over text, as in COLMAP."""
    for suffix in [only_suffix] if only_suffix else [".bin", ".txt"]:
        cameras, images, points = (finder.child(model, name + suffix) for name in ("cameras", "images", "points3D"))
        if cameras and images:
            break
    else:
        raise IncompleteError(f"The COLMAP model in {model} needs both its cameras and its images file. Copy both.")
    listing = Listing(model, "colmap", [], _image_roots(model, finder), ignores_exif=True)
    listing.entries = _read_entries(cameras, images, suffix == ".bin", listing.warnings)
    listing.mask_folder = finder.child(listing.roots[0].parent, "masks")
    try:
        if points and points.stat().st_size:
            rows = _binary_points(points) if suffix == ".bin" else _text_points(points)
            listing.points = usable_points(np.fromiter(rows, "3f8"))
    except (KilnError, OSError) as error:
        listing.warnings.append(f"The sparse points are not used. {error}")
    _undo_export_transform(listing, finder)
    return listing


def _read_entries(cameras: Path, images: Path, binary: bool, warnings: list[str]) -> list[Entry]:
    records: dict[int, _CameraRecord] = {}
    for key, record in _binary_cameras(cameras) if binary else _text_cameras(cameras):
        if records.setdefault(key, record) != record:
            raise KilnError(f"{cameras} describes camera {key} twice. Remove one.")
        check_frame_count(len(records), cameras)
    lenses: dict[int, Intrinsics] = {}  # only those in use, since another may be beyond our lens models
    entries = []
    for name, key, pose in _binary_images(images) if binary else _text_images(images):
        where = f"{images}, image {brief(name)}"
        if key not in records:
            raise KilnError(f"{where} uses camera {key}, which {cameras.name} lacks. Export the model again.")
        if key not in lenses:
            lenses[key] = colmap_lens(*records[key], f"{cameras}, camera {key}", warnings)
        to_world = quaternion_matrix(np.array(pose[:4]), where).T
        position = -to_world @ [number(value, "the translation", where) for value in pose[4:]]
        matrix = np.column_stack([to_world, position]) @ FLIP_Y_AND_Z
        entries.append(Entry(where, name, rigid(matrix, where), lenses[key]))
        check_frame_count(len(entries), images)
    if not entries:
        raise IncompleteError(f"{images} lists no images. Run COLMAP's mapper, or `nerfkiln poses`, again.")
    return sorted(entries, key=lambda entry: entry.image)


def _undo_export_transform(listing: Listing, finder: Finder) -> None:
    file = finder.child(listing.roots[0].parent, "scale.json")
    if not file or "nerfkiln_export" not in read_text(file, MAX_JSON_BYTES):  # another tool's may hold anything
        return
    if transform := read_export_transform(read_json(file), file):
        listing.entries = [back_in_scene(entry, transform) for entry in listing.entries]
        listing.points = None if listing.points is None else transform.undo(listing.points)


def _image_roots(model: Path, finder: Finder) -> list[Path]:
    """A model lies up to three folders below its project, whose images are in images/ or a smaller copy."""
    projects = [model, *Path(os.path.normpath(model)).parents[:3]]
    for project in projects:
        named = [finder.child(project, name) for name in ("images", "input", "rgb")]
        roots = [folder for folder in (named[0], *finder.scaled_copies(project, "images"), *named[1:]) if folder]
        if roots:
            return [*roots, project]
        if not (project.name.isdecimal() or project.name.lower().startswith(("sparse", "colmap")) or project == model):
            break
    return [project / "images", project, model]


class _Cursor:
    """A place in a little-endian binary file, which starts with its number of records."""

    def __init__(self, data: mmap.mmap) -> None:
        self._data = data
        self._offset = 0

    def take(self, layout: str) -> tuple:
        values = struct.unpack_from("<" + layout, self._data, self._offset)
        self._offset += struct.calcsize("<" + layout)
        return values

    def name(self) -> str:
        text, _ = self._data[self._offset : self._offset + _LONGEST_NAME].split(b"\0", 1)
        self._offset += len(text) + 1
        try:
            return text.decode()
        except UnicodeDecodeError:  # COLMAP stores the system's own bytes, and one name is too short to guess from
            return text.decode("cp1252", "replace")

    def skip_list(self, item_bytes: int) -> None:
        (count,) = self.take("Q")
        self._offset += count * item_bytes
        if self._offset > len(self._data):
            raise ValueError("past the end")


@contextlib.contextmanager
def _records(path: Path) -> Iterator[_Cursor]:
    check_file(path, MAX_COLMAP_BYTES)
    try:
        with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
            yield _Cursor(data)
    except OSError as error:
        raise unreadable(path, error) from error
    except (struct.error, ValueError) as error:
        raise KilnError(f"{path} is truncated or damaged. Export the model again.") from error


def _binary_cameras(path: Path) -> Iterator[tuple[int, _CameraRecord]]:
    models = list(MODELS)
    with _records(path) as records:
        for _ in range(*records.take("Q")):
            key, kind, width, height = records.take("IIQQ")
            if kind >= len(models):
                raise KilnError(f"{path}, camera {key}: model {kind} is unknown. Run `colmap image_undistorter` first.")
            yield key, _CameraRecord(models[kind], width, height, records.take(f"{len(MODELS[models[kind]])}d"))


def _binary_images(path: Path) -> Iterator[_ImageRecord]:
    with _records(path) as records:
        for _ in range(*records.take("Q")):
            _, *pose, camera = records.take("I7dI")
            yield _ImageRecord(records.name(), camera, tuple(pose))
            records.skip_list(_KEYPOINT_BYTES)


def _binary_points(path: Path) -> Iterator[tuple[float, ...]]:
    with _records(path) as records:
        for _ in range(*records.take("Q")):
            yield records.take("8x3d11x")  # past the id, and then the colour and the error
            records.skip_list(_OBSERVATION_BYTES)


def _lines(path: Path, most_words: int) -> Iterator[tuple[str, list[str]]]:
    """The words of each line that is neither blank nor a comment; the last takes the rest of the line."""
    for index, line in enumerate(read_text(path, MAX_ARRAY_BYTES).splitlines(), 1):
        words = line.strip().split(None, most_words - 1)
        if words and not words[0].startswith("#"):
            yield f"{path}, line {index}", words


def _text_cameras(path: Path) -> Iterator[tuple[int, _CameraRecord]]:
    for where, words in _lines(path, _MOST_CAMERA_WORDS):
        if len(words) < 5:
            raise KilnError(f"{where} should give a camera's id, model, width, height and parameters. Correct it.")
        key, width, height, *parameters = (number(word, "a value", where) for word in (words[0], *words[2:]))
        yield int(key), _CameraRecord(words[1].upper(), width, height, tuple(parameters))


def _text_images(path: Path) -> Iterator[_ImageRecord]:
    """Keypoint lines are told by their content, since editors and scripts drop the empty ones."""
    keypoints_may_follow = False
    for where, words in _lines(path, _IMAGE_WORDS):
        if keypoints_may_follow and _are_keypoints(words):
            keypoints_may_follow = False
            continue
        if len(words) < _IMAGE_WORDS:
            raise KilnError(f"{where} should give an image's id, rotation, translation, camera and name. Correct it.")
        *values, name = words
        _, *pose, camera = (number(word, f"a value for {brief(name)}", where) for word in values)
        yield _ImageRecord(name.strip('"'), int(camera), tuple(pose))
        keypoints_may_follow = True


def _are_keypoints(words: list[str]) -> bool:
    """Triples of numbers. A name with spaces can start with numbers too, but ends in an extension."""
    if len(words) < _IMAGE_WORDS:
        return len(words) % 3 == 0 and words[2].lstrip("-").isdecimal()
    rest = words[-1].rsplit(None, 1)
    return len(rest) > 1 and rest[1].lstrip("-").replace(".", "", 1).isdecimal()


def _text_points(path: Path) -> Iterator[tuple[float, ...]]:
    for where, words in _lines(path, 5):
        try:
            yield float(words[1]), float(words[2]), float(words[3])
        except (ValueError, IndexError) as error:
            raise KilnError(f"{where} should give a point's id and position. Export the model again.") from error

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
from nerfkiln.datasets.readers import limits
from nerfkiln.datasets.readers.colmap_lenses import MODELS, colmap_lens
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.listing import Entry, IncompleteError, Lens, Listing
from nerfkiln.datasets.readers.moves import read_move
from nerfkiln.datasets.readers.ply import usable_points
from nerfkiln.datasets.readers.poses import FLIP_Y_AND_Z, quaternion_matrix, rigid
from nerfkiln.datasets.readers.text import brief, number, read_json, read_text


class _Sensor(NamedTuple):
    model: str
    width: float
    height: float
    parameters: tuple[float, ...]


class _Shot(NamedTuple):
    name: str
    sensor: int
    pose: tuple[float, ...]  # world to camera: quaternion w, x, y, z, then translation


def list_colmap(model: Path, finder: Finder, only_suffix: str | None = None) -> Listing:
    for suffix in [only_suffix] if only_suffix else [".bin", ".txt"]:
        cameras, images, points = (finder.child(model, name + suffix) for name in ("cameras", "images", "points3D"))
        if cameras and images:
            break
    else:
        raise IncompleteError(f"The COLMAP model in {model} needs both its cameras and its images file. Copy both.")
    binary = suffix == ".bin"
    sensors: dict[int, _Sensor] = {}
    for key, sensor in (_binary_sensors if binary else _text_sensors)(cameras):
        if sensors.setdefault(key, sensor) != sensor:
            raise KilnError(f"{cameras} describes camera {key} twice. Remove one.")
        limits.check_frame_count(len(sensors), cameras)
    listing = Listing(model, "colmap", [], _image_roots(model, finder), ignores_exif=True)
    lenses: dict[int, Lens] = {}
    for shot in (_binary_shots if binary else _text_shots)(images):
        where = f"{images}, image {brief(shot.name)}"
        if shot.sensor not in sensors:
            raise KilnError(f"{where} uses camera {shot.sensor}, which {cameras.name} lacks. Export the model again.")
        if shot.sensor not in lenses:
            lenses[shot.sensor] = colmap_lens(
                *sensors[shot.sensor], f"{cameras}, camera {shot.sensor}", listing.warnings
            )
        rotation = quaternion_matrix(np.array(shot.pose[:4]), where)
        position = -rotation.T @ [number(value, "the translation", where) for value in shot.pose[4:]]
        pose = rigid(np.column_stack([rotation.T, position]) @ FLIP_Y_AND_Z, where)
        listing.entries.append(Entry(where, shot.name, pose, lenses[shot.sensor]))
        limits.check_frame_count(len(listing.entries), images)
    if not listing.entries:
        raise IncompleteError(f"{images} lists no images. Run COLMAP's mapper, or `nerfkiln poses`, again.")
    listing.entries.sort(key=lambda entry: entry.image)
    listing.mask_folder = finder.child(listing.roots[0].parent, "masks")
    try:
        if points and points.stat().st_size:
            listing.points = usable_points(np.fromiter((_binary_points if binary else _text_points)(points), "3f8"))
    except (KilnError, OSError) as error:
        listing.warnings.append(f"The sparse points are not used. {error}")
    _undo_our_scaling(listing, finder)
    return listing


def _undo_our_scaling(listing: Listing, finder: Finder) -> None:
    file = finder.child(listing.roots[0].parent, "scale.json")
    if (
        file
        and "nerfkiln_export" in read_text(file, limits.MAX_JSON_BYTES)
        and (move := read_move(read_json(file), file))
    ):
        listing.entries = list(map(move.undo_entry, listing.entries))
        listing.points = None if listing.points is None else move.undo_points(listing.points)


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


class _Records:
    """A cursor over a binary file, which starts with its number of records."""

    def __init__(self, data: mmap.mmap) -> None:
        self._data, self._offset = data, 0

    def take(self, layout: str) -> tuple:
        values = struct.unpack_from("<" + layout, self._data, self._offset)
        self._offset += struct.calcsize("<" + layout)
        return values

    def name(self) -> str:
        text, _ = self._data[self._offset : self._offset + 4096].split(b"\0", 1)
        self._offset += len(text) + 1
        try:
            return text.decode()
        except UnicodeDecodeError:
            return text.decode("cp1252", "replace")

    def skip_list(self, item_bytes: int) -> None:
        (count,) = self.take("Q")
        self._offset += count * item_bytes
        if self._offset > len(self._data):
            raise ValueError("past the end")


@contextlib.contextmanager
def _records(path: Path) -> Iterator[_Records]:
    limits.check_file(path, limits.MAX_COLMAP_BYTES)
    try:
        with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
            yield _Records(data)
    except OSError as error:
        raise limits.unreadable(path, error) from error
    except (struct.error, ValueError) as error:
        raise KilnError(f"{path} is truncated or damaged. Export the model again.") from error


def _binary_sensors(path: Path) -> Iterator[tuple[int, _Sensor]]:
    models = list(MODELS)
    with _records(path) as records:
        for _ in range(*records.take("Q")):
            key, kind, width, height = records.take("IIQQ")
            if kind >= len(models):
                raise KilnError(f"{path}, camera {key}: model {kind} is unknown. Run `colmap image_undistorter` first.")
            yield key, _Sensor(models[kind], width, height, records.take(f"{len(MODELS[models[kind]])}d"))


def _binary_shots(path: Path) -> Iterator[_Shot]:
    with _records(path) as records:
        for _ in range(*records.take("Q")):
            _, *pose, sensor = records.take("I7dI")
            yield _Shot(records.name(), sensor, tuple(pose))
            records.skip_list(24)


def _binary_points(path: Path) -> Iterator[tuple[float, ...]]:
    with _records(path) as records:
        for _ in range(*records.take("Q")):
            yield records.take("8x3d11x")
            records.skip_list(8)


def _lines(path: Path, most_words: int) -> Iterator[tuple[str, list[str]]]:
    """The words of each line that is neither blank nor a comment; the last takes the rest of the line."""
    for index, line in enumerate(read_text(path, limits.MAX_ARRAY_BYTES).splitlines(), 1):
        words = line.strip().split(None, most_words - 1)
        if words and not words[0].startswith("#"):
            yield f"{path}, line {index}", words


def _text_sensors(path: Path) -> Iterator[tuple[int, _Sensor]]:
    for where, words in _lines(path, 32):
        if len(words) < 5:
            raise KilnError(f"{where} should give a camera's id, model, width, height and parameters. Correct it.")
        key, width, height, *parameters = (number(word, "a value", where) for word in (words[0], *words[2:]))
        yield int(key), _Sensor(words[1].upper(), width, height, tuple(parameters))


def _text_shots(path: Path) -> Iterator[_Shot]:
    """Keypoint lines are told by their content, since editors and scripts drop the empty ones."""
    keypoints_may_follow = False
    for where, words in _lines(path, 10):
        if keypoints_may_follow and _are_keypoints(words):
            keypoints_may_follow = False
            continue
        if len(words) < 10:
            raise KilnError(f"{where} should give an image's id, rotation, translation, camera and name. Correct it.")
        _, *pose, sensor = (number(word, f"a value for {brief(words[9])}", where) for word in words[:9])
        yield _Shot(words[9].strip('"'), int(sensor), tuple(pose))
        keypoints_may_follow = True


def _are_keypoints(words: list[str]) -> bool:
    """Triples of numbers. A name with spaces can start with numbers too, but ends in an extension."""
    if len(words) < 10:
        return len(words) % 3 == 0 and words[2].lstrip("-").isdecimal()
    rest = words[9].rsplit(None, 1)
    return len(rest) > 1 and rest[1].lstrip("-").replace(".", "", 1).isdecimal()


def _text_points(path: Path) -> Iterator[tuple[float, ...]]:
    for where, words in _lines(path, 5):
        try:
            yield float(words[1]), float(words[2]), float(words[3])
        except (ValueError, IndexError) as error:
            raise KilnError(f"{where} should give a point's id and position. Export the model again.") from error

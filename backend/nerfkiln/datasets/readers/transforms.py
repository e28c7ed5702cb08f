"""transforms.json, as NeRF, instant-ngp, nerfstudio, BlenderNeRF, D-NeRF, phone apps and our captures write it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.colour import Encoding
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.optics import Optics
from nerfkiln.datasets.readers.arrays import read_array
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.lenses import lens_fields, parse_lens
from nerfkiln.datasets.readers.limits import check_frame_count
from nerfkiln.datasets.readers.listing import Entry, Listing
from nerfkiln.datasets.readers.moves import our_block, read_move
from nerfkiln.datasets.readers.ply import read_ply_points
from nerfkiln.datasets.readers.poses import parse_pose
from nerfkiln.datasets.readers.text import brief, flag, number, numbers, read_json

SPLITS = ("train", "val", "test")

_UNSUPPORTED_SWITCHES = ("white_transparent", "black_transparent", "fix_premult", "from_mitsuba")


def list_transforms(files: dict[str, Path], finder: Finder) -> Listing:
    """Read a file for each split. The training file's settings hold for the whole dataset."""
    path = files["train"]
    document = read_json(path)
    listing = Listing(path, "transforms", [], [path.parent])
    _read_our_block(document, listing, finder)
    listing.entries = _split_by_lists(parse_frames(document, path, listing.warnings), document, path)
    if not listing.entries:
        raise KilnError(f"{path} lists no frames. Capture or export the dataset again.")
    for split in SPLITS[1:]:
        if split in files:
            entries = parse_frames(read_json(files[split]), files[split], listing.warnings)
            root = None if files[split].parent == path.parent else files[split].parent
            listing.entries += [replace(entry, split=split, root=root) for entry in entries]
    check_frame_count(len(listing.entries), path)
    # These keys mark the scripts that convert from COLMAP, which does not apply EXIF rotation.
    listing.ignores_exif = any(key in document["frames"][0] for key in ("sharpness", "colmap_im_id"))
    listing.splits_are_final = "nerfkiln" in document and "test" not in files
    listing.points = _read_points(document, listing, finder)
    for key in _UNSUPPORTED_SWITCHES:
        if flag(document.get(key)):
            listing.warnings.append(f"{path.name}: instant-ngp's switch {key} is not applied.")
    return listing


def parse_frames(document: dict[str, Any], path: Path, warnings: list[str]) -> list[Entry]:
    frames = document.get("frames")
    if not isinstance(frames, list):
        if "camera_path" in document or "path" in document:
            raise KilnError(f"{path} is a camera path, not a dataset. Give it to `nerfkiln render --cameras`.")
        raise KilnError(f'{path} has no list of "frames". Give the transforms.json of a dataset.')
    check_frame_count(len(frames), path)
    shared = lens_fields(document, str(path))
    entries, overridden = [], set()
    shared_lens = None
    for index, frame in enumerate(frames):
        where = f"{path}, frame {index}"
        if not isinstance(frame, dict):
            raise KilnError(f"{where} is {brief(frame)}, not an object with a transform_matrix. Correct it.")
        image = _file_name(frame, "file_path", where) or ""
        where += f" ({brief(image)[1:-1]})" if image else ""
        own = lens_fields(frame, where)
        overridden |= {key for key in own if key in shared and own[key] != shared[key]}
        if own:
            lens = parse_lens(shared, own, where, "nerfkiln" in document)
        else:
            lens = shared_lens = shared_lens or parse_lens(shared, {}, where, "nerfkiln" in document)
        matrix = frame.get("transform_matrix", frame.get("transform_matrix_start"))
        depth, depth_scale = _depth(frame, document, where, warnings)
        entries.append(
            Entry(
                where,
                image,
                parse_pose(matrix, "transform_matrix", where),
                lens,
                time=None if frame.get("time") is None else number(frame["time"], "time", where),
                linear_image=_file_name(frame, "linear_path", where),
                mask=_file_name(frame, "mask_path", where),
                depth=depth,
                depth_scale=depth_scale,
            )
        )
    if overridden:
        warnings.append(
            f"{path.name}: frames give their own {', '.join(sorted(overridden))}, which win over the file's."
        )
    move = read_move(document, path)
    return [move.undo_entry(entry) for entry in entries] if move else entries


def _file_name(fields: dict[str, Any], key: str, where: object) -> str | None:
    value = fields.get(key)
    if value is not None and not isinstance(value, str):
        raise KilnError(f"{where}: {key} is {brief(value)}, which is not a file name. Put it in quotes.")
    return value or None


def _depth(
    frame: dict[str, Any], document: dict[str, Any], where: str, warnings: list[str]
) -> tuple[str | None, float | None]:
    """The depth file, and the scene units in each of its units if the dataset says."""
    name = _file_name(frame, "depth_file_path", where) or _file_name(frame, "depth_path", where)
    if name is None or not flag(document.get("enable_depth_loading", True)):
        return None, None
    if "nerfkiln" in document and name.lower().endswith((".exr", ".npy")):
        return name, 1.0
    for key in ("integer_depth_scale", "depth_unit_scale_factor"):
        if document.get(key) is not None and (scale := number(document[key], key, where)) > 0:
            return name, scale
    # The original Blender script, known by its "rotation", saves depth only as a picture to look at.
    if name.lower().endswith(".exr") or (frame.get("depth_file_path") and "rotation" not in frame):
        return name, None
    warning = "The depth maps are not used, as their unit is unknown. Add integer_depth_scale to use them."
    if warning not in warnings:
        warnings.append(warning)
    return None, None


def _split_by_lists(entries: list[Entry], document: dict[str, Any], path: Path) -> list[Entry]:
    """Apply nerfstudio's train_filenames, val_filenames and test_filenames."""

    def key(name: str) -> tuple[str, ...]:
        return tuple(part for part in name.casefold().replace("\\", "/").split("/") if part not in ("", "."))

    lists = {}
    for split in SPLITS:
        names = document.get(f"{split}_filenames")
        if names is not None and not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
            raise KilnError(f"{path}: {split}_filenames should be a list of file names. Correct or remove it.")
        if names:
            lists[split] = set(map(key, names))
    if not lists:
        return entries
    listed = {key(entry.image) for entry in entries}
    for split, names in lists.items():
        if unknown := sorted(names - listed):
            raise KilnError(
                f"{path}: {split}_filenames has {brief('/'.join(unknown[0]))}, but no frame does. Remove it."
            )
    lists.setdefault("train", listed.difference(*lists.values()))
    return [
        replace(entry, split=split) for split, names in lists.items() for entry in entries if key(entry.image) in names
    ]


def _read_our_block(document: dict[str, Any], listing: Listing, finder: Finder) -> None:
    path = listing.path
    block = our_block(document, "nerfkiln", path)
    if block is None:
        return
    exposure = number(block.get("exposure") or 0, "exposure", path)
    if abs(exposure) > 64:
        raise KilnError(f"{path}: an exposure of {exposure:g} stops is impossible. Correct it.")
    listing.encoding = Encoding(True, exposure, _read_view_table(block, path, finder))
    listing.depth_is_exact = flag(block.get("depth_is_exact"))
    if block.get("optics") is not None:
        _read_optics(block["optics"], listing, finder)
    if block.get("bounds") is not None:
        listing.bounds = numbers(block["bounds"], (6,), "bounds", path).reshape(2, 3)
        sides = listing.bounds[1] - listing.bounds[0]
        if sides.min() < 0 or sides.max() == 0:
            raise KilnError(f"{path}: bounds should be the lowest corner, then the highest. Correct or remove them.")


def _read_optics(fields: Any, listing: Listing, finder: Finder) -> None:
    path = listing.path
    if not isinstance(fields, dict):
        raise KilnError(f'{path}: "optics" should be an object. Capture the dataset again.')
    names = [_file_name(fields, key, path) for key in ("corners", "probe")]
    corners, listing.probe = finder.locate(names, [path.parent], [".npy", ".exr"])
    if corners is None or listing.probe is None:
        listing.warnings.append("The mirrors and glass are missing, and will be blurred. Copy the whole dataset.")
        return
    try:
        listing.optics = Optics.from_json(fields, read_array(corners))
    except ValueError as error:
        raise KilnError(f"{path}: {error}. Capture the dataset again.") from error


def _read_view_table(block: dict[str, Any], path: Path, finder: Finder) -> np.ndarray | None:
    name = _file_name(block, "view_table", path)
    if name is None:
        return None
    (file,) = finder.locate([name], [path.parent], [".npy"])
    if file is None:
        raise KilnError(f"{path} needs {brief(name)}, which is missing. Copy the whole dataset, or capture it again.")
    table = read_array(file)
    if table.shape != (len(table),) * 3 + (3,) or len(table) < 2 or not (np.abs(table) < 1e4).all():
        raise KilnError(f"{file} is not a view table. Capture the dataset again.")
    return table.astype(np.float32)


def _read_points(document: dict[str, Any], listing: Listing, finder: Finder) -> np.ndarray | None:
    move = read_move(document, listing.path)
    name = _file_name(document, "ply_file_path", listing.path) or ("points3d.ply" if move else None)
    (file,) = finder.locate([name], listing.roots, [".ply"])
    try:
        points = read_ply_points(file) if file else None
        return move.undo_points(points) if move and points is not None else points
    except KilnError as error:
        listing.warnings.append(f"The sparse points are not used. {error}")
        return None

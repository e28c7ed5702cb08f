"""transforms.json, as NeRF, instant-ngp, nerfstudio, BlenderNeRF, D-NeRF, phone apps and our captures write it."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Distortion, Projection
from nerfkiln.core.errors import KilnError, brief
from nerfkiln.core.files import MAX_JSON_BYTES, parse_json, read_text
from nerfkiln.core.placement import Z_UP
from nerfkiln.datasets.codec import check_frame_count
from nerfkiln.datasets.dataset import SPLITS, Dataset
from nerfkiln.datasets.ply import read_positions
from nerfkiln.datasets.readers import values
from nerfkiln.datasets.readers.finder import Finder, split_path
from nerfkiln.datasets.readers.formats.capture import read_capture
from nerfkiln.datasets.readers.listing import Entry, Listing
from nerfkiln.datasets.readers.values import COEFFICIENTS, Intrinsics, file_name, flag, number, vector

SPLIT_FILE = re.compile(r"(transforms.*_)(?:train|val|test)\.json", re.IGNORECASE)

_PROJECTIONS: dict[str, Projection] = {
    **dict.fromkeys(("OPENCV", "PINHOLE", "SIMPLE_PINHOLE", "RADIAL", "SIMPLE_RADIAL", "PERSPECTIVE"), "perspective"),
    **dict.fromkeys(("OPENCV_FISHEYE", "FISHEYE", "RADIAL_FISHEYE", "SIMPLE_RADIAL_FISHEYE"), "fisheye"),
    **dict.fromkeys(("ORTHOGRAPHIC", "ORTHOPHOTO"), "orthographic"),
    "EQUIRECTANGULAR": "equirectangular",
}
_PROJECTION_SWITCHES: dict[str, Projection] = {  # instant-ngp's, which win over "camera_model"
    "is_fisheye": "fisheye",
    "latlong": "equirectangular",
    "orthographic": "orthographic",
}
_PROJECTION_KEYS = ("camera_model", "ftheta_p0", *_PROJECTION_SWITCHES)
_FOCAL_KEYS = ("fl_x", "fl_y", "camera_angle_x", "camera_angle_y", "x_fov", "y_fov")
_LENS_KEYS = frozenset((*_PROJECTION_KEYS, *_FOCAL_KEYS, *COEFFICIENTS, "k5", "k6", "w", "h", "cx", "cy"))
_ALIASES = {"fx": "fl_x", "fy": "fl_y", "width": "w", "height": "h"}
_MATRIX_KEYS = ("K", "intrinsic_matrix")
_ANIMATION_SIDECARS = ("flow_forward", "flow_backward", "carried_image", "carried_depth", "loose_image", "loose_depth")
_FRAME_DIGITS = 4  # to which Blender pads a frame's number
_UNSUPPORTED_SWITCHES = ("white_transparent", "black_transparent", "fix_premult", "from_mitsuba")


def main_files(folder: Path, finder: Finder) -> list[Path]:
    names = ("transforms_train.json", "transforms.json", "train/transforms.json")
    return list(filter(None, (finder.child(folder, *name.split("/")) for name in names)))


def list_transforms(path: Path, finder: Finder) -> Listing:
    """Read the file of any split, with those of the others. The training file's settings hold for them all."""
    files = _split_files(path, finder)
    path = files["train"]
    document = read_document(path)
    listing = Listing(Dataset(path, "transforms", sources=[path]), [path.parent], finder, up="usually z")
    if block := values.own_block(document, "nerfkiln", path):
        read_capture(block, path, listing)
        listing.up = Z_UP
    listing.entries = _split_by_lists(parse_frames(document, path, listing), document, path)
    if not listing.entries:
        raise KilnError(f"{path} lists no frames. Capture or export the dataset again.")
    _follow_blender_nerf(listing)
    for split in SPLITS[1:]:
        if split in files:
            listing.dataset.sources.append(files[split])
            entries = parse_frames(read_document(files[split]), files[split], listing)
            root = None if files[split].parent == path.parent else files[split].parent
            listing.entries += [replace(entry, split=split, root=root) for entry in entries]
    check_frame_count(len(listing.entries), path)
    # These keys mark the scripts that convert from COLMAP, which does not apply EXIF rotation.
    listing.ignores_exif = any(key in document["frames"][0] for key in ("sharpness", "colmap_im_id"))
    if "colmap_im_id" in document["frames"][0]:  # nerfstudio's, which leaves the levelling to its trainer
        listing.up = "unknown"
    listing.splits_are_final = "nerfkiln" in document and "test" not in files
    transform = values.export_transform(document, path)
    # Our "nerf" export leaves its points where splat trainers look for them, and has no key for that.
    name = file_name(document, "ply_file_path", path) or ("points3d.ply" if transform else None)
    if points := listing.find(name, ".ply"):
        listing.dataset.sources.append(points)
        listing.add_points(lambda: read_positions(points), transform)
    for key in _UNSUPPORTED_SWITCHES:
        if flag(document.get(key)):
            listing.warn(f"{path.name}: instant-ngp's switch {key} is not applied.")
    return listing


def _split_files(path: Path, finder: Finder) -> dict[str, Path]:
    files = {}
    if named := SPLIT_FILE.fullmatch(path.name):
        files = {split: file for split in SPLITS if (file := finder.child(path.parent, f"{named[1]}{split}.json"))}
    elif path.name.lower() == "transforms.json":  # instant-ngp needs each split in a folder of its own
        parent = path.parent.parent if path.parent.name.lower() == "train" else path.parent
        files = {split: file for split in SPLITS if (file := finder.child(parent, split, path.name))}
        files["train"] = path
    return files if "train" in files else {"train": path}


def _follow_blender_nerf(listing: Listing) -> None:
    """BlenderNeRF lists the scene's own output names, such as train/shot_0001.png, but renders to train/0001.png."""
    finder = listing.finder
    folder = finder.child(listing.roots[0], "train")
    paths = [split_path(entry.image) for entry in listing.entries]
    if not folder or any(path[:-1] != ("train",) or finder.file(folder, path[-1]) for path in paths):
        return
    columns = zip(*(re.findall(r"[0-9]+", path[-1]) for path in paths), strict=False)
    # The frame's number is the one that differs. Digits before it, as in "take20001", are common to all.
    for numbers in (column for column in columns if len(set(column)) == len(paths)):
        for kept in (slice(None), slice(-_FRAME_DIGITS, None)):
            names = [number[kept].lstrip("0").zfill(_FRAME_DIGITS) for number in numbers]
            if any(finder.file(folder, name) for name in names):
                for entry, name in zip(listing.entries, names, strict=True):
                    entry.image = f"train/{name}"
                return


def read_document(path: Path) -> dict[str, Any]:
    """A transforms file or a camera path. Its poses are counted first: to parse too many would take many seconds."""
    text = read_text(path, MAX_JSON_BYTES)
    check_frame_count(max(text.count('"transform_matrix"'), text.count('"camera_to_world"')), path)
    return parse_json(text, path)


def parse_frames(document: dict[str, Any], path: Path, listing: Listing) -> list[Entry]:
    """An entry for each frame of one file, all of them for training."""
    if "frames" not in document and ("camera_path" in document or "path" in document):
        raise KilnError(f"{path} is a camera path, not a dataset. Give it to `nerfkiln render --cameras`.")
    shared = _lens_fields(document, str(path))
    transform = values.export_transform(document, path)
    sidecar_keys = {"linear_image": "linear_path", "mask": "mask_path"}
    if capture := values.own_block(document, "nerfkiln", path):
        sidecar_keys |= {"albedo": "albedo_path", "emission": "emission_path", "base_normals": "base_normal_path"}
        sidecar_keys |= {field: f"{field}_path" for field in _ANIMATION_SIDECARS}
        sidecar_keys |= {"normals": "normal_path"} if capture.get("normals") == "world" else {}
    convention = str(document.get("camera_convention") or "").strip().lower()
    if convention not in ("", "opengl", "opencv"):
        raise KilnError(f'{path}: camera_convention is {brief(convention)}. Make it "opengl" or "opencv".')
    if not listing.entries:  # the training file speaks for every split
        listing.convention = convention or ("opengl" if capture or transform else "")
    entries = []
    overridden = set()
    for where, frame in values.frames_of(document, "frames", path):
        image = file_name(frame, "file_path", where) or ""
        where += f" ({brief(image)[1:-1]})" if image else ""
        own = _lens_fields(frame, where)
        overridden |= {key for key in own if key in shared and own[key] != shared[key]}
        if not any(key in shared or key in own for key in _FOCAL_KEYS):
            own = _other_spellings(document | frame, shared | own, where) | own
        lens = _parse_lens(shared, own, where, is_capture="nerfkiln" in document)
        # For motion blur, instant-ngp gives a start and an end in its place.
        matrix = frame.get("transform_matrix", frame.get("transform_matrix_start"))
        entry = Entry(where, image, values.parse_pose(matrix, "transform_matrix", where), lens)
        entry.time = None if frame.get("time") is None else number(frame["time"], "time", where)
        entry.sidecars = {name: file_name(frame, key, where) for name, key in sidecar_keys.items()}
        entry.sidecars["depth"], entry.depth_scale = _depth(frame, document, where, listing)
        if transform:
            entry.undo(transform)
        entries.append(entry)
    if overridden:
        listing.warn(f"{path.name}: frames give their own {', '.join(sorted(overridden))}, which win over the file's.")
    return entries


def _depth(
    frame: dict[str, Any], document: dict[str, Any], where: str, listing: Listing
) -> tuple[str | None, float | None]:
    """The depth file, and the scene units in each of its units if the dataset says."""
    name = file_name(frame, "depth_file_path", where) or file_name(frame, "depth_path", where)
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
    listing.warn("The depth maps are not used, as their unit is unknown. Add integer_depth_scale to use them.")
    return None, None


def _split_by_lists(entries: list[Entry], document: dict[str, Any], path: Path) -> list[Entry]:
    """Apply nerfstudio's train_filenames, val_filenames and test_filenames."""
    keys = {entry: split_path(entry.image.casefold()) for entry in entries}
    listed = set(keys.values())
    lists = {}
    for split in SPLITS:
        if names := document.get(f"{split}_filenames"):
            if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
                raise KilnError(f"{path}: {split}_filenames should be a list of file names. Correct or remove it.")
            if unknown := [name for name in names if split_path(name.casefold()) not in listed]:
                raise KilnError(f"{path}: {split}_filenames has {brief(unknown[0])}, but no frame does. Remove it.")
            lists[split] = {split_path(name.casefold()) for name in names}
    lists.setdefault("train", listed.difference(*lists.values()))
    return [replace(entry, split=split) for split, names in lists.items() for entry in entries if keys[entry] in names]


def _lens_fields(fields: dict[str, Any], where: str) -> dict[str, Any]:
    """The intrinsics among a frame's or a file's fields, under their usual names."""
    found = {name: fields[alias] for alias, name in _ALIASES.items() if fields.get(alias) is not None}
    if fields.get("distortion_params") is not None:
        values = vector(fields["distortion_params"], (len(COEFFICIENTS),), "distortion_params", where)
        found |= zip(COEFFICIENTS, values.tolist(), strict=True)
    return found | {key: value for key, value in fields.items() if key in _LENS_KEYS and value is not None}


def _other_spellings(fields: dict[str, Any], stated: dict[str, Any], where: str) -> dict[str, Any]:
    """What a camera matrix, or else `focal`, adds to the `stated` intrinsics."""
    found = {}
    if key := next((key for key in _MATRIX_KEYS if fields.get(key) is not None), None):
        lens = np.array(values.matrix_lens(fields[key], key, where))
        if 0 < lens[2:].max() < 1 and {"w", "h"} <= stated.keys():  # in shares of the width and the height
            lens *= [number(stated[side], side, where) for side in "whwh"]
        found = dict(zip(("fl_x", "fl_y", "cx", "cy"), lens.tolist(), strict=True))
    elif (focal := fields.get("focal")) is not None:
        lengths = vector(focal if isinstance(focal, list) else [focal], (1, 2), "focal", where)
        found = dict(zip(("fl_x", "fl_y"), lengths.tolist(), strict=False))
    return {key: value for key, value in found.items() if key not in stated}


def _parse_lens(shared: dict[str, Any], own: dict[str, Any], where: str, is_capture: bool) -> Intrinsics:
    """The lens of a frame, whose `own` fields win over the file's."""
    if any(key in own for key in _FOCAL_KEYS):
        shared = {key: value for key, value in shared.items() if key not in _FOCAL_KEYS}
    fields = shared | own
    stated = {key: number(value, key, where) for key, value in fields.items() if key not in _PROJECTION_KEYS}
    if stated.get("k5") or stated.get("k6"):
        raise KilnError(f"{where}: k5 and k6 have no meaning in transforms.json. Open the COLMAP model instead.")
    model = "f-theta" if "ftheta_p0" in fields else str(fields.get("camera_model", "OPENCV")).strip().upper()
    if model not in _PROJECTIONS:
        raise KilnError(f"{where}: the camera model {brief(model)} is not supported. Use OPENCV or OPENCV_FISHEYE.")
    switched = (kind for key, kind in _PROJECTION_SWITCHES.items() if flag(fields.get(key)))
    projection = next(switched, _PROJECTIONS[model])
    width, height, fx, fy, cx, cy = map(stated.get, ("w", "h", "fl_x", "fl_y", "cx", "cy"))
    if projection == "equirectangular" and not (is_capture and fx):
        # Other tools' panoramas are whole spheres, whatever focal length they note.
        return Intrinsics.panorama(width, height).checked(where)
    angle_x, angle_y = (
        stated.get(f"camera_angle_{axis}", math.radians(stated[f"{axis}_fov"]) if f"{axis}_fov" in stated else None)
        for axis in "xy"
    )
    if width is None and fx is not None and angle_x and 0 < angle_x < math.pi and projection == "perspective":
        # Focal length and angle together give away the width for which they were written.
        width = max(round(2 * fx * math.tan(angle_x / 2)), 1)
    distortion = Distortion(**{key: stated.get(key, 0.0) for key in COEFFICIENTS})
    angles = (angle_x if fx is None else None, angle_y if fy is None else None)
    return Intrinsics(width, height, fx, fy, cx, cy, projection, distortion, *angles).checked(where)

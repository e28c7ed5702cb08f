"""Fits stated intrinsics to the images that are really there: resized, or turned by their EXIF data."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from nerfkiln.core.cameras import NO_DISTORTION, Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.image_headers import ImageHeader
from nerfkiln.datasets.readers.listing import Entry, Lens, Listing, some

_QUARTER_TURNS = {1: 0, 6: 1, 3: 2, 8: 3}  # clockwise, from stored to upright; the other codes mirror


def fit_cameras(listing: Listing, found: list[tuple[Entry, Path, ImageHeader]]) -> list[tuple[Camera, int]]:
    """For each image, its camera once upright, and the EXIF turn that the stated camera needed to get there."""
    evidence = [_describes_stored_pixels(entry, header) for entry, _, header in found]
    verdicts = set(evidence) - {None}
    usual = verdicts.pop() if len(verdicts) == 1 else None
    if usual is None:
        unsure = [
            view for view, shown in zip(found, evidence, strict=True) if shown is None and view[2].orientation > 1
        ]
        usual = _judge_by_poses(unsure, found) if unsure else False
        if usual is None:
            usual = listing.ignores_exif
            listing.warnings.append(
                f"{listing.path.name} does not show whether its poses include the EXIF rotation of "
                f"{some([path.name for _, path, _ in unsure])}. They are taken to describe the pixels "
                f"{'as stored' if usual else 'as a viewer shows them'}. "
                "If that is wrong, save the images without the tag."
            )
    fitted, resized = [], []
    distorted: dict[Lens, tuple[Entry, Camera]] = {}
    for (entry, path, header), shown in zip(found, evidence, strict=True):
        as_stored = usual if shown is None else shown
        size = (header.width, header.height) if as_stored else header.upright_size
        camera = _fit(entry, path, *size)
        if entry.lens.width not in (None, size[0]) or entry.lens.height not in (None, size[1]):
            resized.append(path.name)
        if entry.lens.distortion != NO_DISTORTION:
            distorted.setdefault(entry.lens, (entry, camera))
        turn = header.orientation if as_stored else 1
        fitted.append((_turned(camera, turn, entry.where), turn))
    if resized:
        listing.warnings.append(f"Intrinsics were rescaled for images of another size than stated: {some(resized)}.")
    if folded := [entry.where for entry, camera in distorted.values() if _folds_back(camera)]:
        listing.warnings.append(f"{folded[0]}: the lens distortion folds back, so rays near the corners are wrong.")
    return fitted


def _folds_back(camera: Camera) -> bool:
    """Whether the corners have no ray. A calibration with few features near them often gives such a lens."""
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * (camera.width, camera.height)
    camera = replace(camera, pose=np.eye(4))
    with np.errstate(all="ignore"):
        miss = np.abs(camera.project(camera.rays(corners)[1])[0] - corners).max()
    return not miss < 1


def _describes_stored_pixels(entry: Entry, header: ImageHeader) -> bool | None:
    """What the stated size shows, where the image lies on its side."""
    stored, upright = entry.lens.fits(header.width, header.height), entry.lens.fits(*header.upright_size)
    return None if stored == upright else stored


def _judge_by_poses(
    unsure: list[tuple[Entry, Path, ImageHeader]], found: list[tuple[Entry, Path, ImageHeader]]
) -> bool | None:
    """Upright photos agree on where up is, so untagged ones show which way the tagged ones' poses are meant."""
    plain = [entry.pose[:3, 1] for entry, _, header in found if header.orientation == 1]
    if not plain:
        return None
    up = np.mean(plain, 0)
    as_viewed = np.mean([entry.pose[:3, 1] @ up for entry, _, _ in unsure])
    as_stored = np.mean([_turn_pose(e.pose, _QUARTER_TURNS.get(h.orientation, 0))[:3, 1] @ up for e, _, h in unsure])
    return bool(as_stored > as_viewed) if abs(as_stored - as_viewed) > 0.3 else None


def _fit(entry: Entry, path: Path, width: int, height: int) -> Camera:
    lens = entry.lens
    if not lens.fits(width, height):
        cause = "turned" if lens.fits(height, width) else "cropped or stretched"
        raise KilnError(
            f"{entry.where}: the intrinsics are for {lens.width:g} x {lens.height:g} pixels, but {path.name} is "
            f"{width} x {height}, so it was {cause}. Use the original images, or find the poses again."
        )
    if lens.width is None and lens.height is None and lens.cx and lens.cy and min(lens.cx, lens.cy) > 0:
        across, down = math.log(2 * lens.cx / width), math.log(2 * lens.cy / height)
        if min(across, down) > 0.2 or max(across, down) < -0.2:
            raise KilnError(
                f"{entry.where}: cx and cy suit an image of about {2 * lens.cx:.0f} x {2 * lens.cy:.0f} pixels, but "
                f"{path.name} is {width} x {height}. Add w and h, the size for which the intrinsics were written."
            )
    return lens.camera(entry.pose, width, height, entry.time)


def _turned(camera: Camera, orientation: int, where: str) -> Camera:
    """The camera that gives every pixel the same ray after the image is turned upright."""
    if orientation == 1:
        return camera
    if orientation not in _QUARTER_TURNS or camera.projection == "equirectangular":
        raise KilnError(f"{where}: its pose cannot follow the image's EXIF orientation. Save it without that tag.")
    for _ in range(_QUARTER_TURNS[orientation]):
        lens = camera.distortion
        camera = replace(
            camera,
            pose=_turn_pose(camera.pose, 1),
            width=camera.height,
            height=camera.width,
            fx=camera.fy,
            fy=camera.fx,
            cx=camera.height - camera.cy,
            cy=camera.cx,
            distortion=replace(lens, p1=lens.p2, p2=-lens.p1),
        )
    return camera


def _turn_pose(pose: np.ndarray, quarters: int) -> np.ndarray:
    """When a picture turns clockwise, what was up comes to lie on the right."""
    quarter = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    return pose @ np.linalg.matrix_power(quarter, quarters)

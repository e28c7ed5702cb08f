"""What the commands that export from a model share."""

import json
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.regions import Region

if TYPE_CHECKING:
    from nerfkiln.model import Model

_LARGEST_SIDE = 16384

Corners = tuple[float, float, float, float, float, float]
ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="A trained model.", show_default=False)]
Crop = Annotated[
    Corners | None,
    typer.Option(metavar="X0 Y0 Z0 X1 Y1 Z1", help="Keep only what is in this box, in world coordinates."),
]
Size = Annotated[str | None, typer.Option(metavar="WxH", help="The picture's size in pixels, such as 1920x1080.")]
Time = Annotated[float, typer.Option(min=0, max=1, help="The moment of a moving scene, from 0 to 1.")]
# The add-on's own options, each a JSON list of what `to_json` gives.
Regions = Annotated[Path | None, typer.Option(hidden=True)]
CropRegion = Annotated[Path | None, typer.Option(hidden=True)]
ExactCameras = Annotated[Path | None, typer.Option(hidden=True)]


def open_model(path: Path, device: str, threads: int | None, regions: Path | None = None, time: float = 0) -> "Model":
    from nerfkiln import load_model
    from nerfkiln.devices import choose_runtime

    if math.isnan(time):
        raise KilnError("--time is not a number. Give one from 0, the first frame, to 1, the last.")
    model = load_model(path, choose_runtime(device, threads=threads)).at(time)
    edits = _read_list(regions, Region) if regions else []
    return model.edited(edits) if edits else model


def crop_box(corners: Corners | None, region: Path | None) -> Region | None:
    if corners is None:
        return _read_list(region, Region)[0] if region else None
    box = np.reshape(corners, (2, 3))
    half = np.abs(box[1] - box[0]) / 2
    if not (np.isfinite(box).all() and half.all()):
        raise KilnError("The crop box has no volume. Give two opposite corners: --crop X0 Y0 Z0 X1 Y1 Z1.")
    matrix = np.diag([*half, 1])
    matrix[:3, 3] = box.mean(0)
    return Region("box", True, matrix)


def exact_cameras(path: Path) -> list[Camera]:
    return _read_list(path, Camera)


def parse_size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,6})\s*[xX\u00d7,]\s*(\d{1,6})\s*", text)
    if not match or not all(0 < int(side) <= _LARGEST_SIDE for side in match.groups()):
        raise KilnError(f"{text!r} is not a size. Write it as 1920x1080, with sides of 1 to {_LARGEST_SIDE}.")
    return int(match[1]), int(match[2])


def _read_list(path: Path, kind: Any) -> list[Any]:
    try:
        return [kind.from_json(fields) for fields in json.loads(path.read_bytes())]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise KilnError(
            f"Cannot read {path} ({error}). The add-on writes this file: press its button again."
        ) from error

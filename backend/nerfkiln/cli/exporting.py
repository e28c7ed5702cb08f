"""What the commands that export from a model share."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from nerfkiln.core.errors import KilnError
from nerfkiln.core.regions import Region
from nerfkiln.protocol.instances import LARGEST_SIDE

if TYPE_CHECKING:
    from nerfkiln.model import Model

Corners = tuple[float, float, float, float, float, float]
ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="A trained model.", show_default=False)]
Crop = Annotated[
    Corners | None,
    typer.Option(metavar="X0 Y0 Z0 X1 Y1 Z1", help="Keep only what is in this box, in world coordinates."),
]
Size = Annotated[str | None, typer.Option(metavar="WxH", help="The picture's size in pixels, such as 1920x1080.")]
Time = Annotated[float, typer.Option(min=0, max=1, help="The moment of a moving scene, from 0 to 1.")]


def open_model(path: Path, device: str, threads: int | None, time: float) -> "Model":
    from nerfkiln import load_model
    from nerfkiln.devices import choose_runtime

    if math.isnan(time):
        raise KilnError("--time is not a number. Give one from 0, the first frame, to 1, the last.")
    return load_model(path, choose_runtime(device, threads=threads)).at(time)


def crop_box(corners: Corners | None) -> Region | None:
    if corners is None:
        return None
    box = np.reshape(corners, (2, 3))
    half = np.abs(box[1] - box[0]) / 2
    if not (np.isfinite(box).all() and half.all()):
        raise KilnError("The crop box has no volume. Give two opposite corners: --crop X0 Y0 Z0 X1 Y1 Z1.")
    matrix = np.diag([*half, 1])
    matrix[:3, 3] = box.mean(0)
    return Region("box", True, matrix)


def parse_size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,6})\s*[xX\u00d7,]\s*(\d{1,6})\s*", text)
    if not match or not all(0 < int(side) <= LARGEST_SIDE for side in match.groups()):
        raise KilnError(f"{text!r} is not a size. Write it as 1920x1080, with sides of 1 to {LARGEST_SIDE}.")
    return int(match[1]), int(match[2])

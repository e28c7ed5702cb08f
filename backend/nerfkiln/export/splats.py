"""Splats from any model, for a file or for Blender. Converting another trainer's file needs no torch."""

import contextlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nerfkiln.core.colour import REC709, Encoding, WorkingSpace
from nerfkiln.core.errors import EmptyModelError, KilnError
from nerfkiln.core.files import read_json, replacing, write_errors, write_json
from nerfkiln.core.geometry import transform_points
from nerfkiln.core.outputs import free_name
from nerfkiln.core.progress import Report
from nerfkiln.protocol import exchange
from nerfkiln.splats.cloud import ARRAYS, Blending, SplatCloud
from nerfkiln.splats.files import page, write_splats
from nerfkiln.splats.formats import WEB_UP, Up
from nerfkiln.splats.transforms import brightened, in_rec709, reblended, thinned, transformed

if TYPE_CHECKING:
    from nerfkiln.model import Model

_ORIGIN_KEY = "nerfkiln_origin"


@dataclass(frozen=True)
class SplatOptions:
    blending: Blending
    count: int | None = None  # at most
    seconds: float | None = None  # of distilling. 0 takes a model of splats as it is
    gloss: bool = False  # whether they may have it, which only `write_exchange` passes on


@dataclass(frozen=True, eq=False)
class MadeSplats:
    cloud: SplatCloud  # in the model's world
    exposure: float = 0.0  # stops by which its light is brighter than the scene's
    framing: page.Framing | None = None  # if the cloud alone would not tell where to look from
    working_space: WorkingSpace = REC709  # of its light


@dataclass(frozen=True, eq=False)
class FileOptions:
    up: Up = WEB_UP
    title: str = ""
    matrix: np.ndarray = field(default_factory=lambda: np.eye(4))  # from the model's world to the file's, with Z up


def from_cloud(cloud: SplatCloud, options: SplatOptions, look: Encoding | None = None) -> MadeSplats:
    """Without training: a file says nothing of where its splats may be seen from. Its light is the scene's."""
    if not len(cloud):
        raise EmptyModelError("No splat is left. Widen the crop box or the keeping regions.")
    cloud = thinned(cloud, options.count or len(cloud))
    if (cloud.blending, options.blending) == ("linear", "display") and look:
        cloud = reblended(brightened(cloud, look.exposure), look, "display")
    return MadeSplats(replace(cloud, blending=options.blending))


def from_model(model: "Model", options: SplatOptions, look: Encoding, report: Report) -> MadeSplats:
    """A NeRF is distilled. Splats are trained on if they are too many, or were trained for another blending.

    `look` is how light is to be displayed.
    """
    from nerfkiln.model.splats import cloud_of
    from nerfkiln.training.distilling import distil

    own = cloud_of(model)
    is_fit = own is not None and own.blending == options.blending and len(own) <= (options.count or len(own))
    if own is not None and (is_fit or options.seconds == 0):
        cloud = from_cloud(own, options, replace(look, exposure=look.exposure - model.encoding.exposure)).cloud
    else:
        seconds = options.seconds or None
        cloud = distil(
            model, options.blending, look, count=options.count, seconds=seconds, gloss=options.gloss, report=report
        )
    light = model.encoding if options.blending == "linear" else Encoding()
    # A room or a landscape looks right only from where its photos were taken.
    is_whole_scene = model.unbounded and not model.regions
    framing = page.Framing(model.header.space.centre, model.viewpoints[0]) if is_whole_scene else None
    return MadeSplats(cloud, light.exposure, framing, light.working_space)


def write_file(path: Path, made: MadeSplats, options: FileOptions) -> None:
    cloud = transformed(in_rec709(brightened(made.cloud, -made.exposure), made.working_space), options.matrix)
    framing = made.framing and page.Framing(
        transform_points(options.matrix, made.framing.target), transform_points(options.matrix, made.framing.eye)
    )
    write_splats(path, cloud, options.up, options.title, framing)


def record_origin(path: Path, origin: np.ndarray) -> Path | None:
    """Note beside a file of splats what must be added to their Z-up positions. An earlier note of ours goes."""
    record = path.with_name(f"{path.name}.origin.json")
    with contextlib.suppress(KilnError), write_errors(record):
        if record.exists() and _ORIGIN_KEY in read_json(record):
            record.unlink()
    if not origin.any():
        return None
    record = free_name(record, "new") if record.exists() else record
    write_json(record, {_ORIGIN_KEY: {"version": 1, "origin": origin.tolist()}})
    return record


def write_exchange(path: Path, made: MadeSplats) -> None:
    light = {"gain": 2.0**-made.exposure, "working_space": made.working_space.chromaticities}
    gloss = vars(made.cloud.gloss) if made.cloud.gloss else {}
    with replacing(path) as scratch:
        exchange.write(scratch, light | gloss | {name: getattr(made.cloud, name) for name in ARRAYS})

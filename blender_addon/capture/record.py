"""The files that describe a captured dataset."""

from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.colour import Encoding
from nerfkiln.datasets.writers.ply import write_mesh
from nerfkiln.datasets.writers.transforms import describe_views, write_json

from . import display
from .optics import PROBE, TRIANGLES
from .options import CaptureOptions
from .plan import SPLITS
from .renderer import files_of
from .stage import ENGINE_NAMES
from .survey import Survey

VIEW_TABLE, MESH = "view_table.npy", "mesh.ply"

_CONVENTIONS = {
    "world": "Blender's world coordinates and units, Z up",
    "transform_matrix": "camera to world, by rows; the camera looks down -Z with +Y up",
    "pixels": "origin at the top-left corner, v down, centres at +0.5",
    "file_path": "8-bit, through the view transform, straight alpha",
    "linear_path": "scene-linear light before exposure, premultiplied alpha",
    "depth_file_path": "float z-depth in scene units (ray length for a panorama), 0 where unknown",
    "normal_path": "unit shading normals as R, G, B = x, y, z, 0 where there is no surface",
    "albedo_path": "linear diffuse + glossy + transmission colour, premultiplied by coverage",
    "object_mask_path": "16-bit numbers from object_ids, 0 for the background",
    "time": "0 at the first frame of the range, 1 at the last",
}


def write_index(scene: Any, options: CaptureOptions, survey: Survey, encoding: Encoding, folder: Path) -> None:
    """Every shard writes the same bytes."""
    if encoding.view_table is not None:
        with replacing(folder / VIEW_TABLE) as scratch:
            np.save(scratch, encoding.view_table)
    if survey.optics:
        with replacing(folder / TRIANGLES) as scratch:
            np.save(scratch, survey.optics.corners)
    if options.true_mesh:
        write_mesh(folder / MESH, (shape.placed(m) for shape in survey.subject.shapes for m in shape.matrices))
    spoilers = survey.subject.depth_spoilers()
    header = {
        "version": 1,
        "exposure": encoding.exposure,
        "view_table": None if encoding.view_table is None else VIEW_TABLE,
        "bounds": survey.box.tolist() if options.background == "TRANSPARENT" else None,
        "subject_bounds": survey.box.tolist(),
        "depth_is_exact": options.needs_depth and not spoilers,
        "depth_spoilers": spoilers,
        "optics": survey.optics and {**survey.optics.to_json(), "corners": TRIANGLES, "probe": PROBE},
        "background": options.background.lower(),
        "normals": None if options.normals == "NONE" else options.normals.lower(),
        "object_ids": survey.object_ids,
        "metres_per_unit": scene.unit_settings.scale_length,
        "blender": bpy.app.version_string,
        "engine": ENGINE_NAMES[scene.render.engine],
        "colour": display.describe(scene),
        "conventions": _CONVENTIONS,
    }
    for split in reversed(SPLITS):  # the training file comes last: with it, the dataset is whole
        if shots := [shot for shot in survey.plan.shots if shot.split == split]:
            views = describe_views([shot.camera for shot in shots], [files_of(shot, options) for shot in shots])
            write_json(folder / f"transforms_{split}.json", {"nerfkiln": header, **views})


def index_files(options: CaptureOptions, survey: Survey, encoding: Encoding) -> list[str]:
    splits = sorted({shot.split for shot in survey.plan.shots})
    extras = [VIEW_TABLE] * (encoding.view_table is not None) + [MESH] * options.true_mesh
    return [f"transforms_{split}.json" for split in splits] + extras + [TRIANGLES] * bool(survey.optics)

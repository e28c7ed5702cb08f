"""The dataset folder of one capture: which views it lacks, and all the files that describe or derive from them."""

import shutil
from functools import cached_property
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.atomic import check_writable, replacing
from nerfkiln.core.colour import Encoding
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import write_json
from nerfkiln.datasets import writers
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.datasets.ply import write_mesh, write_points
from nerfkiln.datasets.writers.points import gather_cloud
from nerfkiln.datasets.writers.transforms import describe_views

from .. import pixels
from ..analysis import SceneAnalysis
from ..estimate import spell_bytes
from ..job import CaptureReport
from ..optics import PROBE_FILE, TRIANGLES_FILE
from ..options import CaptureOptions
from ..render.renderer import RenderedView
from ..rigs.plan import SPLITS, Shot
from ..scene.stage import ENGINE_NAMES
from .receipts import ReceiptStore, key_of
from .views import files_of, view_key, write_view

_VERSION = 1
_VIEW_TABLE_FILE = "view_table.npy"
_MESH_FILE = "mesh.ply"
_POINTS_FILE = "points3d.ply"
# The names of receipts. A view's is the view's own, and an export's is its folder's.
_INDEX, _PROBE, _POINTS = "index", "probe", "points"
_FLAT_COLOURS = {"WHITE": (1.0, 1.0, 1.0), "BLACK": (0.0, 0.0, 0.0)}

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


class DatasetFolder:
    """Making one writes nothing. `shots` are those of every shard."""

    def __init__(
        self, folder: Path, options: CaptureOptions, analysis: SceneAnalysis, shots: list[Shot], encoding: Encoding
    ) -> None:
        self._folder = folder
        self._options = options
        self._analysis = analysis
        self._encoding = encoding
        self._receipts = ReceiptStore(folder)
        self._view_keys = {shot.name: view_key(shot, options, analysis) for shot in shots}
        self._key = key_of(self._view_keys)  # for what is made from all the views
        self._bounds = analysis.box if options.background == "TRANSPARENT" else None
        for layout in options.export_layouts:
            writers.check_cameras(layout, [shot.camera for shot in analysis.plan.shots])

    def has_view(self, shot: Shot) -> bool:
        return self._receipts.is_current(shot.name, self._view_keys[shot.name])

    def has_outdated_view(self, shot: Shot) -> bool:
        return self._receipts.is_outdated(shot.name, self._view_keys[shot.name])

    def has_every_view(self) -> bool:
        return all(self._receipts.is_current(name, key) for name, key in self._view_keys.items())

    def lacks_probe(self) -> bool:
        return self._analysis.optics is not None and not self._receipts.is_current(_PROBE, self._key)

    def check_room_for(self, missing: list[Shot], needed_bytes: int) -> None:
        """Refuse now what would fail after long work: another's file in the way, or a locked or full disk."""
        self._receipts.refuse_foreign(_INDEX, self._index_files())
        self._receipts.refuse_foreign(_PROBE, [PROBE_FILE] if self._analysis.optics else [])
        for shot in missing:
            self._receipts.refuse_foreign(shot.name, files_of(shot, self._options).values())
        check_writable(self._folder / self._index_files()[0])
        if needed_bytes > (free := shutil.disk_usage(self._folder).free):
            raise KilnError(
                f"The capture needs about {spell_bytes(needed_bytes)}, but {self._folder} has {spell_bytes(free)} "
                "free. Make room, choose another folder, or capture fewer or smaller views."
            )

    def remove_leftovers(self, replaces_views: bool, is_alone: bool) -> None:
        """Remove what earlier captures wrote and this one would not. `is_alone` if no other shard may be at work."""
        if is_alone:
            self._receipts.remove_half_written()
        others = self._receipts.names() - self._view_keys.keys()
        wanted = {_INDEX, *(f"exports/{layout}" for layout in self._options.export_layouts)}
        wanted |= {_PROBE} if self._analysis.optics else set()
        wanted |= {_POINTS} if self._options.point_cloud else set()
        # When the views change, the index goes too: a mixture of old and new views must never pass for a dataset.
        views_change = replaces_views or any(name.startswith(SPLITS) for name in others)
        for name in sorted(others if views_change else others - wanted):
            self._receipts.remove(name)

    def store_view(self, view: RenderedView) -> bool:
        """As `write_view`."""
        name = view.shot.name
        with self._receipts.writing(name, files_of(view.shot, self._options).values(), self._view_keys[name]):
            return write_view(view, self._options, self._folder)

    def store_probe(self, probe: np.ndarray) -> None:
        with self._receipts.writing(_PROBE, [PROBE_FILE], self._key):
            pixels.write(self._folder / PROBE_FILE, pixels.to_half(probe.clip(0)))

    def store_index(self, scene: Any) -> None:
        """The transforms files, and those that their header names. Every shard writes the same bytes."""
        self._receipts.claim(_INDEX, self._index_files())
        if self._encoding.view_table is not None:
            with replacing(self._folder / _VIEW_TABLE_FILE) as scratch:
                np.save(scratch, self._encoding.view_table)
        if self._options.true_mesh:
            shapes = self._analysis.subject.shapes
            write_mesh(self._folder / _MESH_FILE, (shape.placed(m) for shape in shapes for m in shape.matrices))
        optics = self._analysis.optics
        header = self._header(scene, optics.write_triangles(self._folder) if optics else None)
        for split in reversed(SPLITS):  # the training file comes last: with it, the dataset is whole
            if shots := self._analysis.plan.shots_of(split):
                views = describe_views([shot.camera for shot in shots], [files_of(s, self._options) for s in shots])
                write_json(self._folder / f"transforms_{split}.json", {"nerfkiln": header, **views})

    def store_points_and_exports(self, scratch: Path, report: CaptureReport) -> None:
        """They need every view. The report gets each export's warnings and training command."""
        if self._options.point_cloud and not self._receipts.is_current(_POINTS, self._key):
            cloud = self._cloud
            write_points(scratch / _POINTS / _POINTS_FILE, cloud.positions, cloud.normals, cloud.colours)
            self._receipts.adopt(_POINTS, self._key, scratch / _POINTS, self._folder)
        for layout in self._options.export_layouts:
            name = f"exports/{layout}"
            # Splat trainers, which take COLMAP's layout, drop alpha. The tools of the other layouts all read it.
            is_flattened_anyway = self._options.flatten == "AUTO" and layout == "colmap"
            background = _FLAT_COLOURS.get("BLACK" if is_flattened_anyway else self._options.flatten)
            key = f"{self._key} {background}"
            if not self._receipts.is_current(name, key):
                export = writers.write_export(self._dataset, layout, scratch / name, pixels, background, self._cloud)
                lines = ["Train with this command, putting the path of this folder for FOLDER:", ""]
                lines += [writers.training_command(layout, Path("FOLDER"), background), "", *export.warnings]
                (scratch / name / "README.txt").write_text("\n".join(lines).strip() + "\n", encoding="utf-8")
                self._receipts.adopt(name, key, scratch / name, self._folder / name)
                report.warnings += export.warnings
            report.commands[layout] = writers.training_command(layout, self._folder / name, background)

    @cached_property
    def _dataset(self) -> Dataset:
        splits: dict[str, list[Frame]] = {split: [] for split in SPLITS}
        for shot in self._analysis.plan.shots:
            paths = {key: self._folder / name for key, name in files_of(shot, self._options).items()}
            splits[shot.split].append(Frame(shot.camera, paths["file_path"], depth=paths.get("depth_file_path")))
        return Dataset(self._folder, "capture", splits["train"], splits["test"], splits["val"], bounds=self._bounds)

    @cached_property
    def _cloud(self) -> Any:
        return gather_cloud(self._dataset, pixels)

    def _index_files(self) -> list[str]:
        files = [f"transforms_{split}.json" for split in sorted(SPLITS) if self._analysis.plan.shots_of(split)]
        extras = {
            _VIEW_TABLE_FILE: self._encoding.view_table is not None,
            _MESH_FILE: self._options.true_mesh,
            TRIANGLES_FILE: self._analysis.optics is not None,
        }
        return files + [name for name, is_written in extras.items() if is_written]

    def _header(self, scene: Any, optics: dict[str, Any] | None) -> dict[str, Any]:
        options = self._options
        spoilers = self._analysis.subject.depth_spoilers()
        return {
            "version": _VERSION,
            "exposure": self._encoding.exposure,
            "view_table": None if self._encoding.view_table is None else _VIEW_TABLE_FILE,
            "bounds": None if self._bounds is None else self._bounds.tolist(),
            "subject_bounds": self._analysis.box.tolist(),
            "depth_is_exact": options.needs_depth and not spoilers,
            "depth_spoilers": spoilers,
            "optics": optics,
            "background": options.background.lower(),
            "normals": None if options.normals == "NONE" else options.normals.lower(),
            "object_ids": self._analysis.object_ids,
            "metres_per_unit": scene.unit_settings.scale_length,
            "blender": bpy.app.version_string,
            "engine": ENGINE_NAMES[scene.render.engine],
            "colour": {
                "display": scene.display_settings.display_device,
                "view_transform": scene.view_settings.view_transform,
                "look": scene.view_settings.look,
                "gamma": scene.view_settings.gamma,
            },
            "conventions": _CONVENTIONS,
        }

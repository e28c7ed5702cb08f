"""The dataset folder of one capture: which of its views still hold, and the files that describe them."""

import shutil
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.colour import Encoding, as_halves
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import check_writable, replacing, write_json
from nerfkiln.datasets import scenery, writers
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.datasets.ply import write_mesh, write_points
from nerfkiln.datasets.writers.source import gather_cloud
from nerfkiln.datasets.writers.transforms import describe_views

from .. import pixels
from ..analysis import SceneAnalysis
from ..estimate import spell_bytes
from ..job import CaptureReport
from ..materials import is_raw
from ..optics import TRIANGLES_FILE
from ..options import CaptureOptions
from ..place import RECORD_FILE
from ..probe import PROBE_FILE
from ..render.renderer import RenderedView
from ..rigs.plan import SPLITS, Shot
from ..scene.stage import ENGINE_NAMES
from ..solids import PartlySolid
from .evidence import EVIDENCE, Evidence
from .lock import locked
from .passes import files_of, write_view
from .receipts import ReceiptStore, key_of
from .released import released_key

_VERSION = 1
_VIEW_TABLE_FILE = "view_table.npy"
_MESH_FILE = "mesh.ply"
_POINTS_FILE = "points3d.ply"
# The names of receipts. A view's is the view's own, and an export's is its folder's.
_INDEX, _PROBE, _POINTS = "index", "probe", "points"
# Options that choose the cameras or the files, which a view's key holds in their place. Every other one counts.
_BESIDE_THE_PIXELS = frozenset(
    "subject rig test_rig views val_views test_views use_gpu depth point_cloud true_mesh optics exports flatten".split()  # noqa: SIM905
)
_FLAT_COLOURS = {"WHITE": (1.0, 1.0, 1.0), "BLACK": (0.0, 0.0, 0.0)}

_CONVENTIONS = {
    "world": "Blender's world coordinates and units, Z up",
    "transform_matrix": "camera to world, by rows; the camera looks down -Z with +Y up",
    "pixels": "origin at the top-left corner, v down, centres at +0.5",
    "file_path": "8-bit sRGB, through the view transform, straight alpha",
    "linear_path": "scene-linear light in working_space, before exposure, premultiplied alpha",
    "depth_file_path": "float z-depth in scene units (ray length for a panorama), 0 where unknown",
    "normal_path": "unit shading normals as R, G, B = x, y, z, 0 where there is no surface",
    "base_normal_path": "as normal_path, but under any clear coat, and 0 where that is unknown",
    "albedo_path": "linear diffuse + glossy + transmission colour, premultiplied by coverage",
    "emission_path": "scene-linear light that the surfaces give off, premultiplied by coverage; as A, the share of "
    "the albedo that is not transmission",
    "object_mask_path": "16-bit numbers from object_ids, 0 for the background",
    "time": "0 at the first frame of the range, 1 at the last",
}
_ANIMATION_CONVENTIONS = {
    "flow_forward_path": "R, G = pixels to the right and down by which the surface has moved one frame later, as this "
    "camera sees it; B = 1 where that is known. With layers, of the loose one",
    "flow_backward_path": "as flow_forward_path, for one frame earlier",
    "carried_image_path": "as linear_path, without all that is loose",
    "loose_image_path": "as linear_path, with the carried surfaces as holdouts",
}


class DatasetFolder:
    """Making one writes nothing. `shots` are those of every shard.

    A receipt's key is that of the work's inputs, a colon, and the name of the evidence of the run that did it.
    """

    _evidence: Evidence  # from `rest_on`

    def __init__(
        self, folder: Path, options: CaptureOptions, analysis: SceneAnalysis, shots: list[Shot], encoding: Encoding
    ) -> None:
        self._folder = folder
        self._options = options
        self._analysis = analysis
        self._encoding = encoding
        self._receipts = ReceiptStore(folder)
        self._view_keys = {shot.name: self._view_key(shot) for shot in shots}
        self._key = key_of(self._view_keys)  # for what is made from all the views
        self._bounds = analysis.box if options.background == "TRANSPARENT" else None
        self._has_probe = analysis.optics is not None or options.materials
        for layout in options.export_layouts:
            writers.check_cameras(layout, [shot.camera for shot in analysis.plan.shots])

    def check_ours(self, shots: list[Shot]) -> None:
        """Refuse now what would fail after long work: another's file in the way, or a disk that is read-only."""
        self._receipts.refuse_foreign(_INDEX, self._index_files())
        self._receipts.refuse_foreign(_PROBE, [PROBE_FILE] if self._has_probe else [])
        for shot in shots:
            self._receipts.refuse_foreign(shot.name, files_of(shot, self._options).values())
        check_writable(self._folder / self._index_files()[0])

    def check_room(self, needed_bytes: int) -> None:
        if needed_bytes > (free := shutil.disk_usage(self._folder).free):
            raise KilnError(
                f"The capture needs about {spell_bytes(needed_bytes)}, but {self._folder} has {spell_bytes(free)} "
                "free. Make room, choose another folder, or capture fewer or smaller views."
            )

    def locked(self, shard: tuple[int, int]) -> AbstractContextManager[bool]:
        return locked(self._receipts.lock_file, shard)

    def rest_on(self, evidence: Evidence) -> None:
        """Call it before asking what still holds."""
        self._evidence = evidence

    def has_view(self, shot: Shot) -> bool:
        return self._holds(shot.name, self._view_keys[shot.name])

    def has_outdated_view(self, shot: Shot) -> bool:
        """Whether it was finished, but from something else."""
        return bool(self._receipts.key(shot.name)) and not self._is_same_work(shot.name, self._view_keys[shot.name])

    def released_views(self, shots: list[Shot], fingerprint: str) -> list[Shot]:
        """Those that release 0.1.0 finished, from a scene that it would take for this one."""

        def is_released(shot: Shot) -> bool:
            key = released_key(fingerprint, shot, self._options, files_of(shot, self._options), self._viewpoint(shot))
            return self._receipts.key(shot.name) == key and self._receipts.is_whole(shot.name)

        return list(filter(is_released, shots))

    def lacks_probe(self) -> bool:
        return self._has_probe and not self._holds(_PROBE, self._key)

    def begin(self, adopted: set[Shot], replaces_views: bool, is_alone: bool) -> None:
        """The `adopted` views now rest on this evidence too. `is_alone` if no other shard may be at work."""
        self._remove_leftovers(replaces_views, is_alone)
        self._evidence.store(self._receipts)
        for shot in adopted:
            with self._writing_view(shot):
                pass

    def store_view(self, view: RenderedView) -> bool:
        """As `write_view`."""
        with self._writing_view(view.shot):
            return write_view(view, self._options, self._folder)

    def whole_in(self, earlier: Path, shots: list[Shot]) -> set[Shot]:
        """Those whose files in another dataset are as its capture wrote them."""
        receipts = ReceiptStore(earlier)
        return {shot for shot in shots if receipts.key(shot.name) and receipts.is_whole(shot.name)}

    def take_over(self, shots: set[Shot], earlier: Path) -> None:
        """Their files in another dataset become this one's too, as hard links where the disk has them."""
        for shot in shots:
            with self._writing_view(shot):
                for name in files_of(shot, self._options).values():
                    (self._folder / name).unlink(missing_ok=True)
                    with replacing(self._folder / name) as scratch:
                        try:
                            scratch.hardlink_to(earlier / name)
                        except OSError:
                            shutil.copyfile(earlier / name, scratch)

    def store_probe(self, probe: np.ndarray) -> None:
        with self._receipts.writing(_PROBE, [PROBE_FILE], self._signed(self._key)):
            pixels.write(self._folder / PROBE_FILE, as_halves(probe.clip(0)), space=self._encoding.working_space)

    def finish(self, scene: Any, scratch: Path, report: CaptureReport, is_alone: bool) -> None:
        """Write what describes the views. While another shard has yet to replace its own, there is no dataset."""
        lacking = [name for name, key in self._view_keys.items() if not self._holds(name, key, read_files=False)]
        if any(map(self._receipts.has_files, lacking)):
            return
        self._store_index(scene)
        report.complete = not lacking
        if report.complete:
            self._store_points_and_exports(scratch, report)
        if is_alone:
            names = self._receipts.names()
            used = {EVIDENCE + self._receipts.key(name).partition(":")[2] for name in names}
            for name in names - used:
                if name.startswith(EVIDENCE):
                    self._receipts.remove(name)

    def _holds(self, name: str, key: str, read_files: bool = True) -> bool:
        return self._is_same_work(name, key) and self._receipts.is_whole(name, read_files)

    def _is_same_work(self, name: str, key: str) -> bool:
        stored, _, evidence = self._receipts.key(name).partition(":")
        return stored == key and self._evidence.agrees_with(evidence, self._receipts)

    def _signed(self, key: str) -> str:
        return f"{key}:{self._evidence.name}"

    def _writing_view(self, shot: Shot) -> AbstractContextManager[None]:
        files = files_of(shot, self._options).values()
        return self._receipts.writing(shot.name, files, self._signed(self._view_keys[shot.name]))

    def _view_key(self, shot: Shot) -> str:
        """Stands for all that is known exactly of what decides a view's pixels."""
        options = self._options
        analysis = self._analysis
        settings = {name: value for name, value in options.to_json().items() if name not in _BESIDE_THE_PIXELS}
        manner = [files_of(shot, options), shot.clip, is_raw(shot, options), options.sample_factor(shot.split)]
        manner += [
            shot.effort,
            shot.is_kept,
        ]  # A kept view may lack a far edit's faint light, so no new capture takes it.
        scene = [analysis.fingerprint.digest, analysis.geometry.digest(), analysis.underside_glow is not None]
        return key_of([scene, self._encoding.working_space.to_json(), settings, manner, self._viewpoint(shot)])

    def _viewpoint(self, shot: Shot) -> list[Any]:
        """Rounded, as another machine's last bits may differ. Adding zero turns -0.0 into 0.0."""
        camera = shot.camera
        pose = np.round([*camera.pose[:3, :3].ravel(), *camera.position / self._analysis.visibility.diagonal], 5) + 0.0
        lens = [f"{value:.6g}" for value in (camera.width, camera.height, camera.fx, camera.fy, camera.cx, camera.cy)]
        return [pose.tolist(), lens, camera.projection, shot.frame]

    def _remove_leftovers(self, replaces_views: bool, is_alone: bool) -> None:
        """Remove what earlier captures wrote and this one would not."""
        if is_alone:
            self._receipts.remove_half_written()
        others = {name for name in self._receipts.names() - self._view_keys.keys() if not name.startswith(EVIDENCE)}
        wanted = {_INDEX, *(f"exports/{layout}" for layout in self._options.export_layouts)}
        wanted |= {_PROBE} if self._has_probe else set()
        wanted |= {_POINTS} if self._options.point_cloud else set()
        # When the views change, the index goes too: a mixture of old and new views must never pass for a dataset.
        views_change = replaces_views or any(name.startswith(SPLITS) for name in others)
        for name in sorted(others if views_change else others - wanted):
            self._receipts.remove(name)

    def _store_index(self, scene: Any) -> None:
        """The transforms files, and those that their header names. Every shard writes the same bytes."""
        self._receipts.claim(_INDEX, self._index_files())
        if self._encoding.view_table is not None:
            with replacing(self._folder / _VIEW_TABLE_FILE) as scratch:
                np.save(scratch, self._encoding.view_table)
        if self._options.true_mesh:
            shapes = self._analysis.subject.shapes
            write_mesh(self._folder / _MESH_FILE, (shape.placed(m) for shape in shapes for m in shape.matrices))
        for key, arrays in self._arrays().items():
            for name, file in _array_files(key, arrays).items():
                with replacing(self._folder / file) as scratch:
                    np.save(scratch, arrays[name])
        if place := self._analysis.place:
            write_json(self._folder / RECORD_FILE, place.record.to_json())
        optics = self._analysis.optics
        header = self._header(scene, optics.write_triangles(self._folder) if optics else None)
        for split in reversed(SPLITS):  # the training file comes last: with it, the dataset is whole
            if shots := self._analysis.plan.shots_of(split):
                views = describe_views([shot.camera for shot in shots], [files_of(s, self._options) for s in shots])
                write_json(self._folder / f"transforms_{split}.json", {"nerfkiln": header, **views})

    def _store_points_and_exports(self, scratch: Path, report: CaptureReport) -> None:
        """They need every view. The report gets each export's warnings and training command."""
        splits: dict[str, list[Frame]] = {split: [] for split in SPLITS}
        for shot in self._analysis.plan.shots:
            paths = {key: self._folder / name for key, name in files_of(shot, self._options).items()}
            splits[shot.split].append(Frame(shot.camera, paths["file_path"], depth=paths.get("depth_file_path")))
        dataset = Dataset(self._folder, "capture", splits["train"], splits["test"], splits["val"], bounds=self._bounds)
        cloud = cache(lambda: gather_cloud(dataset, pixels))
        if self._options.point_cloud and not self._holds(_POINTS, self._key):
            write_points(scratch / _POINTS / _POINTS_FILE, cloud().positions, cloud().normals, cloud().colours)
            self._receipts.adopt(_POINTS, self._signed(self._key), scratch / _POINTS, self._folder)
        for layout in self._options.export_layouts:
            name = f"exports/{layout}"
            # Splat trainers, which take COLMAP's layout, drop alpha. The tools of the other layouts all read it.
            is_flattened_anyway = self._options.flatten == "AUTO" and layout == "colmap"
            background = _FLAT_COLOURS.get("BLACK" if is_flattened_anyway else self._options.flatten)
            key = f"{self._key} {background}"
            if not self._holds(name, key):
                export = writers.write_export(dataset, layout, scratch / name, pixels, background, cloud())
                lines = ["Train with this command, putting the path of this folder for FOLDER:", ""]
                lines += [writers.training_command(layout, Path("FOLDER"), background, dataset), "", *export.warnings]
                (scratch / name / "README.txt").write_text("\n".join(lines).strip() + "\n", encoding="utf-8")
                self._receipts.adopt(name, self._signed(key), scratch / name, self._folder / name)
                report.warnings += export.warnings
            report.commands[layout] = writers.training_command(layout, self._folder / name, background, dataset)

    def _index_files(self) -> list[str]:
        files = [f"transforms_{split}.json" for split in sorted(SPLITS) if self._analysis.plan.shots_of(split)]
        extras = {
            _VIEW_TABLE_FILE: self._encoding.view_table is not None,
            _MESH_FILE: self._options.true_mesh,
            TRIANGLES_FILE: self._analysis.optics is not None,
            RECORD_FILE: self._analysis.place is not None,
        }
        files += [file for key, arrays in self._arrays().items() for file in _array_files(key, arrays).values()]
        return files + [name for name, is_written in extras.items() if is_written]

    def _arrays(self) -> dict[str, dict[str, np.ndarray]]:
        """By the key of the header that names their files."""
        tracking = self._analysis.tracking
        owners = {"motion": tracking.motion if tracking else None, "scenery": self._analysis.scenery}
        return {key: owner.arrays() for key, owner in owners.items() if owner}

    def _place_header(self) -> dict[str, Any]:
        header = {"place": self._analysis.place.header()} if self._analysis.place else {}
        if true := self._analysis.scenery:
            header["scenery"] = {"version": scenery.VERSION, "arrays": _array_files("scenery", true.arrays())}
        return header

    def _animation_header(self) -> dict[str, Any]:
        """It goes over that of a still."""
        if not (tracking := self._analysis.tracking):
            return {}
        spoilers = sorted(tracking.recording.spoilers)
        is_shaded = self._options.materials and not tracking.animation.has_loose
        arrays = {"arrays": _array_files("motion", self._arrays().get("motion", {}))}
        return {
            "depth_is_exact": self._options.needs_depth and (is_shaded or not spoilers),
            "depth_spoilers": spoilers,
            "animation": tracking.animation.to_json(),
            "motion": tracking.motion.to_json() | arrays if tracking.motion else None,
            "conventions": _CONVENTIONS | _ANIMATION_CONVENTIONS,
        }

    def _header(self, scene: Any, optics: dict[str, Any] | None) -> dict[str, Any]:
        options = self._options
        spoilers = self._analysis.subject.depth_spoilers()
        is_all_solid = options.materials and not isinstance(options, PartlySolid)
        return {
            "version": _VERSION,
            "exposure": self._encoding.exposure,
            "view_table": None if self._encoding.view_table is None else _VIEW_TABLE_FILE,
            "working_space": self._encoding.working_space.to_json(),
            "view_table_space": self._encoding.table_space.to_json(),
            "bounds": None if self._bounds is None else self._bounds.tolist(),
            "subject_bounds": self._analysis.box.tolist(),
            "depth_is_exact": options.needs_depth and (is_all_solid or not spoilers),
            "depth_spoilers": spoilers,
            "optics": optics,
            "probe": PROBE_FILE if self._has_probe else None,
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
            **self._place_header(),
            **self._animation_header(),
        }


def _array_files(folder: str, arrays: dict[str, np.ndarray]) -> dict[str, str]:
    """An empty array has none."""
    return {name: f"{folder}/{name}.npy" for name, values in arrays.items() if values.size}

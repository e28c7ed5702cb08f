"""Structure from motion: COLMAP's features, matches and mapper."""

import itertools
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pycolmap

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.colmap import list_colmap
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.listing import Entry
from nerfkiln.poses.pairs import PREVIEW_FEATURES, choose_pairs
from nerfkiln.poses.photos import Photo, Report

_FEATURE_SIDE = 1600
_FEATURES = 4096
# With fewer photos than this, tangential terms and the principal point only fit noise.
_ENOUGH_FOR_FULL_LENS = 15
_PROGRESS_STEPS = 10


@dataclass(frozen=True, eq=False)
class Solution:
    views: list[Entry]
    points: np.ndarray  # (n, 3)
    colours: np.ndarray  # (n, 3) uint8
    error: float  # mean distance in pixels between a feature and its point's projection


class Solver:
    """Call `find_features`, `pair`, `match` and `map`, in that order."""

    def __init__(self, photos: list[Photo], scratch: Path, threads: int) -> None:
        pycolmap.logging.minloglevel = int(pycolmap.logging.Level.FATAL)
        pycolmap.logging.logtostderr = True  # or it leaves log files in the temporary folder
        pycolmap.set_random_seed(0)
        self._names = [photo.path.name for photo in photos]
        self._folder, self._scratch, self._threads = photos[0].path.parent, scratch, threads
        self._database = scratch / "features.db"
        self._groups: dict[tuple, list[str]] = defaultdict(list)
        for photo in photos:
            self._groups[*photo.size, photo.lens].append(photo.path.name)

    def find_features(self, report: Report) -> None:
        options = pycolmap.FeatureExtractionOptions(max_image_size=_FEATURE_SIDE, num_threads=self._threads)
        options.sift.max_num_features = _FEATURES
        done = 0
        for (width, height, _), names in self._groups.items():
            # Doubling the image first, as SIFT does by default, only pays for small photos.
            options.sift.first_octave = -1 if max(width, height) < _FEATURE_SIDE * 0.75 else 0
            model = "OPENCV" if len(names) >= _ENOUGH_FOR_FULL_LENS else "SIMPLE_RADIAL"
            reader = pycolmap.ImageReaderOptions(camera_model=model)
            step = max(len(self._names) // _PROGRESS_STEPS, 2 * self._threads)
            for start in range(0, len(names), step):
                report(done / len(self._names))
                chunk = names[start : start + step]
                pycolmap.extract_features(
                    self._database, self._folder, chunk, pycolmap.CameraMode.SINGLE, reader, options
                )
                with pycolmap.Database.open(self._database) as database:
                    reader.existing_camera_id = _image(database, chunk[0]).camera_id
                done += len(chunk)

    def pair(self, report: Report) -> None:
        previews = []
        with pycolmap.Database.open(self._database) as database:
            for name in self._names:
                key = _image(database, name).image_id
                descriptors = database.read_descriptors(key).data.reshape(-1, 128)
                scales = np.linalg.norm(database.read_keypoints(key)[:, 2:], axis=1)
                previews.append(descriptors[np.argsort(-scales)[:PREVIEW_FEATURES]])
        self._pairs = [f"{self._names[a]} {self._names[b]}\n" for a, b in choose_pairs(previews, report)]

    def match(self, report: Report) -> None:
        options = pycolmap.FeatureMatchingOptions(num_threads=self._threads)
        pairing = pycolmap.ImportedPairingOptions(match_list_path=self._scratch / "pairs.txt")
        verification = pycolmap.TwoViewGeometryOptions()
        verification.ransac.random_seed = 0
        step = max(len(self._pairs) // _PROGRESS_STEPS, 100)
        for start in range(0, len(self._pairs), step):
            report(start / len(self._pairs))
            pairing.match_list_path.write_text("".join(self._pairs[start : start + step]))
            pycolmap.match_image_pairs(self._database, options, pairing, verification)

    def map(self, report: Report) -> Solution | None:
        """The largest model, or None if no photos could be joined."""
        options = pycolmap.IncrementalPipelineOptions(num_threads=self._threads, random_seed=0, min_model_size=3)
        # Adjusting everything less often, and less finely, is several times quicker; the last pass is a full one.
        options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.4
        options.ba_global_max_refinements = 2
        options.ba_global_function_tolerance = options.ba_local_function_tolerance = 1e-5
        options.ba_local_max_refinements = 1
        placed = itertools.count(2)
        models = pycolmap.incremental_mapping(
            self._database,
            self._folder,
            self._scratch / "models",
            options,
            next_image_callback=lambda: report(min(next(placed) / len(self._names), 1)),
        )
        if not models:
            return None
        model = max(models.values(), key=lambda model: model.num_reg_images())
        adjustment = pycolmap.BundleAdjustmentOptions(print_summary=False)
        adjustment.refine_principal_point = model.num_reg_images() >= _ENOUGH_FOR_FULL_LENS * model.num_cameras()
        adjustment.ceres.solver_options.num_threads = self._threads
        adjustment.ceres.solver_options.function_tolerance = 1e-7
        everything = pycolmap.BundleAdjustmentConfig()
        for key in model.reg_image_ids():
            everything.add_image(key)
        everything.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
        pycolmap.create_default_bundle_adjuster(adjustment, everything, model).solve()
        model.write_binary(self._scratch)
        model.update_point_3d_errors()
        points = list(model.points3D.values())
        positions, colours = np.array([point.xyz for point in points]), np.array([point.color for point in points])
        views = list_colmap(self._scratch, Finder()).entries
        return Solution(views, positions, colours, model.compute_mean_reprojection_error()) if points else None


def _image(database: pycolmap.Database, name: str) -> pycolmap.Image:
    image = database.read_image_with_name(name)
    if image is None:
        raise KilnError(f"COLMAP could not read the copy {name} of a photo. Export the photos again as JPEG.")
    return image

"""Structure from motion: COLMAP's features, matches and mapper."""

import itertools
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pycolmap

from nerfkiln.core.errors import KilnError
from nerfkiln.core.progress import Report
from nerfkiln.datasets.readers.colmap import list_colmap
from nerfkiln.datasets.readers.listing import Entry, Finder
from nerfkiln.poses.photos import FEWEST_PHOTOS, Photo

# Half of COLMAP's default for each, which suits a CPU.
_FEATURE_SIDE = 1600  # pixels: larger photos are shrunk to find features
_FEATURES = 4096  # in each photo
_SMALL_PHOTO_SIDE = 1200  # SIFT doubles an image first by default, which only pays below this
_DESCRIPTOR_LENGTH = 128  # SIFT's
_ENOUGH_FOR_FULL_LENS = 15  # with fewer photos, tangential terms and the principal point only fit noise

# Matching every pair in full takes most of the time on a CPU, and grows with the square. A few hundred of the largest
# features already show which photos overlap, and they close loops without a vocabulary tree to download.
_PREVIEW_FEATURES = 256
_MOST_ALIKE = 10  # photos that each is matched with in full
_NEXT_IN_ORDER = 3  # and so are those taken just after it, which overlap it even if they look different
_LOWE_RATIO = 0.8  # from Lowe's SIFT paper

# Adjusting the whole model less often, and less finely, is several times quicker. One fine adjustment comes last.
_GROWTH_BETWEEN_ADJUSTMENTS = 1.4
_ROUGH_TOLERANCE = 1e-5
_FINE_TOLERANCE = 1e-7

# pycolmap reports no progress within a call, so the work is cut into pieces, each still enough to occupy its threads.
_PROGRESS_STEPS = 10
_FEWEST_PAIRS_IN_A_STEP = 100


@dataclass(frozen=True, eq=False)
class SolvedScene:
    views: list[Entry]
    points: np.ndarray  # (n, 3)
    colours: np.ndarray  # (n, 3) uint8
    error: float  # mean distance in pixels between a feature and its point's projection


class ColmapSolver:
    """Call `find_features`, `pair`, `match` and `map`, in that order."""

    def __init__(self, photos: list[Photo], scratch: Path, threads: int) -> None:
        pycolmap.logging.minloglevel = int(pycolmap.logging.Level.FATAL)
        pycolmap.logging.logtostderr = True  # or it leaves log files in the temporary folder
        pycolmap.set_random_seed(0)
        self._names = [photo.path.name for photo in photos]
        self._folder = photos[0].path.parent
        self._scratch = scratch
        self._threads = threads
        self._database = scratch / "features.db"
        self._groups: dict[tuple, list[str]] = defaultdict(list)  # photos that share their intrinsics
        for photo in photos:
            self._groups[*photo.size, photo.lens].append(photo.path.name)

    def find_features(self, report: Report) -> None:
        options = pycolmap.FeatureExtractionOptions(max_image_size=_FEATURE_SIDE, num_threads=self._threads)
        options.sift.max_num_features = _FEATURES
        done = 0
        for (width, height, _), names in self._groups.items():
            options.sift.first_octave = -1 if max(width, height) < _SMALL_PHOTO_SIDE else 0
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
                descriptors = database.read_descriptors(key).data.reshape(-1, _DESCRIPTOR_LENGTH)
                scales = np.linalg.norm(database.read_keypoints(key)[:, 2:], axis=1)
                previews.append(descriptors[np.argsort(-scales)[:_PREVIEW_FEATURES]])
        self._pairs = [f"{self._names[a]} {self._names[b]}\n" for a, b in _choose_pairs(previews, report)]

    def match(self, report: Report) -> None:
        options = pycolmap.FeatureMatchingOptions(num_threads=self._threads)
        pairing = pycolmap.ImportedPairingOptions(match_list_path=self._scratch / "pairs.txt")
        verification = pycolmap.TwoViewGeometryOptions()
        verification.ransac.random_seed = 0
        step = max(len(self._pairs) // _PROGRESS_STEPS, _FEWEST_PAIRS_IN_A_STEP)
        for start in range(0, len(self._pairs), step):
            report(start / len(self._pairs))
            pairing.match_list_path.write_text("".join(self._pairs[start : start + step]))
            pycolmap.match_image_pairs(self._database, options, pairing, verification)

    def map(self, report: Report) -> SolvedScene | None:
        """The largest model, or None if no photos could be joined."""
        options = pycolmap.IncrementalPipelineOptions(num_threads=self._threads, random_seed=0)
        options.min_model_size = FEWEST_PHOTOS
        options.ba_global_frames_ratio = options.ba_global_points_ratio = _GROWTH_BETWEEN_ADJUSTMENTS
        options.ba_global_max_refinements = 2
        options.ba_global_function_tolerance = options.ba_local_function_tolerance = _ROUGH_TOLERANCE
        options.ba_local_max_refinements = 1
        placed = itertools.count(2)  # a model starts from a pair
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
        adjustment.ceres.solver_options.function_tolerance = _FINE_TOLERANCE
        everything = pycolmap.BundleAdjustmentConfig()
        for key in model.reg_image_ids():
            everything.add_image(key)
        everything.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
        pycolmap.create_default_bundle_adjuster(adjustment, everything, model).solve()
        model.write_binary(self._scratch)
        model.update_point_3d_errors()
        points = list(model.points3D.values())
        positions = np.array([point.xyz for point in points])
        colours = np.array([point.color for point in points])
        views = list_colmap(self._scratch, Finder()).entries
        return SolvedScene(views, positions, colours, model.compute_mean_reprojection_error()) if points else None


def _image(database: pycolmap.Database, name: str) -> pycolmap.Image:
    image = database.read_image_with_name(name)
    if image is None:
        raise KilnError(f"COLMAP could not read the copy {name} of a photo. Export the photos again as JPEG.")
    return image


def _choose_pairs(descriptors: list[np.ndarray], report: Report) -> list[tuple[int, int]]:
    """Sorted index pairs, from each photo's (at most _PREVIEW_FEATURES, 128) descriptors."""
    count = len(descriptors)
    unit = np.zeros((count, _PREVIEW_FEATURES, _DESCRIPTOR_LENGTH), np.float32)
    for row, found in zip(unit, descriptors, strict=True):
        row[: len(found)] = found
    unit /= np.maximum(np.linalg.norm(unit, axis=-1, keepdims=True), 1)
    votes = np.zeros((count, count))
    for first in range(count):
        report(1 - (1 - first / count) ** 2)
        for second in range(first + 1, count):
            votes[first, second] = votes[second, first] = _count_matches(unit[first], unit[second])
    pairs = set()
    for first in range(count):
        others = [other for other in np.argsort(-votes[first], kind="stable").tolist() if other != first]
        for second in [*others[:_MOST_ALIKE], *range(first + 1, min(first + 1 + _NEXT_IN_ORDER, count))]:
            pairs.add((min(first, second), max(first, second)))
    return sorted(pairs)


def _count_matches(first: np.ndarray, second: np.ndarray) -> int:
    """Lowe's ratio test. Between unit vectors, the squared distance is 2 - 2 cos."""
    cosines = first @ second.T
    rows = np.arange(len(first))
    nearest = cosines.argmax(1)
    best = cosines[rows, nearest]
    cosines[rows, nearest] = 0
    return len(np.unique(nearest[1 - best < _LOWE_RATIO**2 * (1 - cosines.max(1))]))

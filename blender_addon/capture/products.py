"""What is made from a dataset's finished views: the point cloud, and the copies for other tools."""

import shutil
from functools import cache
from pathlib import Path

from nerfkiln.core.atomic import replacing
from nerfkiln.datasets import writers
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.datasets.writers.ply import write_points
from nerfkiln.datasets.writers.points import gather_cloud
from nerfkiln.datasets.writers.source import Colour

from . import pixels
from .job import Report
from .ledger import Ledger
from .options import CaptureOptions
from .plan import SPLITS
from .renderer import files_of
from .survey import Survey

POINTS = "points3d.ply"
_NOTES = "README.txt"


def layouts(options: CaptureOptions) -> list[str]:
    return [name.lower().replace("_", "-") for name in options.exports]


def receipt_names(options: CaptureOptions) -> list[str]:
    return ["points"] * options.point_cloud + [f"exports/{layout}" for layout in layouts(options)]


def make_products(
    options: CaptureOptions, survey: Survey, ledger: Ledger, key: str, scratch: Path, report: Report
) -> None:
    """`key` stands for all the views."""
    dataset = _dataset(options, survey, ledger.folder)
    cloud = cache(lambda: gather_cloud(dataset, pixels))
    if options.point_cloud and not ledger.is_done("points", key):
        write_points(scratch / "points" / POINTS, cloud().positions, cloud().normals, cloud().colours)
        _adopt(ledger, "points", key, scratch / "points", ledger.folder)
    for layout in layouts(options):
        name, background = f"exports/{layout}", _background(options, layout)
        folder, version = ledger.folder / name, f"{key} {background}"
        if not ledger.is_done(name, version):
            export = writers.write_export(dataset, layout, scratch / name, pixels, background, cloud())
            lines = ["Train with this command, putting the path of this folder for FOLDER:", ""]
            lines += [writers.training_command(layout, Path("FOLDER"), background), "", *export.warnings]
            (scratch / name / _NOTES).write_text("\n".join(lines).strip() + "\n", encoding="utf-8")
            _adopt(ledger, name, version, scratch / name, folder)
            report.warnings += export.warnings
        report.commands[layout] = writers.training_command(layout, folder, background)


def _background(options: CaptureOptions, layout: str) -> Colour | None:
    flatten = options.flatten
    if flatten == "AUTO" and layout == "colmap":  # the tools of the other layouts all read alpha
        flatten = "BLACK"
    return {"WHITE": (1.0, 1.0, 1.0), "BLACK": (0.0, 0.0, 0.0)}.get(flatten)


def _dataset(options: CaptureOptions, survey: Survey, folder: Path) -> Dataset:
    splits: dict[str, list[Frame]] = {split: [] for split in SPLITS}
    for shot in survey.plan.shots:
        paths = {key: folder / name for key, name in files_of(shot, options).items()}
        splits[shot.split].append(Frame(shot.camera, paths["file_path"], depth=paths.get("depth_file_path")))
    bounds = survey.box if options.background == "TRANSPARENT" else None
    return Dataset(folder, "capture", splits["train"], splits["test"], splits["val"], bounds=bounds)


def _adopt(ledger: Ledger, name: str, key: str, made: Path, folder: Path) -> None:
    """Move the files under `made` into `folder`, as the ledger's own."""
    moves = {path: folder / path.relative_to(made) for path in sorted(made.rglob("*")) if path.is_file()}
    files = [target.relative_to(ledger.folder).as_posix() for target in moves.values()]
    ledger.check_free(name, files)
    ledger.claim(name, files)
    for path, target in moves.items():
        with replacing(target) as scratch:
            shutil.move(path, scratch)
    ledger.settle(name, key)

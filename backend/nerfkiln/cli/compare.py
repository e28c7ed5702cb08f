"""`nerfkiln compare`"""

import re
from pathlib import Path
from typing import Annotated

import typer

from nerfkiln.cli.common import Device, Threads, progress_bar, say
from nerfkiln.cli.train import parse_method_options
from nerfkiln.core.atomic import check_writable
from nerfkiln.core.errors import KilnError
from nerfkiln.core.methods import METHODS
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.readers import read_dataset


def compare(
    dataset_path: Annotated[Path, typer.Argument(metavar="DATASET", help="A dataset's folder, or its JSON file.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="A new or empty folder.")] = Path(
        "comparison"
    ),
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[:OPTION=VALUE,...]", help="Once for each method. By default, all that suit the dataset."
        ),
    ] = None,
    seconds: Annotated[float, typer.Option(help="How long to train each.")] = 60.0,
    downscale: Annotated[float, typer.Option(help="Train and score on images shrunk by this.")] = 1.0,
    views: Annotated[int, typer.Option(min=1, help="How many held-out views to score.")] = 4,
    device: Device = "auto",
    threads: Threads = None,
) -> None:
    """Train methods for equal times, and write their scores, curves, snapshots and models."""
    dataset = read_dataset(dataset_path)
    for warning in dataset.warnings:
        say(f"Warning: {warning}")
    from nerfkiln.devices import choose_runtime
    from nerfkiln.evaluation.comparison import train_and_score, write_comparison
    from nerfkiln.evaluation.scoring import Evaluator
    from nerfkiln.training import Trainer, TrainOptions
    from nerfkiln.training.setup import checked_views

    entries = {}
    for name in _names(method, dataset):
        kind, _, pairs = name.partition(":")
        options = parse_method_options(pairs.split(",") if pairs else [])
        # Only some methods can use true depth, so none is given it.
        entries[name] = TrainOptions(seconds, method=kind, method_options=options, downscale=downscale, use_depth=False)
        checked_views(dataset, entries[name])
    evaluator = Evaluator(dataset, views, downscale)
    check_writable(output / "scores.csv")
    if any(output.iterdir()):
        raise KilnError(f"{output} is not empty, and would be overwritten. Choose a new or empty folder with -o.")
    runtime = choose_runtime(device, threads=threads, report=say)
    runs = []
    for name, training in entries.items():
        trainer = Trainer(dataset, training, runtime, report=say)
        with progress_bar(f"Training {name}") as report:
            run = train_and_score(name, trainer, evaluator, report)
        runs.append(run)
        # After each method, so that stopping early loses only the one in progress.
        trainer.model.save(output / f"{re.sub('[^a-z0-9_]+', '-', name)}.nerf")
        write_comparison(output, runs, evaluator.views[0].truth)
        print(f"{name:{max(map(len, entries))}}  PSNR {run.psnr:.2f} dB  SSIM {run.ssim:.4f}", flush=True)
    say(f"The scores, curves, snapshots and models are in {output}.")


def _names(asked: list[str] | None, dataset: Dataset) -> list[str]:
    """A comma parts methods, but after a colon it parts one method's options."""
    if not asked:
        timed = all(frame.camera.time is not None for frame in dataset.train)
        return [name for name, method in METHODS.items() if timed or not method.needs_times]
    names = ["".join(each.lower().split()) for each in asked]
    return [part for name in names for part in ([name] if ":" in name else name.split(","))]

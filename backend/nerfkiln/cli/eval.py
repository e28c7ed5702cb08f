"""`nerfkiln eval`"""

import json
from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from typing import Annotated

import typer

from nerfkiln.cli.common import Device, Json, Threads, progress_bar, say
from nerfkiln.cli.exporting import ModelPath, open_model
from nerfkiln.core.atomic import check_writable
from nerfkiln.datasets.readers import read_dataset


def evaluate(
    model_path: ModelPath,
    dataset_path: Annotated[Path, typer.Argument(metavar="DATASET", help="A dataset's folder or its JSON file.")],
    as_json: Json = False,
    report: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write a page with each view's truth, render and error.")
    ] = None,
    lpips: Annotated[bool, typer.Option("--lpips", help="Score LPIPS too. It needs nerfkiln[lpips].")] = False,
    lpips_weights: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Score LPIPS with the weights in this folder.")
    ] = None,
    device: Device = "auto",
    threads: Threads = None,
) -> None:
    """Score a model on a dataset's held-out views."""
    from nerfkiln.evaluation.lpips import Lpips
    from nerfkiln.evaluation.report import Score, write_comparison, write_summary
    from nerfkiln.evaluation.scoring import score_views

    dataset = read_dataset(dataset_path)
    for warning in dataset.warnings:
        say(f"Warning: {warning}")
    if report:
        check_writable(report / "index.html")
    model = open_model(model_path, device, threads)
    perceive = Lpips(lpips_weights, model.runtime.device) if lpips or lpips_weights else None
    scores, perceptual = [], []
    with progress_bar("Scoring") as advance:
        for index, view in enumerate(score_views(model, dataset)):
            scores.append(Score(view.frame.image.name, float(view.psnr), float(view.ssim)))
            perceptual.append({"lpips": perceive(view.truth, view.render)} if perceive else {})
            if report:
                write_comparison(report, index, view.truth, view.render)
            advance((index + 1) / len(dataset.test))
    page = write_summary(report, f"{model_path.name} on {dataset.path.name}", scores) if report else None
    psnr, ssim = fmean(score.psnr for score in scores), fmean(score.ssim for score in scores)
    extra = {"lpips": fmean(each["lpips"] for each in perceptual)} if perceive else {}
    if as_json:
        views = [asdict(score) | each for score, each in zip(scores, perceptual, strict=True)]
        print(json.dumps({"psnr": psnr, "ssim": ssim, **extra, "views": views}))
        return
    also = f", LPIPS {extra['lpips']:.4f}" if extra else ""
    print(f"PSNR {psnr:.2f} dB, SSIM {ssim:.4f}{also}: the mean of {len(scores)} held-out views.")
    if page:
        print(f"The report is {page}")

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
    from nerfkiln.compute.runtime import torch_threads
    from nerfkiln.evaluation.metrics import Lpips
    from nerfkiln.evaluation.scoring import ScoreRow, score_views, write_report, write_report_picture

    dataset = read_dataset(dataset_path)
    for warning in dataset.warnings:
        say(f"Warning: {warning}")
    if report:
        check_writable(report / "index.html")
    model = open_model(model_path, device, threads, time=0)
    perceptual = Lpips(lpips_weights, model.runtime.device) if lpips or lpips_weights else None
    rows = []
    views = []  # the same as JSON, with LPIPS if it is wanted
    with progress_bar("Scoring") as advance, model.runtime.working(), torch_threads(model.runtime.threads):
        for index, score in enumerate(score_views(model, dataset)):
            rows.append(ScoreRow(score.frame.image.name, score.psnr, score.ssim))
            views.append(asdict(rows[-1]) | ({"lpips": perceptual(score.truth, score.render)} if perceptual else {}))
            if report:
                write_report_picture(report, index, score.truth, score.render)
            advance((index + 1) / len(dataset.test))
    page = write_report(report, f"{model_path.name} on {dataset.path.name}", rows) if report else None
    means = {metric: fmean(view[metric] for view in views) for metric in views[0] if metric != "view"}
    if as_json:
        print(json.dumps({**means, "views": views}))
        return
    also = f", LPIPS {means['lpips']:.4f}" if perceptual else ""
    print(f"PSNR {means['psnr']:.2f} dB, SSIM {means['ssim']:.4f}{also}: the mean of {len(views)} held-out views.")
    if page:
        print(f"The report is {page}")

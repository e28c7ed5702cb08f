"""A report of held-out scores: a page, a table, and for each view its truth, render and error side by side."""

import csv
import html
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.evaluation.metrics import HOTTEST_ERROR, error_heat_map
from nerfkiln.images import write_png

_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 75rem; margin: 2rem auto; padding: 0 1rem }}
th, td {{ padding: 0 1.5rem 0 0; text-align: left; font-variant-numeric: tabular-nums }}
figure {{ margin: 2rem 0 }} img {{ width: 100%; outline: 1px solid #ccc }}
</style>
<h1>{title}</h1>
<p>Mean of {count} held-out views: <b>PSNR {psnr:.2f} dB, SSIM {ssim:.4f}</b>.
Each picture shows the truth, the render, and their difference, from black for none to white for {full:.0%} or more.</p>
<table><tr><th>View, worst first<th>PSNR (dB)<th>SSIM
{rows}
</table>
{figures}
</html>
"""


@dataclass(frozen=True)
class ScoreRow:
    view: str  # the name of its image
    psnr: float
    ssim: float


def write_csv(path: Path, heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([heading, *rows])


def write_report_picture(folder: Path, index: int, truth: np.ndarray, render: np.ndarray) -> None:
    """Both are (h, w, 3) display values, as they were scored."""
    write_png(folder / _picture_name(index), np.hstack([truth, render, error_heat_map(truth, render)]))


def write_report(folder: Path, title: str, scores: list[ScoreRow]) -> Path:
    """Write scores.csv and index.html, and return the page's path."""
    table = [(_picture_name(index), row.view, f"{row.psnr:.3f}", f"{row.ssim:.5f}") for index, row in enumerate(scores)]
    write_csv(folder / "scores.csv", ("picture", "view", "psnr", "ssim"), table)
    rows, figures = [], []
    for index, score in sorted(enumerate(scores), key=lambda entry: entry[1].psnr):
        name = html.escape(score.view)
        rows.append(f'<tr><td><a href="#v{index}">{name}</a><td>{score.psnr:.2f}<td>{score.ssim:.4f}')
        figures.append(
            f'<figure id="v{index}"><img src="{_picture_name(index)}" alt="Truth, render and error" loading="lazy">'
            f"<figcaption>{name}: {score.psnr:.2f} dB, SSIM {score.ssim:.4f}</figcaption></figure>"
        )
    page = _PAGE.format(
        title=html.escape(title),
        count=len(scores),
        psnr=np.mean([score.psnr for score in scores]),
        ssim=np.mean([score.ssim for score in scores]),
        full=HOTTEST_ERROR,
        rows="\n".join(rows),
        figures="\n".join(figures),
    )
    with replacing(folder / "index.html") as scratch:
        scratch.write_text(page, encoding="utf-8")
    return folder / "index.html"


def _picture_name(index: int) -> str:
    return f"{index:04d}.png"

"""A report of held-out scores: a page, a table, and for each view its truth, render and error side by side."""

import csv
import html
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.images import write_png

_FULL_ERROR = 0.25
_HEAT = np.array([[0, 0, 0], [0.35, 0.05, 0.45], [0.85, 0.25, 0.25], [1, 0.7, 0.1], [1, 1, 0.85]])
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
class Score:
    view: str
    psnr: float
    ssim: float


def write_comparison(folder: Path, index: int, truth: np.ndarray, render: np.ndarray) -> None:
    """Both are (h, w, 3) display values, as they were scored."""
    level = np.abs(truth - render).mean(-1) / _FULL_ERROR
    heat = np.stack([np.interp(level, np.linspace(0, 1, len(_HEAT)), band) for band in _HEAT.T], -1)
    write_png(folder / f"{index:04d}.png", np.hstack([truth, render, heat]))


def write_summary(folder: Path, title: str, scores: list[Score]) -> Path:
    """Write scores.csv and index.html, and return the page's path."""
    with replacing(folder / "scores.csv") as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        table = csv.writer(stream)
        table.writerow(["picture", "view", "psnr", "ssim"])
        table.writerows([f"{i:04d}.png", s.view, f"{s.psnr:.3f}", f"{s.ssim:.5f}"] for i, s in enumerate(scores))
    rows, figures = [], []
    for index, score in sorted(enumerate(scores), key=lambda entry: entry[1].psnr):
        name = html.escape(score.view)
        rows.append(f'<tr><td><a href="#v{index}">{name}</a><td>{score.psnr:.2f}<td>{score.ssim:.4f}')
        figures.append(
            f'<figure id="v{index}"><img src="{index:04d}.png" alt="Truth, render and error" loading="lazy">'
            f"<figcaption>{name}: {score.psnr:.2f} dB, SSIM {score.ssim:.4f}</figcaption></figure>"
        )
    page = _PAGE.format(
        title=html.escape(title),
        count=len(scores),
        psnr=np.mean([score.psnr for score in scores]),
        ssim=np.mean([score.ssim for score in scores]),
        full=_FULL_ERROR,
        rows="\n".join(rows),
        figures="\n".join(figures),
    )
    with replacing(folder / "index.html") as scratch:
        scratch.write_text(page, encoding="utf-8")
    return folder / "index.html"

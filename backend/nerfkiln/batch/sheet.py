"""The contact sheet: a few views of every asset, under its name and its faults."""

import contextlib
import textwrap
from pathlib import Path
from typing import Any

from PIL import Image, ImageDraw, ImageFont

from nerfkiln.batch.review import PREVIEW_SIDE, PREVIEW_VIEWS
from nerfkiln.core.atomic import replacing

ASSETS_ON_A_PAGE = 60

_COLUMNS, _GAP, _BAR = 4, 8, 22
_WIDTH, _HEIGHT = PREVIEW_SIDE * PREVIEW_VIEWS, PREVIEW_SIDE + _BAR
_COLOURS = {"ok": "#2c3a30", "flagged": "#a8680a", "failed": "#a32a2a", "pending": "#44506b"}


def page_path(output: Path, page: int) -> Path:
    """Pages count from 1."""
    return output / ("contact_sheet.png" if page == 1 else f"contact_sheet_{page}.png")


def write_page(path: Path, cells: list[tuple[dict[str, Any], Path]]) -> None:
    """Each cell is an entry of the manifest, and its preview."""
    columns, rows = min(_COLUMNS, len(cells)), -(-len(cells) // _COLUMNS)
    page = Image.new("RGB", (columns * (_WIDTH + _GAP) + _GAP, rows * (_HEIGHT + _GAP) + _GAP), "#1b1b1d")
    font = ImageFont.load_default(13)
    for index, (entry, preview) in enumerate(cells):
        row, column = divmod(index, _COLUMNS)
        page.paste(_cell(entry, preview, font), (_GAP + column * (_WIDTH + _GAP), _GAP + row * (_HEIGHT + _GAP)))
    with replacing(path) as scratch:
        page.save(scratch, compress_level=3)


def _cell(entry: dict[str, Any], preview: Path, font: Any) -> Image.Image:
    cell = Image.new("RGB", (_WIDTH, _HEIGHT), "#303033")
    if "views" in entry:
        with contextlib.suppress(OSError), Image.open(preview) as strip:
            cell.paste(strip, (0, _BAR))
    draw = ImageDraw.Draw(cell)
    notes = [entry["status"]] if entry["status"] in ("failed", "pending") else []
    notes += [kind.replace("_", " ") for kind in entry["flags"]]
    notes += [f"{entry['psnr']:.1f} dB"] if "psnr" in entry else []
    verdict, name = ", ".join(notes), _printable(entry["name"])
    while len(name) > 4 and draw.textlength(f"{name}   {verdict}", font) > _WIDTH - 12:
        name = name[:-4] + "..."
    draw.rectangle((0, 0, _WIDTH, _BAR - 1), _COLOURS[entry["status"]])
    draw.text((6, _BAR / 2), name, "white", font, "lm")
    draw.text((_WIDTH - 6, _BAR / 2), verdict, "white", font, "rm")
    if entry["error"]:
        lines = "\n".join(textwrap.wrap(_printable(entry["error"]), 56, max_lines=7))
        draw.multiline_text((8, _BAR + 6), lines, "white", font, stroke_width=2, stroke_fill="#303033")
    return cell


def _printable(text: str) -> str:
    """Pillow's own font has little but ASCII, and an escape says more than an empty box."""
    return " ".join(text.encode("ascii", "backslashreplace").decode().split())

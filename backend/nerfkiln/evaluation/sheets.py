"""Pictures in a grid, each under its caption."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nerfkiln import images

Cell = tuple[str, np.ndarray]  # a caption, which may have two lines, and (h, w, 3) display values

_GAP, _LINE, _FONT_SIZE = 6, 16, 13


def sheet(rows: list[list[Cell]], width: int) -> np.ndarray:
    """(h, w, 3) bytes. Every picture is shown `width` wide; a small one keeps its pixels' edges."""
    return np.vstack([_row(row, width, max(map(len, rows))) for row in rows])


def _row(cells: list[Cell], width: int, columns: int) -> np.ndarray:
    first, font = cells[0][1], ImageFont.load_default(_FONT_SIZE)
    height = min(max(round(width * first.shape[0] / first.shape[1]), 1), 4 * width)
    bar = _LINE * max(len(caption.splitlines()) for caption, _ in cells)
    strip = Image.new("RGB", (columns * (width + _GAP), bar + height + _GAP), "white")
    for column, (caption, picture) in enumerate(cells):
        shown = images.resize(picture.astype(np.float32), width, height, nearest=picture.shape[1] < width)
        cell = Image.new("RGB", (width, bar + height), "white")
        cell.paste(Image.fromarray((shown.clip(0, 1) * 255 + 0.5).astype(np.uint8)), (0, bar))
        for line, text in enumerate(caption.splitlines()):
            ImageDraw.Draw(cell).text((0, line * _LINE), text, "black", font)
        strip.paste(cell, (_GAP // 2 + column * (width + _GAP), _GAP // 2))
    return np.array(strip)


def busiest_square(picture: np.ndarray, side: int) -> tuple[slice, slice]:
    """Where a close-up of (h, w, 3) values has the most detail to show."""
    from scipy.ndimage import uniform_filter

    grey = picture.mean(-1)
    side = max(min(side, *grey.shape), 1)
    detail = uniform_filter(np.abs(grey - uniform_filter(grey, 3)), side, mode="constant")
    centre = np.unravel_index(detail.argmax(), detail.shape)
    top, left = (min(max(int(at) - side // 2, 0), size - side) for at, size in zip(centre, grey.shape, strict=True))
    return slice(top, top + side), slice(left, left + side)

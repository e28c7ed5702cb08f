"""Arrays to PNG and EXR files."""

import io
from pathlib import Path

import numpy as np
import OpenEXR
from PIL import Image

from nerfkiln.core.atomic import replacing


def write_png(path: Path, pixels: np.ndarray) -> None:
    """Write (h, w), (h, w, 3) or straight (h, w, 4) pixels: floats in 0-1 or uint8 as 8 bits, (h, w) uint16 as 16."""
    if pixels.dtype.kind in "fb":
        pixels = (np.clip(np.nan_to_num(pixels), 0, 1) * 255 + 0.5).astype(np.uint8)
    with replacing(Path(path)) as scratch:
        Image.fromarray(np.ascontiguousarray(pixels)).save(scratch, "PNG", compress_level=3)


def write_exr(path: Path, pixels: np.ndarray, half: bool = False) -> None:
    """Write (h, w) values as the channel Y, or (h, w, 3) or premultiplied (h, w, 4) light as RGB(A)."""
    name = "Y" if pixels.ndim == 2 else "RGBA"[: pixels.shape[2]]
    header = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    if half:
        pixels = np.clip(pixels, np.finfo(np.float16).min, np.finfo(np.float16).max)
    # Through memory, so that a full disk or a non-ASCII Windows path is Python's to deal with.
    encoded = io.BytesIO()
    OpenEXR.File(header, {name: np.ascontiguousarray(pixels, np.float16 if half else np.float32)}).write(encoded)
    with replacing(Path(path)) as scratch:
        scratch.write_bytes(encoded.getvalue())

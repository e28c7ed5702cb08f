"""Files to their stored samples, at full bit depth."""

import warnings
from pathlib import Path

import numpy as np
import OpenEXR
from PIL import Image

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.arrays import read_array
from nerfkiln.datasets.readers.image_headers import read_header

# Pillow keeps only the high byte of 16-bit colour. Told that the file is little-endian, it keeps the low one.
_LOW_BYTES = {"RGB;16B": "RGB;16L", "RGBA;16B": "RGBA;16L"}
_DEPTH_CHANNELS = ("Z", "V", "Y", "DEPTH", "R")


def decode(path: Path) -> np.ndarray:
    """(h, w, 1 to 4) upright samples: grey or RGB, then alpha if there is any. uint8, uint16 or float32."""
    header = read_header(path)  # also refuses sizes beyond the limits, before anything is allocated
    if header.kind == "npy":
        samples = read_array(path).astype(np.float32)
    else:
        try:
            samples = _decode_exr(path) if header.kind == "exr" else _decode_with_pillow(path)
            if samples.shape[:2] != (header.height, header.width):
                raise ValueError("it states two sizes")
        except Exception as error:  # the decoders raise all kinds for damaged files
            raise KilnError(f"{path} is truncated or damaged ({error}). Copy or render it again.") from error
    return turn_upright(samples.reshape(*samples.shape[:2], -1), header.orientation)


def turn_upright(stored: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF orientation, 1 to 8, to (h, w, ...) pixels."""
    if orientation >= 5:
        stored = stored.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        stored = stored[:, ::-1]
    if orientation in (3, 4, 7, 8):
        stored = stored[::-1]
    return stored


def _decode_with_pillow(path: Path) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"), Image.open(path, formats=("PNG", "JPEG")) as image:
        layout = image.tile[0].args if image.format == "PNG" else None
        key = image.info.get("transparency")
        if layout == "LA;16B":
            return _unpack_as(path, "RGBA").view(">u2").astype(np.uint16)
        if layout in _LOW_BYTES:
            samples = np.array(image).astype(np.uint16) << 8 | _unpack_as(path, _LOW_BYTES[str(layout)])
        elif image.mode.startswith("I"):
            samples = np.array(image).astype(np.uint16)[..., None]
        elif key is not None:
            return np.array(image.convert("RGBA"))
        else:
            return np.array(image if image.mode in ("L", "LA", "RGB", "RGBA") else image.convert("RGB"))
    if key is None:
        return samples
    return np.dstack([samples, np.where((samples == key).all(-1), 0, 65535).astype(np.uint16)])


def _unpack_as(path: Path, layout: str) -> np.ndarray:
    with Image.open(path, formats=("PNG",)) as image:
        image.tile = [tile._replace(args=layout) for tile in image.tile]
        return np.array(image)


def _decode_exr(path: Path) -> np.ndarray:
    with path.open("rb") as stream, OpenEXR.File(stream, separate_channels=True) as file:
        planes = {name: channel.pixels for name, channel in file.channels().items()}
        pixels = np.stack([planes[name] for name in _choose_channels(list(planes))], -1).astype(np.float32)
        (left, top), _ = file.header()["dataWindow"]
        (shown_left, shown_top), (shown_right, shown_bottom) = file.header()["displayWindow"]
        shape = (int(shown_bottom - shown_top) + 1, int(shown_right - shown_left) + 1)
        down, across = int(top) - int(shown_top), int(left) - int(shown_left)
    if (down, across) == (0, 0) and pixels.shape[:2] == shape:
        return pixels
    # A cropped or overscanned render stores another rectangle than it shows.
    shown = np.zeros((*shape, pixels.shape[-1]), np.float32)
    target = shown[max(down, 0) :, max(across, 0) :]
    source = pixels[max(-down, 0) :, max(-across, 0) :][: target.shape[0], : target.shape[1]]
    target[: source.shape[0], : source.shape[1]] = source
    return shown


def _choose_channels(names: list[str]) -> list[str]:
    """The plain colour channels, else Blender's Combined pass, else the first colour layer, else one of depth."""
    layers = {name[:-1] for name in names if name.rpartition(".")[2] == "R"}
    for layer in sorted(layers, key=lambda layer: (layer != "", "Combined" not in layer, layer)):
        found = [layer + band for band in "RGBA" if layer + band in names]
        if found[:3] == [layer + band for band in "RGB"]:
            return found
    for band in _DEPTH_CHANNELS:
        for name in names:
            if name.rpartition(".")[2].upper() == band:
                return [name, "A"] if name == "Y" and "A" in names else [name]
    return names[:1]

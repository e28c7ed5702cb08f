"""Blender and the backend read headers with different libraries, and must find the same cameras."""

import numpy as np
import OpenEXR
import pytest
from PIL import ExifTags, Image

from blender_addon.capture import pixels
from nerfkiln import images
from nerfkiln.datasets.codec import check_image


def tagged(orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    return exif


def write_cropped_exr(path):
    windows = {"dataWindow": ((1, 1), (2, 1)), "displayWindow": ((0, 0), (7, 3))}
    header = {name: tuple(np.int32(corners)) for name, corners in windows.items()}
    OpenEXR.File(header, {"Y": np.ones((1, 2), "f")}).write(str(path))


FILES = {
    "plain.png": (Image.new("RGBA", (8, 4)).save, (8, 4)),
    "deep.png": (lambda path: images.write_png(path, np.ones((4, 8), np.uint16)), (8, 4)),
    "tagged.png": (lambda path: Image.new("RGB", (8, 4)).save(path, exif=tagged(6)), (8, 4)),
    "turned é.jpg": (lambda path: Image.new("RGB", (8, 4)).save(path, exif=tagged(6)), (4, 8)),
    "misnamed.png": (lambda path: Image.new("RGB", (8, 4)).save(path, "JPEG", exif=tagged(8)), (4, 8)),
    "cropped.exr": (write_cropped_exr, (8, 4)),
}


@pytest.mark.parametrize("name", FILES)
def test_both_codecs_read_the_same_header(tmp_path, name):
    write, upright_size = FILES[name]
    write(tmp_path / name)
    image = check_image(tmp_path / name, pixels.read_header)
    assert image == check_image(tmp_path / name, images.read_header)
    assert image.size() == upright_size

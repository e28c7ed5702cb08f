import struct
import zlib

import numpy as np
import OpenEXR
import pytest
from PIL import Image

from nerfkiln import images
from nerfkiln.core.errors import KilnError

NOISE = np.random.default_rng(0).random((20, 30, 4), np.float32)


def png_of_16_bits(samples, size=None, transparent=None):
    """Pillow cannot write these."""
    height, width, bands = samples.shape
    chunks = {
        b"IHDR": struct.pack(">IIBB3x", *(size or (width, height)), 16, {1: 0, 2: 4, 3: 2, 4: 6}[bands]),
        **({} if transparent is None else {b"tRNS": transparent.astype(">u2").tobytes()}),
        b"IDAT": zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in samples)),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in chunks.items()
    )


@pytest.mark.parametrize(("bands", "order"), [(1, [0, 0, 0]), (2, [0, 0, 0, 1]), (3, [0, 1, 2]), (4, [0, 1, 2, 3])])
def test_16_bit_pngs_keep_every_bit(tmp_path, bands, order):
    samples = np.uint16(NOISE[..., :bands] * 65535)
    (tmp_path / "deep.png").write_bytes(png_of_16_bits(samples))
    expected = np.ones_like(NOISE)
    expected[..., : len(order)] = samples[..., order] / 65535
    np.testing.assert_allclose(images.read_rgba(tmp_path / "deep.png"), expected, atol=1e-7)
    np.testing.assert_allclose(images.read_rgba8(tmp_path / "deep.png"), expected * 255, atol=0.501)


@pytest.mark.parametrize(
    ("mode", "name", "options"),
    [
        *((mode, "a.png", {}) for mode in ("1", "L", "LA", "P", "RGB", "RGBA")),
        ("P", "a.png", {"transparency": 0}),
        ("L", "a.png", {"transparency": 128}),
        ("CMYK", "a.jpg", {}),
        ("L", "a.jpg", {}),
        ("RGB", "a.jpg", {"progressive": True}),
    ],
)
def test_8_bit_modes(tmp_path, mode, name, options):
    Image.fromarray(np.uint8(NOISE * 255)).convert(mode).save(tmp_path / name, **options)
    with Image.open(tmp_path / name) as image:
        assert (images.read_rgba8(tmp_path / name) == np.array(image.convert("RGBA"))).all()


def test_half_transparent_edges_agree_between_png_and_exr(tmp_path):
    images.write_exr(tmp_path / "é.exr", np.full((2, 2, 4), [0.25, 0.25, 0.25, 0.5]))
    images.write_png(tmp_path / "é.png", np.full((2, 2, 4), [188, 188, 188, 128], np.uint8))
    assert images.read_rgba8(tmp_path / "é.exr")[0, 0].tolist() == [188, 188, 188, 128]
    assert images.read_linear(tmp_path / "é.png")[0, 0] == pytest.approx([0.25, 0.25, 0.25, 0.5], abs=0.003)


def test_bright_light_survives_and_nan_does_not(tmp_path):
    images.write_exr(tmp_path / "a.exr", np.array([[[10, np.nan, 0.5]]]), half=True)
    assert images.read_linear(tmp_path / "a.exr").tolist() == [[[10, 0, 0.5, 1]]]


def test_a_cropped_multilayer_exr_gives_its_combined_pass_in_place(tmp_path):
    passes = {"Albedo": 9, "Combined": 1}
    planes = {f"Layer.{name}.{band}": np.full((1, 2), value, "f") for name, value in passes.items() for band in "RGBA"}
    windows = {"dataWindow": ((1, 1), (2, 1)), "displayWindow": ((0, 0), (3, 1))}
    header = {name: tuple(np.int32(corners)) for name, corners in windows.items()}
    OpenEXR.File(header, planes).write(str(tmp_path / "a.exr"))
    assert images.read_linear(tmp_path / "a.exr")[..., 0].tolist() == [[0, 0, 0, 0], [0, 1, 1, 0]]


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.exr"])
def test_truncation_shows_without_decoding_and_appended_data_does_no_harm(tmp_path, name):
    path = tmp_path / name
    images.write_exr(path, NOISE) if name == "a.exr" else Image.fromarray(np.uint8(NOISE[..., :3] * 255)).save(path)
    whole, pixels = path.read_bytes(), images.read_rgba8(path)
    path.write_bytes(whole + bytes(9000))
    assert (images.read_rgba8(path) == pixels).all()
    for kept in (8, 20, len(whole) // 2, len(whole) - 30):
        path.write_bytes(whole[:kept])
        with pytest.raises(KilnError, match=f"{name} is truncated"):
            # An EXR's last block of rows is found wanting only as it is decoded.
            (images.read_rgba if name == "a.exr" and kept > len(whole) // 2 else images.read_header)(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (png_of_16_bits(np.zeros((1, 1, 1)), (30_000, 30_000)), "over the limit"),
        (png_of_16_bits(np.zeros((1, 1, 1))).replace(b"IDATx", b"IDATy"), "damaged"),
        (b"version https://git-lfs.github.com/spec/v1", "Git LFS"),
        (b"<html>", "not a PNG"),
        (b"\x76\x2f\x31\x01\x02", "truncated"),
    ],
    ids=["huge", "damaged", "pointer", "page", "stub"],
)
def test_bad_files_are_named(tmp_path, content, cause):
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(KilnError, match=f"a.png.*{cause}"):
        images.read_rgba(tmp_path / "a.png")


@pytest.mark.parametrize("width", [15, 11, 45])
def test_resizing_moves_no_pixel(width):
    ramp = np.tile(np.arange(30, dtype=np.float32) + 0.5, (4, 1))
    expected = (np.arange(width) + 0.5) * 30 / width
    np.testing.assert_allclose(images.resize(ramp, width, 4)[0, 2:-2], expected[2:-2], atol=0.1)
    np.testing.assert_allclose(images.resize(ramp, width, 4, nearest=True)[0], expected, atol=0.501)


def test_an_exr_damaged_in_the_middle_is_not_read_as_garbage(tmp_path):
    images.write_exr(tmp_path / "a.exr", NOISE.round(1))
    whole = (tmp_path / "a.exr").read_bytes()
    (tmp_path / "a.exr").write_bytes(whole[:700] + bytes(100) + whole[800:])
    with pytest.raises(KilnError, match="damaged"):
        images.read_linear(tmp_path / "a.exr")


def test_an_exr_that_shows_little_but_stores_too_much_is_refused_undecoded(tmp_path):
    images.write_exr(tmp_path / "a.exr", NOISE)
    start = b"dataWindow\0box2i\0" + struct.pack("<3i", 16, 0, 0)
    whole = (tmp_path / "a.exr").read_bytes()
    (tmp_path / "a.exr").write_bytes(whole.replace(start + struct.pack("<i", 29), start + struct.pack("<i", 39_999)))
    with pytest.raises(KilnError, match="40000 x 20 pixels is over the limit"):
        images.read_header(tmp_path / "a.exr")


@pytest.mark.parametrize("bands", [1, 3])
def test_a_16_bit_png_s_transparent_colour(tmp_path, bands):
    samples = np.uint16(NOISE[..., :bands] * 65535)
    (tmp_path / "a.png").write_bytes(png_of_16_bits(samples, transparent=samples[2, 5]))
    assert np.argwhere(images.read_rgba(tmp_path / "a.png")[..., 3] < 1).tolist() == [[2, 5]]


@pytest.mark.parametrize("exif", [b"Exif\0\0nonsense", b"Exif\0\0II*\0\xff\xff\0\0", b"Exif\0\0II"])
def test_damaged_exif_data_counts_as_none(tmp_path, exif):
    Image.new("RGB", (8, 4)).save(tmp_path / "a.jpg", exif=exif)
    assert images.read_rgba8(tmp_path / "a.jpg").shape == (4, 8, 4)


def test_a_phone_s_jpeg_of_several_pictures_gives_the_first(tmp_path):
    Image.new("RGB", (8, 4), "white").save(
        tmp_path / "a.jpg", "MPO", save_all=True, append_images=[Image.new("L", (2, 2))]
    )
    assert images.read_rgba8(tmp_path / "a.jpg").tolist() == np.full((4, 8, 4), 255).tolist()


def test_a_thumbnail_s_end_is_not_taken_for_the_photo_s(tmp_path):
    Image.fromarray(np.uint8(NOISE[..., :3] * 255)).save(tmp_path / "a.jpg", comment=b"\xff\xd8 \xff\xd9")
    (tmp_path / "a.jpg").write_bytes((tmp_path / "a.jpg").read_bytes()[:-30])
    with pytest.raises(KilnError, match="truncated"):
        images.read_header(tmp_path / "a.jpg")

import numpy as np
import pytest
from PIL import Image

from nerfkiln import images
from tests.datasets.readers.samples import HEIGHT, WIDTH, by_name

LEFT = np.tile(np.arange(WIDTH) < WIDTH // 2, (HEIGHT, 1))


@pytest.mark.parametrize("white", [255, 1])
def test_a_mask_s_name_decides_what_black_means(sample, white):
    for name in ("mask.png", "images/dynamic_mask_v2.png"):
        Image.fromarray(np.uint8(LEFT[::2, ::2] * white)).save(sample.folder / name)
    sample.frames[1]["mask_path"] = "mask.png"
    none, listed, dynamic = (images.read_mask(frame) for frame in by_name(sample.read())[:3])
    assert none.all()
    assert (listed == LEFT).all()
    assert (dynamic == ~LEFT).all()


def test_a_missing_mask_is_not_answered_with_the_image(sample):
    sample.frames[1]["mask_path"] = "masks/v1.png"
    dataset = sample.read()
    assert by_name(dataset)[1].mask is None
    assert "masks/v1.png" in dataset.warnings[0]


def test_a_mask_of_another_shape_is_refused(sample):
    Image.new("L", (HEIGHT, WIDTH)).save(sample.folder / "mask.png")
    sample.frames[1]["mask_path"] = "mask.png"
    assert "mask.png is 16 x 24" in sample.refusal()


@pytest.mark.parametrize(
    ("key", "name", "stored", "fields", "expected"),
    [
        ("depth_file_path", "d.png", np.uint16(4000), {}, 4),
        ("depth_file_path", "d.png", np.uint16(4000), {"depth_unit_scale_factor": 0.01}, 40),
        ("depth_path", "d.png", np.uint16(4000), {"integer_depth_scale": 0.002}, 8),
        ("depth_file_path", "d.npy", np.float32(4000), {}, 4),
        ("depth_file_path", "d.npy", np.float32(4), {}, 4),
        ("depth_file_path", "d.exr", np.float32(4), {}, 4),
        ("depth_file_path", "d.exr", np.float32(1e10), {}, 0),
        ("depth_path", "d.png", np.uint16(4000), {}, None),
        ("depth_file_path", "d.png", np.uint8(200), {}, None),
    ],
)
def test_depth_units(sample, key, name, stored, fields, expected):
    write = {"png": images.write_png, "exr": images.write_exr, "npy": np.save}[name[2:]]
    write(sample.folder / name, np.where(LEFT, stored, 0).astype(stored.dtype))
    sample.frames[1][key] = name
    dataset = sample.read(**fields)
    frame = by_name(dataset)[1]
    if expected is None:
        assert frame.depth is None
        assert "not used" in dataset.warnings[0]
    else:
        np.testing.assert_allclose(images.read_depth(frame), LEFT * expected, rtol=1e-6)


@pytest.mark.parametrize("layout", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_sparse_points(sample, layout):
    header = f"ply\nformat {layout} 1.0\ncomment x\nelement vertex 2\nproperty uchar red\n"
    header += "".join(f"property float {axis}\n" for axis in "xyz") + "element face 0\nproperty list uchar int v\n"
    order = ">" if "big" in layout else "<"
    body = np.array([(9, 1, 2, 3), (9, 4, 5, 6)], f"u1,{order}f4,{order}f4,{order}f4").tobytes()
    content = f"{header}end_header\n".encode() + (b"9 1 2 3\n9 4 5 6\n" if layout == "ascii" else body)
    (sample.folder / "cloud.ply").write_bytes(content)
    assert sample.read(ply_file_path="cloud.ply").points.tolist() == [[1, 2, 3], [4, 5, 6]]
    (sample.folder / "cloud.ply").write_bytes(content[:-8])
    assert "cloud.ply" in sample.read(ply_file_path="cloud.ply").warnings[0]


def test_only_our_captures_give_normals_albedo_and_a_probe(sample):
    for name in ("normal.exr", "albedo.exr", "probe.exr"):
        images.write_exr(sample.folder / name, np.full((HEIGHT, WIDTH, 3), -0.5))
    sample.frames[1] |= {"normal_path": "normal.exr", "albedo_path": "albedo.exr"}

    def found(**fields):
        dataset = sample.read(**fields)
        return [file and file.stem for file in (by_name(dataset)[1].normals, by_name(dataset)[1].albedo, dataset.probe)]

    assert found() == [None] * 3
    assert found(nerfkiln={"version": 1, "normals": "camera", "probe": "lost.exr"}) == [None, "albedo", None]
    assert found(nerfkiln={"version": 1, "normals": "world", "probe": "probe.exr"}) == ["normal", "albedo", "probe"]
    assert (images.read_linear(sample.folder / "normal.exr")[..., :3] == -0.5).all()

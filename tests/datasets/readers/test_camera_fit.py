import numpy as np
import pytest
from PIL import Image, ImageOps

from nerfkiln import images
from tests.datasets.readers.samples import HEIGHT, VIEWS, WIDTH, assert_same_rays, by_name, camera, ray_table

ORIENTATION = 0x0112
QUARTERS_TO_UPRIGHT = {3: 2, 6: -1, 8: 1}  # as numpy.rot90 counts them
HALVES = np.repeat(np.uint8([[0, 255]]), WIDTH // 2, 1).repeat(HEIGHT, 0)


def save_tagged(path, pixels, orientation):
    exif = Image.Exif()
    exif[ORIENTATION] = orientation
    Image.fromarray(pixels).save(path, "JPEG", exif=exif, quality=100)


def test_resized_images_keep_their_field_of_view(sample):
    for index in range(VIEWS):
        Image.new("RGB", (WIDTH // 2, HEIGHT // 2)).save(sample.image(index))
    (sample.folder / "images").rename(sample.folder / "images_2")
    dataset = sample.read()
    assert_same_rays(by_name(dataset)[1].camera, camera(1).resized(WIDTH // 2, HEIGHT // 2))
    assert "rescaled" in dataset.warnings[0]
    sample.drop("w", "h")
    assert "Add w and h" in sample.refusal()


@pytest.mark.parametrize(("size", "cause"), [((HEIGHT, WIDTH), "turned"), ((HEIGHT, HEIGHT), "cropped")])
def test_images_of_another_shape_are_refused(sample, size, cause):
    Image.new("RGB", size).save(sample.image(4))
    assert all(part in sample.refusal() for part in ("frame 4", "v4.png", cause))


@pytest.mark.parametrize("orientation", [3, 6, 8])
def test_intrinsics_of_the_upright_photo(sample, orientation):
    save_tagged(sample.image(1), np.rot90(HALVES, -QUARTERS_TO_UPRIGHT[orientation]), orientation)
    dataset = sample.read()
    frame = by_name(dataset)[1]
    assert_same_rays(frame.camera, camera(1))
    assert ((images.read_rgba8(frame.image)[..., 0] > 128) == (HALVES > 0)).all()
    assert dataset.warnings == []


@pytest.mark.parametrize("orientation", [3, 6, 8])
def test_intrinsics_of_the_stored_pixels_give_each_pixel_its_ray_and_mask(sample, orientation):
    for index in range(VIEWS):
        save_tagged(sample.image(index), HALVES, orientation)
    Image.fromarray(HALVES).save(sample.folder / "mask.png")
    sample.frames[1]["mask_path"] = "mask.png"
    sample.frames[0]["sharpness"] = 1
    dataset = sample.read()
    frame, turns = by_name(dataset)[1], QUARTERS_TO_UPRIGHT[orientation]
    np.testing.assert_allclose(ray_table(frame.camera), np.rot90(ray_table(camera(1)), turns), atol=1e-9)
    assert ((images.read_rgba8(frame.image)[..., 0] > 128) == np.rot90(HALVES > 0, turns)).all()
    assert (images.read_mask(frame) == np.rot90(HALVES > 0, turns)).all()
    assert bool(dataset.warnings) == (orientation == 3)  # only a half turn leaves no trace in the size


def test_the_other_poses_show_that_an_upside_down_photo_was_solved_as_stored(sample):
    save_tagged(sample.image(1), HALVES, 3)
    sample.frames[1]["transform_matrix"] = (camera(1).pose * [-1, -1, 1, 1]).tolist()
    np.testing.assert_allclose(by_name(sample.read())[1].camera.pose, camera(1).pose, atol=1e-12)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_images_are_turned_as_pillow_turns_them(tmp_path, orientation):
    path = tmp_path / "photo.jpg"
    save_tagged(path, np.arange(48, dtype=np.uint8).reshape(6, 8) * 5, orientation)
    with Image.open(path) as image:
        assert (images.read_rgba8(path)[..., 0] == np.array(ImageOps.exif_transpose(image))).all()


def test_a_lens_whose_corners_have_no_ray_is_named(sample):
    assert "folds back" in sample.read(k1=-1.5).warnings[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lens", [{"k4": -1e11}, {"p1": 1e11}, {"k1": -1.5, "fl_x": 1e-8}])
def test_even_an_absurd_lens_gives_finite_rays(sample, lens):
    view = sample.read(**lens).train[0].camera
    assert np.isfinite(view.rays(view.pixel_centres())).all()

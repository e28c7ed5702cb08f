import json
import os
from dataclasses import replace

import numpy as np
import pytest
import safetensors.torch
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter
from typer.testing import CliRunner

from nerfkiln import images, load_model, read_dataset
from nerfkiln.cli import app
from nerfkiln.core.errors import KilnError
from nerfkiln.evaluation.metrics import (
    BACKBONE_FILE,
    BLOCKS,
    CALIBRATION_FILE,
    HOTTEST_ERROR,
    Lpips,
    error_heat_map,
    psnr,
    ssim,
)
from nerfkiln.evaluation.scoring import Evaluator, QuickScore, score_views

CPU = torch.device("cpu")


def pictures(noise, shape=(37, 52, 3)):
    random = np.random.default_rng(0)
    truth = gaussian_filter(random.random(shape), (2, 2, 0))
    truth = np.clip(8 * (truth - 0.5) + 0.8, 0, 1)  # with flat white, as renders have
    return truth, np.clip(truth + noise * random.normal(size=shape), 0, 1)


def ssim_by_its_definition(x, y):
    """Equations 13 to 17 of Wang et al. 2004, window by window."""
    bell = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    weights = np.outer(bell, bell) / bell.sum() ** 2
    x, y = (sliding_window_view(picture, (11, 11), (0, 1)) for picture in (x, y))

    def mean(windows):
        return (weights * windows).sum((-2, -1), keepdims=True)

    dx, dy = x - mean(x), y - mean(y)
    luminance = (2 * mean(x) * mean(y) + 0.01**2) / (mean(x) ** 2 + mean(y) ** 2 + 0.01**2)
    return (luminance * (2 * mean(dx * dy) + 0.03**2) / (mean(dx * dx) + mean(dy * dy) + 0.03**2)).mean()


@pytest.mark.parametrize("noise", [0.002, 0.05, 0.5])
def test_ssim_is_the_paper_s_in_single_precision(noise):
    truth, render = pictures(noise)
    found = ssim(truth.astype(np.float32), render.astype(np.float32))
    assert found == pytest.approx(ssim_by_its_definition(truth, render), abs=2e-5)


@pytest.mark.parametrize("size", [(1, 1), (2, 30), (10, 7)])
def test_ssim_takes_pictures_smaller_than_its_window(size):
    dark, light = (np.full((*size, 3), grey) for grey in (0.25, 0.5))
    assert ssim(dark, light) == pytest.approx((2 * 0.25 * 0.5 + 1e-4) / (0.25**2 + 0.5**2 + 1e-4))


def test_psnr_is_in_decibels_and_always_finite():
    truth, _ = pictures(0)
    assert psnr(truth, truth + 0.01) == pytest.approx(40)
    assert psnr(truth, truth) == 100


def test_the_heat_map_brightens_with_the_error():
    errors = np.linspace(0, HOTTEST_ERROR, 20)[None, :, None].repeat(3, 2)
    brightness = error_heat_map(errors, np.zeros_like(errors))[0].mean(-1)
    assert brightness[0] == 0
    assert (np.diff(brightness) > 0).all()
    assert brightness[-1] > 0.9


def test_every_score_of_a_view_agrees_and_heeds_its_mask(ball_model, ball_dataset, tmp_path):
    model = load_model(ball_model)
    dataset = read_dataset(ball_dataset)
    frame = dataset.test[0]
    clean = next(score_views(model, dataset))
    spoiled = images.read_rgba(frame.image)
    spoiled[:, 32:] = [1, 0, 0, 1]
    images.write_png(tmp_path / "view.png", spoiled)
    images.write_png(tmp_path / "mask.png", np.tile(np.arange(64) < 32, (64, 1)))
    dataset = replace(dataset, test=[replace(frame, image=tmp_path / "view.png", mask=tmp_path / "mask.png")])

    evaluator = Evaluator(dataset, views=4, downscale=1)
    (whole,) = score_views(model, dataset)
    # The samples are larger than the view, so they hold every pixel.
    found = whole.psnr, evaluator.scores(model)[0], evaluator.estimate(model, 4096), QuickScore(model, dataset).psnr()
    assert found == pytest.approx([psnr(clean.truth[:, :32], clean.render[:, :32])] * 4, abs=0.01)
    assert whole.ssim == pytest.approx((1 + clean.ssim) / 2, abs=0.01)


def write_random_weights(folder):
    """In the published files' layout."""
    random = np.random.default_rng(0)

    def uniform(low, high, *shape):
        return torch.from_numpy(low + (high - low) * random.random(shape, np.float32))

    backbone = {}
    inputs = 3
    for numbers, size in BLOCKS:
        for number in numbers:
            reach = (6 / (9 * inputs)) ** 0.5  # He's initialisation, so that the last block still gets a signal
            backbone[f"features.{number}.weight"] = uniform(-reach, reach, size, inputs, 3, 3)
            backbone[f"features.{number}.bias"] = uniform(-0.1, 0.1, size)
            inputs = size
    safetensors.torch.save_file(backbone, folder / BACKBONE_FILE)
    scales = {f"lin{index}.model.1.weight": uniform(0, 1, 1, size, 1, 1) for index, (_, size) in enumerate(BLOCKS)}
    torch.save(scales, folder / CALIBRATION_FILE)
    return folder


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    return write_random_weights(tmp_path_factory.mktemp("lpips"))


@pytest.mark.parametrize(("noise", "expected"), [(0, 0), (0.02, 0.00365905), (0.2, 0.178122)])
def test_lpips_is_its_authors(weights, noise, expected):
    """The figures are those of lpips 0.1.4, with `net="vgg"` and `normalize=True`, on these weights and pictures."""
    assert Lpips(weights, CPU)(*pictures(noise)) == pytest.approx(expected, rel=1e-4)


def test_lpips_refuses_a_tiny_picture(weights):
    with pytest.raises(KilnError, match="16 pixels"):
        Lpips(weights, CPU)(*pictures(0.1, (8, 40, 3)))


def test_eval_reports_lpips(weights, ball_model, ball_dataset):
    result = CliRunner().invoke(
        app, ["eval", str(ball_model), str(ball_dataset), "--json", "--lpips-weights", str(weights)]
    )
    scores = json.loads(result.stdout)
    assert 0 < scores["lpips"] == pytest.approx(np.mean([view["lpips"] for view in scores["views"]]))


@pytest.mark.parametrize("content", [None, b"", b"not weights"])
def test_missing_or_damaged_weights_are_refused(weights, tmp_path, content):
    (tmp_path / BACKBONE_FILE).hardlink_to(weights / BACKBONE_FILE)
    if content is not None:
        (tmp_path / CALIBRATION_FILE).write_bytes(content)
    with pytest.raises(KilnError, match="Cannot read the weights of LPIPS"):
        Lpips(tmp_path, CPU)


def test_a_calibration_file_runs_no_code(weights, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    (tmp_path / BACKBONE_FILE).hardlink_to(weights / BACKBONE_FILE)
    torch.save(MakesAFolder(), tmp_path / CALIBRATION_FILE)
    with pytest.raises(KilnError, match="Cannot read the weights of LPIPS"):
        Lpips(tmp_path, CPU)
    assert not (tmp_path / "made").exists()

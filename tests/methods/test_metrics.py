import json

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy.ndimage import gaussian_filter
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from typer.testing import CliRunner

from nerfkiln.cli import app
from nerfkiln.core.errors import KilnError
from nerfkiln.evaluation.lpips import BACKBONE_FILE, BLOCKS, CALIBRATION_FILE, Lpips
from nerfkiln.evaluation.metrics import psnr, ssim

CPU = torch.device("cpu")


def pictures(noise, shape=(37, 52, 3)):
    random = np.random.default_rng(0)
    truth = gaussian_filter(random.random(shape), (2, 2, 0))
    truth = np.clip(8 * (truth - 0.5) + 0.8, 0, 1)  # with flat white, as renders have
    return truth, np.clip(truth + noise * random.normal(size=shape), 0, 1)


@pytest.mark.parametrize("noise", [0.002, 0.05, 0.5])
def test_psnr_and_ssim_agree_with_scikit_image(noise):
    truth, render = pictures(noise)
    as_in_the_paper = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    expected = structural_similarity(truth, render, data_range=1, channel_axis=2, **as_in_the_paper)
    assert ssim(truth, render) == pytest.approx(expected, abs=2e-5)
    assert psnr(truth, render) == pytest.approx(peak_signal_noise_ratio(truth, render, data_range=1))


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    """Random weights in the published files' layout."""
    folder, generator, backbone, inputs = tmp_path_factory.mktemp("lpips"), torch.Generator().manual_seed(0), {}, 3
    for numbers, size in BLOCKS:
        for number in numbers:
            spread = (2 / (9 * inputs)) ** 0.5
            backbone[f"features.{number}.weight"] = spread * torch.randn(size, inputs, 3, 3, generator=generator)
            backbone[f"features.{number}.bias"], inputs = 0.1 * torch.randn(size, generator=generator), size
    safetensors.torch.save_file(backbone, folder / BACKBONE_FILE)
    scales = [torch.rand(1, size, 1, 1, generator=generator) for _, size in BLOCKS]
    torch.save({f"lin{index}.model.1.weight": scale for index, scale in enumerate(scales)}, folder / CALIBRATION_FILE)
    return folder


def test_lpips_is_a_distance(weights):
    lpips, (truth, near), (_, far) = Lpips(weights, CPU), pictures(0.02), pictures(0.2)
    assert lpips(truth, truth) == 0 < lpips(truth, near) < lpips(truth, far) == pytest.approx(lpips(far, truth))
    with pytest.raises(KilnError, match="16 pixels"):
        lpips(truth[:8], near[:8])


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

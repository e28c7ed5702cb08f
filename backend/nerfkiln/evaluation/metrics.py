"""How two pictures differ, as the NeRF papers measure it: on display values from 0 to 1, over white."""

import numpy as np

HOTTEST_ERROR = 0.25  # the heat map's top; a larger error is plain to see in the render itself

_LEAST_SQUARED_ERROR = 1e-10  # caps PSNR at 100 dB, since JSON cannot hold infinity
_SSIM_WINDOW = 11  # pixels, with this deviation, as in Wang et al. 2004
_SSIM_SIGMA = 1.5
# Black through purple and orange to white: it only ever brightens, so it reads in grey and to colour-blind eyes.
_HEAT_COLOURS = np.array([[0, 0, 0], [0.35, 0.05, 0.45], [0.85, 0.25, 0.25], [1, 0.7, 0.1], [1, 1, 0.85]])


def over_white(rgba: np.ndarray) -> np.ndarray:
    """(..., 3) from (..., 4) with straight alpha."""
    return rgba[..., :3] * rgba[..., 3:] + (1 - rgba[..., 3:])


def psnr(truth: np.ndarray, render: np.ndarray) -> float:
    return float(-10 * np.log10(max(np.square(truth - render).mean(dtype=np.float64), _LEAST_SQUARED_ERROR)))


def ssim(truth: np.ndarray, render: np.ndarray) -> float:
    """Of (h, w, 3) pictures, wherever the window lies wholly inside. A tiny picture is scored at its middle."""
    from skimage.metrics import structural_similarity  # slow to import, and the live score does not need it

    largest_odd_side = (min(truth.shape[:2]) - 1) // 2 * 2 + 1
    window = {"gaussian_weights": True, "sigma": _SSIM_SIGMA, "win_size": min(_SSIM_WINDOW, largest_odd_side)}
    return float(
        structural_similarity(truth, render, data_range=1, channel_axis=2, use_sample_covariance=False, **window)
    )


def error_heat_map(truth: np.ndarray, render: np.ndarray) -> np.ndarray:
    """(h, w, 3) display values for the mean absolute error of each pixel of two (h, w, 3) pictures."""
    error = np.abs(truth - render).mean(-1)
    stops = np.linspace(0, HOTTEST_ERROR, len(_HEAT_COLOURS))
    return np.stack([np.interp(error, stops, channel) for channel in _HEAT_COLOURS.T], -1)

"""PSNR and SSIM as the NeRF papers compute them, on display values from 0 to 1."""

import numpy as np

_WINDOW, _SIGMA = 11, 1.5
_PERFECT = 1e-10  # 100 dB, which JSON can hold


def over_white(rgba: np.ndarray) -> np.ndarray:
    """(..., 3) from (..., 4) with straight alpha."""
    return rgba[..., :3] * rgba[..., 3:] + (1 - rgba[..., 3:])


def psnr(truth: np.ndarray, render: np.ndarray) -> float:
    return float(-10 * np.log10(max(np.square(truth - render).mean(dtype=np.float64), _PERFECT)))


def ssim(truth: np.ndarray, render: np.ndarray) -> float:
    """Wang et al. 2004, on (height, width, channels): a Gaussian window of 11, wherever it lies wholly inside."""
    from scipy.ndimage import correlate1d

    reach = min(_WINDOW // 2, (min(truth.shape[:2]) - 1) // 2)
    window = np.exp(-0.5 * (np.arange(-reach, reach + 1) / _SIGMA) ** 2)
    window /= window.sum()
    inner = slice(reach, -reach or None)

    def blur(values: np.ndarray) -> np.ndarray:
        return correlate1d(correlate1d(values, window, 0)[inner], window, 1)[:, inner]

    # Centred, so that single precision keeps the small variances of flat white.
    x, y = (np.asarray(values, np.float32) - np.float32(0.5) for values in (truth, render))
    mean_x, mean_y = blur(x), blur(y)
    spread, shared = blur(x * x + y * y) - mean_x**2 - mean_y**2, blur(x * y) - mean_x * mean_y
    mean_x, mean_y = mean_x + 0.5, mean_y + 0.5
    luminance = (2 * mean_x * mean_y + 0.01**2) / (mean_x**2 + mean_y**2 + 0.01**2)
    return float((luminance * (2 * shared + 0.03**2) / (spread + 0.03**2)).mean(dtype=np.float64))

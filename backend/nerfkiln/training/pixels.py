"""The training images in memory, one after another in flat arrays."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import psutil
import torch
from torch import Tensor

from nerfkiln import images
from nerfkiln.compute.memory import large_zeros
from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset, Frame

BRIGHTEST = 6e4  # within a half float
_ALWAYS_AFFORDABLE = 1_100_000  # pixels in one view
_PIXELS_A_SAMPLE = 0.1  # beyond this, most pixels would never be drawn
_DEPTH_EDGE = 12.0  # pixel widths of depth between neighbours


@dataclass(frozen=True, eq=False)
class Pixels:
    cameras: list[Camera]
    colours: Tensor  # (pixels, 4) straight uint8; if linear, premultiplied float16 after exposure
    # (pixels,) in scene units, as the camera measures them; 0 where unknown. As targets, negative where a ray ends.
    depths: Tensor | None
    usable: Tensor | None  # (pixels,) bool
    firsts: list[int]  # each view's first pixel
    mirror_normals: Tensor | None = None  # (n, 3); see optics_pixels.py

    def of_view(self, values: Tensor, view: int) -> np.ndarray:
        """(height, width, ...), sharing memory."""
        camera, first = self.cameras[view], self.firsts[view]
        return (
            values[first : first + camera.width * camera.height]
            .numpy()
            .reshape(camera.height, camera.width, *values.shape[1:])
        )


def suitable_downscale(dataset: Dataset, work: float) -> int:
    """Large photographs are shrunk until the budget can visit their pixels and a third of the memory can hold them."""
    sizes = [frame.camera.width * frame.camera.height for frame in dataset.train]
    for_time = min(max(sizes) / _ALWAYS_AFFORDABLE, sum(sizes) / (work * _PIXELS_A_SAMPLE))
    for_memory = sum(sizes) * _bytes_a_pixel(dataset) / (psutil.virtual_memory().total / 3)
    return max(math.ceil(math.sqrt(max(for_time, for_memory))), 1)


def load_pixels(dataset: Dataset, downscale: float, use_depth: bool, threads: int) -> Pixels:
    frames = [replace(frame, camera=shrink(frame.camera, downscale)) for frame in dataset.train]
    *firsts, total = np.cumsum([0] + [frame.camera.width * frame.camera.height for frame in frames]).tolist()
    needed, free = total * _bytes_a_pixel(dataset), psutil.virtual_memory().available
    if needed > free:
        raise KilnError(
            f"The images need {needed / 1e9:.1f} GB of memory and {free / 1e9:.1f} GB is free. "
            f"Close other programs, or train with a downscale of {math.ceil(downscale * math.sqrt(2 * needed / free))}."
        )
    pixels = Pixels(
        [frame.camera for frame in frames],
        large_zeros((total, 4), torch.float16 if dataset.encoding.linear else torch.uint8),
        large_zeros((total,)) if use_depth and _has_depth(dataset) else None,
        large_zeros((total,), torch.bool) if any(frame.mask for frame in frames) else None,
        firsts,
    )

    def load(view: int) -> None:
        pixels.of_view(pixels.colours, view)[:] = read_colours(frames[view], dataset)
        if pixels.depths is not None:
            pixels.of_view(pixels.depths, view)[:] = images.read_depth(frames[view])
        if pixels.usable is not None:
            pixels.of_view(pixels.usable, view)[:] = images.read_mask(frames[view])

    with ThreadPoolExecutor(min(threads, 8)) as pool:
        list(pool.map(load, range(len(frames))))
    return pixels


def depths_to_targets(pixels: Pixels, side: float) -> None:
    """In place: lengths along the rays in model space, and 0 at edges, where a pixel sees more than one surface."""
    assert pixels.depths is not None
    stretches: dict[tuple[object, ...], np.ndarray] = {}
    for view, camera in enumerate(pixels.cameras):
        lens = (
            camera.width,
            camera.height,
            camera.fx,
            camera.fy,
            camera.cx,
            camera.cy,
            camera.projection,
            camera.distortion,
        )
        if lens not in stretches:
            _, directions = replace(camera, pose=np.eye(4)).rays(camera.pixel_centres())
            stretches = {
                lens: ((-1 / directions[..., 2] if camera.has_z_depth else 1) / np.float32(side) * np.ones(1)).astype(
                    np.float32
                )
            }
        depth = pixels.of_view(pixels.depths, view)
        allowed = np.float32(_DEPTH_EDGE / abs(camera.fx)) * (
            np.ones_like(depth) if camera.projection == "orthographic" else depth
        )
        smooth = np.ones(depth.shape, bool)
        for values, limit, flags in ((depth, allowed, smooth), (depth.T, allowed.T, smooth.T)):
            close = np.abs(values[1:] - values[:-1]) < limit[1:]
            flags[1:] &= close
            flags[:-1] &= close
        depth *= smooth * stretches[lens]


def shrink(camera: Camera, downscale: float) -> Camera:
    return camera.resized(max(round(camera.width / downscale), 1), max(round(camera.height / downscale), 1))


def _has_depth(dataset: Dataset) -> bool:
    return dataset.depth_is_exact and all(frame.depth for frame in dataset.train)


def _bytes_a_pixel(dataset: Dataset) -> int:
    has_depths = _has_depth(dataset) or bool(dataset.optics)
    return (8 if dataset.encoding.linear else 4) + 4 * has_depths + any(frame.mask for frame in dataset.train)


def read_colours(frame: Frame, dataset: Dataset) -> np.ndarray:
    width, height = frame.camera.width, frame.camera.height
    if dataset.encoding.linear:
        assert frame.linear_image is not None
        light = images.resize(images.read_linear(frame.linear_image), width, height)
        gain = 2**dataset.encoding.exposure
        return (
            (torch.from_numpy(light) * torch.tensor([gain, gain, gain, 1], device="cpu"))
            .clamp(0, BRIGHTEST)
            .half()
            .numpy()
        )
    rgba = images.read_rgba8(frame.image)
    if rgba.shape[:2] == (height, width) or rgba[..., 3].min() == 255:
        return images.resize(rgba, width, height)
    return (resize_straight(rgba / np.float32(255), width, height) * 255 + 0.5).astype(np.uint8)


def resize_straight(rgba: np.ndarray, width: int, height: int) -> np.ndarray:
    """Resize floats with straight alpha, without letting the colour of clear pixels in."""
    if rgba.shape[:2] == (height, width):
        return rgba
    small = images.resize(np.concatenate([rgba[..., :3] * rgba[..., 3:], rgba[..., 3:]], -1), width, height)
    small[..., :3] /= np.maximum(small[..., 3:], 1e-6)
    return small.clip(0, 1)

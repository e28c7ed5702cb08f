"""Image files are read and written by the caller: Blender and the backend have different libraries for them."""

from pathlib import Path
from typing import Protocol

import numpy as np

from nerfkiln.datasets.dataset import Frame


class Codec(Protocol):
    """`nerfkiln.images` is one, and says what these mean."""

    def read_rgba(self, path: Path) -> np.ndarray: ...
    def read_depth(self, frame: Frame) -> np.ndarray: ...
    def read_mask(self, frame: Frame) -> np.ndarray: ...
    def write_png(self, path: Path, pixels: np.ndarray) -> None: ...

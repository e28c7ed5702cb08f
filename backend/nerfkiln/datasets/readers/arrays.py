"""NumPy's .npy files, checked before memory is allocated. Pickles are never loaded."""

import math
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.limits import MAX_ARRAY_BYTES, check_file, unreadable


def read_array(path: Path) -> np.ndarray:
    check_file(path, MAX_ARRAY_BYTES)
    try:
        with path.open("rb") as stream:
            shape, order, dtype = read_array_header(stream, path)
            values = np.fromfile(stream, dtype, math.prod(shape))
    except OSError as error:
        raise unreadable(path, error) from error
    return values.reshape(shape[::-1]).T if order else values.reshape(shape)


def read_array_header(stream: BinaryIO, path: Path) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Shape, whether columns come first, and type of an array of numbers that is all there."""
    try:
        with warnings.catch_warnings(action="ignore"):
            first_version = np.lib.format.read_magic(stream) == (1, 0)
            parse = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
            shape, order, dtype = parse(stream)
    except Exception as error:  # the header is Python source, and its parser raises all kinds
        raise KilnError(f"{path} is not a NumPy array file, or is damaged. Export it again.") from error
    if dtype.kind not in "biuf" or not 1 <= len(shape) <= 4 or min(shape) < 1:
        raise KilnError(f"{path} does not hold a plain array of numbers. Save it as one, with numpy.save.")
    if math.prod(shape) * dtype.itemsize > path.stat().st_size - stream.tell():
        raise KilnError(f"{path} is truncated. Copy or export it again.")
    return tuple(map(int, shape)), order, dtype

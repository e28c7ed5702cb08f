"""The small forms in which a finished model's tensors are stored. docs/training.md describes them.

Rounding loses something, and `training.shrinking` decides how much. Deflating, which comes after it, loses nothing.
"""

import math
import zlib
from typing import Any

import numpy as np

from nerfkiln.core.validation import numbers

BLOCK = 4096  # neighbouring values of a table, which share a step
LARGEST_CODE = 127
CODES, STEPS, EXPONENTS = ".codes", ".steps", ".exponents"  # the endings of rounded tensors' names
_ZERO_EXPONENT, _LARGEST_EXPONENT = -128, 63  # 4^63 is the last that a float32 holds
_LEAST_DEFLATED = 1 << 16  # bytes
_MOST_INFLATED = 1 << 29  # bytes in a file: twice what the largest hash grid has
_TYPES = ("bool", "int8", "uint8", "int16", "int32", "int64", "float16", "float32", "float64")

Arrays = dict[str, np.ndarray]


def in_blocks(values: np.ndarray, size: int = BLOCK) -> np.ndarray:
    """(blocks, size) float32, a copy. Zeros fill the last."""
    blocks = np.zeros((-(-values.size // size), size), np.float32)
    blocks.reshape(-1)[: values.size] = values.reshape(-1)
    return blocks


def round_to_steps(name: str, table: np.ndarray, steps: np.ndarray) -> Arrays:
    """Each value as a whole number of its block's step. None may be over `LARGEST_CODE` steps from zero."""
    blocks = in_blocks(table)
    blocks /= steps[:, None]
    codes = np.rint(blocks, out=blocks).astype(np.int8).reshape(-1)[: table.size].reshape(table.shape)
    return {name + CODES: codes, name + STEPS: steps}


def round_to_powers(name: str, values: np.ndarray) -> Arrays:
    """Values that are not negative, each to within a factor of two: as a power of four, or zero."""
    with np.errstate(divide="ignore"):
        exponents = np.rint(np.log2(values) / 2).clip(_ZERO_EXPONENT, _LARGEST_EXPONENT)
    return {name + EXPONENTS: exponents.astype(np.int8)}


def restored(arrays: Arrays) -> Arrays:
    """With the rounded ones as float32 under their own names. Raises ValueError or KeyError if they are malformed."""
    result = {}
    for name, array in arrays.items():
        if name.endswith((CODES, EXPONENTS)) and array.dtype != np.int8:
            raise ValueError(f"its {name} are not bytes")
        if name.endswith(CODES):
            blocks = in_blocks(array)
            steps = numbers(arrays[name.removesuffix(CODES) + STEPS], (len(blocks),), 0, 1e30, "table's steps")
            blocks *= steps.astype(np.float32)[:, None]
            result[name.removesuffix(CODES)] = blocks.reshape(-1)[: array.size].reshape(array.shape)
        elif name.endswith(EXPONENTS):
            powers = (4.0 ** np.arange(256, dtype=np.uint8).view(np.int8).clip(None, _LARGEST_EXPONENT)).astype("f4")
            result[name.removesuffix(EXPONENTS)] = powers[array.view(np.uint8)]  # the least of them are zero
        elif not name.endswith(STEPS):
            result[name] = array
    return result


def deflated(arrays: Arrays) -> tuple[Arrays, dict[str, Any]]:
    """With the large ones as zlib streams, and the type and shape of each of those.

    What a reader would refuse to unpack, as with millions of splats, is stored as it is.
    """
    streams, layouts = {}, {}
    room = _MOST_INFLATED
    for name, array in arrays.items():
        if _LEAST_DEFLATED <= array.nbytes <= room:
            room -= array.nbytes
            # Codes have runs of zeros, but no phrases that repeat. Not looking for any is many times quicker.
            coder = zlib.compressobj(strategy=zlib.Z_RLE if array.itemsize == 1 else zlib.Z_DEFAULT_STRATEGY)
            streams[name] = np.frombuffer(coder.compress(array.tobytes()) + coder.flush(), np.uint8)
            layouts[name] = {"type": array.dtype.name, "shape": list(array.shape)}
    return arrays | streams, layouts


def inflated(arrays: Arrays, layouts: dict[str, Any]) -> Arrays:
    """The inverse, of those that are there. No stream is unpacked beyond the size that it states."""
    result, room = dict(arrays), _MOST_INFLATED
    for name in (name for name in arrays if name in layouts):
        kind, shape = layouts[name]["type"], layouts[name]["shape"]
        if kind not in _TYPES or not all(isinstance(side, int) and side > 0 for side in shape):
            raise ValueError(f"its {name} has no proper type or shape")
        size = math.prod(shape) * np.dtype(kind).itemsize
        room -= size
        if room < 0:
            raise ValueError(f"it would unpack to over {_MOST_INFLATED >> 20} MiB")
        decoder = zlib.decompressobj()
        try:
            content = decoder.decompress(arrays[name].tobytes(), size + 1)
        except zlib.error as error:
            raise ValueError(f"its {name} cannot be unpacked") from error
        if len(content) != size or not decoder.eof:
            raise ValueError(f"its {name} does not unpack to the size that it states")
        result[name] = np.frombuffer(content, kind).reshape(shape).copy()
    return result

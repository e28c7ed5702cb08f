"""The vertex positions of a PLY point cloud."""

import itertools
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import limits

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4"}
_TYPES |= {"double": "f8", "float32": "f4", "float64": "f8"}
_TYPES |= {f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32)}
_MOST_HEADER_LINES = 1000


def read_ply_points(path: Path) -> np.ndarray | None:
    """(n, 3) points, or None if there are none."""
    limits.check_file(path, limits.MAX_ARRAY_BYTES)
    try:
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            return usable_points(_parse(stream, path.stat().st_size))
    except OSError as error:
        raise limits.unreadable(path, error) from error
    except (ValueError, LookupError) as error:
        raise KilnError(f"{path} is not a PLY point cloud, or is damaged. Export it again.") from error


def usable_points(points: np.ndarray) -> np.ndarray | None:
    points = points[(np.abs(points) <= limits.MAX_COORDINATE).all(1)]
    return points if len(points) else None


def _parse(stream: BinaryIO, size: int) -> np.ndarray:
    lines = (stream.readline(1000).decode("latin-1").split() for _ in range(_MOST_HEADER_LINES))
    header = [words for words in itertools.takewhile(lambda words: words != ["end_header"], lines) if words]
    layout = {words[0]: words[1:] for words in header}["format"][0]
    first, *others = (at for at, words in enumerate(header) if words[0] == "element")
    _, element, count = header[first]
    properties = [words[1:] for words in header[first : min(others, default=None)] if words[0] == "property"]
    names = [name for _, name in properties]
    if element != "vertex" or not 0 <= int(count) * max(len(names), 1) <= size:
        raise ValueError("vertices must come first, and fit the file")
    if layout == "ascii":
        columns = [names.index(axis) for axis in "xyz"]
        points = np.loadtxt(itertools.islice(stream, int(count)), usecols=columns, ndmin=2)
    else:
        order = {"binary_little_endian": "<", "binary_big_endian": ">"}[layout]
        records = np.fromfile(stream, [(name, order + _TYPES[kind]) for kind, name in properties], int(count))
        points = np.stack([records[axis] for axis in "xyz"], 1).astype(float)
    if len(points) != int(count):
        raise ValueError("truncated")
    return points

"""From parsed JSON or TOML to dataclasses and arrays. Whatever does not fit raises ValueError."""

import math
from typing import Any, TypeVar

import dacite
import numpy as np

Record = TypeVar("Record")


def structure(kind: type[Record], table: Any, strict: bool = False) -> Record:
    """A dataclass from a table of its fields. Its `__post_init__` checks ranges. `strict` refuses unknown keys."""
    if not isinstance(table, dict):
        raise ValueError(f"a {kind.__name__} is not a table")
    hooks: dict[Any, Any] = {float: _finite, int: _whole, np.ndarray: numbers}
    try:
        return dacite.from_dict(kind, table, dacite.Config(type_hooks=hooks, cast=[tuple], strict=strict))
    except (dacite.DaciteError, TypeError, OverflowError) as error:
        raise ValueError(str(error)[:200]) from error


def numbers(
    value: Any, shape: tuple[int, ...] | None = None, lowest: float = -1e15, highest: float = 1e15, name: str = "array"
) -> np.ndarray:
    """Nested lists, or an array, as float64 of this shape and range."""
    array = np.asarray(value)
    fits = array.dtype.kind in "iuf" and shape in (None, array.shape)
    if not (fits and ((array >= np.float64(lowest)) & (array <= np.float64(highest))).all()):
        what = "a number" if shape == () else "numbers" if shape is None else f"{' x '.join(map(str, shape))} numbers"
        raise ValueError(f"its {name} is not {what} from {lowest:g} to {highest:g}")
    return array.astype(np.float64)


def _finite(value: Any) -> Any:
    """JSON does not tell 1 from 1.0. Anything else becomes text, which dacite refuses under the field's name."""
    return float(value) if type(value) in (int, float) and math.isfinite(value) else repr(value)


def _whole(value: Any) -> Any:
    return value if type(value) is int else repr(value)

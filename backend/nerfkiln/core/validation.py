"""From parsed JSON or TOML to dataclasses and arrays.

Whatever does not fit raises ValueError with a clause that names the field, its value and what is wanted, such as
"rig.views is 'ten', but should be a whole number". The caller adds the file's name and the fix.
"""

import contextlib
import dataclasses
import functools
import math
import reprlib
import types
import typing
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import dacite
import numpy as np

Record = TypeVar("Record")

_LARGEST = 1e15  # far beyond any real quantity, and its square still fits a float32
_LONGEST_SHOWN = 120  # characters of a value in a message
_MOST_NAMED = 3
_WANTED = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text", type(None): "null"}


def structure(kind: type[Record], table: Any, strict: bool = False) -> Record:
    """A dataclass from a table of its fields. Its `__post_init__` checks ranges. `strict` refuses unknown keys."""
    if not isinstance(table, dict):
        raise ValueError(f"it is {brief(table)}, but should be a table")
    try:
        return dacite.from_dict(kind, table, dacite.Config(type_hooks=_Hooks(), strict=strict))
    except dacite.WrongTypeError as error:
        wanted = _wanted(error.field_type)
        raise ValueError(f"{error.field_path} is {brief(error.value)}, but should be {wanted}") from error
    except dacite.MissingValueError as error:
        raise ValueError(f"{error.field_path} is missing") from error
    except dacite.UnexpectedDataError as error:
        raise ValueError(f"there is no field called {some(sorted(map(str, error.keys)))}") from error


def numbers(
    value: Any,
    shape: tuple[int, ...] | None = None,
    lowest: float = -_LARGEST,
    highest: float = _LARGEST,
    name: str = "array",
) -> np.ndarray:
    """Nested lists, or an array, as float64 of this shape and range."""
    count = "a number" if shape == () else "numbers" if shape is None else f"{' x '.join(map(str, shape))} numbers"
    wanted = f"but should be {count} from {lowest:g} to {highest:g}"
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"its {name} has rows of unequal length, {wanted}") from error
    if array.dtype.kind not in "iuf":
        raise ValueError(f"its {name} is {brief(value)}, {wanted}")
    if shape not in (None, array.shape):
        raise ValueError(f"its {name} has the shape {array.shape}, {wanted}")
    with np.errstate(invalid="ignore"):  # a signalling NaN warns as it is cast
        array = array.astype(np.float64)
    outside = array[~((array >= lowest) & (array <= highest))]
    if outside.size:
        raise ValueError(f"its {name} {'holds' if array.ndim else 'is'} {outside[0]:g}, {wanted}")
    return array


def brief(value: object) -> str:
    """A value from a file, short and printable enough for a message."""
    if value is None:
        return "missing"
    text = repr(value) if isinstance(value, str) else " ".join(reprlib.repr(value).split())
    head = _LONGEST_SHOWN // 3  # the end of a path tells more than its start
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:head]}...{text[head + 3 - _LONGEST_SHOWN :]}"


def some(names: Sequence[str]) -> str:
    """The first few of many names, for a message."""
    shown = [name if name.isprintable() and len(name) < _LONGEST_SHOWN else brief(name) for name in names[:_MOST_NAMED]]
    return ", ".join(shown) + (f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else "")


def _wanted(kind: Any) -> str:
    """A type in words."""
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin is typing.Literal:
        return "one of " + ", ".join(map(repr, parts))
    if origin in (typing.Union, types.UnionType):
        return " or ".join(map(_wanted, parts))
    if origin in (list, tuple) and parts:
        count = "" if origin is list or ... in parts else f" of {len(parts)}"
        return f"a list{count}, each {_wanted(parts[0])}" if len(set(parts) - {...}) == 1 else f"a list{count}"
    if origin is dict or dataclasses.is_dataclass(origin):
        return "a table"
    return "finite numbers, in rows of equal length" if origin is np.ndarray else _WANTED.get(origin, str(kind))


class _Hooks(dict):
    """dacite looks a type up here before it builds a value, and adds the field's name to a WrongTypeError."""

    def __contains__(self, kind: object) -> bool:
        return kind in (int, float, np.ndarray) or typing.get_origin(kind) in (list, tuple)

    def __missing__(self, kind: Any) -> Callable[[Any], Any]:
        return functools.partial(_convert, kind)


def _convert(kind: Any, value: Any) -> Any:
    """Where JSON's types and Python's differ: 1 is a float too, true is no number, and a list may be a tuple."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    with contextlib.suppress(ValueError, OverflowError):
        if kind is np.ndarray:
            return numbers(value)
        if kind is float and isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    if kind is int and type(value) is int:
        return value
    if origin and isinstance(value, list | tuple) and (origin is list or ... in parts or len(value) == len(parts)):
        return origin(value)
    raise dacite.WrongTypeError(kind, value)

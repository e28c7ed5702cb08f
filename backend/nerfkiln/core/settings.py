"""Dataclasses from tables that a person typed, as in a recipe, where a value may be spelt in any unambiguous way."""

import dataclasses
import types
import typing
from typing import Any, Literal, TypeVar

from nerfkiln.core.errors import KilnError
from nerfkiln.core.validation import brief, structure

Settings = TypeVar("Settings")


def read_settings(kind: type[Settings], table: dict[str, Any], where: object) -> Settings:
    """A refusal starts with `where`, such as a file's path, and names the setting, its value and what is wanted."""
    try:
        return structure(kind, _respell(kind, table, ""))
    except ValueError as error:
        raise KilnError(f"{where}: {error}.") from error


def _respell(kind: Any, value: Any, name: str) -> Any:
    """`value` as `structure` expects one of the type `kind`. What cannot be respelt is left for that to refuse."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType and value is not None:
        return _respell(parts[0], value, name)
    if origin is Literal:  # in any letter case, and with true for "on"
        word = ("on" if value else "off") if isinstance(value, bool) else str(value).lower().replace("-", "_")
        return next((choice for choice in parts if choice.lower() == word), value)
    if origin is tuple:  # one value stands for a list of one, or for both of a pair
        items = value if isinstance(value, list | tuple) else [value] * (1 if ... in parts else len(parts))
        return [_respell(parts[0], item, name) for item in items]
    if kind is int and isinstance(value, float) and value.is_integer():
        return int(value)
    if dataclasses.is_dataclass(kind):
        known = typing.get_type_hints(kind)
        table = {"kind": value} if isinstance(value, str) and "kind" in known else value  # as in rig = "room"
        if not isinstance(table, dict):
            raise ValueError(f"{name} is {brief(value)}, but should be a [table] of {', '.join(known)}")
        prefix = name and f"{name}."
        if unknown := [key for key in table if key not in known]:
            raise ValueError(f"there is no setting {brief(prefix + unknown[0])}. Use one of {', '.join(known)}")
        return {key: _respell(known[key], item, prefix + key) for key, item in table.items()}
    return value

"""Text and JSON files as editors and other tools leave them, and the numbers in them."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import limits

# The closing marks are optional, so that an unclosed string or comment is scanned once and not from every start.
_STRING = r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?'
_STRING_OR_COMMENT = re.compile(rf"({_STRING})|//[^\n]*+|/\*.*?(?:\*/|\Z)", re.DOTALL)
_STRING_OR_LAST_COMMA = re.compile(rf"({_STRING})|,(?=\s*+[\]}}])", re.DOTALL)


def read_text(path: Path, most_bytes: int) -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark, else Windows' Western code page."""
    limits.check_file(path, most_bytes)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise limits.unreadable(path, error) from error
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object. Comments, which instant-ngp allows, and trailing commas are let through."""
    text = read_text(path, limits.MAX_JSON_BYTES)
    if sum(map(text.count, ',[{"')) > limits.MAX_JSON_VALUES:
        raise KilnError(f"{path} holds more than {limits.MAX_JSON_VALUES:,} values, the limit. Keep fewer frames.")
    _check_nesting(text, path)

    def refuse_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(pairs)
        for key, value in pairs if len(fields) < len(pairs) else ():
            if fields[key] is not value and fields[key] != value:
                raise KilnError(f"{path} gives {brief(key)} twice, with different values. Remove one.")
        return fields

    try:
        try:
            document = json.loads(text, object_pairs_hook=refuse_conflicts)
        except json.JSONDecodeError:
            text = _STRING_OR_COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text)
            document = json.loads(_STRING_OR_LAST_COMMA.sub(r"\1", text), object_pairs_hook=refuse_conflicts)
    except ValueError as error:
        raise KilnError(f"{path} is not valid JSON ({error}). Mend it there, or export it again.") from error
    if not isinstance(document, dict):
        raise KilnError(f'{path} is not a dataset or a camera path: it should be a JSON object with "frames".')
    return document


def number(value: object, name: str, where: object) -> float:
    """A finite number, which may be written as a string."""
    try:
        parsed = float(value) if isinstance(value, int | float | str) and not isinstance(value, bool) else None
    except (ValueError, OverflowError):
        parsed = None
    if parsed is None or not math.isfinite(parsed):
        raise KilnError(f"{where}: {name} is {brief(value)}, which is not a finite number. Correct it.")
    if abs(parsed) > limits.MAX_COORDINATE:
        raise KilnError(f"{where}: {name} is {parsed:g}, beyond the limit of {limits.MAX_COORDINATE:g}. Correct it.")
    return parsed


def numbers(value: object, counts: tuple[int, ...], name: str, where: object) -> np.ndarray:
    """A flat array of one of the lengths `counts`, from a list or from equally long rows."""
    items = value if isinstance(value, list) else []
    if items and all(isinstance(row, list) and len(row) == len(items[0]) for row in items):
        items = [item for row in items for item in row]
    if len(items) not in counts:
        expected = " or ".join(map(str, counts))
        raise KilnError(f"{where}: {name} should hold {expected} numbers, but is {brief(value)}. Correct it.")
    return np.array([number(item, f"a value in {name}", where) for item in items])


def flag(value: object) -> bool:
    return value.strip().lower() in ("true", "1", "yes") if isinstance(value, str) else bool(value)


def brief(value: object) -> str:
    """A value from a file, short and printable enough for a message."""
    text = "missing" if value is None else repr(value)
    return text if len(text) <= 120 else f"{text[:40]}...{text[-77:]}"


def _check_nesting(text: str, path: Path) -> None:
    marks = np.frombuffer(_STRING_OR_COMMENT.sub("", text).encode("ascii", "ignore"), np.uint8) | 0x20  # [ as {
    opens = marks[(marks == ord("{")) | (marks == ord("}"))] == ord("{")
    if np.cumsum(np.where(opens, np.int8(1), np.int8(-1)), dtype=np.int32).max(initial=0) > limits.MAX_JSON_NESTING:
        raise KilnError(f"{path} nests deeper than the limit of {limits.MAX_JSON_NESTING}. Is it the right file?")

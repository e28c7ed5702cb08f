"""Writes a recipe for `nerfkiln batch`. Nothing here imports Blender."""

import json
from dataclasses import replace
from typing import Any

from nerfkiln.core.errors import KilnError

from ..capture.options import CaptureOptions


def recipe_text(options: CaptureOptions, seconds: float | None, as_it_is: bool) -> str:
    """TOML. With `seconds` each asset is trained too; `as_it_is` keeps its place, size, lights and picked objects."""
    if not as_it_is:
        if any(rig and rig.kind.startswith("MESH") for rig in (options.rig, options.test_rig)):
            raise KilnError("The rig is a mesh of this scene, which other assets lack. Choose another rig.")
        options = replace(options, objects=None)
    tables = {
        "version": 1,
        "asset": {"normalise": not as_it_is},
        "lighting": {"kind": "own" if as_it_is else "studio"},
        "capture": options.to_json(),
        **({} if seconds is None else {"train": {"seconds": round(seconds, 3), "mesh": "glb"}}),
    }
    return "\n".join(["# nerfkiln batch FOLDER -o DIR --recipe THIS_FILE", *_lines(tables, ""), ""])


def _lines(table: dict[str, Any], prefix: str) -> list[str]:
    """JSON's numbers, strings and lists are TOML's too, once DEL is escaped."""
    plain = {key: value for key, value in table.items() if not isinstance(value, dict)}
    lines = [
        f"{key} = {json.dumps(value, ensure_ascii=False)}".replace("\x7f", "\\u007f") for key, value in plain.items()
    ]
    for key in table:
        if key not in plain:
            lines += ["", f"[{prefix}{key}]", *_lines(table[key], f"{prefix}{key}.")]
    return lines

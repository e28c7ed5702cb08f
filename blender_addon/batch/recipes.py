"""Writes a recipe for `nerfkiln batch`. Nothing here imports Blender."""

from dataclasses import replace

import tomli_w

from nerfkiln.core.errors import KilnError

from ..capture.options import CaptureOptions


def recipe_text(options: CaptureOptions, seconds: float | None, as_it_is: bool) -> str:
    """TOML. With `seconds` each asset is trained too; `as_it_is` keeps its place, size, lights and picked objects."""
    if not as_it_is:
        if any(rig.is_on_mesh for rig in options.rigs):
            raise KilnError("The rig is a mesh of this scene, which other assets lack. Choose another rig.")
        options = replace(
            options, objects=None, exclude=(), subject=options.subject if options.objects is None else "AUTO"
        )
    tables = {
        "version": 1,
        "asset": {"normalise": not as_it_is},
        "lighting": {"kind": "own" if as_it_is else "studio"},
        "capture": options.to_json(),
        **({} if seconds is None else {"train": {"seconds": round(seconds, 3), "mesh": "glb"}}),
    }
    return f"# nerfkiln batch FOLDER -o DIR --recipe THIS_FILE\n{tomli_w.dumps(tables)}"

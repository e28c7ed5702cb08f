"""`nerfkiln inspect`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

_MOST_LENSES = 5


def inspect(
    dataset: Annotated[Path, typer.Argument(metavar="DATASET", help="A dataset's folder, or its JSON file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Check a dataset, and show its views, sizes, intrinsics, bounds and warnings."""
    from nerfkiln.datasets.readers import read_dataset
    from nerfkiln.datasets.summary import summarise

    summary = summarise(read_dataset(dataset))
    typer.echo(json.dumps(summary) if as_json else "\n".join(f"{name:<9}{text}" for name, text in _rows(summary)))


def _rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Dataset", f"{summary['path']} ({summary['format']}, {summary['colour']} colour)"
    yield "Views", ", ".join(f"{count} {split}" for split, count in summary["views"].items())
    for lens in summary["intrinsics"][:_MOST_LENSES]:
        terms = [f"{key} {lens[key]:.6g}" for key in ("fx", "fy", "cx", "cy")]
        terms += [f"{key} {lens[key]:.4g}" for key in ("k1", "k2", "k3", "k4", "p1", "p2") if lens[key]]
        size = f"{lens['width']} x {lens['height']}"
        yield "Lens", f"{size} {lens['projection']}, {', '.join(terms)} ({lens['views']} views)"
    if (others := len(summary["intrinsics"]) - _MOST_LENSES) > 0:
        yield "", f"and {others} more, which --json lists"
    if summary["bounds"]:
        yield "Bounds", f"{_box(summary['bounds'])}, from the {summary['bounds_from']}"
    yield "Cameras", _box(summary["camera_bounds"])
    if extras := [
        f"{summary[key]} {key.replace('_', ' ')}" for key in ("depth_maps", "masks", "points") if summary[key]
    ]:
        yield "With", ", ".join(extras)
    for warning in summary["warnings"]:
        yield "Warning", warning


def _box(corners: list[list[float]]) -> str:
    return " to ".join(f"({', '.join(f'{value:.4g}' for value in corner)})" for corner in corners)

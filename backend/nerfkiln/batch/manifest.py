"""manifest.json: every asset, and what became of it."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from nerfkiln.batch import records
from nerfkiln.batch.assets import Asset
from nerfkiln.batch.plan import Plan
from nerfkiln.core.atomic import replacing

_VERSION = 1


def describe(plan: Plan, asset: Asset) -> dict[str, Any]:
    record = records.read_record(plan, asset)
    results: dict[str, Any] = {"flags": {}}
    seconds: dict[str, float] = {}
    for stage in record.stages.values():
        results |= stage.results
        seconds |= {name: round(value, 2) for name, value in stage.results["seconds"].items()}
    if records.is_complete(plan, record):
        status = "flagged" if results["flags"] else "ok"
    else:
        status = "failed" if record.error and record.run == plan.run else "pending"
    error = record.error if status == "failed" else None
    return {"name": asset.name, "source": asset.source, "status": status, "error": error, **results, "seconds": seconds}


def write_manifest(plan: Plan, assets: Iterable[Asset], blender: str) -> Iterator[dict[str, Any]]:
    """Yields each entry as it is written, one to a line, so that no batch is ever in memory as a whole."""
    recipe = {key: value for key, value in plan.to_json()["recipe"].items() if key != "slurm"}
    head = json.dumps({"version": _VERSION, "blender": blender, "recipe": recipe})
    with replacing(plan.output / "manifest.json") as scratch, scratch.open("w", encoding="ascii") as file:
        file.write(f'{head[:-1]}, "assets": [')
        for index, asset in enumerate(assets):
            entry = describe(plan, asset)
            file.write(f"{',' if index else ''}\n{json.dumps(entry)}")
            yield entry
        file.write("\n]}\n")

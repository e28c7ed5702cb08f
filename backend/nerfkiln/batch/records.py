"""What is known of each asset between runs, and whether that still holds."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from nerfkiln.batch.plan import Asset, BatchPlan, BatchTask
from nerfkiln.core.files import write_json

_VERSION = 1


@dataclass
class StageRecord:
    """A finished piece of work. It holds for as long as its settings, and the files it read and made, are unchanged."""

    inputs: list[str] = field(default_factory=list)  # within the folder of assets, or absolute
    outputs: list[str] = field(default_factory=list)  # within the dataset's folder
    results: dict[str, Any] = field(default_factory=dict)  # for the manifest
    digest: str = ""  # from `stage_digest`


@dataclass
class AssetRecord:
    run: str = ""  # the last that saw the asset to its end, good or bad
    error: str | None = None
    stages: dict[str, StageRecord] = field(default_factory=dict)


def read_record(plan: BatchPlan, asset: Asset) -> AssetRecord:
    """Without the stages that no longer hold. A damaged record counts as none."""
    try:
        fields = json.loads(plan.state_file(BatchTask(asset), ".json").read_bytes())
        if fields["version"] != _VERSION:
            return AssetRecord()
        record = AssetRecord(fields["run"], fields["error"])
        for name, settings in wanted_stages(plan).items():
            stage = StageRecord(**fields["stages"].get(name, {}))
            if stage.digest != stage_digest(plan, asset, record, settings, stage):
                break
            record.stages[name] = stage
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return AssetRecord()
    return record


def write_record(plan: BatchPlan, asset: Asset, record: AssetRecord) -> None:
    write_json(plan.state_file(BatchTask(asset), ".json"), {"version": _VERSION, **asdict(record)})


def wanted_stages(plan: BatchPlan) -> dict[str, Any]:
    """In order, each with the settings that decide its result."""
    recipe = plan.recipe
    stages: dict[str, Any] = {"capture": [asdict(recipe.asset), asdict(recipe.lighting), recipe.capture]}
    if recipe.train:
        stages |= {"train": recipe.train.budget, "score": None}
        if recipe.train.mesh != "none":
            stages["mesh"] = recipe.train.mesh
    return stages


def is_complete(plan: BatchPlan, record: AssetRecord) -> bool:
    return record.stages.keys() == wanted_stages(plan).keys()


def stage_digest(plan: BatchPlan, asset: Asset, earlier: AssetRecord, settings: Any, stage: StageRecord) -> str:
    """Of a stage's settings, its files, and the stages before it. A new formula would redo every stored batch.

    Outputs count by size alone, so that a copied batch stays done.
    """
    facts = [
        [each.digest for each in earlier.stages.values()],
        settings,
        [stat and (stat.st_size, int(stat.st_mtime)) for stat in _stats(plan.sources, stage.inputs)],
        [stat and stat.st_size for stat in _stats(plan.dataset(asset), stage.outputs)],
    ]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def _stats(folder: Path, names: Iterable[str]) -> Iterator[os.stat_result | None]:
    for name in names:
        try:
            yield (folder / name).stat()
        except (OSError, ValueError):
            yield None

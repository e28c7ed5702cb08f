"""What is known of each asset between runs, and whether that still holds."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from nerfkiln.batch.assets import Asset
from nerfkiln.batch.plan import Plan, Task
from nerfkiln.datasets.writers.transforms import write_json

MODEL = "model.nerf"

_VERSION = 1


@dataclass
class Stage:
    """A finished piece of work. It stands for as long as its settings, and the files it read and made, do."""

    digest: str
    inputs: list[str]
    outputs: list[str]  # within the dataset's folder
    results: dict[str, Any]  # for the manifest


@dataclass
class Record:
    run: str = ""  # the last that saw the asset to its end, good or bad
    error: str | None = None
    stages: dict[str, Stage] = field(default_factory=dict)


def read_record(plan: Plan, asset: Asset) -> Record:
    """Without the stages that no longer stand. A damaged record counts as none."""
    try:
        fields = json.loads(plan.own_file(Task(asset), ".json").read_bytes())
        if fields["version"] != _VERSION:
            return Record()
        record = Record(fields["run"], fields["error"])
        for name, settings in wanted_stages(plan).items():
            stage = Stage(**fields["stages"][name]) if name in fields["stages"] else None
            if stage is None or stage.digest != digest(plan, asset, record, settings, stage.inputs, stage.outputs):
                break
            record.stages[name] = stage
    except (OSError, ValueError, LookupError, TypeError):
        return Record()
    return record


def write_record(plan: Plan, asset: Asset, record: Record) -> None:
    write_json(plan.own_file(Task(asset), ".json"), {"version": _VERSION, **asdict(record)})


def wanted_stages(plan: Plan) -> dict[str, Any]:
    """In order, each with the settings that decide its result."""
    recipe = plan.recipe
    stages: dict[str, Any] = {"capture": [asdict(recipe.asset), asdict(recipe.lighting), recipe.capture]}
    if recipe.train:
        stages |= {"train": recipe.train.budget, "score": None}
        if recipe.train.mesh != "none":
            stages["mesh"] = recipe.train.mesh
    return stages


def is_complete(plan: Plan, record: Record) -> bool:
    return record.stages.keys() == wanted_stages(plan).keys()


def digest(plan: Plan, asset: Asset, record: Record, settings: Any, inputs: list[str], outputs: list[str]) -> str:
    """It covers the stages already in `record`. Outputs count by size alone, so that a copied batch stays done."""
    folder = plan.dataset(asset)
    facts = [
        [stage.digest for stage in record.stages.values()],
        settings,
        [stat and (stat.st_size, int(stat.st_mtime)) for stat in _stats(plan.sources / name for name in inputs)],
        [stat and stat.st_size for stat in _stats(folder / name for name in outputs)],
    ]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def _stats(paths: Iterable[Path]) -> Iterable[Any]:
    for path in paths:
        try:
            yield path.stat()
        except (OSError, ValueError):
            yield None

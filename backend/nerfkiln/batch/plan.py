"""What every job of a batch shares: the recipe, the Blender to use, and where files go."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from nerfkiln.batch.assets import STATE_FOLDER, Asset
from nerfkiln.batch.recipe import Recipe, parse_recipe


@dataclass(frozen=True)
class Task:
    """An asset from start to end, or with `shard` (i of n, from 1) only a share of its views."""

    asset: Asset
    shard: tuple[int, int] | None = None

    @property
    def label(self) -> str:
        return f"{self.asset.name}/{f'shard_{self.shard[0]}' if self.shard else 'whole'}"


@dataclass(frozen=True)
class Plan:
    sources: Path
    output: Path
    recipe: Recipe
    blender: list[str]  # the command that runs the worker, given an order
    run: str  # tells this run's records from earlier ones

    @property
    def state(self) -> Path:
        return self.output / STATE_FOLDER

    def dataset(self, asset: Asset) -> Path:
        return self.output / asset.name

    def own_file(self, task: Task, suffix: str) -> Path:
        """A task's log, record, order or preview."""
        return self.state / "assets" / f"{task.label}{suffix}"

    def to_json(self) -> dict[str, Any]:
        return json.loads(json.dumps(asdict(self), default=str))

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Plan":
        output = Path(fields["output"])
        recipe = parse_recipe(fields["recipe"], output)
        return Plan(Path(fields["sources"]), output, recipe, fields["blender"], fields["run"])

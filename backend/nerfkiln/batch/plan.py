"""What a batch is to do: its assets, the name that each keeps for good, their tasks, and where their files go."""

import itertools
import json
import os
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from nerfkiln.batch.recipe import BatchRecipe, parse_recipe
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import write_json

SUFFIXES = (".glb", ".gltf", ".obj", ".fbx", ".usd", ".usda", ".usdc", ".usdz", ".blend")
STATE_FOLDER = ".batch"

_REPORT_FILES = ("manifest.json", "contact_sheet")  # they lie beside the assets' folders
_NAMES_VERSION = 1


@dataclass(frozen=True)
class Asset:
    name: str  # of its folder in the output
    source: str  # its path within the folder of assets, with forward slashes


@dataclass(frozen=True)
class BatchTask:
    """An asset from start to end, or with `shard` (i of n, from 1) only a share of its views."""

    asset: Asset
    shard: tuple[int, int] | None = None


@dataclass(frozen=True)
class BatchPlan:
    """What all the tasks of one run share."""

    sources: Path  # the folder of assets
    output: Path
    recipe: BatchRecipe
    blender: list[str]  # the command that runs the worker, given an order
    run: str  # tells this run's records from earlier ones

    @property
    def state(self) -> Path:
        return self.output / STATE_FOLDER

    def dataset(self, asset: Asset) -> Path:
        return self.output / asset.name

    def state_file(self, task: BatchTask, suffix: str) -> Path:
        """A task's log, record, order or preview."""
        stem = f"shard_{task.shard[0]}" if task.shard else "whole"
        return self.state / "assets" / task.asset.name / f"{stem}{suffix}"

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "sources": str(self.sources), "output": str(self.output)}

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "BatchPlan":
        output = Path(fields["output"])
        recipe = parse_recipe(fields["recipe"], output)
        return BatchPlan(Path(fields["sources"]), output, recipe, fields["blender"], fields["run"])


def find_sources(source: Path) -> tuple[Path, list[str]]:
    """The folder, and the assets in and below it. Hidden files and the output of any batch are passed over."""
    if source.is_file():
        folder = source.parent
        found = [source.name]
    elif source.is_dir():
        folder = source
        found = []
        for parent, children, files in os.walk(source):
            if STATE_FOLDER in children:
                children.clear()
                continue
            children[:] = [name for name in children if not name.startswith((".", "__MACOSX"))]
            found += [Path(parent, name).relative_to(source).as_posix() for name in files if not name.startswith(".")]
    else:
        raise KilnError(f"There is nothing at {source}. Give a folder of assets.")
    if sources := sorted(name for name in found if name.lower().endswith(SUFFIXES)):
        return folder, sources
    raise KilnError(f"{source} holds no assets. They should end in {', '.join(SUFFIXES)}.")


def name_assets(sources: list[str], names_file: Path) -> list[Asset]:
    """An asset is named by its stem, or where stems clash by its whole path. Names of earlier runs stay."""
    names = _read_names(names_file)
    stems = Counter(PurePosixPath(source).stem.casefold() for source in sources)
    taken = {name.casefold() for name in names.values()}
    for source in sources:
        if source not in names:
            stem = PurePosixPath(source).stem
            whole = source.replace("/", "_").replace(".", "_")
            clashes = stems[stem.casefold()] > 1 or (stem.lower().startswith(_REPORT_FILES) and "." in stem)
            numbered = (f"{whole}_{number}" for number in itertools.count(2))
            choices = itertools.chain([whole] if clashes else [stem, whole], numbered)
            names[source] = next(name for name in choices if name.casefold() not in taken)
            taken.add(names[source].casefold())
    write_json(names_file, {"version": _NAMES_VERSION, "names": names})
    return [Asset(names[source], source) for source in sources]


def _read_names(file: Path) -> dict[str, str]:
    """By source. A damaged file counts as none, and a name that would lead out of the output folder is dropped."""
    try:
        names = json.loads(file.read_bytes())["names"].items()
        return {source: name for source, name in names if name and Path(name).name == name and name[0] != "."}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}

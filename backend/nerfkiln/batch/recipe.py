"""A batch's settings, from a TOML file."""

import math
import os
import re
import tomllib
import typing
from dataclasses import dataclass, field, is_dataclass, replace
from pathlib import Path
from typing import Any, Literal

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.text import brief, read_text

VERSION = 1

_MOST_BYTES = 1 << 20


@dataclass(frozen=True)
class Placement:
    normalise: bool = True
    size: float = 2.0  # the longest side of the bounds


@dataclass(frozen=True)
class Lighting:
    kind: Literal["studio", "hdri", "random", "own"] = "studio"
    hdri: str = ""
    strength: float = 1.0
    seed: int = 0


@dataclass(frozen=True)
class Training:
    seconds: float = 60.0
    mesh: Literal["none", "glb", "ply", "obj"] = "none"
    steps: int | None = None  # in place of seconds, so that slow and fast nodes train alike

    @property
    def budget(self) -> list[str]:
        """As `nerfkiln train` takes it."""
        return ["--steps", str(self.steps)] if self.steps else ["--seconds", f"{self.seconds:g}"]


@dataclass(frozen=True)
class Cluster:
    partition: str = ""
    account: str = ""
    qos: str = ""
    constraint: str = ""
    minutes: int = 60
    cpus: int | None = None  # None: a few, if the nodes have them
    gpus: int | None = None  # None: one, if the nodes have any
    memory_gb: int | None = None
    parallel: int = 256


@dataclass(frozen=True)
class Recipe:
    version: int = VERSION
    timeout: float = 3600.0  # seconds for each process, beyond its training time
    asset: Placement = Placement()
    lighting: Lighting = Lighting()
    capture: dict = field(default_factory=dict)  # the capture worker's to check
    train: Training | None = None
    slurm: Cluster = Cluster()


def read_recipe(path: Path) -> Recipe:
    try:
        table = tomllib.loads(read_text(path, _MOST_BYTES).replace("\r\n", "\n"))
    except (ValueError, RecursionError) as error:
        hint = "Mend it there. Put Windows paths in 'single quotes'."
        raise KilnError(f"{path} is not valid TOML ({error}). {hint}") from error
    if isinstance(table.get("version"), int) and table["version"] > VERSION:
        raise KilnError(f"{path} is a recipe for a newer NeRF Kiln. Update NeRF Kiln to use it.")
    recipe = parse_recipe(table, path)
    for rig in (recipe.capture.get("rig"), recipe.capture.get("test_rig")):
        if isinstance(rig, dict) and isinstance(rig.get("file"), str) and rig["file"]:
            rig["file"] = _beside(path, rig["file"])
    if {"seconds", "steps"} <= table.get("train", {}).keys():
        raise KilnError(f"{path} gives both train.seconds and train.steps. Remove one.")
    lighting = recipe.lighting
    if lighting.hdri and "kind" not in table["lighting"]:
        lighting = replace(lighting, kind="hdri")
    if (lighting.kind == "hdri") != bool(lighting.hdri):
        raise KilnError(f'{path}: lighting.hdri, the panorama\'s file, goes with kind = "hdri". Give both or neither.')
    return replace(recipe, lighting=replace(lighting, hdri=lighting.hdri and _beside(path, lighting.hdri)))


def parse_recipe(table: dict[str, Any], path: Path) -> Recipe:
    recipe: Recipe = _convert(table, Recipe, "", path)
    for name, value in vars(recipe.slurm).items():  # these are written into a job script
        if isinstance(value, str) and not re.fullmatch(r"[\w.,:&|*()\[\]-]*", value):
            raise KilnError(f"{path}: slurm.{name} is {brief(value)}, which Slurm would not take. Correct it.")
    return recipe


def _beside(recipe: Path, name: str) -> str:
    file = (recipe.parent / name.replace("\\", "/")).absolute()
    if not os.path.isfile(file):  # noqa: PTH113 (Path.is_file raises for an impossible name)
        raise KilnError(f"{recipe} needs {brief(name)}, which is missing. Paths start at the recipe's folder.")
    return str(file)


def _convert(value: Any, kind: Any, name: str, path: Path) -> Any:
    choices = typing.get_args(kind)
    if type(None) in choices:
        return None if value is None else _convert(value, choices[0], name, path)
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        known, prefix = typing.get_type_hints(kind), name and f"{name}."
        if unknown := [key for key in value if key not in known]:
            raise KilnError(f"{path}: there is no setting {brief(prefix + unknown[0])}. Use one of {', '.join(known)}.")
        return kind(**{key: _convert(item, known[key], prefix + key, path) for key, item in value.items()})
    if choices:
        fits, wanted = str(value).lower() in choices, f"one of {', '.join(choices)}"
        value = str(value).lower() if fits else value
    elif kind in (int, float):
        may_be_zero = name.endswith(("seed", "gpus"))
        is_number = type(value) in (int, float) and 0 <= value < 2**31 and (kind is float or value == math.floor(value))
        fits = is_number and (value > 0 or may_be_zero)
        wanted = f"a {'whole ' * (kind is int)}number {'from' if may_be_zero else 'above'} 0"
        value = kind(value) if fits else value
    else:
        fits, wanted = type(value) is kind, {bool: "true or false", str: "text in quotes"}.get(kind, "a [table]")
    if not fits:
        raise KilnError(f"{path}: {name} is {brief(value)}. It must be {wanted}.")
    return value

"""A batch from start to end: find what is missing, hand it to an engine, and report on every asset."""

import itertools
import json
import time
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import filelock

from nerfkiln.batch import manifest, records, sheet, slurm
from nerfkiln.batch.assets import STATE_FOLDER, Asset, find_sources, name_assets
from nerfkiln.batch.blender import ask_blender, blender_command
from nerfkiln.batch.local import run_here
from nerfkiln.batch.plan import Plan, Task
from nerfkiln.batch.processes import Slot
from nerfkiln.batch.recipe import Recipe
from nerfkiln.core.atomic import check_writable
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.writers.transforms import write_json

_START_SECONDS = 300


@dataclass(frozen=True)
class Engine:
    blender: Path | None = None
    use_slurm: bool = False
    jobs: int | None = None  # at once on this machine
    shards: int = 1


def run_batch(source: Path, output: Path, recipe: Recipe, engine: Engine, say: Callable[[str], None]) -> Counter[str]:
    """Returns how many assets have each status. The manifest is written even if the batch is stopped."""
    source, output = source.absolute(), output.resolve()
    if source.resolve().is_relative_to(output):
        raise KilnError(f"The output folder {output} holds the assets themselves. Give the datasets their own.")
    folder, sources = find_sources(source)
    command = blender_command(engine.blender)
    if engine.use_slurm:
        slurm.check_slurm(output)
    if (output / "manifest.json").exists() and not (output / STATE_FOLDER).is_dir():
        raise KilnError(f"{output} has a manifest.json that no batch wrote. Choose another folder.")
    check_writable(output / STATE_FOLDER / "lock")
    try:
        lock = filelock.FileLock(output / STATE_FOLDER / "lock").acquire(blocking=False)
    except filelock.Timeout as error:
        raise KilnError(f"Another batch is writing to {output}. Wait for it, or choose another folder.") from error
    with lock:
        # One trial start saves every asset from failing for the same reason.
        log = output / STATE_FOLDER / "start.log"
        trial = ask_blender(command, {"capture": _plain(recipe.capture)}, log, _START_SECONDS, Slot())
        run = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
        plan = Plan(folder, output, replace(recipe, capture=trial["capture"]), command, run)
        assets = _name(plan, sources)
        slurm.wait_for_earlier_jobs(output, say)
        try:
            _work(plan, assets, engine, say)
        finally:
            counts = _report(plan, assets, trial["blender"])
    return counts


def _plain(table: dict) -> dict:
    """TOML has dates, which JSON lacks. As text, the worker refuses them by name."""
    return json.loads(json.dumps(table, default=str))


def _name(plan: Plan, sources: list[str]) -> list[Asset]:
    file = plan.state / "names.json"
    try:
        given = {source: name for source, name in json.loads(file.read_bytes())["names"].items() if _is_plain(name)}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        given = {}
    assets = name_assets(sources, given)
    write_json(file, {"version": 1, "names": given})
    return assets


def _is_plain(name: str) -> bool:
    return bool(name) and Path(name).name == name and not name.startswith(".")


def _work(plan: Plan, assets: list[Asset], engine: Engine, say: Callable[[str], None]) -> None:
    shards, wholes = [], []
    for asset in assets:
        record = records.read_record(plan, asset)
        if not records.is_complete(plan, record):
            wholes.append(Task(asset))
            if engine.shards > 1 and "capture" not in record.stages:
                shards += [Task(asset, (index + 1, engine.shards)) for index in range(engine.shards)]
    say(f"Assets: {len(assets) - len(wholes)} done before, {len(wholes)} to do.")
    counter = itertools.count(1)

    def finished(task: Task) -> None:
        if task.shard:
            news = f"shard {task.shard[0]} of {task.shard[1]} has ended"
        else:
            entry = manifest.describe(plan, task.asset)
            news = " ".join([f"{entry['status']}.", entry["error"] or "", *entry["flags"].values()]).replace("  ", " ")
        say(f"[{next(counter)}/{len(shards) + len(wholes)}] {task.asset.name}: {news.strip()}")

    if engine.use_slurm:
        slurm.run_on_slurm(plan, [shards, wholes], finished)
    else:
        run_here(plan, [shards, wholes], engine.jobs, finished)


def _report(plan: Plan, assets: list[Asset], blender: str) -> Counter[str]:
    counts: Counter[str] = Counter()
    cells = zip(manifest.write_manifest(plan, assets, blender), assets, strict=True)
    for page in itertools.count(1):
        path = sheet.page_path(plan.output, page)
        if chunk := list(itertools.islice(cells, sheet.ASSETS_ON_A_PAGE)):
            sheet.write_page(path, [(entry, plan.own_file(Task(asset), ".png")) for entry, asset in chunk])
            counts.update(entry["status"] for entry, _ in chunk)
        elif path.exists():  # left by a larger batch
            path.unlink()
        else:
            break
    return counts

"""One job, the same on every engine: whatever an asset still lacks of capture, training, score and mesh."""

import contextlib
import json
import sys
import time
import traceback
from dataclasses import asdict
from typing import Any

from nerfkiln.batch import records, review
from nerfkiln.batch.blender import ask_blender
from nerfkiln.batch.plan import Plan, Task
from nerfkiln.batch.processes import Slot, StoppedError, describe_death, run_process
from nerfkiln.batch.records import MODEL
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.datasets.readers.listing import some
from nerfkiln.datasets.writers.transforms import write_json

# Their cameras are not placed so as to frame the whole object.
_FREE_RIGS = ("ROOM", "SCENE_CAMERAS", "ANIMATION")

_Outcome = tuple[list[str], list[str], dict[str, Any]]  # files read, files made, results


def run_task(plan: Plan, task: Task, slot: Slot) -> None:
    """Whatever goes wrong with the asset goes into its record. Only being stopped raises."""
    job = _Job(plan, task, slot)
    if task.shard:
        with contextlib.suppress(KilnError):  # the asset's own job follows, renders what is missing, and reports
            job.render()
        return
    record = records.read_record(plan, task.asset)
    record.error = None
    for name, settings in records.wanted_stages(plan).items():
        if name in record.stages:
            continue
        started = time.monotonic()
        try:
            inputs, outputs, results = getattr(job, name)(record)
        except StoppedError:
            raise
        except Exception as error:  # one asset must never stop the rest
            record.error = job.explain(error)
            break
        results.setdefault("seconds", {})[name] = time.monotonic() - started
        digest = records.digest(plan, task.asset, record, settings, inputs, outputs)
        record.stages[name] = records.Stage(digest, inputs, outputs, results)
        records.write_record(plan, task.asset, record)
    record.run = plan.run
    records.write_record(plan, task.asset, record)


class _Job:
    """A method for each stage."""

    def __init__(self, plan: Plan, task: Task, slot: Slot) -> None:
        self.plan, self.task, self.slot, self.recipe = plan, task, slot, plan.recipe
        self.folder, self.log = plan.dataset(task.asset), plan.own_file(task, ".log")
        self.log.parent.mkdir(parents=True, exist_ok=True)
        self.log.write_bytes(b"")

    def explain(self, error: Exception) -> str:
        if isinstance(error, KilnError):
            return str(error)
        with self.log.open("a", encoding="utf-8", errors="replace") as log:
            traceback.print_exception(error, file=log)
        return f"{type(error).__name__}: {error}. See {self.log}."

    def render(self) -> dict[str, Any]:
        order = {
            "asset": str(self.plan.sources / self.task.asset.source),
            "name": self.task.asset.name,
            "folder": str(self.folder),
            "size": self.recipe.asset.size if self.recipe.asset.normalise else None,
            "lighting": asdict(self.recipe.lighting),
            "capture": self.recipe.capture,
            "shard": self.task.shard or (1, 1),
        }
        return ask_blender(self.plan.blender, order, self.log, self.recipe.timeout, self.slot)

    def capture(self, _: records.Record) -> _Outcome:
        answer, options, source = self.render(), self.recipe.capture, self.task.asset.source
        write_json(self.folder / "asset.json", {"version": 1, "source": source, "transform": answer["transform"]})
        dataset = read_dataset(self.folder)
        framed = options["background"] == "TRANSPARENT" and options["rig"]["kind"] not in _FREE_RIGS
        flags = review.find_faults(dataset, framed)
        if answer["missing_files"]:
            flags["missing_textures"] = f"Missing or unreadable: {some(answer['missing_files'])}."
        review.write_preview(dataset, self.plan.own_file(self.task, ".png"))
        files = [file.relative_to(self.folder).as_posix() for file in self.folder.rglob("*") if file.is_file()]
        files = sorted(name for name in files if not name.startswith((".", "model")))
        results = {key: answer[key] for key in ("transform", "warnings", "device", "seconds")}
        results["views"] = {split: len(getattr(dataset, split)) for split in ("train", "val", "test")}
        results |= {"flags": flags, "bytes": sum((self.folder / name).stat().st_size for name in files)}
        return [source, *answer["used_files"]], files, results

    def train(self, record: records.Record) -> _Outcome:
        assert self.recipe.train
        budget, seconds = self.recipe.train.budget, 0 if self.recipe.train.steps else self.recipe.train.seconds
        # Named after its dataset and budget, so that a pre-empted training goes on, but never as another one.
        partial = self.plan.own_file(self.task, f".{record.stages['capture'].digest[:12]}{''.join(budget)}.nerf")
        budget = ["--resume"] if partial.exists() else budget
        report = self._ask_backend(["train", self.folder, "-o", partial, "--json", *budget], "Training", seconds)
        if json.loads(report)["stopped"]:
            raise StoppedError
        partial.replace(self.folder / MODEL)
        for stale in partial.parent.glob("*.nerf"):
            stale.unlink()
        return [], [MODEL], {"model": f"{self.task.asset.name}/{MODEL}"}

    def score(self, _: records.Record) -> _Outcome:
        scores = json.loads(self._ask_backend(["eval", self.folder / MODEL, self.folder, "--json"], "Scoring"))
        return [], [], {"psnr": scores["psnr"], "ssim": scores["ssim"]}

    def mesh(self, _: records.Record) -> _Outcome:
        assert self.recipe.train
        name = f"model.{self.recipe.train.mesh}"
        (self.folder / name).unlink(missing_ok=True)
        self._ask_backend(["mesh", self.folder / MODEL, "-o", self.folder / name], "Meshing")
        return [], [name], {"mesh": f"{self.task.asset.name}/{name}"}

    def _ask_backend(self, arguments: list[Any], role: str, budget: float = 0) -> str:
        answer = self.log.with_suffix(".answer")
        threads = ["--threads", self.slot.threads] if self.slot.threads else []
        argv = [sys.executable, "-P", "-m", "nerfkiln", *map(str, arguments + threads)]
        code = run_process(argv, self.log, self.recipe.timeout + budget, self.slot, role, answer)
        if code == 2 and "Error: " in (text := self.log.read_text("utf-8", "replace")):
            raise KilnError(f"{role}: {text.rpartition('Error: ')[2].strip()}")
        if code:
            raise describe_death(role, code, self.log)
        return answer.read_text("utf-8", "replace")

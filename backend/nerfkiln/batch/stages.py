"""One task, the same here and on Slurm: whatever an asset still lacks of capture, training, score and mesh."""

import contextlib
import json
import time
import traceback
from dataclasses import asdict
from typing import Any

from nerfkiln.batch import report
from nerfkiln.batch.children import BatchStoppedError, JobSlot, ask_backend, ask_blender
from nerfkiln.batch.plan import (
    AssetRecord,
    BatchPlan,
    BatchTask,
    StageRecord,
    read_record,
    stage_digest,
    wanted_stages,
    write_record,
)
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import write_json
from nerfkiln.core.validation import some
from nerfkiln.datasets.readers import read_dataset

_MODEL = "model.nerf"
_UNFRAMED_RIGS = ("ROOM", "SCENE_CAMERAS", "ANIMATION")  # their cameras are not meant to show the whole object


def run_task(plan: BatchPlan, task: BatchTask, slot: JobSlot) -> None:
    """Whatever goes wrong with the asset goes into its record. Only being stopped raises."""
    stages = _AssetStages(plan, task, slot)
    if task.shard:
        with contextlib.suppress(KilnError):  # the asset's own task follows, renders what is missing, and reports
            stages.render()
        return
    record = read_record(plan, task.asset)
    record.error = None
    for name, settings in wanted_stages(plan).items():
        if name in record.stages:
            continue
        started = time.monotonic()
        try:
            stage = getattr(stages, name)(record)
        except BatchStoppedError:
            raise
        except Exception as error:  # one asset must never stop the rest
            record.error = stages.explain(error)
            break
        stage.results.setdefault("seconds", {})[name] = time.monotonic() - started
        stage.digest = stage_digest(plan, task.asset, record, settings, stage)
        record.stages[name] = stage
        write_record(plan, task.asset, record)
    record.run = plan.run
    write_record(plan, task.asset, record)


class _AssetStages:
    """A method for each of `wanted_stages`, which takes the record of the stages before it."""

    def __init__(self, plan: BatchPlan, task: BatchTask, slot: JobSlot) -> None:
        self.plan = plan
        self.task = task
        self.slot = slot
        self.recipe = plan.recipe
        self.folder = plan.dataset(task.asset)
        self.log = plan.state_file(task, ".log")
        self.log.parent.mkdir(parents=True, exist_ok=True)
        self.log.write_bytes(b"")

    def capture(self, _: AssetRecord) -> StageRecord:
        answer = self.render()
        source = self.task.asset.source
        write_json(self.folder / "asset.json", {"version": 1, "source": source, "transform": answer["transform"]})
        dataset = read_dataset(self.folder)
        options = self.recipe.capture
        framed = options["background"] == "TRANSPARENT" and options["rig"]["kind"] not in _UNFRAMED_RIGS
        flags = report.find_faults(dataset, framed)
        if answer["missing_files"]:
            flags["missing_textures"] = f"Missing or unreadable: {some(answer['missing_files'])}."
        report.write_preview(dataset, self.plan.state_file(self.task, ".png"))
        files = [file.relative_to(self.folder).as_posix() for file in self.folder.rglob("*") if file.is_file()]
        files = sorted(name for name in files if not name.startswith((".", "model")))
        results = {
            **{key: answer[key] for key in ("transform", "warnings", "device", "seconds")},
            "views": {split: len(getattr(dataset, split)) for split in ("train", "val", "test")},
            "flags": flags,
            "bytes": sum((self.folder / name).stat().st_size for name in files),
        }
        return StageRecord([source, *answer["used_files"]], files, results)

    def train(self, record: AssetRecord) -> StageRecord:
        train = self.recipe.train
        assert train
        # Named after its dataset and budget, so that a pre-empted training goes on, but never as another one.
        label = record.stages["capture"].digest[:12] + "".join(train.budget)
        partial = self.plan.state_file(self.task, f".{label}.nerf")
        arguments = [
            "train",
            self.folder,
            "-o",
            partial,
            "--json",
            *(["--resume"] if partial.exists() else train.budget),
        ]
        if json.loads(self._ask_backend(arguments, "Training", 0 if train.steps else train.seconds))["stopped"]:
            raise BatchStoppedError
        partial.replace(self.folder / _MODEL)
        for stale in partial.parent.glob("*.nerf"):
            stale.unlink()
        return StageRecord(outputs=[_MODEL], results={"model": f"{self.task.asset.name}/{_MODEL}"})

    def score(self, _: AssetRecord) -> StageRecord:
        scores = json.loads(self._ask_backend(["eval", self.folder / _MODEL, self.folder, "--json"], "Scoring"))
        return StageRecord(results={"psnr": scores["psnr"], "ssim": scores["ssim"]})

    def mesh(self, _: AssetRecord) -> StageRecord:
        assert self.recipe.train
        name = f"model.{self.recipe.train.mesh}"
        (self.folder / name).unlink(missing_ok=True)
        self._ask_backend(["mesh", self.folder / _MODEL, "-o", self.folder / name], "Meshing")
        return StageRecord(outputs=[name], results={"mesh": f"{self.task.asset.name}/{name}"})

    def render(self) -> dict[str, Any]:
        """Blender's part of the capture, which is all that a shard does."""
        request = {
            "asset": str(self.plan.sources / self.task.asset.source),
            "name": self.task.asset.name,
            "folder": str(self.folder),
            "size": self.recipe.asset.size if self.recipe.asset.normalise else None,
            "lighting": asdict(self.recipe.lighting),
            "capture": self.recipe.capture,
            "shard": self.task.shard or (1, 1),
        }
        return ask_blender(self.plan.blender, request, self.log, self.recipe.timeout, self.slot)

    def explain(self, error: Exception) -> str:
        if isinstance(error, KilnError):
            return str(error)
        with self.log.open("a", encoding="utf-8", errors="replace") as log:
            traceback.print_exception(error, file=log)
        return f"{type(error).__name__}: {error}. See {self.log}."

    def _ask_backend(self, arguments: list[Any], role: str, extra_seconds: float = 0) -> bytes:
        return ask_backend(arguments, role, self.log, self.recipe.timeout + extra_seconds, self.slot)

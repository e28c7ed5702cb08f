"""One job, the same here and on Slurm: whatever an asset still lacks of capture, training, score and mesh.

Each stage is a child process: see children.py.
"""

import contextlib
import json
import time
import traceback
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nerfkiln.batch import report
from nerfkiln.batch.children import JobSlot, ask_backend, ask_blender
from nerfkiln.batch.keeping import has_learned, put_in_place
from nerfkiln.batch.plan import Asset, BatchPlan, StageRecord, read_record, seal, write_record
from nerfkiln.core.errors import KilnError, some
from nerfkiln.core.files import write_json
from nerfkiln.datasets.identity import identity_of
from nerfkiln.datasets.readers import read_dataset

_MODEL = "model.nerf"
_UNFRAMED_RIGS = ("ROOM", "PLACE", "SCENE_CAMERAS", "ANIMATION")  # their cameras need not show the whole object


class AssetJob:
    """It has a method for each of the plan's `stages`, which takes that stage's settings."""

    def __init__(self, plan: BatchPlan, asset: Asset, slot: JobSlot) -> None:
        self.plan = plan
        self.asset = asset
        self.slot = slot
        self.record = read_record(plan, asset)
        self.folder = plan.output / asset.name
        self.log = plan.state_file(asset, ".log")

    def run(self) -> None:
        """Whatever goes wrong with the asset goes into its record. Being stopped raises KeyboardInterrupt."""
        plan, asset, record = self.plan, self.asset, self.record
        self.log.parent.mkdir(parents=True, exist_ok=True)
        self.log.write_bytes(b"")
        if asset.shard:
            with contextlib.suppress(KilnError):  # the asset's own job follows, renders what is missing, and reports
                self._render()
            return
        record.error = None
        try:
            for name, settings in list(plan.stages.items())[len(record.stages) :]:
                started = time.monotonic()
                stage = getattr(self, name)(settings)
                stage.results.setdefault("seconds", {})[name] = time.monotonic() - started
                seal(plan, asset, record, settings, stage)
                record.stages[name] = stage
                write_record(plan, asset, record)
        except KilnError as error:
            record.error = str(error)
        except Exception as error:  # one asset must never stop the rest
            with self.log.open("a", encoding="utf-8", errors="replace") as log:
                traceback.print_exc(file=log)
            record.error = f"{type(error).__name__}: {error}. See {self.log}."
        record.run = plan.run
        write_record(plan, asset, record)

    def capture(self, _: object) -> StageRecord:
        answer = self._render()
        source = self.asset.source
        write_json(self.folder / "asset.json", {"version": 1, "source": source, "transform": answer["transform"]})
        dataset = read_dataset(self.folder)
        options = self.plan.recipe.capture
        framed = options["background"] == "TRANSPARENT" and options["rig"]["kind"] not in _UNFRAMED_RIGS
        flags = report.find_faults(dataset, framed)
        if answer["missing_files"]:
            flags["missing_textures"] = f"Missing or unreadable: {some(answer['missing_files'])}."
        report.write_preview(dataset, self.plan.state_file(self.asset, ".png"))
        files = [file.relative_to(self.folder).as_posix() for file in self.folder.rglob("*") if file.is_file()]
        files = sorted(name for name in files if not name.startswith((".", "model")))
        results = {
            **{key: answer[key] for key in ("transform", "warnings", "device", "seconds")},
            "views": {split: len(frames) for split, frames in dataset.splits.items()},
            "flags": flags,
            "bytes": sum((self.folder / name).stat().st_size for name in files),
        }
        return StageRecord([source, *answer["used_files"]], files, results)

    def train(self, budget: list[str]) -> StageRecord:
        """A model that this budget began on this dataset stays, also if the user has trained it further."""
        stage = StageRecord(outputs=[_MODEL], results={"model": f"{self.asset.name}/{_MODEL}"})
        identity = identity_of(read_dataset(self.folder))
        if self.record.budget == budget and has_learned(self.folder / _MODEL, identity):
            return stage
        # Named after its dataset and budget, so that a pre-empted training goes on, but never as another one.
        label = identity[:12] + "".join(budget)
        partial = self.plan.state_file(self.asset, f".{label}.nerf")
        arguments = ["train", self.folder, "-o", partial, "--json", *(["--resume"] if partial.exists() else budget)]
        seconds = float(budget[1]) if budget[0] == "--seconds" else 0
        outcome = json.loads(self._ask_backend(arguments, "Training", seconds))
        if outcome["stopped"]:
            raise KeyboardInterrupt
        if outcome["notes"]:
            stage.results["notes"] = outcome["notes"]
        self._deliver(partial, _MODEL, stage, "old_model")
        self.record.budget = budget
        for stale in partial.parent.glob("*.nerf"):
            stale.unlink()
        return stage

    def score(self, _: None) -> StageRecord:
        scores = json.loads(self._ask_backend(["eval", self.folder / _MODEL, self.folder, "--json"], "Scoring"))
        return StageRecord(results={"psnr": scores["psnr"], "ssim": scores["ssim"]})

    def mesh(self, kind: str) -> StageRecord:
        name = f"model.{kind}"
        made = self.log.with_name(name)
        self._ask_backend(["mesh", self.folder / _MODEL, "-o", made], "Meshing")
        stage = StageRecord(outputs=[name], results={"mesh": f"{self.asset.name}/{name}"})
        self._deliver(made, name, stage, "old_mesh")
        return stage

    def _deliver(self, made: Path, name: str, stage: StageRecord, key: str) -> None:
        """The manifest tells under `key` where a file that had this name has gone."""
        if aside := put_in_place(made, self.folder / name):
            stage.results[key] = f"{self.asset.name}/{aside.name}"

    def _render(self) -> dict[str, Any]:
        """Blender's part of the capture, which is all that a shard does."""
        recipe = self.plan.recipe
        request = {
            "asset": str(self.plan.sources / self.asset.source),
            "name": self.asset.name,
            "folder": str(self.folder),
            "size": recipe.asset.size if recipe.asset.normalise else None,
            "lighting": asdict(recipe.lighting),
            "capture": recipe.capture,
            "shard": self.asset.shard or (1, 1),
            "devices": self.plan.devices,
        }
        return ask_blender(self.plan.blender, request, self.log, recipe.timeout, self.slot)

    def _ask_backend(self, arguments: list[Any], role: str, extra_seconds: float = 0) -> bytes:
        return ask_backend(arguments, role, self.log, self.plan.recipe.timeout + extra_seconds, self.slot)

"""A run in blocks, with the face of an ordinary `Trainer`."""

import gc
import time
from collections.abc import Generator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.compute.runtime import Runtime, Say
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.interface import State
from nerfkiln.methods import pick_implementation
from nerfkiln.model import Model
from nerfkiln.model.files import blaming
from nerfkiln.model.parts import PartFiles, PartLoader, part_fields
from nerfkiln.training.blocks.jobs import Job
from nerfkiln.training.blocks.journal import Journal, Order
from nerfkiln.training.blocks.matching import matched
from nerfkiln.training.blocks.parts import PartTraining, Workshop
from nerfkiln.training.blocks.plan import Plan
from nerfkiln.training.blocks.workers import Crew
from nerfkiln.training.budget import Progress

_MOST_CACHED = 256 << 20  # bytes of finished parts, for previews and scores: a street's worth
_LIVE = "live"  # in place of the digest of the part that is in training
_DRAFT = "draft"  # in place of its job's name, while it is being saved
_SHOWN_FROM, _LEAST_LEFT = 0.15, 0.01  # of a new part's budget; of any that is saved unfinished
_POLL_SECONDS = 0.02
_LEAST_PACE = 0.5  # of its planned seconds, that a job gets however late the run is
_SAVED_GROWTH = 2  # A periodic save copies every part, so it waits until there are this many times as many.


class BlockTrainer:
    """`output` is where it will be saved midway, and `earlier` the file whose parts the plan's layout names.

    A budget in seconds is for the whole run. It pays for reading each block's views, but not for the survey.
    """

    def __init__(
        self,
        dataset: Dataset,
        plan: Plan,
        runtime: Runtime,
        output: Path,
        earlier: Path | None,
        crew: Crew | None,
        report: Say,
    ) -> None:
        implementation, runtime = pick_implementation(plan.header.method, runtime, report)
        self._dataset, self._plan, self._ledger, self._report = dataset, plan, plan.ledger, report
        self._files, self._journal = PartFiles(earlier), Journal.beside(output, plan.ledger.run)
        with blaming(earlier or output), runtime.working():
            self._loader = PartLoader(plan.header, plan.shared, self._files, implementation, runtime)
            # What is shown has a layout of its own, since that also names the part in training.
            self._place = self._loader.place(plan.layout)
            self._shown = self._loader.place(replace(plan.layout, blocks=list(plan.layout.blocks)))
        self._shown.parts = self._place.parts
        self._place.parts.most_bytes = min(self._place.parts.most_bytes, _MOST_CACHED)
        self.model = Model(plan.header, self._shown, runtime)
        self.load_seconds = 0.0
        self._notes_said = len(runtime.notes)
        self._pending, self._budget = list(plan.jobs), plan.ledger.left
        self._spent, self._saved_parts = 0.0, -1
        self._training: PartTraining | None = None
        self._has_failed = False
        self._left_at_the_start = {plan.ledger.drafted: plan.ledger.draft_left}
        if self._pending:
            self._journal.begin()
            self._take_in_finished()
        self._work = self._side_by_side(crew) if crew else self._in_turn()
        self.began = self.progress

    @property
    def done(self) -> bool:
        return not self._pending

    @property
    def progress(self) -> Progress:
        ledger, training = self._ledger, self._training
        left = sum(job.share for job in self._pending) - (
            training.job.share * training.clock.fraction if training else 0
        )
        by_pace = self._spent * left / max(1 - left, 1e-3)
        seconds_left = max(self._budget - self._spent, 0) if ledger.unit == "seconds" and self._pending else by_pace
        steps, samples = (training.clock.steps, training.clock.samples) if training else (0, 0)
        fraction = min(max(1 - left, 0.0), 1.0)
        return Progress(fraction, ledger.seconds, seconds_left, ledger.steps + steps, ledger.samples + samples)

    @property
    def blocks(self) -> tuple[int, int]:
        """How many of this run's are finished, and how many it has."""
        total, left = (sum(job.kind == "fine" for job in jobs) for jobs in (self._plan.jobs, self._pending))
        return total - left, total

    @property
    def activity(self) -> str:
        if self._pending and self._pending[0].kind != "fine":
            return "Training the whole place coarsely"
        finished, total = self.blocks
        return f"Training block {min(finished + 1, total)} of {total}"

    def advance(self, seconds: float = 0.05) -> None:
        """Work for about this long."""
        until = self._spent + seconds
        while self._pending and self._spent < until:
            started = time.perf_counter()
            self._has_failed = True
            next(self._work, None)
            self._has_failed = False
            self._spent += (took := time.perf_counter() - started)
            self._ledger.seconds += took
        for note in self.model.runtime.notes[self._notes_said :]:
            self._report(f"Note: {note}")
            self._notes_said += 1

    def save(self, path: Path, exact: bool = False) -> None:
        """With the part in training as far as it has come. A run by steps must repeat exactly, so it leaves that out,
        and begins it again."""
        ledger, training = self._ledger, self._training
        ledger.pending = [job.name for job in self._pending]
        ledger.left = self._budget * sum(job.share for job in self._pending)
        if training and self._place.parts.live and ledger.unit == "seconds":
            job, left = training.job, max(1 - training.clock.fraction, _LEAST_LEFT)
            self._journal.hand_in(_DRAFT, training.content())
            self._put(job, self._files.add(self._journal.part(_DRAFT))[0])
            ledger.drafted, ledger.draft_left = job.name, left * self._left_at_the_start.get(job.name, 1.0)
            ledger.left -= self._budget * job.share * (1 - left)
        self._files.write_model(Path(path), self._plan.header, self._place, State(self._plan.training_fields(), {}))
        self._saved_parts = len(self._journal.taken)

    @property
    def is_worth_saving(self) -> bool:
        """Midway. Finished parts are safe in the journal, so the file is written ever more seldom."""
        return len(self._journal.taken) > _SAVED_GROWTH * self._saved_parts

    def close(self) -> None:
        """End any workers. Parts that no save holds stay in the journal."""
        self._work.close()
        if not self._has_failed:  # its logs may tell why
            self._journal.tidy()

    def _in_turn(self) -> Generator[None, None, None]:
        workshop = Workshop(self._dataset, self._plan.options, self._loader)
        planned = self._budget * sum(job.share for job in self._pending)
        while self._pending:
            job, amount = self._pending[0], self._budget * self._pending[0].share
            if self._ledger.unit == "seconds":  # those that follow make up for what each takes beyond its share
                fair = (planned - self._spent) * job.share / sum(each.share for each in self._pending)
                amount = max(fair, _LEAST_PACE * amount)
            self._training = PartTraining(workshop, job, self._ledger.unit, amount)
            steps = self._training.run()
            try:
                while True:
                    next(steps)
                    self._show_live(self._training)
                    yield
            except StopIteration as end:
                self._journal.hand_in(job.name, end.value)
            self._training = None
            self._place.parts.live.clear()
            self._take_in_finished()
            gc.collect()  # a learner holds cycles, and with them all of its block's pixels
            yield

    def _side_by_side(self, crew: Crew) -> Generator[None, None, None]:
        unit = self._ledger.unit
        amount = self._budget * (min(crew.at_once, self.blocks[1]) or 1) if unit == "seconds" else self._budget
        budget: dict[str, Any] = {"seconds": None, "steps": None, "samples": None}
        budget[unit] = amount if unit == "seconds" else max(round(amount), 1)
        options = replace(self._plan.options, **budget)
        order = Order(str(self._dataset.sources[0].absolute()), str(self._files.model or ""), options, self._pending)
        self._journal.write_order(order, self._plan.header, self._plan.shared)
        work = crew.work(self._journal, [job.name for job in self._pending])
        try:
            for _ in work:
                self._take_in_finished()
                time.sleep(_POLL_SECONDS)
                if self._pending:  # or else the crew is left to end by itself
                    yield
            self._take_in_finished()
        finally:
            work.close()
        if self._pending:
            raise KilnError(f"The jobs of {len(self._pending)} parts ended unfinished. Resume to send them again.")

    def _show_live(self, training: PartTraining) -> None:
        """Once it is past being fog. A coarse part takes too short a time to be worth it."""
        job, live = training.job, self._place.parts.live
        is_fog = training.clock.fraction < _SHOWN_FROM and not job.begins_as
        if live or training.part is None or is_fog or job.kind == "coarse":
            return
        live[_LIVE] = training.part
        if job.kind == "guide":
            self._shown.layout.guide = _LIVE
        else:
            self._shown.layout.blocks[job.block] = replace(self._shown.layout.blocks[job.block], fine=_LIVE)

    def _take_in_finished(self) -> None:
        layout, finished = self._plan.layout, []
        for job in self._pending:
            if reason := self._journal.refusal(job.name):
                raise KilnError(reason)
            if self._journal.part(job.name).exists():
                finished.append(job)
        for job in finished:
            self._take_in(job)
        if finished and layout.guide and not any(job.kind == "guide" for job in self._pending):
            self._match_appearance()
        self._shown.layout.blocks[:], self._shown.layout.guide = layout.blocks, layout.guide

    def _take_in(self, job: Job) -> None:
        path = self._journal.part(job.name)
        digest, content = self._files.add(path)
        with blaming(path):
            fields = part_fields(content)
            self._ledger.steps += int(fields["steps"])
            self._ledger.samples += int(fields["samples"])
        self._put(job, digest)
        self._journal.taken.add(job.name)
        self._pending.remove(job)

    def _put(self, job: Job, digest: str) -> None:
        layout = self._plan.layout
        if job.kind == "guide":
            layout.guide = digest
        else:
            block = replace(layout.blocks[job.block], box=np.array(job.box), overlap=job.overlap, gain=None)
            layout.blocks[job.block] = (
                replace(block, coarse=digest) if job.kind == "coarse" else replace(block, fine=digest)
            )

    def _match_appearance(self) -> None:
        blocks, frames = self._plan.layout.blocks, self._dataset.train
        for job in self._plan.jobs:
            if job.kind == "fine" and job.name in self._journal.taken and blocks[job.block].gain is None:
                with self.model.runtime.working():
                    cameras = [frames[view].camera for view, *_ in job.windows]
                    blocks[job.block] = matched(blocks[job.block], self._place, cameras)

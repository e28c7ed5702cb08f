"""What a run in blocks will do: from the dataset, the options and any earlier model, to a layout and its jobs."""

import hashlib
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from nerfkiln import images
from nerfkiln.blocks import Block, Layout
from nerfkiln.core.errors import KilnError
from nerfkiln.core.options import TrainOptions
from nerfkiln.core.reading import Reading
from nerfkiln.core.validation import structure
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.interface import Header
from nerfkiln.model.files import ModelFile, blaming
from nerfkiln.model.parts import stored_layout
from nerfkiln.radiance.representation import pack_cells
from nerfkiln.scene.space import GRID, Space
from nerfkiln.scene.views import read_probe
from nerfkiln.shading import has_materials
from nerfkiln.shading.surroundings import MAP_SIZES
from nerfkiln.training.blocks.cutting import cut, fitted
from nerfkiln.training.blocks.jobs import Job, Kind, block_jobs, guide_job, with_whole_shares
from nerfkiln.training.blocks.survey import Survey, survey_depths, survey_photos
from nerfkiln.training.budget import DEFAULT_BUDGET
from nerfkiln.training.checkpoint import check_same_dataset
from nerfkiln.training.setup import may_shade

_SECONDS_A_BLOCK = 15.0  # by default
_KEPT_OPTIONS = ("method_options", "seed", "downscale", "use_depth", "wild")
_LARGEST_COUNT = 1e18
_MARGIN = 1.05  # of the whole place's cube


@dataclass
class Ledger:
    """How far the model's training has come. Its file holds this."""

    run: str = ""  # a digest of what the latest run set out to do
    pending: list[str] = field(default_factory=list)  # the names of the jobs that it has yet to do
    goes_on: bool = False  # they go on from the parts that are there, and do not begin afresh
    unit: str = "seconds"
    left: float = 0.0  # of the budget, for those jobs
    drafted: str = ""  # the one of them that was under way. Its part is in the file as far as it had come
    draft_left: float = 1.0  # of that job's share
    # In the model's whole life.
    seconds: float = 0.0
    steps: int = 0
    samples: int = 0

    def __post_init__(self) -> None:
        counts = (self.left, self.seconds, self.steps, self.samples)
        is_named = self.run == "" or (self.run.isascii() and self.run.isalnum() and len(self.run) <= 64)
        if (
            not is_named
            or not 0 < self.draft_left <= 1
            or self.unit not in ("seconds", "steps", "samples")
            or not all(0 <= n <= _LARGEST_COUNT for n in counts)
        ):
            raise ValueError("its schedule is out of range")


@dataclass(frozen=True, eq=False)
class Plan:
    options: TrainOptions
    header: Header
    shared: dict[str, Tensor]  # see `Place`
    layout: Layout
    jobs: list[Job]  # their shares add up to 1
    ledger: Ledger

    def training_fields(self) -> dict[str, Any]:
        return {"options": {name: getattr(self.options, name) for name in _KEPT_OPTIONS}, "ledger": asdict(self.ledger)}


def has_true_depth(dataset: Dataset, options: TrainOptions) -> bool:
    """Where a capture's is not exact, it shows glass and leaves as solid. That is still better than none."""
    is_true = dataset.is_capture or dataset.depth_is_exact
    return options.use_depth and is_true and all(frame.depth for frame in dataset.train)


def new_plan(dataset: Dataset, identity: str, reading: Reading, options: TrainOptions, survey: Survey) -> Plan:
    from_photos = not has_true_depth(dataset, options)
    blocks = [block for cell in cut(survey, options.block_size) if (block := fitted(cell, survey, from_photos))]
    shared = {}
    if not from_photos and may_shade(dataset, replace(options, wild=False), None):
        probe = read_probe(dataset, 2**dataset.encoding.exposure)
        size = min(probe.shape[1], MAP_SIZES[0])  # a probe for mirrors is finer than any map
        shared["surroundings"] = torch.from_numpy(
            images.resize(probe.astype(np.float32), size, 2 * size).astype(np.float16)
        )
    header, shared["occupied"] = _whole(dataset, identity, reading, survey, from_photos)
    layout = Layout(blocks)
    jobs = _jobs(layout, dict(enumerate(blocks)), True, survey, dataset, from_photos)
    return _begun(Plan(options, header, shared, layout, jobs, Ledger()), options.budget, goes_on=False)


def resumed_plan(dataset: Dataset, identity: str, earlier: ModelFile, asked: TrainOptions, threads: int) -> Plan:
    """It finishes what is pending, and bakes again what `asked` names. With neither, a budget goes to every block."""
    with blaming(earlier.path):
        layout, fields = stored_layout(earlier), earlier.training.fields if earlier.training else None
        ledger = structure(Ledger, fields["ledger"]) if fields else Ledger()
        try:
            options = structure(
                TrainOptions, {name: fields["options"][name] for name in _KEPT_OPTIONS} if fields else {}
            )
        except KilnError as error:
            raise ValueError("its options are out of range") from error
        shared: dict[str, Tensor] = {
            name: earlier.state.tensors[name] for name in ("occupied", "surroundings") if name in earlier.state.tensors
        }
    named = _named_blocks(layout, asked.rebake)
    from_photos, header = earlier.header.space.unbounded, earlier.header
    if named:
        _check_fit_for_rebake(earlier, dataset, options, "surroundings" in shared)
    else:
        check_same_dataset(earlier, dataset, identity)
    if not (named or ledger.pending or asked.budget):
        return Plan(options, header, shared, layout, [], ledger)

    survey = survey_photos(dataset, threads) if from_photos else survey_depths(dataset, threads)
    if named:
        moved, shared["occupied"] = _whole(dataset, identity, header.reading, survey, from_photos)
        header = replace(moved, encoding=header.encoding)  # in which the other blocks' light is kept
    pending = [] if named and ledger.goes_on else ledger.pending
    wanted = {
        index for index in range(len(layout.blocks)) if {f"{index}.coarse", f"{index}.fine"} & set(pending)
    } | named
    goes_on = not named and (ledger.goes_on or not pending)
    blocks = {}
    for index in sorted(wanted) if pending or named else range(len(layout.blocks)):
        if block := fitted(layout.blocks[index].cell, survey, from_photos):
            blocks[index] = layout.blocks[index] if goes_on else block
        else:  # all that stood there has been taken away
            layout.blocks[index] = replace(layout.blocks[index], coarse="", fine="")
    jobs = _jobs(layout, blocks, not goes_on, survey, dataset, from_photos)
    if pending:
        jobs = [job for job in jobs if job.name in pending or job.block in named or (named and job.kind == "guide")]
    drafted = "" if named else ledger.drafted
    jobs = [replace(job, share=job.share * ledger.draft_left) if job.name == drafted else job for job in jobs]
    jobs = [
        replace(job, begins_as=_beginning(job, layout, goes_on or job.name == drafted))
        for job in with_whole_shares(jobs)
    ]
    plan = Plan(options, header, shared, layout, jobs, ledger)
    if pending and not named:
        ledger.unit, ledger.left = asked.budget or (ledger.unit, ledger.left or DEFAULT_BUDGET[1])
        ledger.pending = [job.name for job in jobs]
        return plan
    return _begun(plan, asked.budget, goes_on)


def _begun(plan: Plan, budget: tuple[str, float] | None, goes_on: bool) -> Plan:
    """With the ledger of a new run. The same command gives the same digest, so it finds what a killed one finished."""
    ledger, count = plan.ledger, sum(job.kind == "fine" for job in plan.jobs)
    least = 0 if plan.layout.parts else DEFAULT_BUDGET[1]
    ledger.unit, ledger.left = budget or ("seconds", max(_SECONDS_A_BLOCK * max(count, 1), least))
    ledger.pending, ledger.goes_on = [job.name for job in plan.jobs], goes_on
    ledger.drafted, ledger.draft_left = "", 1.0
    purpose = (
        plan.header.dataset,
        plan.training_fields()["options"],
        ledger.unit,
        ledger.left,
        plan.jobs,
        plan.layout.parts,
    )
    ledger.run = hashlib.sha256(repr(purpose).encode()).hexdigest()[:16]
    return plan


def _jobs(
    layout: Layout, blocks: dict[int, Block], is_new: bool, survey: Survey, dataset: Dataset, from_photos: bool
) -> list[Job]:
    cameras = [frame.camera for frame in dataset.train]
    kinds: tuple[Kind, ...] = ("coarse", "fine") if is_new and not from_photos else ("fine",)
    jobs = block_jobs(blocks, kinds, survey, cameras, bool(dataset.scenery))
    return with_whole_shares([guide_job(survey, cameras, jobs), *jobs] if from_photos else jobs)


def _beginning(job: Job, layout: Layout, goes_on: bool) -> str:
    """The guide always goes on: it is of the whole place, and a few blocks' budget could not teach it again."""
    if job.kind == "guide":
        return layout.guide
    return layout.blocks[job.block].fine if goes_on else ""


def _whole(
    dataset: Dataset, identity: str, reading: Reading, survey: Survey, from_photos: bool
) -> tuple[Header, Tensor]:
    """The model's header, and the bits of the cells that hold anything."""
    low, high, detail = survey.points.min(0), survey.points.max(0), float(np.median(survey.footprints))
    space = Space((low + high) / 2, _MARGIN * float((high - low).max()) + detail, from_photos)
    occupied = np.zeros((GRID,) * 3, bool)
    occupied[tuple(((space.to_model(survey.points) + 0.5) * GRID).astype(int).clip(0, GRID - 1).T)] = True
    first, viewpoints = dataset.train[0].camera, np.array([frame.camera.position for frame in dataset.train])
    up = None if dataset.is_capture else dataset.up
    header = Header(
        "hashgrid", space, dataset.encoding, (first.width, first.height), viewpoints, detail, identity, reading, up
    )
    return header, pack_cells(torch.from_numpy(ndimage.maximum_filter(occupied, 3)))


def _named_blocks(layout: Layout, names: list[list[float]]) -> set[int]:
    named = set()
    for numbers in names:
        if len(numbers) > 1:
            box = np.sort(np.resize(numbers, (2, 3)), axis=0)
            named |= {index for index, block in enumerate(layout.blocks) if block.touches(box)}
        elif numbers[0] in range(1, len(layout.blocks) + 1):
            named.add(int(numbers[0]) - 1)
        else:
            raise KilnError(f"There is no block {numbers[0]:g}. Give a number from 1 to {len(layout.blocks)}.")
    return named


def _check_fit_for_rebake(earlier: ModelFile, dataset: Dataset, options: TrainOptions, is_shaded: bool) -> None:
    was, now = earlier.header.encoding, dataset.encoding
    lacks = None
    if (was.linear, was.working_space) != (now.linear, now.working_space):
        lacks = "its colour space"
    elif not earlier.header.space.unbounded and not has_true_depth(dataset, options):
        lacks = "true depth"
    elif is_shaded and not has_materials(dataset):
        lacks = "materials"
    if lacks:
        raise KilnError(
            f"{dataset.path} lacks {lacks}, which the other blocks of {earlier.path} have. "
            "Capture it as before, or train a new model."
        )

"""Whether a run trains one model or a place in blocks, and starting it."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from nerfkiln.compute.runtime import Runtime, Say, log_warning
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import focus
from nerfkiln.core.methods import AUTOMATIC, usual_method
from nerfkiln.core.options import TrainOptions
from nerfkiln.core.reading import Reading
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.identity import identity_of
from nerfkiln.mattes.meaning import choose_reading, describe_reading
from nerfkiln.mattes.pictures import as_read
from nerfkiln.model.files import is_in_blocks, read_model_file
from nerfkiln.training.blocks.plan import Plan, has_true_depth, new_plan, resumed_plan
from nerfkiln.training.blocks.survey import Survey, survey_depths, survey_photos
from nerfkiln.training.blocks.trainer import BlockTrainer
from nerfkiln.training.blocks.workers import Crew
from nerfkiln.training.setup import checked_views
from nerfkiln.training.trainer import Trainer

AnyTrainer = Trainer | BlockTrainer

# Photos are taken for a place by themselves only if they are this many, stand this many times as far apart as what they
# show is from them, and have the detail for this many blocks.
_FEWEST_PHOTOS, _LEAST_SPREAD, _FEWEST_BLOCKS = 400, 6.0, 4


def start_training(
    dataset: Dataset,
    options: TrainOptions,
    runtime: Runtime,
    output: Path,
    resume: bool = False,
    report: Say = log_warning,
    crew: Crew | None = None,
) -> AnyTrainer:
    """`output` is where the run will be saved midway, and what it resumes. Only blocks are given to a `crew`."""
    started, remarks = time.perf_counter(), []
    if options.method == AUTOMATIC:
        options = replace(options, method=usual_method(moves=dataset.animation is not None))
        if dataset.animation and not resume:
            report(f"The dataset is an animation, so the method is {options.method}.")
    if resume and is_in_blocks(output):
        earlier = read_model_file(output, with_training=True)
        identity, dataset = identity_of(dataset), as_read(dataset, earlier.header.reading)
        plan: Plan | None = resumed_plan(dataset, identity, earlier, options, runtime.threads)
    elif options.rebake:
        cause = f"{output} is not in blocks" if resume else "There is no earlier model"
        raise KilnError(f"{cause}, so no block can be baked again. Train a new model.")
    elif resume:
        plan = None
    elif plan := plan_if_a_place(dataset, options, runtime):
        remarks = [*describe_reading(dataset, plan.header.reading), *_limits(dataset, plan)]
        dataset = as_read(dataset, plan.header.reading)
    if plan is None:
        return Trainer(dataset, options, runtime, output if resume else None, report)
    trainer = BlockTrainer(dataset, plan, runtime, output, output if resume else None, crew, report)
    for remark in remarks:
        trainer.model.runtime.note(remark)
    trainer.load_seconds = time.perf_counter() - started
    return trainer


def plan_if_a_place(dataset: Dataset, options: TrainOptions, runtime: Runtime) -> Plan | None:
    is_asked = options.blocks == "on" or options.block_size is not None
    is_sure = is_asked or dataset.is_place
    if options.blocks == "off" or not (is_sure or _may_be_a_place(dataset)):
        return None
    if obstacle := _why_not_in_blocks(dataset, options):
        if is_asked:
            raise KilnError(f"It cannot be trained in blocks, as {obstacle}. Change that, or give --blocks off.")
        return None
    checked_views(dataset, options)
    reading = choose_reading(dataset, options.masks)
    if not is_sure and _is_cut_out(reading):
        return None
    views = as_read(dataset, reading)
    try:
        survey = (survey_depths if has_true_depth(views, options) else survey_photos)(views, runtime.threads)
    except KilnError:
        if is_sure:
            raise
        return None  # one model needs no survey
    if not is_sure and not _is_spread_out(views, survey):
        return None
    plan = new_plan(views, identity_of(dataset), reading, options, survey)
    return plan if is_sure or len(plan.layout.blocks) >= _FEWEST_BLOCKS else None


def _may_be_a_place(dataset: Dataset) -> bool:
    """Cameras that all look at one thing show an object, however many they are."""
    is_large = not dataset.is_capture and len(dataset.train) >= _FEWEST_PHOTOS
    return is_large and focus([frame.camera for frame in dataset.train]) is None


def _is_cut_out(reading: Reading) -> bool:
    return reading.masks == "object" or reading.background is not None


def _is_spread_out(dataset: Dataset, survey: Survey) -> bool:
    low, high = np.percentile([frame.camera.position for frame in dataset.train], (2, 98), axis=0)
    return bool((high - low).max() >= _LEAST_SPREAD * np.median(survey.depths))


def _why_not_in_blocks(dataset: Dataset, options: TrainOptions) -> str | None:
    if options.method != "hashgrid":
        return f"the method is {options.method} and not hashgrid"
    if options.refine_poses:
        return "the poses are being refined, which would move each block apart from its neighbours"
    if "views" in options.method_options:
        return "the option views is set"
    if len({frame.camera.time for frame in dataset.train}) > 1:
        return "the scene moves"
    return None


def _limits(dataset: Dataset, plan: Plan) -> list[str]:
    remarks = ["Mirrors and glass are not traced in blocks, and may look blurred."] if dataset.optics else []
    if not plan.header.space.unbounded and not dataset.depth_is_exact:
        remarks.append("In blocks, smoke, glass and whatever else is see-through become solid.")
    return remarks

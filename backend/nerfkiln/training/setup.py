"""From a dataset to a learner at work on it."""

import functools
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from nerfkiln.compute.runtime import Runtime, Say
from nerfkiln.core.errors import KilnError
from nerfkiln.core.methods import method_info
from nerfkiln.core.options import switch, whole_number
from nerfkiln.core.reading import Reading
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.layers import carried_layer, loose_layer
from nerfkiln.gloss import GlossyImplementation, SolidsImplementation, has_solids, is_glossy, with_solid_depths
from nerfkiln.interface import Header, Implementation, Learner, TrainingTask, TrainOptions
from nerfkiln.methods import find_method, pick_implementation
from nerfkiln.model import Model
from nerfkiln.model.files import ModelFile, blaming
from nerfkiln.scene.bounds import FEW_VIEWS, POSE_SLACK, fit_scene, pixel_size, with_surface_points
from nerfkiln.scene.hull import free_space_maps, mended, surface_cells
from nerfkiln.scene.rough_depth import load_rough_depth
from nerfkiln.scene.space import Space
from nerfkiln.scene.ties import find_ties
from nerfkiln.scene.unsure import supply_unsure_rays
from nerfkiln.scene.views import TrainingViews, depths_to_lengths
from nerfkiln.shading import ShadedImplementation, has_materials, shading_kernels

if TYPE_CHECKING:
    from nerfkiln.carrying import CarriedImplementation

_LONGER_THAN_LOADING = 1.0  # seconds: kernels that take longer are being compiled


def checked_views(dataset: Dataset, options: TrainOptions) -> Dataset:
    """The dataset as this run trains on it. Raises KilnError, before any work, if the method cannot take it.

    The option `views` keeps only so many of the training views, spread evenly through their list.
    """
    info = method_info(options.method)
    for name in options.method_options:
        if name not in info.options:
            offered = f"It has {', '.join(info.options)}." if info.options else "It has none."
            raise KilnError(f"The method {options.method} has no option {name!r}. {offered}")
    find_method(options.method).check_options(options.method_options)
    if info.needs_times and any(frame.camera.time is None for frame in dataset.train):
        raise KilnError(
            f"The method {options.method} needs a time for each frame, and {dataset.path} has none. "
            "Capture the scene as an animation, or choose another method."
        )
    count = len(dataset.train)
    kept = whole_number(options.method_options, "views", count, 1, count)
    return replace(dataset, train=[dataset.train[index * count // kept] for index in range(kept)])


def too_few_views(dataset: Dataset) -> str | None:
    if len(dataset.train) >= FEW_VIEWS:
        return None
    views = "1 training view is" if len(dataset.train) == 1 else f"{len(dataset.train)} training views are"
    return f"{views} too few for more than a rough shape, and other sides are guessed. Give 30 or more."


def may_shade(dataset: Dataset, options: TrainOptions, earlier: ModelFile | None) -> bool:
    """Whether the run trains a shader, unless its scene proves to be unbounded. That needs exact depths and poses."""
    if earlier:
        return "shading" in earlier.features and "motion" not in earlier.features
    return _wants_shader(options) and has_materials(dataset) and not method_info(options.method).needs_times


def carrying(
    dataset: Dataset, options: TrainOptions, earlier: ModelFile | None, runtime: Runtime, report: Say
) -> "tuple[CarriedImplementation, Runtime, Dataset] | None":
    """If the run follows a capture's true motion: its implementation, its runtime, and the views to load."""
    carried = carried_layer(dataset) if dataset.motion and dataset.encoding.linear else None
    is_wanted = (
        "motion" in earlier.features if earlier else _wants_shader(options) and method_info(options.method).needs_times
    )
    if is_wanted and carried is None and earlier:
        raise KilnError(f"{dataset.path} lacks the model's true motion. Copy it whole, or bake it again.")
    if not is_wanted or carried is None:
        return None
    from nerfkiln.carrying import CarriedImplementation

    inner, loose = None, loose_layer(dataset)
    if loose:
        inner, runtime = pick_implementation(options.method, runtime, report)
    return CarriedImplementation(inner, carried, runtime), runtime, replace(loose or carried, bounds=dataset.bounds)


def _wants_shader(options: TrainOptions) -> bool:
    is_offered = "shading" in method_info(options.method).options and switch(options.method_options, "shading", True)
    return is_offered and options.use_depth and not (options.refine_poses or options.wild)


def prepare_kernels(implementation: Implementation, shading: Runtime | None, report: Say) -> float:
    """`Implementation.prepare`, and the shader's if it has a runtime, with a word to the user if it takes a while."""
    notice = threading.Timer(
        _LONGER_THAN_LOADING, report, ["Compiling the kernels for this machine. This happens once."]
    )
    notice.start()
    try:
        if shading:
            shading_kernels(shading).prepare(shading)
        return implementation.prepare()
    finally:
        notice.cancel()


def learner_maker(
    dataset: Dataset,
    identity: str,
    reading: Reading,
    views: TrainingViews,
    options: TrainOptions,
    implementation: Implementation,
    runtime: Runtime,
    earlier: ModelFile | None,
    may_be_shaded: bool,
    expected_work: float,
    report: Say,
    carried: "CarriedImplementation | None" = None,
) -> tuple[Callable[[float], tuple[Learner, Model]], float]:
    """Fit the scene, which uses up `views`. The first result takes the work that the budget allows, and gives a
    fresh learner with the model that shows what it has learned so far. The second is the seconds that reading the
    materials, judging depths, and compiling a shader that only now proves to be needed, took."""
    is_still = not method_info(options.method).needs_times
    started = time.perf_counter()
    rough = None
    if options.use_depth and is_still and dataset.has_rough_depth:
        rough = load_rough_depth(dataset, views, runtime.threads)
        if rough is None:
            runtime.note("The depth maps are not used, as they do not agree between views. Check their unit.")
    may_overlay = is_still and _wants_shader(options) and not earlier
    is_partly_solid = "solids" in earlier.features if earlier else may_overlay and has_solids(dataset)
    if is_partly_solid:
        views = with_solid_depths(views, dataset, runtime.threads)
    surveyed = with_surface_points(dataset, views, rough and rough.points) if is_still and not earlier else dataset
    loading = time.perf_counter() - started
    maps = free_space_maps(views, runtime.threads)
    if carried:
        carried.correct(maps)
    hull: Callable[[], np.ndarray] | None = None
    if earlier is None:
        fit = fit_scene(surveyed, maps, POSE_SLACK * options.refine_poses, is_still)
        first, viewpoints = dataset.train[0].camera, np.array([frame.camera.position for frame in dataset.train])
        size, detail = (first.width, first.height), pixel_size(views.cameras, fit.space)
        up = None if dataset.is_capture else dataset.up
        header = Header(options.method, fit.space, dataset.encoding, size, viewpoints, detail, identity, reading, up)
        has_surface = views.depths is not None and not fit.space.unbounded
        surface = surface_cells(views, fit.space, runtime.threads) if has_surface else None
        hull = functools.cache(lambda: fit.hull() if surface is None else mended(fit.hull(), surface))
        obstacle = _why_not_traced(options, fit.space)
        is_traced = bool(dataset.optics and dataset.probe and not obstacle)
        if dataset.optics and obstacle:
            runtime.note(f"Mirrors and glass are not traced, and may look blurred, as {obstacle}.")
    else:
        header = replace(earlier.header, dataset=identity)
        is_traced = "optics" in earlier.features
    if carried:
        started = time.perf_counter()
        assert dataset.motion and options.downscale
        # The cameras follow the subject, so their distance from the middle of its path says little.
        header = replace(header, pixel_size=dataset.motion.pixel * options.downscale)
        views = carried.read(views, header, options.downscale)
        loading += time.perf_counter() - started
    ties = None
    has_field = not carried or (dataset.animation and dataset.animation.has_loose)
    if options.use_depth and not is_still and has_field:
        started = time.perf_counter()
        ties = find_ties(dataset, header.space, views)
        loading += time.perf_counter() - started
    depths_to_lengths(views, header.space.side)
    if rough:
        depths_to_lengths(replace(views, depths=rough.depths), header.space.side)
    views = supply_unsure_rays(views, header.space)
    is_shaded = may_be_shaded and not header.space.unbounded
    if is_traced:
        from nerfkiln.optics import WithOptics, read_tracer, supply_rays

        tracer = read_tracer(dataset, header.space, runtime.threads)
        if not is_shaded:  # a shader reads the bare views itself
            views = supply_rays(views, dataset, tracer, runtime.threads)
    if is_shaded:
        started = time.perf_counter()
        implementation = ShadedImplementation(implementation, dataset, views, header, runtime)
        loading += time.perf_counter() - started
    is_partly_solid = is_partly_solid and views.depths is not None and bool(views.depths.any())
    has_gloss = (
        "gloss" in earlier.features if earlier else may_overlay and is_glossy(views, header.space, expected_work)
    )
    if is_partly_solid or has_gloss:
        started = time.perf_counter()
        prepare_kernels(implementation, runtime, report)
        if has_gloss:
            implementation = GlossyImplementation(implementation, runtime)
        else:
            implementation = SolidsImplementation(implementation, dataset, views, header, runtime)
        loading += time.perf_counter() - started

    def make(work: float) -> tuple[Learner, Model]:
        begun = None
        if earlier:
            with blaming(earlier.path):
                begun = implementation.load(header, earlier.state)
        task = TrainingTask(
            header,
            views,
            maps,
            hull,
            work,
            options,
            points=dataset.points,
            rough_depths=rough and rough.depths,
            ties=ties,
        )
        learner = implementation.start(task, begun)
        shown = WithOptics(learner.model, tracer, header.encoding.exposure) if is_traced else learner.model
        return learner, Model(header, shown, runtime)

    return make, loading


def _why_not_traced(options: TrainOptions, space: Space) -> str | None:
    """Mirrors are found in the views by their depth, and stand only where the poses are exact."""
    if not find_method(options.method).casts_rays:
        return f"the method {options.method} cannot bounce rays"
    if not options.use_depth:
        return "depth is switched off"
    if options.refine_poses:
        return "the poses are being refined"
    return "the dataset records no bounds" if space.unbounded else None

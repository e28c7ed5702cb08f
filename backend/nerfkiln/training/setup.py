"""From images in memory to everything that a step needs."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.model.header import Header
from nerfkiln.model.methods import find_method
from nerfkiln.model.methods.options import whole_number
from nerfkiln.model.model import Model
from nerfkiln.model.recipe import Plan
from nerfkiln.rendering.space import Space
from nerfkiln.rendering.views import Views
from nerfkiln.training.adjustments import Adjustments
from nerfkiln.training.attention import Attention
from nerfkiln.training.fitting import Fit, fit_scene
from nerfkiln.training.hull import clearances
from nerfkiln.training.occupancy import Occupancy
from nerfkiln.training.optics_pixels import read_tracer, without_optics
from nerfkiln.training.optimiser import Optimiser
from nerfkiln.training.options import TrainOptions
from nerfkiln.training.pixels import Pixels, depths_to_targets
from nerfkiln.training.stepper import Lesson
from nerfkiln.training.swept import SweptOccupancy

_POSE_SLACK = 0.04  # sides


@dataclass(frozen=True)
class Earlier:
    """What a resumed run keeps."""

    model: Model
    candidates: np.ndarray | None


def check_method(dataset: Dataset, options: TrainOptions) -> None:
    method = find_method(options.method)
    for name in options.method_options:
        if name not in method.options:
            offered = f"It has {', '.join(method.options)}." if method.options else "It has none."
            raise KilnError(f"The method {options.method} has no option {name!r}. {offered}")
    if method.check is not None:
        method.check(options.method_options)
    chosen_views(dataset, options)
    if method.needs_times and any(frame.camera.time is None for frame in dataset.train):
        raise KilnError(
            f"The method {options.method} needs a time for each frame, and {dataset.path} has none. "
            "Capture the scene as an animation, or choose another method."
        )


def chosen_views(dataset: Dataset, options: TrainOptions) -> Dataset:
    """With the option `views`, only so many of the training views, spread evenly through their list."""
    count = len(dataset.train)
    kept = whole_number(options.method_options, "views", count, 1, count)
    return replace(dataset, train=[dataset.train[index * count // kept] for index in range(kept)])


def prepare(
    dataset: Dataset, pixels: Pixels, options: TrainOptions, runtime: Runtime, work: float, earlier: Earlier | None
) -> tuple[Lesson, Occupancy]:
    method, maps = find_method(options.method), clearances(pixels, runtime.threads)
    if earlier is None:
        fit = fit_scene(dataset, maps, _POSE_SLACK * options.refine_poses, carving=not method.needs_times)
    else:
        stored = earlier.model.volume.occupied.cpu().numpy().copy()
        fit = Fit(earlier.model.header.space, stored if earlier.candidates is None else earlier.candidates)
    pixel_size = _pixel_size(pixels.cameras, fit.space)
    plan = Plan(
        work,
        fit.space.side / pixel_size,
        fit.space.unbounded,
        pixels.depths is not None,
        runtime.device.type != "cpu",
        runtime.free_bytes(),
        options.method_options,
    )
    recipe = method.recipe(plan)
    if earlier is None:
        first = dataset.train[0].camera
        viewpoints = np.array([camera.position for camera in pixels.cameras])
        size = (first.width, first.height)
        header = Header(options.method, method.shape(plan), fit.space, dataset.encoding, size, viewpoints, pixel_size)
        if options.use_depth and not (options.refine_poses or fit.space.unbounded):
            header = replace(header, tracer=read_tracer(dataset, fit.space))
        model = Model.untrained(header, recipe.first_step * recipe.render_share, runtime, options.seed)
        model.volume.occupied.copy_(torch.from_numpy(fit.candidates))
        if method.begin is not None:
            method.begin(model.volume, torch.from_numpy(fit.space.to_model(viewpoints)))
    else:
        model = earlier.model
    if pixels.depths is not None:
        depths_to_targets(pixels, fit.space.side)
    if model.header.tracer:
        pixels = without_optics(pixels, dataset, model.header.tracer, fit.space.side, runtime.threads)
    views = Views.of(pixels.cameras, fit.space, runtime.device)
    attention = Attention(maps, recipe, options.wild, runtime.device)
    adjustments = Adjustments(views, options.refine_poses, options.wild)
    occupancy = (SweptOccupancy if method.needs_times else Occupancy)(model, fit.candidates, recipe)
    optimiser = Optimiser(model, recipe)
    return Lesson(
        model, recipe, pixels, views, attention, adjustments, optimiser, occupancy.met, options.seed
    ), occupancy


def _pixel_size(cameras: list[Camera], space: Space) -> float:
    """On the subject, in scene units; from inside the cube, the subject is taken to be a third of a side away."""

    def distance(camera: Camera) -> float:
        away = max(float(np.linalg.norm(camera.position - space.centre)), space.side / 3)
        return 1.0 if camera.projection == "orthographic" else away

    return float(np.median([distance(camera) / abs(camera.fx) for camera in cameras]))

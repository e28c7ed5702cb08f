"""Splats that learn from another model's pictures. Those have no noise, and there can be as many as time allows."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from nerfkiln.blocks import Place
from nerfkiln.compute.host import large_zeros
from nerfkiln.compute.runtime import Runtime
from nerfkiln.compute.sizing import within_memory
from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.colour import Encoding
from nerfkiln.core.errors import EmptyModelError, KilnError
from nerfkiln.core.geometry import box_corners, farthest_points, normalised, survives
from nerfkiln.core.progress import Report, part, silent
from nerfkiln.interface import Burst, TrainingTask, TrainOptions
from nerfkiln.methods import pick_implementation
from nerfkiln.methods.splats.gloss import add_gloss
from nerfkiln.methods.splats.learner import SplatLearner
from nerfkiln.methods.splats.recipe import TEXTURE_NOISE, choose_recipe
from nerfkiln.model import Model
from nerfkiln.model.files import read_model_file
from nerfkiln.model.model import model_from_file
from nerfkiln.model.splats import cloud_of, model_from_cloud
from nerfkiln.scene.hull import free_space_maps
from nerfkiln.scene.views import BRIGHTEST, TrainingViews, depths_to_lengths
from nerfkiln.shading import WithShading
from nerfkiln.splats.cloud import Blending, SplatCloud
from nerfkiln.splats.transforms import brightened, reblended, thinned

_WORK = 6e8  # samples, by default
_SECONDS = (15.0, 120.0)  # the range of the default budget, however fast the device is
_TUNING_SHARE = 0.3  # of that, if there are splats already
_TUNING_FROM = 0.5  # the fraction of the schedule at which those start: growth is over, and the rates are low
_MOST_SPLATS = 300_000  # by default, so that a web page stays under 10 MB
# Of the splats that a dataset would get. With so many views to learn, more steps gain more than more splats do.
_SPLAT_SHARE = 0.5
_RENDERING_SHARE = 0.3  # of the time, at most
_VIEWS = (32, 400)  # the fewest, however long they take; and enough
_FEWEST_VIEWS_AGAIN = 12  # for splats that have learned a like model
_MOST_PIXELS = 60_000_000  # of all views: 0.7 GB
_LONGEST_SIDE = 1024  # pixels
_NEIGHBOURS = 4  # a new camera stands between an old one and one of so many
_PLACE_SIDE = 384  # pixels. A place needs many views more than it needs large ones
_TARGETS_TRIED = 8  # occupied cells, of which such a view looks at the nearest
_INSIDE = 0.5  # sides from the centre. Cameras that stand nearer look at the scene from within

Shown = Callable[[np.ndarray], np.ndarray]  # a teacher's (..., 4) pixels, as `TrainingViews.colours` would hold them


def distil(
    model: Model,
    blending: Blending,
    look: Encoding,
    *,
    count: int | None = None,
    seconds: float | None = None,
    start: SplatCloud | None = None,
    gloss: bool = False,
    report: Report = silent,
) -> SplatCloud:
    """Up to `count` splats that look like the model, with its regions and at its time. Splats are only tuned.

    For "display" they show it through `look`. For "linear" they hold its light after exposure, in its working space.
    `start` is what an earlier call gave for a like model, such as the frame before. It is trained on, which is quicker.
    With `gloss`, new linear splats of a model that has a shader reflect its surroundings: see `splats.gloss`.
    """
    implementation, runtime = pick_implementation("splats", model.runtime)
    round_figure = implementation.prepare()
    rate, cloud, started = runtime.trial_rate or round_figure, cloud_of(model), time.perf_counter()
    seconds = seconds or float(np.clip(_WORK / rate, *_SECONDS)) * (1 if cloud is start is None else _TUNING_SHARE)
    is_linear = blending == "linear"
    header = replace(model.header, method="splats", encoding=Encoding(is_linear))
    place = model.representation
    cameras = _cameras_within(model, place) if isinstance(place, Place) else _cameras_round(model)
    fewest = _VIEWS[0] if start is None else _FEWEST_VIEWS_AGAIN
    in_time = _until(started + _RENDERING_SHARE * seconds, fewest, len(cameras), part(report, 0, _RENDERING_SHARE))
    shown = _as_light(model.encoding, model.encoding) if is_linear else _as_displayed(look)
    # One ray a pixel is quicker, and many such views together show an edge sharper than any smoothed one does.
    views = _rendered(model, cameras, in_time, shown, is_linear, antialias=False)
    maps = free_space_maps(views, runtime.threads)
    if all(np.isinf(each.depths).all() for each in maps):
        raise EmptyModelError("The model shows nothing to make splats of. Check its regions, or train it for longer.")
    depths_to_lengths(views, header.space.side)

    begun = None
    task = TrainingTask(header, views, maps, None, seconds * (1 - _RENDERING_SHARE) * rate, TrainOptions())
    if start is not None:
        count = min(count or len(start), len(start))
        begun = model_from_cloud(thinned(start, count), runtime, header).representation
    elif cloud is None:
        wanted = count or _MOST_SPLATS
        count = within_memory(runtime, lambda room: min(wanted, round(_SPLAT_SHARE * choose_recipe(task, room).splats)))
    else:
        count = min(count or len(cloud), len(cloud))
        cloud = thinned(cloud, count)
        exposed = cloud if is_linear or not look.linear else brightened(cloud, look.exposure - model.encoding.exposure)
        nearest = replace(reblended(exposed, look, blending), antialiased=True)
        begun = model_from_cloud(nearest, runtime, header).representation
    task = replace(task, options=TrainOptions(method="splats", method_options={"splats": str(count)}))
    with runtime.working():
        learner = implementation.start(task, begun)
        assert isinstance(learner, SplatLearner)
        if is_linear:
            learner.aim_at_cycles()
        if gloss and is_linear and begun is None and (source := _shaded(model)):
            normals = source.materials(learner.model.cloud().positions)[0]
            add_gloss(learner.model.table, runtime.floats(normals), source.surroundings)
    # Slow pictures may have used up the budget, and the splats must still learn.
    left = max(started + seconds - time.perf_counter(), seconds / 2)
    first, steps, started = 0 if begun is None else _TUNING_FROM, 0, time.perf_counter()
    while (spent := (time.perf_counter() - started) / left) < 1:
        length = min(learner.longest_burst, max(steps, 1))
        with runtime.working():
            learner.advance(Burst(steps, length, first + (1 - first) * spent, 1.0))
        steps += length
        part(report, _RENDERING_SHARE, 1)(spent)
    learned = cloud_of(Model(header, learner.model, runtime))
    assert learned is not None
    return learned


def with_teacher(views: TrainingViews, encoding: Encoding, path: Path, runtime: Runtime) -> TrainingViews:
    """The views, and as many again that the model at `path` shows from between them. All take their depth from it.
    Noisy views are replaced by its own. Depths are as `load_views` gives them."""
    teacher = model_from_file(read_model_file(path), runtime)
    if teacher.encoding.linear != encoding.linear:
        raise KilnError(f"The teacher {path} was trained on other colours than this dataset's. Train it on this one.")
    cameras, random = list(views.cameras), np.random.default_rng(0)
    for camera, other in zip(views.cameras, _neighbours(views.cameras, random), strict=True):
        pose = (camera.pose + other.pose) / 2
        pose[:3, :3] = Rotation.from_matrix([camera.pose[:3, :3], other.pose[:3, :3]]).mean().as_matrix()
        cameras.append(replace(camera, pose=pose))
    shown = _as_light(teacher.encoding, encoding) if encoding.linear else _as_displayed(teacher.encoding)
    taught = _rendered(teacher, cameras, range(len(cameras)), shown, encoding.linear, antialias=True)
    if views.noise() <= TEXTURE_NOISE:
        is_usable = torch.ones(len(views.colours), dtype=torch.bool) if views.usable is None else views.usable
        own = taught.colours[: len(views.colours)]
        torch.where(is_usable[:, None], views.colours, own, out=own)
    return taught


def _shaded(model: Model) -> WithShading | None:
    """The shader may lie under traced mirrors and glass."""
    held = (model.representation, getattr(model.representation, "inner", None))
    return next((each for each in held if isinstance(each, WithShading)), None)


def _rendered(
    model: Model, cameras: list[Camera], turns: Iterable[int], shown: Shown, is_linear: bool, antialias: bool
) -> TrainingViews:
    """Of as many cameras as `turns` counts, from 0. Memory is taken only as it is filled."""
    *firsts, total = np.cumsum([0] + [camera.width * camera.height for camera in cameras]).tolist()
    colours = large_zeros((total, 4), torch.float16 if is_linear else torch.uint8)
    depths = large_zeros((total,))
    views, count = TrainingViews(cameras, firsts, colours, depths, None), 0
    for view in turns:
        picture = model.render(cameras[view], antialias=antialias)
        is_covered = picture.rgba[..., 3] > 0
        views.of_view(colours, view)[is_covered] = shown(picture.rgba[is_covered])
        views.of_view(depths, view)[:] = np.where(picture.surface > 0, picture.surface, picture.depth)
        count += 1
    end = [*firsts, total][count]
    return TrainingViews(cameras[:count], firsts[:count], colours[:end], depths[:end], None)


def _as_light(own: Encoding, wanted: Encoding) -> Shown:
    gains = np.array([2**wanted.exposure] * 3 + [1], np.float32)
    return lambda rgba: (own.to_linear(rgba, wanted.working_space) * gains).clip(0, BRIGHTEST)


def _as_displayed(look: Encoding) -> Shown:
    return lambda rgba: np.rint(255 * look.to_display(rgba))


def _until(deadline: float, fewest: int, most: int, report: Report) -> Iterator[int]:
    started = time.perf_counter()
    for view in range(most):
        spent = (time.perf_counter() - started) / max(deadline - started, 1e-9)
        if spent >= 1 and view >= fewest:
            return
        report(min(max(spent, view / most), 1))
        yield view


def _neighbours(cameras: list[Camera], random: np.random.Generator) -> list[Camera]:
    """For each, one of those that are the most like it in place and direction."""
    places = np.array([camera.position for camera in cameras])
    poses = np.hstack([places / (places.std(0).max() + 1e-30), [camera.pose[:3, 2] for camera in cameras]])
    return [cameras[other] for other in _one_nearby(poses, np.arange(len(poses)), random)]


def _one_nearby(points: np.ndarray, rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """For each of these `rows` of (n, d) points, another's, unless there is only one."""
    ranks = range(min(2, len(points)), min(_NEIGHBOURS + 1, len(points)) + 1)
    nearest = KDTree(points).query(points[rows], ranks)[1]
    return nearest[np.arange(len(rows)), random.integers(len(ranks), size=len(rows))]


def _cameras_within(model: Model, place: Place) -> list[Camera]:
    """Where training cameras stood, block by block, each facing something near. Any first few are spread evenly."""
    cells, random, half = model.occupied_cells(), np.random.default_rng(0), _PLACE_SIDE / 2
    held = cells.corner + (np.argwhere(cells.occupied) + 0.5) * cells.size
    held = held[survives(held, model.regions)]
    if not len(held):
        return _cameras_round(model)  # what the regions leave is smaller than a cell, or nothing
    bounds = np.array([held.min(0) - cells.size / 2, held.max(0) + cells.size / 2])
    eyes = np.resize(place.spread_eyes(model.viewpoints, bounds, _VIEWS[1]), (_VIEWS[1], 3))
    offsets = held[random.integers(len(held), size=(len(eyes), _TARGETS_TRIED))] - eyes[:, None]
    ways = normalised(offsets[np.arange(len(eyes)), np.linalg.norm(offsets, axis=-1).argmin(1)])
    order = farthest_points(np.hstack([eyes / model.header.space.side, ways / 2]), len(eyes))
    return [
        Camera(look_at(eyes[row], eyes[row] + ways[row]), _PLACE_SIDE, _PLACE_SIDE, half, half, half, half)
        for row in order
    ]


def _cameras_round(model: Model) -> list[Camera]:
    """Among the training cameras, since only from there is the model known to be right, and with their pixels' size.
    Any first few of them are spread evenly."""
    space, random = model.header.space, np.random.default_rng(0)
    offsets = model.viewpoints - space.centre
    rows = np.resize(np.arange(len(offsets)), 4 * _VIEWS[1])
    ends, shares = offsets[[rows, _one_nearby(offsets, rows, random)]], random.random((len(rows), 1))
    eyes = ends[0] + shares * (ends[1] - ends[0])
    is_inside = np.median(np.linalg.norm(offsets, axis=1)) < _INSIDE * space.side
    ways = normalised(random.normal(size=eyes.shape) if is_inside else -eyes)
    corners = box_corners(*model.bounds)
    cameras = []
    for row in farthest_points(np.hstack([eyes / space.side, ways]), _VIEWS[1]):
        eye, (width, height) = space.centre + eyes[row], model.image_size
        focal = max(float(np.linalg.norm(eyes[row])), space.side / 3) / model.header.pixel_size
        if is_inside or not space.unbounded:  # otherwise the frames show what the photos did
            width = height = math.ceil(2 * focal)
        camera = Camera(look_at(eye, eye + ways[row]), width, height, focal, focal, width / 2, height / 2)
        pixels, depths = camera.project(corners)
        if not (is_inside or space.unbounded) and depths.min() > 0:
            low, high = np.floor(pixels.min(0)).clip(0, width - 1), np.ceil(pixels.max(0)).clip(1, width)
            camera = camera.window(*map(int, (*low, *np.maximum(high, low + 1))))
        cameras.append(camera.shrunk(max(camera.width / _LONGEST_SIDE, camera.height / _LONGEST_SIDE, 1)))
    pixels = np.cumsum([camera.width * camera.height for camera in cameras])
    return cameras[: max(int(np.searchsorted(pixels, _MOST_PIXELS)), _VIEWS[0])]

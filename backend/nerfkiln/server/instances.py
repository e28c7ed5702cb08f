"""A NeRF object of the scene as views of its model, rendered in slices of time: a picture, a billboard or one ray."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from nerfkiln import images
from nerfkiln.core.cameras import Camera
from nerfkiln.core.colour import opaque
from nerfkiln.core.geometry import box_corners, transform_points
from nerfkiln.core.progress import Report, part
from nerfkiln.core.view import Picture, RenderOptions, View
from nerfkiln.model import Model
from nerfkiln.protocol.instances import LARGEST_NUMBER, NerfInstance, Shutter
from nerfkiln.protocol.messages import Done, MakeBillboard, RaySamples, ShareDone
from nerfkiln.server import blur
from nerfkiln.server.channel import GO_ON, Slices, Tell, Work

_SLICE_SECONDS = 0.025  # the longest that another viewport, or training, waits for this one
_FEWEST_RAYS = 256  # in fewer, the cost of the call itself would pass for that of the rays
_MOST_FUSED_SLICES = 64  # A slice has a cost of its own, as with glass, which thinner ones would only multiply.
_SLICE_GROWTH = 1.25  # from one to the next, at most
_MOST_SUPERSAMPLED_SIDE = 2048  # rays. A picture that is so large already does not flicker enough to pay for more
_BOX_MARGIN = 0.05  # of the bounds: a model may reach a little beyond them

_MOST_CELLS = 600_000  # that show something. Blender builds the mesh anew for each frame
_LEAST_SHOWN = 1 / 4  # of the picture. Cells that show nothing cost too, until Blender has deleted them
_FAINTEST = 1 / 512  # alpha that rounds to nothing in 8 bits
_FRINGE_PIXELS = 3  # how far a solid pixel lends its depth to faint ones
_CLIP_MARGIN = 1e-3  # of the near clipping depth, so that rounding clips no vertex
_NOTHING = np.zeros((2, 2, 4), np.float32)  # the least that makes a grid


@dataclass
class RayCost:
    """The seconds that a ray has taken lately."""

    in_pictures: float
    in_slices: float

    def rays_in(self, seconds: float) -> int:
        """For a whole picture."""
        return max(_FEWEST_RAYS, int(seconds / self.in_pictures))

    def rays_a_slice(self) -> int:
        return max(_FEWEST_RAYS, int(_SLICE_SECONDS / self.in_slices))

    def record_picture(self, rays: int, seconds: float) -> None:
        # A geometric mean, so that one slow call, such as the first, is soon forgotten.
        if rays >= _FEWEST_RAYS // 2:
            self.in_pictures = math.sqrt(self.in_pictures * max(seconds, 1e-5) / rays)

    def record_slice(self, rays: int, seconds: float) -> None:
        """Slices shrink at once but grow slowly, since an empty band may be followed by a full one."""
        if rays >= self.rays_a_slice() // 2 or seconds > _SLICE_SECONDS:
            self.in_slices = max(seconds / rays, self.in_slices / _SLICE_GROWTH)


def instance_view(
    model: Model,
    instance: NerfInstance,
    camera: Camera,
    normals: bool = False,
    most_across: int = View.most_rays_across,
) -> tuple[View, float]:
    """The view through `camera`, which is the instance's own, a crop of it or that at another size.

    Also the depth, in the instance's camera, at which the view's depths start.
    """
    start = 0.0
    if camera.projection == "orthographic":
        # A viewport starts these rays hundreds of metres back, which in an unbounded model is behind its sky.
        start = max(instance.near, camera.project(corners(model, instance))[1].min())
        pose = camera.pose.copy()
        pose[:3, 3] -= start * pose[:3, 2]
        camera = replace(camera, pose=pose)
    options = RenderOptions(instance.regions, instance.camera.time or 0, normals)
    most_across = min(max(_MOST_SUPERSAMPLED_SIDE // max(camera.width, camera.height), 1), most_across)
    near, far = max(instance.near - start, 0), max(instance.far - start, 0)
    return View(camera, options, instance.matrix, near, far, most_rays_across=most_across), start


def render_instance(
    model: Model,
    instance: NerfInstance,
    camera: Camera,
    cost: RayCost,
    normals: bool = False,
    antialias: bool = True,
    report: Callable[[float], None] = lambda fraction: None,
    most_across: int = View.most_rays_across,
) -> Slices[Picture]:
    """Its `depth` is the one for Blender to test against: that of the surface if there is one, less the lift."""
    view, start = instance_view(model, instance, camera, normals, most_across)
    view = replace(view, antialias=antialias)
    least = model.rays_for(view) // _MOST_FUSED_SLICES if model.runtime.kernels == "fused" else 0
    slices = model.render_in_slices(view, lambda: max(cost.rays_a_slice(), least))
    total = 0.0
    while True:
        began = time.perf_counter()
        try:
            done = next(slices)
        except StopIteration as end:
            picture: Picture = end.value
            break
        seconds = time.perf_counter() - began
        total += seconds
        cost.record_slice(done.rays, seconds)
        report(done.fraction)
        yield GO_ON
    cost.record_picture(model.rays_for(view), total)
    depth = np.where(picture.surface > 0, picture.surface, picture.depth)
    return replace(
        picture, depth=np.maximum(depth - np.float32(instance.lift), np.float32(view.near)) + np.float32(start)
    )


def probe_ray(model: Model, instance: NerfInstance) -> RaySamples:
    """The ray through the middle of the instance's picture. Places, distances and density are the scene's."""
    camera = instance.camera
    middle = np.array([[camera.width / 2, camera.height / 2]])
    view, _ = instance_view(model, instance, camera)
    ray, _ = view.rays(middle)
    seen = model.edited(instance.regions).at(view.options.time)
    found = seen.trace(ray.origins[0], ray.directions[0], ray.near[0], ray.far[0])
    origin, direction = (each[0] for each in camera.rays(middle))
    points = transform_points(instance.matrix, found.points)
    density = found.density / np.linalg.norm(instance.matrix[:3, :3] @ ray.directions[0])
    columns = (points, (points - origin) @ direction, density, found.transmittance, found.weights)
    return RaySamples(origin, *(np.nan_to_num(column).clip(-LARGEST_NUMBER, LARGEST_NUMBER) for column in columns))


def corners(model: Model, instance: NerfInstance) -> np.ndarray:
    """(8, 3) corners, in the scene's world, of a box round the model."""
    low, high = np.asarray(model.bounds, float)
    margin = _BOX_MARGIN * (high - low).max()
    return transform_points(instance.matrix, box_corners(low - margin, high + margin))


def crop(model: Model, instance: NerfInstance) -> Camera | None:
    """The part of the instance's camera in which the model can appear, if it can."""
    camera = instance.camera
    if model.unbounded or camera.projection == "fisheye":
        return camera
    if camera.projection == "equirectangular":
        return _crop_panorama(camera, corners(model, instance))
    pixels, depth = camera.project(corners(model, instance))
    if depth.max() < instance.near or depth.min() > instance.far:
        return None
    if camera.projection == "perspective" and depth.min() <= 0:
        return camera
    return _window_round(camera, pixels)


def _crop_panorama(camera: Camera, box: np.ndarray) -> Camera | None:
    """To the ball round (8, 3) corners, as a box's edges bulge beyond its corners here."""
    centre = box.mean(0)
    middle, distance = camera.project(centre)
    radius = np.linalg.norm(box - centre, axis=1).max()
    if radius >= distance:
        return camera
    focal = np.array([camera.fx, camera.fy])
    longitude, latitude = np.abs(middle - (camera.cx, camera.cy)) / focal
    down = math.asin(radius / distance)
    across = math.asin(math.sin(down) / math.cos(latitude)) if latitude + down < math.pi / 2 else math.pi
    if longitude + across >= math.pi:  # It holds a pole, or lies on the seam.
        across = math.inf
    return _window_round(camera, middle + np.outer((-1, 1), focal * (across, down)))


def _window_round(camera: Camera, pixels: np.ndarray) -> Camera | None:
    size = (camera.width, camera.height)
    left, top = np.clip(np.floor(pixels.min(0)), 0, size).astype(int).tolist()
    right, bottom = np.clip(np.ceil(pixels.max(0)), 0, size).astype(int).tolist()
    return camera.window(left, top, right, bottom) if left < right and top < bottom else None


def with_pixels(camera: Camera, count: int) -> Camera:
    """The same view in about `count` pixels, or `camera` itself if that has no more."""
    pixels = camera.width * camera.height
    return camera if pixels <= count else camera.shrunk(math.sqrt(pixels / count))


def make_billboard(model: Model, request: MakeBillboard, cost: RayCost, tell: Tell) -> Work:
    """For a final render: a picture on a relief, which Blender's own engines render with the rest of the scene.

    The picture is a premultiplied linear EXR. The relief is a float EXR with one pixel for each vertex of a grid
    over the picture: its place in the scene's world in RGB, and in A a weight, which is 0 where there is nothing to
    show. Under perspective the weight is the depth, as (u * depth, v * depth, depth) is linear in space: the picture
    then lands on the right pixels however a face is tilted.
    """
    instance = request.instance
    model = (request.loose_only and model.loose()) or model
    surface, shutter = model.carried_surface(), request.shutter
    colour = relief = _NOTHING

    def report(share: float) -> None:
        tell(ShareDone(share))

    if camera := crop(model, instance):
        if shutter and surface is None:
            picture = yield from _exposed(model, instance, camera, shutter, cost, report)
        else:
            picture = yield from render_instance(model, instance, camera, cost, report=report)
        colour = model.encoding.to_linear(picture.rgba, request.working_space)
        relief = _relief(camera, picture, instance.near)
        if shutter and surface:
            paths = blur.relief_paths(surface.motion, instance, shutter, camera, picture, relief)
            for name, term in zip(request.paths, paths, strict=False):
                images.write_exr(Path(name), opaque(term), half=False)
    images.write_exr(Path(request.colour), colour, half=False, space=request.working_space)
    images.write_exr(Path(request.relief), relief, half=False)
    return Done()


def _exposed(
    model: Model, instance: NerfInstance, camera: Camera, shutter: Shutter, cost: RayCost, report: Report
) -> Slices[Picture]:
    """The mean of its pictures while the shutter is open."""
    times = blur.exposure_times(shutter)

    def drawn(number: int) -> Slices[Picture]:
        then = replace(instance, camera=replace(instance.camera, time=times[number]))
        share = part(report, number / len(times), (number + 1) / len(times))
        return render_instance(model, then, camera, cost, report=share)

    mean = yield from drawn(0)
    for number in range(1, len(times)):
        mean = blur.blended(mean, (yield from drawn(number)), 1 / (number + 1))
    return mean


def _relief(camera: Camera, picture: Picture, near: float) -> np.ndarray:
    alpha = picture.rgba[..., 3]
    shown = alpha > _FAINTEST
    if not shown.any():
        return _NOTHING
    step = math.ceil(math.sqrt(max(shown.sum(), _LEAST_SHOWN * shown.size) / _MOST_CELLS))
    columns = np.linspace(0, camera.width, math.ceil(camera.width / step) + 1)
    rows = np.linspace(0, camera.height, math.ceil(camera.height / step) + 1)
    vertices = np.stack(np.meshgrid(columns, rows), -1)

    # Faint pixels have vague depths, so each takes that of the nearest solid one, unless that is far off.
    solid = alpha > min(0.5, alpha.max() / 2)
    distance, nearest = ndimage.distance_transform_edt(~solid, return_indices=True)
    depth = np.where(shown & (distance > _FRINGE_PIXELS), picture.depth, picture.depth[tuple(nearest)])
    at = [vertices[..., 1] - 0.5, vertices[..., 0] - 0.5]
    depth = ndimage.map_coordinates(depth, at, order=1, mode="nearest")
    depth = np.maximum(depth, near + _CLIP_MARGIN * abs(near))
    # A face stays only if all its vertices do, so those within a cell and a pixel of anything shown are kept.
    needed = ndimage.map_coordinates(ndimage.maximum_filter(shown, 2 * step + 3), at, order=0, mode="nearest")
    weight = np.where(needed, depth if camera.projection == "perspective" else 1, 0)
    return np.concatenate([camera.unproject(vertices, depth), weight[..., None]], -1).astype(np.float32)

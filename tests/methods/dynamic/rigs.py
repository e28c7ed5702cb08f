"""A ball that flies and turns, with all that a capture would record of it; and a rough field to compare kernels on."""

from dataclasses import replace

import numpy as np
import torch
import trimesh
from scipy.spatial.transform import Rotation

from nerfkiln import images
from nerfkiln.core.colour import Encoding
from nerfkiln.datasets.animation import Animation
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.datasets.motion import Motion, Track, split_poses
from nerfkiln.devices.moving_check import random_rays, rough_training
from nerfkiln.images.ball import ball_cameras
from nerfkiln.interface import Header, TrainingTask, TrainOptions
from nerfkiln.scene.hull import free_space_maps
from nerfkiln.scene.space import Space
from nerfkiln.scene.views import SuppliedRays, TrainingViews

RADIUS, BOUNDS = 0.45, np.array([[-1.2] * 3, [1.2] * 3])


def pose_at(time, turns=0.5, speed=1.2):
    """(3, 4), from the ball's own frame, in which it rests at time 1/2."""
    turn = Rotation.from_rotvec([0, 0, 2 * np.pi * turns * (time - 0.5)]).as_matrix()
    return np.column_stack([turn, [speed * (time - 0.5), 0, 0]])


def to_rest(points, time, pose_at=pose_at):
    poses = np.array([pose_at(each) for each in np.broadcast_to(time, len(points))])
    return np.einsum("ni,nij->nj", points - poses[:, :, 3], poses[:, :, :3])


def flying_ball(folder, frames=24, size=32, pose_at=pose_at, is_shown=lambda time: True):
    """One view of each frame, with depth and flow. The held-out views are at other places, and between the frames."""
    step, made = 1 / (frames - 1), []
    times = [*np.linspace(0, 1, frames), *((np.array([0.1, 0.3, 0.7, 0.9]) // step + 0.5) * step)]
    cameras = np.random.default_rng(0).permutation(ball_cameras(len(times), size))
    for index, (time, camera) in enumerate(zip(times, cameras, strict=True)):
        pixels, pose = camera.pixel_centres(), pose_at(time)
        origins, directions = camera.rays(pixels)
        ahead = ((pose[:, 3] - origins) * directions).sum(-1)
        room = RADIUS**2 - np.square(pose[:, 3] - origins).sum(-1) + ahead**2
        hit, lengths = (room > 0) & is_shown(time), ahead - np.sqrt(room.clip(0))
        own = (origins + lengths[..., None] * directions - pose[:, 3]) @ pose[:, :3]
        paths = {name: folder / f"{index}-{name}.exr" for name in ("depth", "flow_forward", "flow_backward")}
        images.write_png(folder / f"{index}.png", np.dstack([(0.5 + 0.45 * np.sin(7 * own)), hit]))
        images.write_exr(paths["depth"], hit * lengths * camera.depth_per_length(directions))
        for name, then in (("flow_forward", time + step), ("flow_backward", time - step)):
            moved = camera.project(own @ pose_at(then)[:, :3].T + pose_at(then)[:, 3])[0]
            images.write_exr(
                paths[name], np.dstack([moved - pixels, hit & (-1e-9 < then < 1 + 1e-9), np.ones_like(hit)])
            )
        made.append(Frame(replace(camera, time=float(time)), folder / f"{index}.png", **paths))
    animation = Animation((1, frames), 24.0)
    return Dataset(
        folder, "ball", made[:frames], made[frames:], bounds=BOUNDS, depth_is_exact=True, animation=animation
    )


def without_flow(dataset):
    return replace(dataset, animation=None)


def true_motion():
    times, ball = np.linspace(0, 1, 24), trimesh.creation.icosphere(2, RADIUS)
    points, faces = np.float32(ball.vertices), np.int32(ball.faces)
    rigid = np.empty((0, *points.shape), np.float32), np.empty((len(times), 0), np.float32)
    poses, shown = split_poses(np.array([[pose_at(time)] for time in times])), np.ones((len(times), 1), bool)
    places, normals = np.eye(4, dtype=np.float32)[None, :3], np.float16(points[faces] / RADIUS)
    track = Track(faces, normals, points, points, *rigid, poses, shown, places, np.zeros(len(faces), bool))
    return Motion(np.zeros(3), 0.01, times, (track,))


def rough_state(runtime, unbounded=False, **recipe):
    """Training on random pictures, with masks, supplied rays, ties of both kinds and poses to refine."""
    generator, count, size = torch.Generator().manual_seed(0), 7, 16
    cameras = [replace(each, time=view / (count - 1)) for view, each in enumerate(ball_cameras(count, size))]
    pixels = count * size**2
    rays = random_rays(20, torch.device("cpu"))
    ends = torch.rand(20, 1, generator=generator), torch.ones(20, 1), 0.5 * torch.ones(20, 4)
    supplied = SuppliedRays(
        torch.randint(-60, 20, (pixels,), generator=generator, dtype=torch.int32).clamp(min=-1),
        torch.cat([rays.origins, ends[0], rays.directions, *ends[1:]], 1),
    )
    colours = torch.randint(256, (pixels, 4), generator=generator, dtype=torch.uint8)
    usable = torch.rand(pixels, generator=generator) < 0.8
    views = TrainingViews(cameras, list(range(0, pixels, size**2)), colours, None, usable, supplied)
    ties = 0.1 + 0.8 * torch.rand(50, 12, generator=generator)
    ties[:, 8:] *= torch.tensor([0.01, 0.01, 0.01, 0])
    ties[::2, 7:] = torch.tensor([-1.0, 0, 0, 0, 0])
    header = Header("dynamic", Space(np.zeros(3), 3.0, unbounded), Encoding(), (size, size), np.ones((count, 3)), 0.1)
    options = TrainOptions(refine_poses=True)
    task = TrainingTask(header, views, free_space_maps(views), None, 0.0, options, ties=ties)
    _, train = rough_training(runtime, task)
    train.error_map.draw_table.copy_(torch.randint(len(train.error_map.errors), (1 << 18,), generator=generator))
    return replace(train, recipe=replace(train.recipe, **recipe))


def step_errors(ours, twin, before):
    """After a step from an empty optimiser: of the gradients and the tables' changes, as shares of their norms."""

    def results(train):
        found = {f"size of {name}": each.sqrt() for name, each in train.optimiser.variances.items()}
        found |= train.optimiser.means | {"cameras": train.refinement.gradients[:, :6]}
        return found | {
            f"change of {name}": train.optimiser.parameters[name].detach().cpu() - before[name] for name in before
        }

    found, expected = results(ours), results(twin)
    marks = twin.hit_mask[:-1]
    assert (ours.hit_mask[:-1].cpu() != marks).sum() < 0.02 * marks.sum()
    return {name: float((found[name].cpu() - each).norm() / each.norm()) for name, each in expected.items()}


def tables_of(train):

    names = [name for name in train.optimiser.parameters if name.endswith("table")]
    return {name: train.optimiser.parameters[name].detach().cpu().float().clone() for name in names}

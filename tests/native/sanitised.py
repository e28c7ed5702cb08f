"""A program for test_sanitisers.py: hard use of the kernels, compiled with AddressSanitizer and UBSan.

Python itself runs with AddressSanitizer's library preloaded, so every tensor lies between poisoned bytes. Overruns
from one member of a struct into the next are seen only where they index an array past its declared size.
"""

import ctypes
import functools
import itertools
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from nerfkiln.compute import host
from nerfkiln.compute.native import library
from nerfkiln.core.geometry import Region, region_table
from nerfkiln.core.view import View
from nerfkiln.devices.shader_check import random_poses
from nerfkiln.methods.hashgrid.cpu import jobs
from nerfkiln.methods.hashgrid.cpu.engine import cameras_of
from nerfkiln.methods.hashgrid.cpu.renderer import CpuRenderer
from nerfkiln.methods.splats.cpu import CpuRasteriser
from nerfkiln.methods.splats.lenses import lens_of
from nerfkiln.radiance.learner import StepBatch
from nerfkiln.radiance.sampling import FAR, Rays
from nerfkiln.scene.camera_table import CameraTable
from nerfkiln.shading.points import SurfacePoints
from tests.methods.splats import rigs as splat_rigs
from tests.native.builds import CLANG, SANITISED
from tests.native.rigs import SCENES, Scene, fused_stepper
from tests.runs import on_cpu
from tests.shading import rigs as shading_rigs

THREADS = 3
COUNTS = (0, 1, 15, 17, 129, 1025)  # around the sizes of a tile, a group and a task
STRANGE = torch.tensor([float("nan"), float("inf"), -float("inf"), 0.0, 3e38, -3e38, 1e-42])
_SPLAT_SCRATCH = ("footprints", "lists", "entries", "sums")
_SANITISE = ["-fsanitize=address,undefined,bounds", "-fno-sanitize-recover=all", "-shared-libasan"]
# With a check inlined at every access of every unrolled loop, one build takes minutes to compile.
_SANITISE += ["-fsanitize-address-outline-instrumentation"]
_ROLLED_UP = '#include "simd.h"\n#undef UNROLL\n#define UNROLL\n'


def compile_sanitised(root, source, folders, flags):
    """In place of Warp's compiler, which has no sanitisers."""
    target = ["-march=native"] if flags is None else [part for flag in flags.split() for part in ("-Xclang", flag)]
    source = f"{_ROLLED_UP}{source}"
    source += 'extern "C" void enter(kiln::u64 address, int thread) { kiln::run(address, thread); }'
    options = ["-std=c++17", "-O1", "-gline-tables-only", "-w", "-shared", "-fPIC", *_SANITISE, *target]
    path = f"{tempfile.mkdtemp(dir=root)}/kernels.so"  # it stays, so that a report can name its lines
    command = [CLANG, *options, *(f"-I{each}" for each in folders), "-xc++", "-", "-o", path]
    subprocess.run(command, input=source, text=True, check=True, env=os.environ | {"LD_PRELOAD": ""})
    enter = ctypes.CDLL(path).enter
    return lambda address, thread: functools.partial(enter, ctypes.c_uint64(address), thread)


def allocate_where_the_sanitiser_looks():
    """`large_zeros` maps whole pages, of which AddressSanitizer knows nothing."""
    mapping = host.large_zeros
    for name, module in list(sys.modules.items()):
        if name.startswith("nerfkiln.") and getattr(module, "large_zeros", None) is mapping:
            module.large_zeros = lambda shape, dtype=torch.float32: torch.zeros(shape, dtype=dtype)


def spoil(buffers, random):
    """Each is left full of random bits, or of NaNs."""
    for buffer in buffers:
        words = buffer.numpy().view(np.uint64)
        words[:] = np.resize(random.bit_generator.random_raw(1021), len(words)) if random.random() < 0.7 else 2**64 - 1


def strange(values, random):
    """With one number in five replaced."""
    choices = STRANGE[random.integers(len(STRANGE), size=values.shape)]
    return torch.where(torch.from_numpy(random.random(values.shape) < 0.2), choices, values)


def take_steps(train, stepper, random=None):
    """Ragged batches, and then rays so long that some find no room. Returns all that was learned."""
    for samples, step_length, samples_per_ray in ((1, 1 / 30, 64), (500, 1 / 48, 9), (70, 1 / 3000, 0.5)):
        if random:
            spoil(
                [
                    *stepper.engine.crew.workspaces,
                    stepper.job.tensors["chunk_reports"],
                    stepper.job.tensors["update"]["gradients"],
                ],
                random,
            )
        stepper.samples_per_ray[0] = samples_per_ray
        stepper.run(StepBatch(3, 1, step_length, samples, 1.0))
    learned = [*train.optimiser.parameters.values(), train.error_map.errors, train.hit_mask]
    return [each.detach().clone() for each in learned]


def rendering_calls(scene, train, random, change=lambda values, random: values):
    """Calls of every kind and size. Each takes a renderer, and returns tensors."""
    space, runtime = train.model.space, train.model.runtime
    edits = [Region("sphere", False, np.diag([0.5, 0.5, 3, 1])), Region("box", True, np.eye(4))]
    regions = change(runtime.floats(region_table(edits, space.matrix)), random)

    def uniform(*shape):
        return runtime.floats(random.random(shape))

    def parts(rendered):
        return rendered.rgba, rendered.depth, rendered.surface

    def picture(camera, positions, step_length):
        table = CameraTable.of_view(View(camera), space, runtime)
        table = replace(table, poses=change(table.poses, random))
        return lambda renderer: parts(renderer.view(table, positions, step_length, None))

    def calls_of(count, camera):
        points = change(uniform(count, 3), random)
        directions = change(torch.nn.functional.normalize(uniform(count, 3) - 0.5, dim=1), random)
        near = change(uniform(count) / 10, random)
        rays = Rays(points - 0.5, directions, near, change(torch.full((count,), FAR), random), near, near, near)
        step_length = 1 / 40 if count < 100 else 1 / 3  # the sanitisers make every sample slow
        return [
            lambda renderer: [renderer.density(points, near)],
            lambda renderer: renderer.colour(points, near, directions),
            lambda renderer: parts(renderer.rays(rays, step_length, regions if count % 3 else None)),
            picture(camera, change(uniform(count, 2) * 60 - 6, random), step_length),
            picture(camera.resized(1 + count % 13, 1 + count % 19), None, 1 / 10),
        ]

    cameras = itertools.cycle(frame.camera for frame in scene.dataset.test)
    return [call for count in COUNTS for call in calls_of(count, next(cameras))]


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def small_state(scene, build, threads):
    return scene.state(on_cpu(threads=threads, build=build), first_batch=640, last_batch=640)


def train_on_garbage(scene, build, random):
    """Nothing may depend on what the workspaces held, or on which thread did the work."""
    train = small_state(scene, build, 1)
    expected = take_steps(train, fused_stepper(train))
    train = small_state(scene, build, 6 if scene.name == "photos" else THREADS)  # six cut each level in two
    assert_same(take_steps(train, fused_stepper(train), random), expected)


def render_in_any_order(scene, build, random):
    train = small_state(scene, build, THREADS)
    calls = rendering_calls(scene, train, random)
    renderer = CpuRenderer(train.model.volume, train.model.runtime)
    results = [call(renderer) for call in calls]
    for index in random.permutation(len(calls)):
        if random.random() < 0.5:  # otherwise they hold what another kind of call left
            spoil(renderer.engine.crew.workspaces, random)
        assert_same(calls[index](renderer), results[index])


def take_nonsense(scene, build, random):
    """This has no right answer, but must end, and stay within its memory."""
    train = small_state(scene, build, THREADS)
    volume, stepper = train.model.volume, fused_stepper(train)
    renderer = CpuRenderer(volume, train.model.runtime)
    for is_full in (False, True):
        volume.occupied.fill_(is_full)
        volume.revision += 1
        stepper.run(StepBatch(3, 1, 1 / 20, 500, 1.0))
    calls = rendering_calls(scene, train, random, strange)
    for call in calls:
        call(renderer)
    stepper.job.assign(cameras=cameras_of(replace(train.cameras, poses=strange(train.cameras.poses, random))))
    stepper.run(StepBatch(3, 1, 1 / 20, 500, 1.0))
    for weights in volume.field.layers:
        weights.detach().copy_(strange(weights.detach(), random))
    stepper.run(StepBatch(3, 1, 1 / 20, 500, 1.0))
    for call in calls[10:20]:
        call(renderer)


def shade_garbage(build, random, is_carried):
    """The shader: first on spoiled workspaces, where nothing may change, and then on nonsense."""
    poses = random_poses(max(COUNTS), random) if is_carried else None

    def poses_of(count, change):
        return change(poses[:count].float(), random).half() if is_carried else None

    def results(kernels, optimiser, is_spoiled, change=lambda values, random: values):
        found = []
        for count in COUNTS:
            if is_spoiled:
                spoil(kernels.engine.crew.workspaces, random)
            points, directions = (change(each[:count], random) for each in (truth.places, truth.directions))
            found.append(kernels.colours(points, directions, count % 2 == 1, poses_of(count, change)))
        if is_spoiled:
            spoil([*kernels.engine.crew.workspaces, kernels.job.tensors["update"]["gradients"]], random)
        kernels.take_steps(0, 1, 1, 1.0, True)
        return found + [each.detach().clone() for each in optimiser.parameters.values()]

    points = shading_rigs.random_points(max(COUNTS))
    truth = SurfacePoints.of(points)
    kernels, _, optimiser, _ = shading_rigs.begun(on_cpu(build=build), points, poses)
    expected = results(kernels, optimiser, False)
    kernels, shader, optimiser, recipe = shading_rigs.begun(on_cpu(threads=THREADS, build=build), points, poses)
    assert_same(results(kernels, optimiser, True), expected)
    for count in (1, 50):  # a run of neighbours wraps round the first
        kernels.begin(strange(points[:count].float(), random).half(), optimiser, recipe, 0, poses_of(count, strange))
        results(kernels, optimiser, True, strange)
        for weights in shader.layers:
            weights.detach().copy_(strange(weights.detach(), random))


def draw_garbage(build, random):
    """The splats: on spoiled memory and any number of threads, where nothing may change, and then on nonsense."""

    def results(threads, is_spoiled, change=lambda values, random: values):
        found = []
        for index, view in enumerate(splat_rigs.VIEWS.values()):
            rasteriser = CpuRasteriser(on_cpu(threads=threads, build=build))  # a new one runs out of entries
            lens = lens_of(view, splat_rigs.SPACE)
            table = splat_rigs.random_table(COUNTS[index + 1], degree=index % 4, is_linear=index % 2 == 1)
            table.groups = change(table.groups, random)
            found.append(rasteriser.draw(table, lens, None).rgba)
            if is_spoiled:
                held = rasteriser.job.tensors
                scratch = [held[name].view(-1).view(torch.uint8) for name in _SPLAT_SCRATCH if name in held]
                scratch = [each[: len(each) // 8 * 8] for each in scratch]  # whole words
                spoil([*rasteriser._crew.workspaces, *scratch], random)
            found += splat_rigs.step_results(rasteriser, table, lens, 3).values()
        return found

    assert_same(results(THREADS, True), results(1, False))
    results(THREADS, True, strange)


def overrun(scene, build):
    """Ask for one density more than there is room for."""
    train = scene.state(on_cpu(build=build))
    engine = CpuRenderer(train.model.volume, train.model.runtime).engine
    job = jobs.QueryJob(count=1 << 10, points=torch.zeros(1 << 10, 3), densities=host.large_zeros((1023,)))
    engine.run(jobs.QUERY, job)


def main(root):
    library._compile = functools.partial(compile_sanitised, root)
    allocate_where_the_sanitiser_looks()
    scenes = {name: Scene(root, name) for name in SCENES}
    for name, build in SANITISED.items():
        random = np.random.default_rng(0)
        for scene in (scenes["smoke, lenses and masks"], scenes["photos"]):  # one bounded, and one not
            render_in_any_order(scene, build, random)
            take_nonsense(scene, build, random)
        for scene in scenes.values():
            train_on_garbage(scene, build, random)
        print(f"clean: {name}", flush=True)
    for is_carried in (False, True):  # in one build: only code that the field has proved differs between them
        shade_garbage(build, random, is_carried)
    print("clean: the shader", flush=True)
    draw_garbage(build, random)
    print("clean: the splats", flush=True)
    overrun(scenes["captured"], build)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

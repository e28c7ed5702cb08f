"""`python -m benchmarks.gpu.stages STAGE DATASET OUTPUT RESULTS [--emulate]`: one stage, as `runner` starts it."""

import contextlib
import gc
import json
import platform
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from benchmarks.gpu.bench import Bench, EmulatedBench
from benchmarks.gpu.report import SPLAT_SECONDS, TARGET_PSNR
from nerfkiln import KilnError, __version__, images
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.methods import METHODS
from nerfkiln.datasets.dataset import Frame
from nerfkiln.devices import hardware
from nerfkiln.devices import self_check as check
from nerfkiln.devices.moving_check import check_moving, moving_results
from nerfkiln.devices.self_check import step_gradients
from nerfkiln.devices.shader_check import random_points, shader_results
from nerfkiln.images.ball import ball_dataset
from nerfkiln.images.sheets import SheetCell, contact_sheet
from nerfkiln.methods.dynamic import cuda as dynamic
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.design import LEVELS, LONG_LEVELS
from nerfkiln.methods.splats import cuda as splatting
from nerfkiln.model import Model
from nerfkiln.radiance.kernels import reference
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.radiance.recipe import Workload
from nerfkiln.shading import cuda as shading
from nerfkiln.shading.points import SurfacePoints
from nerfkiln.shading.recipe import shader_shape, shading_recipe
from nerfkiln.shading.surroundings import Surroundings
from nerfkiln.shading.wrapper import new_shader
from nerfkiln.training import Trainer, TrainOptions

_OLDEST_TARGET = "compute_75"  # PTX for the oldest cards, which the driver finishes for this one
_BUDGETS = (1.0, 5.0)  # seconds
_FIRST_UNFUSED_BUDGET = 5.0
_LONGEST_BUDGET = 20.0  # in search of the target; a longer would outlast its stage
_GOOD_SECONDS, _GOOD_GLIMPSE = 60.0, 1.0  # a Good bake, and how much of it is run
_SMALL_CARD_BYTES = 3 << 30  # free on a card of 4 GB, beside a desktop and CUDA's own context
_SHADER_WORK, _SHADER_DETAIL, _SHADER_POINTS = 1e9, 800, 1 << 20  # a long bake's shader; the points of half a picture
_SHOWN_VIEWS, _SHOWN_WIDTH, _ERROR_GAIN = 3, 500, 5


def machine(bench: Bench) -> None:
    is_emulated = isinstance(bench, EmulatedBench)
    if not (is_emulated or torch.cuda.is_available()):
        raise KilnError(hardware.hidden_card_note() or "Torch sees no NVIDIA card. To rehearse, add --emulate.")
    if not bench.held_out:
        raise KilnError("The dataset has no held-out views to score. Add a test split, or more images.")
    card, camera = "an emulator", bench.held_out[0].camera
    if not is_emulated:
        found = torch.cuda.get_device_properties(0)
        card = f"{found.name} (sm_{found.major}{found.minor}, {found.total_memory / 2**30:.0f} GB)"
    warp = f"Warp {hardware.warp_version()}" if hardware.warp_version() else "no Warp"
    software = (
        f"{platform.system()}, {hardware.default_threads()} threads, driver {hardware.nvidia_driver() or 'unknown'}, "
    )
    software += f"Python {platform.python_version()}, torch {torch.__version__}, {warp}"
    views = f"{len(bench.dataset.train)} training and {len(bench.held_out)} held-out views"
    bench.record(nerfkiln=__version__, card=card, emulated=is_emulated, software=software)
    bench.record(dataset=f"{views} of {camera.width} x {camera.height}")


def compilation(bench: Bench) -> None:
    """The caches start empty. Making the context is not counted."""
    card, rows = bench.card, []
    programs = [(program.source(levels), program.KERNEL_THREADS) for levels in (LEVELS, LONG_LEVELS)]
    programs += [(each.source(), each.KERNEL_THREADS) for each in (shading, splatting)]
    programs.append((dynamic.source(LEVELS), dynamic.KERNEL_THREADS))
    for target in (card.target, _OLDEST_TARGET):
        card.target = target
        seconds = []
        for _ in range(2):
            card._modules.clear()
            seconds.append(bench.timed(lambda: [card.load(*each) for each in programs]))
        rows.append([target, *(round(each, 2) for each in seconds)])
        bench.record(targets=rows)


def self_check(bench: Bench) -> None:
    """In this process, so that a failure leaves its whole traceback."""
    result = check.examine(bench.unchecked("fused"))
    bench.record(summary=f"the fused kernels passed, and learned from {result.speed / 1e6:.2f} M samples a second")


def speed(bench: Bench) -> None:
    runtime, rows = _fused(bench), []
    shown = range(0, len(bench.held_out), -(-len(bench.held_out) // _SHOWN_VIEWS))
    for budget in _BUDGETS:
        model = bench.train(runtime, budget)
        rows.append([SheetCell(f"{budget:g} s", bench.picture(model, bench.held_out[each].camera)) for each in shown])
    bench.time_views(model)
    truths = [SheetCell("Truth", bench.truths[each]) for each in shown]
    errors = [_ERROR_GAIN * np.abs(ours.picture - truth.picture) for ours, truth in zip(rows[-1], truths, strict=True)]
    sheet = [*rows, truths, [SheetCell(f"Error x {_ERROR_GAIN}", error) for error in errors]]
    images.write_png(bench.output / "pictures.png", contact_sheet(sheet, _SHOWN_WIDTH))
    images.write_png(bench.output / "view.png", bench.picture(model, bench.wide_camera(0)))
    _race(bench, runtime)


def oldest_path(bench: Bench) -> None:
    runtime = _fused(bench)
    bench.card.target = _OLDEST_TARGET
    for budget in _BUDGETS:
        model = bench.train(runtime, budget)
    bench.time_views(model)
    images.write_png(bench.output / "view-sm_75.png", bench.picture(model, bench.wide_camera(0)))


def unfused(bench: Bench) -> None:
    """Warp's kernels in a CUDA graph if Warp is there, and otherwise plain torch. The report says which."""
    runtime = bench.checked("portable")
    bench.train(runtime, _FIRST_UNFUSED_BUDGET)
    _race(bench, runtime)


def splats(bench: Bench) -> None:
    model = bench.train(_fused(bench), SPLAT_SECONDS, "splats")
    bench.time_views(model)
    images.write_png(bench.output / "view-splats.png", bench.picture(model, bench.wide_camera(0)))


def moving(bench: Bench) -> None:
    """Each view is given a time of its own. Nothing moves, but the kernels have the same work."""
    share = check_moving(bench.unchecked("fused"), check.twin_of(bench.unchecked("fused")))
    bench.record(summary=f"its kernels passed, with {share:.0%} of their tolerance")

    def timed(frames: list[Frame]) -> list[Frame]:
        times = np.random.default_rng(0).permutation(np.linspace(0, 1, len(frames))).tolist()
        return [replace(each, camera=replace(each.camera, time=time)) for each, time in zip(frames, times, strict=True)]

    bench.dataset, bench.held_out = replace(bench.dataset, train=timed(bench.dataset.train)), timed(bench.held_out)
    bench.train(_fused(bench), _BUDGETS[-1], "dynamic")


def twins(bench: Bench) -> None:
    """The tests of tests/cuda that a card can take."""
    import pytest

    outcomes: dict[str, list[str]] = defaultdict(list)

    class OnTheCard:
        def pytest_collection_modifyitems(self, items: list[pytest.Function]) -> None:
            items[:] = [item for item in items if "emulated" not in item.fixturenames]
            # In case time runs out: the gradients first, and last those that compile for other numbers of levels.
            items.sort(key=lambda item: ("levels" in item.name, item.path.name != "test_step.py"))

        def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
            if report.when == "call" or not report.passed:
                outcomes[report.outcome].append(report.nodeid)
                counts = ", ".join(f"{len(names)} {outcome}" for outcome, names in outcomes.items())
                bench.record(summary=counts, failures=outcomes.get("failed", []))

    chosen = ["tests/cuda", "--ignore=tests/cuda/test_compiling.py"]
    if isinstance(bench, EmulatedBench):  # the rest are run on the emulator by `build.py test`
        chosen = ["tests/cuda/test_instructions.py"]
    quietly = ["-q", "--tb=short", "-p", "no:cacheprovider", f"--basetemp={bench.scratch / 'tests'}"]
    with mock.patch.dict("os.environ", PYTEST_DISABLE_PLUGIN_AUTOLOAD="1"):
        sys.exit(pytest.main([*chosen, *quietly], [OnTheCard()]))


def exercise(bench: Bench) -> None:
    """Every kernel, on little enough work for compute-sanitizer, which runs it a hundred times slower."""
    runtime = bench.unchecked("fused")
    step_gradients(runtime, unbounded=True)
    shader_results(runtime)
    moving_results(runtime)
    dataset = ball_dataset(bench.scratch / "ball", views=12, size=24)
    trainer = Trainer(dataset, TrainOptions(steps=20, refine_poses=True, wild=True), runtime)
    while not trainer.done:
        trainer.advance(1)
    trainer.model.render(dataset.test[0].camera, normals=True)
    trainer.model.query(trainer.model.bounds / 2, np.eye(3)[:2])
    trainer = Trainer(dataset, TrainOptions(steps=2, method="splats"), runtime)
    trainer.advance(1)
    trainer.model.render(dataset.test[0].camera)
    bench.wait()


def profile(bench: Bench) -> None:
    """Halfway through the longer budget. What the kernels leave of a whole step is the host's, or torch's."""
    trainer = bench.start(_fused(bench), _BUDGETS[-1])
    while trainer.progress.fraction < 0.5 and not isinstance(bench, EmulatedBench):
        trainer.advance(0.1)
    model, camera, progress = trainer.model, bench.wide_camera(0), trainer.progress
    rows = [
        ["training", "(whole steps so far)", progress.steps, round(1e6 * progress.seconds / max(progress.steps, 1)), ""]
    ]
    activities = {"training": lambda: trainer.advance(0.3), "a view": lambda: model.render(camera, antialias=False)}
    activities |= _shader_activities(bench, model.runtime)
    for activity, work in activities.items():
        kernels = _kernel_seconds(bench, work)
        whole = sum(map(sum, kernels.values()))
        for name, each in sorted(kernels.items(), key=lambda item: -sum(item[1])):
            rows.append([activity, name, len(each), round(1e6 * sum(each) / len(each), 1), f"{sum(each) / whole:.1%}"])
        bench.record(kernels=rows)


def small_card(bench: Bench) -> None:
    """With all but a small card's worth of the memory taken, each method starts a Good bake and renders a view."""
    runtime, rows, is_real = bench.checked(), [], not isinstance(bench, EmulatedBench)
    spare = max(runtime.free_bytes() - _SMALL_CARD_BYTES, 0) * is_real
    ballast = torch.empty(spare, dtype=torch.uint8, device=runtime.device)
    for method in (name for name, info in METHODS.items() if not info.needs_times):
        gc.collect()
        if is_real:
            torch.cuda.reset_peak_memory_stats()
        try:
            used = _glimpse(bench, runtime, method).runtime
            peak = torch.cuda.max_memory_allocated() - ballast.nbytes if is_real else 0
            rows.append([method, used.kernels, round(peak / 2**30, 2), " ".join(used.notes)])
        except KilnError as error:
            rows.append([method, "", "failed", str(error)])
        bench.record(methods=rows)
    sys.exit(any("failed" in row for row in rows))


def doctor(bench: Bench) -> None:
    """What a user gets by default, which includes the trial against the CPU."""
    facts = json.loads(subprocess.check_output([sys.executable, "-m", "nerfkiln", "doctor", "--json"]))
    bench.record(summary=" ".join([f"it chose {facts['description']}.", *facts["notes"]]), checks=facts["checks"])


def _fused(bench: Bench) -> Runtime:
    """Even if they fail their self-check: what they then do is worth knowing."""
    with contextlib.suppress(KilnError):
        if (runtime := bench.checked()).kernels == "fused":
            return runtime
    return bench.unchecked("fused")


def _race(bench: Bench, runtime: Runtime) -> None:
    """Halve or double the budget until the target lies between two runs. A schedule is made for its budget, so a point
    along a longer run would not do."""
    for _ in range(bench.sizes.most_runs):
        budgets, reached = [run["budget"] for run in bench.runs], [run["psnr"] >= TARGET_PSNR for run in bench.runs]
        if any(reached) and not all(reached):
            enough = min(budget for budget, has in zip(budgets, reached, strict=True) if has)
            short = max((budget for budget in budgets if budget < enough), default=enough)
            if enough <= 2.5 * short:
                return
            bench.train(runtime, (short * enough) ** 0.5)
        elif all(reached):
            bench.train(runtime, min(budgets) / 2)
        elif 2 * max(budgets) <= _LONGEST_BUDGET:
            bench.train(runtime, 2 * max(budgets))


def _shader_activities(bench: Bench, runtime: Runtime) -> dict[str, Callable[[], object]]:
    """The dataset need have no materials, so the points are random. That is the worst case for the caches."""
    is_real = not isinstance(bench, EmulatedBench)
    workload = Workload(_SHADER_WORK if is_real else 1.0, _SHADER_DETAIL, False, True, is_real, runtime.free_bytes())
    recipe, surroundings = shading_recipe(workload), Surroundings(np.ones((8, 4, 3), np.float16), runtime.device)
    shader = new_shader(shader_shape(workload), 1 / _SHADER_DETAIL, surroundings, runtime)
    kernels, count = shading.CudaShading(shader, runtime), _SHADER_POINTS if is_real else shading.BLOCK_POINTS
    points, batch = random_points(count, np.random.default_rng(0)), min(recipe.first_batch, count)
    kernels.begin(points, Optimiser(shader, reference, recipe), recipe, 0)
    truth = SurfacePoints.of(points.to(runtime.device))
    return {
        f"the shader's steps of {batch:,} points": lambda: kernels.take_steps(0, 8, batch, 1.0, False),
        f"shading {count:,} points": lambda: kernels.colours(truth.places, truth.directions, True),
    }


def _kernel_seconds(bench: Bench, work: Callable[[], object]) -> dict[str, list[float]]:
    """Of each launch that `work` makes, by kernel."""
    marks, launching = [], bench.card.launching

    @contextlib.contextmanager
    def marking():
        bench.stall()
        with launching() as launch:

            def marked(kernel, *rest):
                start = bench.mark()
                launch(kernel, *rest)
                marks.append((kernel.name, start, bench.mark()))

            yield marked

    with mock.patch.object(bench.card, "launching", marking):
        work()
    bench.wait()
    kernels = defaultdict(list)
    for name, start, end in marks:
        kernels[name].append(bench.seconds_between(start, end))
    return kernels


def _glimpse(bench: Bench, runtime: Runtime, method: str) -> Model:
    trainer = bench.start(runtime, _GOOD_SECONDS, method)
    trainer.advance(_GOOD_GLIMPSE * bench.sizes.time_scale)
    camera = bench.wide_camera(0)
    shrinking = 1 if trainer.model.runtime.kernels == "fused" else 6  # the others would take minutes
    trainer.model.render(camera.shrunk(shrinking), normals=True)
    return trainer.model


def main(stage: str, dataset: str, output: str, results: str, emulate: str = "") -> None:
    try:
        globals()[stage]((EmulatedBench if emulate else Bench)(Path(dataset), Path(output), Path(results)))
    except KilnError as error:
        if stage != "machine":
            raise
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])

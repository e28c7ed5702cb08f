"""The commands that train, and that say where: `train`, `serve` and `doctor`."""

import contextlib
import json
import platform
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nerfkiln._version import __version__
from nerfkiln.cli.common import Device, Json, Threads, progress_bar, say
from nerfkiln.cli.datasets import DatasetPath, Masks, open_dataset
from nerfkiln.core.errors import KilnError, brief
from nerfkiln.core.methods import AUTOMATIC
from nerfkiln.core.options import BlockChoice
from nerfkiln.core.outputs import check_output, labelled
from nerfkiln.protocol.workers import is_asked_to_stop

if TYPE_CHECKING:
    from nerfkiln.training.blocks.workers import Crew


def train(
    dataset: DatasetPath,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="MODEL", help="The model file to write.")],
    seconds: Annotated[
        float | None, typer.Option(help="How long to train: 60 by default, or more for a place.")
    ] = None,
    steps: Annotated[int | None, typer.Option(help="Train for this many steps instead, which repeats exactly.")] = None,
    method: Annotated[
        str, typer.Option(help="The kind of field: by default hashgrid, or dynamic for a captured animation.")
    ] = AUTOMATIC,
    option: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="One of the method's own options.")
    ] = None,
    downscale: Annotated[
        float | None, typer.Option(help="Shrink the images by this. By default, as the time allows.")
    ] = None,
    depth: Annotated[bool, typer.Option(help="Use the dataset's depth maps.")] = True,
    refine_poses: Annotated[bool, typer.Option("--refine-poses", help="Correct the cameras while training.")] = False,
    wild: Annotated[bool, typer.Option("--wild", help="Allow for changing exposure, and ignore passers-by.")] = False,
    masks: Masks = "auto",
    blocks: Annotated[BlockChoice, typer.Option(help="Train in blocks. By default, only a place is.")] = "auto",
    block_size: Annotated[
        float | None, typer.Option(help="About the longest side of a block. By default, as the detail allows.")
    ] = None,
    rebake: Annotated[
        list[str] | None,
        typer.Option(metavar="BLOCK", help="Train a block of MODEL afresh: its number, a point X,Y,Z, or a box."),
    ] = None,
    workers: Annotated[
        str | None, typer.Option(metavar="DEVICES", help="Train blocks side by side, as on cuda:0,cuda:1.")
    ] = None,
    slurm: Annotated[bool, typer.Option("--slurm", help="Train blocks side by side as Slurm jobs.")] = False,
    recipe: Annotated[Path | None, typer.Option(metavar="FILE", help="A batch recipe, for its [slurm] table.")] = None,
    device: Device = "auto",
    kernels: Annotated[str, typer.Option(help="auto, portable or reference.")] = "auto",
    threads: Threads = None,
    seed: Annotated[int, typer.Option(help="For every random choice.")] = 0,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on training MODEL. A budget is then additional.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier MODEL at the first save, not only at the end.")
    ] = False,
    save_every: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="How often to save.")] = 30.0,
    as_json: Json = False,
) -> None:
    """Train a model. Ctrl-C stops early, and keeps it."""
    views = open_dataset(dataset)
    from nerfkiln.devices import choose_runtime
    from nerfkiln.evaluation.scoring import QuickScore
    from nerfkiln.evaluation.verdict import why_it_failed
    from nerfkiln.model.files import check_replaceable
    from nerfkiln.training import TrainOptions
    from nerfkiln.training.blocks.workers import usual_crew
    from nerfkiln.training.choice import start_training
    from nerfkiln.training.saving import UNFINISHED, ModelOutput, locked

    options = TrainOptions(
        seconds=seconds,
        steps=steps,
        method=method,
        method_options=parse_method_options(option or []),
        seed=seed,
        downscale=downscale,
        use_depth=depth,
        refine_poses=refine_poses,
        wild=wild,
        masks=masks,
        blocks="on" if blocks == "auto" and (workers or slurm) else blocks,
        block_size=block_size,
        rebake=[_block_name(text) for text in rebake or []],
    )
    resume = resume or bool(rebake)
    crew = _asked_crew(output, workers, slurm, recipe, device, kernels, threads)
    check_output(output, [Path(teacher)] if (teacher := options.method_options.get("teacher")) else [])
    with locked(output, say):
        check_replaceable(output)
        destination = ModelOutput(output, spare_earlier=not (resume or overwrite), say=say)
        if resume and (other := labelled(output, UNFINISHED)).exists():
            say(f"Note: this goes on from {output}. For the run that was to replace it, give -o {other}.")
        runtime = choose_runtime(device, kernels, threads, say)
        crew_or_usual = crew or usual_crew(device, runtime)
        trainer = start_training(views, options, runtime, destination.meanwhile, resume, say, crew_or_usual)
        if crew and not trainer.blocks:
            raise KilnError(
                "Only blocks are trained side by side, and this run has none. Leave out --workers and --slurm."
            )
        say(f"Training on {trainer.model.runtime.description}.")
        saved = time.monotonic()
        with contextlib.closing(trainer), _stop_requests() as stop, progress_bar("Training") as report:
            while not (trainer.done or stop.is_set() or is_asked_to_stop()):
                trainer.advance(0.1)
                report(trainer.progress.fraction)
                if time.monotonic() - saved >= save_every and trainer.is_worth_saving and not trainer.done:
                    destination.save_midway(trainer)
                    saved = time.monotonic()
            path = destination.save_last(trainer)
    if path != output:
        say(f"Note: {output} is still the earlier model. To go on with the new one, give -o {path} --resume.")
    progress = trainer.progress
    held_out = QuickScore(trainer.model, views)
    psnr = held_out.psnr()
    failure = why_it_failed(trainer.model, views, held_out, psnr, progress.steps) if trainer.done else None
    if failure:
        say(f"Warning: {failure}")
    if as_json:
        times = {"load_seconds": trainer.load_seconds, "train_seconds": progress.seconds - trainer.began.seconds}
        counts = {"steps": progress.steps, "samples": progress.samples, "stopped": not trainer.done}
        counts |= {"blocks": trainer.blocks[1] if trainer.blocks else 0}
        runtime = trainer.model.runtime
        used = {"kernels": runtime.kernels, "device": str(runtime.device), "notes": runtime.notes}
        print(json.dumps(times | counts | used | {"psnr_estimate": psnr, "failure": failure, "model": str(path)}))
    else:
        score = "" if psnr is None else f", about {psnr:.1f} dB on the held-out views"
        outcome = "Saved" if trainer.done else "Stopped and saved"
        print(f"{outcome} {path}: {progress.steps:,} steps in {progress.seconds:.1f} s{score}.")


def train_parts(
    run: str, folder: Path, device: Device = "auto", kernels: str = "auto", threads: Threads = None
) -> None:
    """Be a worker of `train --workers`, which starts this itself."""
    from nerfkiln.devices import choose_runtime
    from nerfkiln.training.blocks.journal import Journal
    from nerfkiln.training.blocks.workers import do_jobs, jobs_from_input

    do_jobs(Journal(folder, run), jobs_from_input(), choose_runtime(device, kernels, threads, say))


def _block_name(text: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError as error:
        raise KilnError(
            f"{brief(text)} names no block. Give its number, a point X,Y,Z, or six numbers for a box."
        ) from error


def _asked_crew(
    output: Path, workers: str | None, slurm: bool, recipe: Path | None, device: str, kernels: str, threads: int | None
) -> "Crew | None":
    if (slurm and workers) or (recipe and not slurm):
        raise KilnError("Give either --workers, or --slurm with or without a --recipe.")
    if slurm:
        from nerfkiln.batch.recipe import SlurmTable, read_recipe
        from nerfkiln.batch.slurm import SlurmCrew, check_slurm

        check_slurm(output.absolute())
        return SlurmCrew(read_recipe(recipe).slurm if recipe else SlurmTable(), device, kernels, say)
    if workers is None:
        return None
    from nerfkiln.devices import hardware
    from nerfkiln.training.blocks.workers import Workers

    devices = [name.strip() for name in workers.split(",")]
    for name in devices:
        hardware.find_devices(name)  # which refuses one that is not there
    return Workers(devices, kernels, threads or hardware.default_threads())


def parse_method_options(pairs: list[str]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise KilnError(f"{pair!r} is not an option with a value. Write it as --option NAME=VALUE.")
    return {name.strip(): value.strip() for name, _, value in (pair.partition("=") for pair in pairs)}


@contextlib.contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Signals set an event, so that training stops between steps, where it can be saved whole."""
    stop = threading.Event()
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK", "SIGUSR2")  # by the last, Slurm warns a batch's job of its end
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    heeded = [number for number in numbers if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in heeded}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def serve(device: Device = "auto") -> None:
    """Serve the Blender add-on over standard input and output. The add-on starts this itself."""
    from nerfkiln.server import serve_standard_streams

    serve_standard_streams(device)


def doctor(device: Device = "auto", as_json: Json = False) -> None:
    """Check the kernels against their plain twins, train 50 steps, and name the device that will be used."""
    import torch

    from nerfkiln.devices import hardware
    from nerfkiln.devices.choice import Chooser

    def progress(text: str) -> None:
        if not text.startswith("Note: "):  # those are part of the result
            say(text)

    chooser = Chooser(device, check_again=True)
    runtime, unfused = chooser.choose(None, progress), chooser.choose(("portable", "reference"), progress)
    splats = chooser.choose(("fused-cpu", "fused-cuda", "reference"), progress, "splats")
    moving = chooser.choose(None, progress, "dynamic")
    cards = [f"cuda:{index} ({torch.cuda.get_device_name(index)})" for index in range(torch.cuda.device_count())]
    checks = [
        {"description": each.description, "failure": result.failure or None, "samples_a_second": round(result.speed)}
        for each, result in chooser.checked
    ]
    facts: dict[str, Any] = {
        "version": __version__,
        "python": platform.python_version(),
        "torch": torch.__version__,
        "warp": hardware.warp_version(),
        "driver": hardware.nvidia_driver(),
        "devices": ["cpu", *cards, *["mps"] * torch.backends.mps.is_available()],
        "device": str(runtime.device),
        "kernels": runtime.kernels,
        "description": runtime.description,
        "other_methods": unfused.description,
        "self_check": "passed",  # that of what is used; `checks` has the rest
        "checks": checks,
        "notes": list(dict.fromkeys(runtime.notes + unfused.notes + splats.notes + moving.notes)),
    }
    print(json.dumps(facts) if as_json else "\n".join(_in_words(facts)))


def _in_words(facts: dict[str, Any]) -> list[str]:
    warp = f"Warp {facts['warp']}" if facts["warp"] else "no Warp"
    driver = f". NVIDIA's driver is {facts['driver']}" if facts["driver"] else ""
    lines = [
        f"NeRF Kiln {facts['version']}, on Python {facts['python']}, torch {facts['torch']} and {warp}",
        f"Devices: {', '.join(facts['devices'])}{driver}",
    ]
    for check in facts["checks"]:
        speed = f"passed, and learned from {check['samples_a_second'] / 1e6:.2f} M samples a second"
        outcome = "failed" if check["failure"] else speed if check["samples_a_second"] else "passed"
        lines.append(f"Checked {check['description']}: {outcome}.")
    lines.append(f"Using {facts['description']}. It passed the self-check.")
    lines.append(f"Methods other than the default use {facts['other_methods']}.")
    return lines + [f"Note: {note}" for note in facts["notes"]]

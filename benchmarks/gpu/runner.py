"""Check and time the CUDA kernels on this machine's card, in under eight minutes and with no network.

Run it with a Python that has torch for CUDA. The folder that it writes names no path, user or machine, so it can be
sent to us as it is; its pictures show the dataset. Each stage is a process with a time limit, so a failure loses only
itself.
"""

import argparse
import contextlib
import importlib.util
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.gpu import report, wheels

ROOT = Path(__file__).resolve().parents[2]
_ALL_SECONDS = 465.0
_LEAST_SECONDS = 10.0  # a stage is not begun with less: importing torch takes much of that
_EMULATION_SLOWNESS = 20  # times each limit


@dataclass(frozen=True)
class Stage:
    name: str
    seconds: float  # its limit
    function: str = ""  # of `stages`, if that is not its name
    sanitizer: str = ""  # the tool of compute-sanitizer that it runs under


# The most wanted first. The limits add up to more than all the time there is, since most stages need far less.
STAGES = (
    Stage("compilation", 50),
    Stage("self_check", 45),
    Stage("speed", 80),
    Stage("twins", 100),
    Stage("splats", 60),
    Stage("profile", 30),
    Stage("moving", 40),
    Stage("oldest_path", 45),
    Stage("memcheck", 35, "exercise", "memcheck"),
    Stage("unfused", 110),
    Stage("racecheck", 35, "exercise", "racecheck"),
    Stage("synccheck", 30, "exercise", "synccheck"),
    Stage("small_card", 70),
    Stage("doctor", 90),
)


class Session:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self._options, self._scratch = options, scratch
        self._slowness = _EMULATION_SLOWNESS if options.emulate else 1
        self._deadline = time.monotonic() + _ALL_SECONDS * self._slowness
        wheels.unpack(options.wheels, scratch / "libraries")
        path = [ROOT, ROOT / "backend", scratch / "libraries", *filter(None, [os.environ.get("PYTHONPATH")])]
        self._environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path)), "PYTHONUNBUFFERED": "1"}
        if not options.emulate:  # both empty, so that the first compilation is truly the first
            self._environment |= {"NERFKILN_CACHE": str(scratch / "cache"), "CUDA_CACHE_PATH": str(scratch / "driver")}

    def run(self, stage: Stage) -> report.Outcome:
        options, started = self._options, time.monotonic()
        limit = min(stage.seconds * self._slowness, self._deadline - started)
        if limit < _LEAST_SECONDS:
            return report.Outcome(stage.name, "skipped: no time was left")
        results, log = self._scratch / f"{stage.name}.jsonl", self._scratch / f"{stage.name}.log"
        results.touch()
        command = [_python(), "-m", "benchmarks.gpu.stages", stage.function or stage.name]
        command += [str(options.dataset), str(options.output), str(results), *["--emulate"] * options.emulate]
        environment = self._environment
        if stage.sanitizer and not options.emulate:
            if not (sanitizer := _find_sanitizer()):
                return report.Outcome(stage.name, "skipped: compute-sanitizer is not installed")
            command = [sanitizer, "--tool", stage.sanitizer, "--error-exitcode", "1", *command]
            # Otherwise torch would cut its tensors from large blocks, and an overrun would land within one.
            environment = environment | {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
        status = _run_within(command, environment, log, limit)
        if stage.sanitizer and options.emulate and status == "passed":
            status = "skipped: its work ran, but with no sanitiser"
        lines = results.read_text("utf-8").split("\n")[:-1]  # a stage that was stopped may have left half a line
        facts = {name: value for line in lines for name, value in json.loads(line).items()}
        return report.Outcome(stage.name, status, time.monotonic() - started, facts, log.read_text("utf-8", "replace"))


def _run_within(command: list[str], environment: dict[str, str], log: Path, seconds: float) -> str:
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd=ROOT,
            env=environment,
            start_new_session=True,
        )
        try:
            return f"failed with code {code}" if (code := process.wait(seconds)) else "passed"
        except subprocess.TimeoutExpired:
            return f"stopped at its limit of {seconds:.0f} s"
        finally:
            if process.poll() is None:
                _end_with_its_children(process.pid)
                with contextlib.suppress(subprocess.TimeoutExpired):  # a hung driver can hold a process for ever
                    process.wait(5)


def _end_with_its_children(process: int) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/T", "/F", "/PID", str(process)], capture_output=True, check=False)
    else:
        os.killpg(process, signal.SIGKILL)


def _python() -> str:
    """This one if it has torch; otherwise the one that `python build.py setup` made, if it did."""
    made = shutil.which("python", path=ROOT / ".venv" / ("Scripts" if os.name == "nt" else "bin"))
    return made if made and not importlib.util.find_spec("torch") else sys.executable


def _find_sanitizer() -> str | None:
    toolkit = Path(os.environ.get("CUDA_HOME") or "/usr/local/cuda") / "bin"
    return shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=toolkit)


def _parse(words: list[str]) -> argparse.Namespace:
    names = [stage.name for stage in STAGES]
    parser = argparse.ArgumentParser("python build.py gpu", description=__doc__)
    parser.add_argument("dataset", type=Path, help="with held-out views. The targets are for NeRF's synthetic Lego")
    parser.add_argument("--output", "-o", type=Path, default=Path("gpu-report"), help="a new or empty folder")
    parser.add_argument("--wheels", type=Path, default=wheels.DEFAULT_FOLDER, help="from `build.py gpu-wheels`")
    parser.add_argument("--stages", nargs="+", choices=names, default=names, metavar="STAGE", help=", ".join(names))
    parser.add_argument("--emulate", action="store_true", help="rehearse at toy size, on the tests' emulator of a card")
    options = parser.parse_args(words)
    if not options.dataset.exists():
        parser.error(f"there is no dataset at {options.dataset}")
    if options.wheels != wheels.DEFAULT_FOLDER and not any(options.wheels.glob("*.whl")):
        parser.error(f"{options.wheels} holds no wheels. Gather them with `python build.py gpu-wheels`")
    if options.output.exists() and (options.output.is_file() or any(options.output.iterdir())):
        parser.error(f"{options.output} is not an empty folder. Choose another with --output")
    options.dataset, options.output = options.dataset.resolve(), options.output.resolve()
    return options


def main(words: list[str]) -> int:
    options = _parse(words)
    outcomes: list[report.Outcome] = []
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the stage in progress is ended too
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        session = Session(options, Path(scratch))
        probe = session.run(Stage("machine", 120))
        if probe.status != "passed":
            print(f"{probe.log.strip()}\nNothing can run. `python build.py gpu-wheels --help` says what is needed.")
            return 2
        outcomes.append(probe)
        private = {options.dataset: "DATASET", options.output: "OUTPUT", ROOT: "PROJECT", Path(scratch): "SCRATCH"}
        for stage in (each for each in STAGES if each.name in options.stages):
            outcomes.append(session.run(stage))
            print(f"{stage.name}: {outcomes[-1].status}, {outcomes[-1].seconds:.0f} s", flush=True)
            report.write(options.output, outcomes, private)  # each time, so that an interruption loses nothing
    print(f"\n{(options.output / 'report.md').read_text('utf-8')}\nAll of it is in {options.output}")
    return int(any(outcome.has_failed for outcome in outcomes))

"""A batch's assets, or the blocks of a place, as Slurm job arrays, through submitit.

Jobs answer through their files, and `squeue` says when they are gone: `sacct`, which submitit asks, needs an
accounting database that many clusters lack.
"""

import hashlib
import importlib.util
import math
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from nerfkiln.batch.children import JobSlot
from nerfkiln.batch.plan import STATE_FOLDER, Asset, BatchPlan, read_record, write_record
from nerfkiln.batch.recipe import SlurmTable
from nerfkiln.batch.stages import AssetJob
from nerfkiln.core.errors import KilnError

if TYPE_CHECKING:
    from nerfkiln.training.blocks.journal import Journal

Task = TypeVar("Task")

_ATTEMPTS = 3  # a bad node is survived, and an asset that kills every job is given up
_LONGEST_ARRAY = 1000  # Slurm's default limit
_MOST_REQUEUES = 100  # after time-outs. Each goes on from the last, so this only stops a job that gets nowhere
_USUAL_CPUS = 4  # a small request is scheduled soon, and assets are many
_WARNING_SECONDS = 90  # before its time is up, a job is told to save and queue itself again; submitit's default
# Polls start quick, for a short batch, and slow down with its age, to spare a controller that many people share.
_FIRST_POLL_SECONDS = 0.5
_POLL_SHARE_OF_AGE = 1 / 30
_LONGEST_POLL_SECONDS = 15
_PATIENCE_SECONDS = 600  # for a controller that does not answer, as while it restarts

# The job states and reasons that squeue prints.
_FAILED = ("FAILED", "TIMEOUT", "NODE_FAIL", "PREEMPTED", "OUT_OF_MEMORY", "BOOT_FAIL", "DEADLINE")
_ENDED = ("COMPLETED", "CANCELLED", *_FAILED)
_NEVER_STARTS = ("PartitionTimeLimit", "PartitionConfig", "PartitionNodeLimit", "BadConstraints")


class _Element:
    """What one element of an array runs. submitit queues it again when its time is up or it is pre-empted."""

    __call__: Callable[..., None]

    def checkpoint(self, *arguments: Any) -> Any:
        import submitit

        return submitit.helpers.DelayedSubmission(self, *arguments)


class ArrayElement(_Element):
    def __call__(self, plan: BatchPlan, assets: list[Asset], threads: int) -> None:
        for asset in assets:
            if read_record(plan, asset).run != plan.run:
                AssetJob(plan, asset, JobSlot(threads=threads)).run()


class PartsElement(_Element):
    def __call__(self, order: "tuple[Journal, str, str]", names: list[str], threads: int) -> None:
        from nerfkiln.devices import choose_runtime  # torch, which a batch of captures does without
        from nerfkiln.training.blocks.workers import do_jobs

        journal, device, kernels = order
        do_jobs(journal, names, choose_runtime(device, kernels, threads))


@dataclass(frozen=True)
class SlurmCrew:
    """A `training.blocks.workers.Crew`. Jobs that die are sent again, but not those that someone cancels."""

    cluster: SlurmTable
    device: str
    kernels: str
    say: Callable[[str], object]
    at_once = 1  # The queue decides, so a budget in seconds is the sum over the jobs.

    def work(self, journal: "Journal", names: list[str]) -> Generator[None, None, None]:
        folder, order = journal.folder, (journal, self.device, self.kernels)
        try:
            if _active(_queue(folder)):  # a run that was killed leaves its jobs running, and their parts still count
                self.say(
                    f"Waiting for the Slurm jobs of an earlier run. To end them: scancel --name {_job_name(folder)}"
                )
                yield from (None for _ in _watch(folder))
            for _ in range(_ATTEMPTS):
                if not (names := [name for name in names if not journal.is_done(name)]):
                    return
                shares = _send(PartsElement(), order, names, self.cluster, folder, folder / "slurm", journal.run)
                for states in _watch(folder):  # noqa: B007 (the last states are wanted)
                    yield
                names = [name for job, share in shares.items() if states.get(job) != "CANCELLED" for name in share]
        except BaseException:
            _cancel(folder)
            raise
        if lost := [name for name in names if not journal.is_done(name)]:
            raise KilnError(
                f"The Slurm jobs of {len(lost)} parts died {_ATTEMPTS} times. See {folder / 'slurm'}, and resume."
            )


def check_slurm(output: Path) -> None:
    if not importlib.util.find_spec("submitit"):
        raise KilnError("--slurm needs submitit. Install it: pip install submitit")
    if not all(map(shutil.which, ("sbatch", "srun", "squeue", "sinfo", "scancel"))):
        raise KilnError("Slurm's commands were not found. Run this on a cluster's login node, or without --slurm.")
    if re.search(r"[%\\\"'\n]", str(output)):
        raise KilnError(f"Slurm cannot write its logs under {output}. Choose a path without %, \\ or quotes.")


def wait_for_earlier_jobs(output: Path, say: Callable[[str], None]) -> None:
    """A batch that was killed leaves its jobs running. New jobs for the same assets must not run beside them."""
    if (output / STATE_FOLDER / "slurm").is_dir() and shutil.which("squeue") and _active(_queue(output)):
        say(f"Waiting for the Slurm jobs of an earlier run. To end them: scancel --name {_job_name(output)}")
        for _ in _watch(output):
            pass


def run_on_slurm(plan: BatchPlan, phases: list[list[Asset]], finished: Callable[[Asset], None]) -> None:
    """Each phase depends on the one before it. Jobs that die are sent again, but not those that someone cancels."""
    try:
        for _ in range(_ATTEMPTS):
            shares: dict[str, list[Asset]] = {}
            for assets in filter(None, phases):
                after, logs = next(reversed(shares), None), plan.state / "slurm"
                shares |= _send(ArrayElement(), plan, assets, plan.recipe.slurm, plan.output, logs, plan.run, after)
            lost = []
            for states in _watch(plan.output):
                for job in shares.keys() - _active(states):
                    for asset in shares.pop(job):
                        if asset.shard or read_record(plan, asset).run == plan.run:
                            finished(asset)
                        elif states.get(job) != "CANCELLED":
                            lost.append(asset)
            phases = [lost]
    except BaseException:
        _cancel(plan.output)
        raise
    for asset in phases[0]:
        record = read_record(plan, asset)
        record.run = plan.run
        record.error = f"Its Slurm job died {_ATTEMPTS} times. See {plan.state / 'slurm'}."
        write_record(plan, asset, record)
        finished(asset)


def _send(
    element: Callable[[Any, list[Task], int], None],
    common: object,
    tasks: list[Task],
    cluster: SlurmTable,
    output: Path,
    logs: Path,
    run: object,
    after: str | None = None,
) -> dict[str, list[Task]]:
    """Send one array, named for `output`, and return the tasks of each of its jobs by id."""
    import submitit

    logs.mkdir(exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{run}_", dir=logs))  # no other user can write here
    settings = _settings(cluster, output)
    each = math.ceil(len(tasks) / _LONGEST_ARRAY)
    shares = [tasks[start : start + each] for start in range(0, len(tasks), each)]
    executor = submitit.SlurmExecutor(folder, max_num_timeout=_MOST_REQUEUES)
    executor.update_parameters(**settings, dependency=after and f"afterany:{after.partition('_')[0]}")
    try:
        jobs = executor.map_array(element, repeat(common), shares, repeat(settings["cpus_per_task"]))
    except submitit.core.utils.FailedJobError as error:
        cause = " ".join(str(error).split())
        raise KilnError(f"Slurm refused the jobs ({cause}). Check the recipe's [slurm] table.") from error
    return {job.job_id: share for job, share in zip(jobs, shares, strict=True)}


def _cancel(output: Path) -> None:
    subprocess.run(["scancel", "--name", _job_name(output)], capture_output=True, check=False)


def _settings(cluster: SlurmTable, output: Path) -> dict[str, Any]:
    # A row is a partition (with * if it is the default), its nodes' cores (with + if some have more), and their GPUs.
    rows = [line.split("|") for line in _ask("sinfo", "--noheader", "--format=%P|%c|%G").splitlines()]
    wanted = cluster.partition.split(",")
    rows = [row for row in rows if (row[0].rstrip("*") in wanted if cluster.partition else row[0].endswith("*"))]
    cores = min((int(row[1].rstrip("+")) for row in rows), default=1)
    gpus = int(any("gpu" in row[2] for row in rows)) if cluster.gpus is None else cluster.gpus
    cpus = cluster.cpus or min(_USUAL_CPUS, cores)
    return {
        **{name: getattr(cluster, name) or None for name in ("partition", "account", "qos", "constraint")},
        "job_name": _job_name(output),
        "time": cluster.minutes,
        "signal_delay_s": min(_WARNING_SECONDS, 60 * cluster.minutes // 4),  # a short job keeps most of its time
        "cpus_per_task": cpus,
        # submitit starts the job with srun. From Slurm 22.05 until 23.11, that gives a task one core unless it is told.
        "srun_args": [f"--cpus-per-task={cpus}"],
        "wckey": None,  # submitit's own would replace the user's default, and a cluster may refuse it
        "gres": f"gpu:{gpus}" if gpus else None,
        "mem": cluster.memory_gb and f"{cluster.memory_gb}G",
        "array_parallelism": cluster.parallel,
        "additional_parameters": {"requeue": True},
    }


def _watch(output: Path) -> Iterator[dict[str, str]]:
    """The states of the batch's jobs by id, again and again, until none is active."""
    started = time.monotonic()
    while True:
        yield (states := _queue(output))
        if not _active(states):
            return
        age = time.monotonic() - started
        time.sleep(min(_FIRST_POLL_SECONDS + _POLL_SHARE_OF_AGE * age, _LONGEST_POLL_SECONDS))


def _queue(output: Path) -> dict[str, str]:
    query = ("squeue", "--noheader", "--array", "--states=all", "--format=%i|%T|%r", "--name", _job_name(output))
    rows = [line.split("|") for line in _ask(*query, patience=_PATIENCE_SECONDS).splitlines()]
    for _, state, reason in rows:
        if state == "PENDING" and reason in _NEVER_STARTS:
            raise KilnError(f"Slurm will never start the jobs ({reason}). Ask for less in the recipe's [slurm] table.")
    return {job: state for job, state, _ in rows}


def _active(states: dict[str, str]) -> set[str]:
    return {job for job, state in states.items() if state not in _ENDED}


def _job_name(output: Path) -> str:
    return f"nerfkiln-{hashlib.sha256(bytes(output)).hexdigest()[:10]}"


def _ask(*command: str, patience: float = 0) -> str:
    deadline = time.monotonic() + patience
    while (answer := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
        if time.monotonic() >= deadline:
            raise KilnError(f"Slurm does not answer ({' '.join(answer.stderr.split())}). Run it again later.")
        time.sleep(_LONGEST_POLL_SECONDS)
    return answer.stdout

"""The same jobs as Slurm job arrays, through submitit.

Jobs answer through their records, and `squeue` says when they are gone: `sacct`, which submitit asks, needs an
accounting database that many clusters lack.
"""

import hashlib
import json
import math
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nerfkiln.batch import records
from nerfkiln.batch.assets import Asset
from nerfkiln.batch.job import run_task
from nerfkiln.batch.plan import Plan, Task
from nerfkiln.batch.processes import Slot
from nerfkiln.core.errors import KilnError

ATTEMPTS = 3

_LONGEST_ARRAY = 1000  # Slurm's default limit
_MOST_REQUEUES = 100
_USUAL_CPUS = 4
_LONGEST_POLL_SECONDS = 15
_PATIENCE_SECONDS = 600  # for a controller that does not answer
_ENDED = (
    "COMPLETED",
    "CANCELLED",
    "FAILED",
    "TIMEOUT",
    "NODE_FAIL",
    "PREEMPTED",
    "OUT_OF_MEMORY",
    "BOOT_FAIL",
    "DEADLINE",
)
_NEVER_STARTS = ("PartitionTimeLimit", "PartitionConfig", "PartitionNodeLimit", "BadConstraints")


class Share:
    """What one element of an array runs. submitit queues it again when its time is up or it is pre-empted."""

    def __call__(self, file: str) -> None:
        fields = json.loads(Path(file).read_bytes())
        plan = Plan.from_json(fields["plan"])
        for name, source, shard in fields["tasks"]:
            task = Task(Asset(name, source), shard and tuple(shard))
            if records.read_record(plan, task.asset).run != plan.run:
                run_task(plan, task, Slot(threads=fields["threads"]))

    def checkpoint(self, file: str) -> Any:
        import submitit

        return submitit.helpers.DelayedSubmission(self, file)


def check_slurm(output: Path) -> None:
    try:
        import submitit  # noqa: F401
    except ImportError as error:
        raise KilnError("--slurm needs submitit. Install it: pip install submitit") from error
    if not all(map(shutil.which, ("sbatch", "squeue", "sinfo", "scancel"))):
        raise KilnError("Slurm's commands were not found. Run this on a cluster's login node, or without --slurm.")
    if re.search(r"[%\\\"'\n]", str(output)):
        raise KilnError(f"Slurm cannot write its logs under {output}. Choose a path without %, \\ or quotes.")


def wait_for_earlier_jobs(output: Path, say: Callable[[str], None]) -> None:
    """A batch that was killed leaves its jobs running. They must not meet their doubles."""
    if (output / ".batch" / "slurm").is_dir() and shutil.which("squeue") and _active(_queue(output)):
        say(f"Waiting for the Slurm jobs of an earlier run. To end them: scancel --name {_job_name(output)}")
        _watch(output, lambda _: None)


def run_on_slurm(plan: Plan, phases: list[list[Task]], finished: Callable[[Task], None]) -> None:
    """Each phase depends on the one before it. Jobs that die are sent again, but not those that someone cancels."""
    try:
        for _ in range(ATTEMPTS):
            shares: dict[str, list[Task]] = {}
            for tasks in filter(None, phases):
                shares |= _submit(plan, tasks, after=next(reversed(shares), None))
            lost: list[Task] = []

            def ended(states: dict[str, str], shares: dict[str, list[Task]] = shares, lost: list[Task] = lost) -> None:
                for job in shares.keys() - _active(states):
                    for task in shares.pop(job):
                        if task.shard or records.read_record(plan, task.asset).run == plan.run:
                            finished(task)
                        elif states.get(job) != "CANCELLED":
                            lost.append(task)

            _watch(plan.output, ended)
            phases = [lost]
    except BaseException:
        subprocess.run(["scancel", "--name", _job_name(plan.output)], capture_output=True, check=False)
        raise
    for task in phases[0]:
        record = records.read_record(plan, task.asset)
        record.run, record.error = plan.run, f"Its Slurm job died {ATTEMPTS} times. See {plan.state / 'slurm'}."
        records.write_record(plan, task.asset, record)
        finished(task)


def _submit(plan: Plan, tasks: list[Task], after: str | None) -> dict[str, list[Task]]:
    """Send one array, and return the tasks of each of its jobs by id."""
    import submitit

    (plan.state / "slurm").mkdir(exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{plan.run}_", dir=plan.state / "slurm"))  # no other user can write here
    settings = _settings(plan)
    each = math.ceil(len(tasks) / _LONGEST_ARRAY)
    shares = {folder / f"share_{start}.json": tasks[start : start + each] for start in range(0, len(tasks), each)}
    for file, share in shares.items():
        rows = [(task.asset.name, task.asset.source, task.shard) for task in share]
        file.write_text(json.dumps({"plan": plan.to_json(), "tasks": rows, "threads": settings["cpus_per_task"]}))
    executor = submitit.SlurmExecutor(folder, max_num_timeout=_MOST_REQUEUES)
    executor.update_parameters(**settings, dependency=after and f"afterany:{after.partition('_')[0]}")
    try:
        jobs = executor.map_array(Share(), list(map(str, shares)))
    except submitit.core.utils.FailedJobError as error:
        cause = " ".join(str(error).split())
        raise KilnError(f"Slurm refused the jobs ({cause}). Check the recipe's [slurm] table.") from error
    return {job.job_id: share for job, share in zip(jobs, shares.values(), strict=True)}


def _settings(plan: Plan) -> dict[str, Any]:
    cluster = plan.recipe.slurm
    rows = [line.split("|") for line in _ask("sinfo", "--noheader", "--format=%P|%c|%G").splitlines()]
    wanted = cluster.partition.split(",")
    rows = [row for row in rows if (row[0].rstrip("*") in wanted if cluster.partition else row[0].endswith("*"))]
    cores = min((int(row[1].rstrip("+")) for row in rows), default=1)
    gpus = int(any("gpu" in row[2] for row in rows)) if cluster.gpus is None else cluster.gpus
    return {
        **{name: getattr(cluster, name) or None for name in ("partition", "account", "qos", "constraint")},
        "job_name": _job_name(plan.output),
        "time": cluster.minutes,
        "signal_delay_s": min(90, 15 * cluster.minutes),
        "cpus_per_task": cluster.cpus or min(_USUAL_CPUS, cores),
        "gres": f"gpu:{gpus}" if gpus else None,
        "mem": cluster.memory_gb and f"{cluster.memory_gb}G",
        "array_parallelism": cluster.parallel,
        "additional_parameters": {"requeue": True},
    }


def _watch(output: Path, look: Callable[[dict[str, str]], None]) -> None:
    """Show `look` the state of each job, ever less often, until none is left."""
    started = time.monotonic()
    while True:
        look(states := _queue(output))
        if not _active(states):
            return
        time.sleep(min(0.5 + (time.monotonic() - started) / 30, _LONGEST_POLL_SECONDS))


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
            raise KilnError(f"Slurm does not answer ({' '.join(answer.stderr.split())}). Run the batch again later.")
        time.sleep(_LONGEST_POLL_SECONDS)
    return answer.stdout

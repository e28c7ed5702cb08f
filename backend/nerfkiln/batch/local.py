"""The default engine: this machine, with one job at a time on each GPU."""

import os
import subprocess
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

from nerfkiln.batch.job import run_task
from nerfkiln.batch.plan import Plan, Task
from nerfkiln.batch.processes import Slot


def run_here(plan: Plan, phases: list[list[Task]], jobs: int | None, finished: Callable[[Task], None]) -> None:
    """Each phase waits for the one before it."""
    gpus, stop = find_gpus(), threading.Event()
    count = jobs or len(gpus) or 1
    threads = max((os.cpu_count() or 1) // count, 1) if count > 1 else None
    slots = [Slot(gpus[index % len(gpus)] if gpus else None, threads, stop) for index in range(count)]

    def work(slot: Slot, waiting: list[Task]) -> None:
        while not stop.is_set():
            try:
                task = waiting.pop()
            except IndexError:
                return
            run_task(plan, task, slot)
            finished(task)

    with ThreadPoolExecutor(count) as pool:
        try:
            for tasks in phases:
                waiting = tasks[::-1]
                for worker in wait([pool.submit(work, slot, waiting) for slot in slots], None, FIRST_EXCEPTION).done:
                    worker.result()
        finally:
            stop.set()


def find_gpus() -> list[str]:
    """The NVIDIA GPUs that we may use, as CUDA_VISIBLE_DEVICES names them."""
    if (allowed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name.strip() for name in allowed.split(",") if name.strip() not in ("", "-1")]
    try:
        query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        return subprocess.run(query, capture_output=True, text=True, timeout=30, check=True).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return []

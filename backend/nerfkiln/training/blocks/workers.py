"""Parts side by side: a process for each device, which takes the next job as soon as it has handed in the last."""

import contextlib
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import torch

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.errors import KilnError, as_refusal
from nerfkiln.core.exits import describe_exit
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.mattes.pictures import as_read
from nerfkiln.methods import pick_implementation
from nerfkiln.model.parts import PartFiles, PartLoader
from nerfkiln.training.blocks.journal import Journal
from nerfkiln.training.blocks.parts import PartTraining, Workshop

_ATTEMPTS = 2  # at a job whose worker dies


class Crew(Protocol):
    """Whatever does jobs outside this process."""

    @property
    def at_once(self) -> int:
        """A budget in seconds is given to so many jobs at a time."""

    def work(self, journal: Journal, names: list[str]) -> Generator[None, None, None]:
        """Have these jobs of the journal's order done. It pauses while they run, and closing it ends them."""


def do_jobs(journal: Journal, names: Iterable[str], runtime: Runtime) -> None:
    """The worker's end. What the user can mend is handed in too, in place of a part."""
    order, header, shared = journal.read_order()
    jobs, workshop = {job.name: job for job in order.jobs}, None
    assert order.options.budget
    unit, amount = order.options.budget
    for name in (name for name in names if not journal.part(name).exists()):
        try:
            if workshop is None:
                dataset = as_read(read_dataset(Path(order.dataset)), header.reading)
                files = PartFiles(Path(order.model))
                loader = PartLoader(header, shared, files, *pick_implementation(header.method, runtime))
                workshop = Workshop(dataset, order.options, loader)
            training = PartTraining(workshop, jobs[name], unit, amount * jobs[name].share).run()
            while True:
                next(training)
        except StopIteration as end:
            journal.hand_in(name, end.value)
        except Exception as error:
            if not (refusal := as_refusal(error)):
                raise
            journal.refuse(name, str(refusal))


def jobs_from_input() -> Generator[str, None, None]:
    """Their names, a line each. The process ends as soon as its input does, as when its parent is killed."""
    names: queue.Queue[str] = queue.Queue()

    def listen() -> None:
        for line in sys.stdin:
            names.put(line.strip())
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        yield names.get()


@dataclass(frozen=True)
class Workers:
    """A `Crew` on this machine."""

    devices: Sequence[str]  # one for each worker
    kernels: str
    threads: int  # for them all

    @property
    def at_once(self) -> int:
        return len(self.devices)

    def work(self, journal: Journal, names: list[str]) -> Generator[None, None, None]:
        waiting, deaths = list(names), dict.fromkeys(names, 0)
        busy: dict[int, str] = {}
        processes: dict[int, subprocess.Popen[bytes]] = {}
        with contextlib.ExitStack() as stack:
            while waiting or busy:
                for slot, name in list(busy.items()):
                    code = processes[slot].poll()
                    if journal.is_done(name):
                        del busy[slot]
                    elif code is not None:
                        deaths[name] += 1
                        if deaths[name] == _ATTEMPTS:
                            lines = self._log(journal, slot).read_text(errors="replace").strip().splitlines()
                            raise KilnError(
                                f"The worker on {self.devices[slot]} {describe_exit(code)}. {' '.join(lines[-1:])} "
                                "Check that device, and resume."
                            )
                        waiting.insert(0, busy.pop(slot))
                for slot in (slot for slot in range(self.at_once) if waiting and slot not in busy):
                    if slot not in processes or processes[slot].poll() is not None:
                        processes[slot] = self._start(journal, slot, stack)
                    busy[slot] = waiting.pop(0)
                    with contextlib.suppress(OSError):  # its death is seen above
                        processes[slot].stdin.write(f"{busy[slot]}\n".encode())  # type: ignore[union-attr]
                yield

    def _start(self, journal: Journal, slot: int, stack: contextlib.ExitStack) -> "subprocess.Popen[bytes]":
        threads = max(self.threads // self.at_once, 1)
        options = [f"--device={self.devices[slot]}", f"--kernels={self.kernels}", f"--threads={threads}"]
        command = [sys.executable, "-P", "-m", "nerfkiln", "train-parts", *options, journal.run, str(journal.folder)]
        log = stack.enter_context(self._log(journal, slot).open("ab"))
        # In a group of its own, so that Ctrl-C reaches only the run, which saves and then ends its workers.
        process = subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    def _log(self, journal: Journal, slot: int) -> Path:
        return journal.folder / f"{journal.run}.{slot}.log"


def usual_crew(device: str, runtime: Runtime) -> Workers | None:
    """Every card, if there are several and the user has named none."""
    if device != "auto" or runtime.device.type != "cuda" or torch.cuda.device_count() < 2:
        return None
    kernels = "auto" if runtime.kernels == "fused" else runtime.kernels
    return Workers([f"cuda:{index}" for index in range(torch.cuda.device_count())], kernels, runtime.threads)

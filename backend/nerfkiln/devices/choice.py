"""Choosing the device and the kernels: of those that pass the self-check, whichever trained fastest in it."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from nerfkiln.compute.runtime import KERNELS, MOST_THREADS, Runtime, Say, log_warning
from nerfkiln.core.errors import KilnError
from nerfkiln.devices import hardware
from nerfkiln.devices.cache import CheckResult, self_check

CHOICES = ("auto", *KERNELS[1:])


def choose_runtime(
    device: str = "auto",
    kernels: str = "auto",
    threads: int | None = None,
    report: Say = log_warning,
    check_again: bool = False,
) -> Runtime:
    """`device` is auto, cpu, cuda, cuda:N or mps. One that is named is used or refused, and never replaced.

    Whatever is passed over gets a note, which goes to `report` and stays in the runtime's `notes`.
    """
    return Chooser(device, kernels, threads, check_again).choose(None, report)


@dataclass
class Chooser:
    """One wish of the user's. Methods have different kernels, so it may be granted differently for each."""

    device: str = "auto"
    kernels: str = "auto"
    threads: int | None = None
    check_again: bool = False
    checked: list[tuple[Runtime, CheckResult]] = field(default_factory=list)  # all that it has considered
    _said: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.kernels not in CHOICES:
            raise KilnError(f"There are no kernels called {self.kernels!r}. Choose from {', '.join(CHOICES)}.")
        if self.threads is not None and not 1 <= self.threads <= MOST_THREADS:
            raise KilnError(f"The number of threads must be from 1 to {MOST_THREADS}, not {self.threads}.")

    def choose(self, backends: Collection[str] | None, report: Say) -> Runtime:
        """Among these values of `Runtime.backend`, or else among all."""
        notes: list[str] = []
        gpu = hardware.find_gpu(self.device)
        if self.device == "auto" and gpu is None:
            notes.append(hardware.hidden_card_note())
        processors = [gpu] if gpu else []
        if self.device in ("auto", "cpu"):
            processors.append(hardware.find_cpu())
        finalists = [found for each in processors if (found := self._best_on(each, backends, notes, report))]
        if not finalists:
            fix = "Install the backend again" if self.device in ("auto", "cpu") else "Update its driver, or use the CPU"
            raise KilnError(" ".join([f"{processors[-1].name} cannot be used.", *filter(None, notes), f"{fix}."]))
        runtime, result = max(finalists, key=lambda found: self._speed(*found))
        if len(finalists) > 1 and not runtime.on_gpu:
            loser, lead = finalists[0][0], self._speed(runtime, result) / self._speed(*finalists[0])
            notes.append(
                f"The CPU trained {lead:.1f} times as fast as {loser.description} in a short trial, so it is used. "
                f"Choose the device {loser.device.type} to use the GPU anyway."
            )
        notes = [note for note in dict.fromkeys([*notes, *result.notes]) if note]
        for note in notes:
            if note not in self._said:
                report(f"Note: {note}")
        self._said.update(notes)
        threads = self.threads or runtime.threads
        trial_rate = result.samples_a_second if runtime.on_gpu else None
        return replace(runtime, threads=threads, notes=notes, trial_rate=trial_rate, choose_among=self.choose)

    def _best_on(
        self, processor: hardware.Processor, backends: Collection[str] | None, notes: list[str], report: Say
    ) -> tuple[Runtime, CheckResult] | None:
        for kernels in KERNELS[CHOICES.index(self.kernels) :]:
            runtime = Runtime(processor.device, kernels, hardware.default_threads(), processor.name)
            if backends is not None and runtime.backend not in backends:
                continue
            if kernels in processor.obstacles:
                notes.append(processor.obstacles[kernels])
                continue
            result = next((result for known, result in self.checked if known == runtime), None)
            if result is None:
                result = self_check(runtime, report, self.check_again)
                self.checked.append((runtime, result))
            if not result.failure:
                return runtime, result
            notes.append(f"{runtime.description} failed its self-check and is not used: {result.failure}.")
        return None

    def _speed(self, runtime: Runtime, result: CheckResult) -> float:
        """The trial had the default number of threads."""
        if runtime.on_gpu or self.threads is None:
            return result.speed
        return result.speed * min(self.threads / runtime.threads, 1)

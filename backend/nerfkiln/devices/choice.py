"""Choosing the device and the kernels: the fastest that pass the self-check."""

import os
import shutil
from collections.abc import Callable
from dataclasses import replace

import psutil
import torch

from nerfkiln.compute.runtime import KERNELS, MOST_THREADS, Runtime
from nerfkiln.compute.warp_setup import wp
from nerfkiln.core.errors import KilnError
from nerfkiln.devices.cache import verdict_on

CHOICES = ("auto", *KERNELS[1:])
_OLDEST_CARD = (7, 5)
_MOST_DEFAULT_THREADS = 32


def choose_runtime(
    device: str = "auto",
    kernels: str = "auto",
    threads: int | None = None,
    report: Callable[[str], object] = lambda text: None,
    check_again: bool = False,
) -> Runtime:
    """`device` is auto, cpu, cuda, cuda:N or mps. Whatever fails its self-check is passed over, with a note."""
    if kernels not in CHOICES:
        raise KilnError(f"There are no kernels called {kernels!r}. Choose from {', '.join(CHOICES)}.")
    if threads is not None and not 1 <= threads <= MOST_THREADS:
        raise KilnError(f"The number of threads must be from 1 to {MOST_THREADS}, not {threads}.")
    threads = threads or _default_threads()
    notes: list[str] = []

    def first_sound(candidates: list[Runtime]) -> tuple[Runtime, float] | None:
        for runtime in candidates:
            verdict = verdict_on(runtime, report, check_again)
            if not verdict.failure:
                return runtime, verdict.speed
            notes.append(f"{runtime.description} failed its self-check and is not used: {verdict.failure}.")
        return None

    best = first_sound(_gpu_runtimes(device, kernels, threads, notes))
    # A GPU that only the plain kernels reach may well be slower than the processor.
    if best is None or (device == "auto" and kernels == "auto" and best[0].kernels == "reference"):
        on_cpu = first_sound(_cpu_runtimes(kernels, threads))
        best = max(filter(None, (best, on_cpu)), key=lambda found: found[1], default=None)
    if best is None:
        raise KilnError(f"Nothing on this machine can train. {notes[-1]} Install the backend again.")
    return replace(best[0], notes=notes)


def _default_threads() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(allowed, max(psutil.cpu_count(logical=False) or allowed, 4), _MOST_DEFAULT_THREADS)


def _cpu_runtimes(kernels: str, threads: int) -> list[Runtime]:
    paths = KERNELS[CHOICES.index(kernels) :]
    model = wp.get_device("cpu").name
    name = "the CPU" if model == "CPU" else f"the CPU ({model})"
    return [Runtime(torch.device("cpu"), path, threads, name) for path in paths]


def _gpu_runtimes(device: str, kernels: str, threads: int, notes: list[str]) -> list[Runtime]:
    kind, _, number = device.partition(":")
    if kind not in ("auto", "cpu", "cuda", "mps") or (number and not (kind == "cuda" and number.isdecimal())):
        raise KilnError(f"There is no device called {device!r}. Choose auto, cpu, cuda, cuda:N or mps.")
    if kind in ("auto", "mps") and torch.backends.mps.is_available():
        return [Runtime(torch.device("mps", 0), "reference", threads, "the Apple GPU")]
    index = int(number or 0)
    if kind in ("auto", "cuda") and index < torch.cuda.device_count():
        card, name = torch.device("cuda", index), torch.cuda.get_device_name(index)
        paths = ["portable", "reference"][kernels == "reference" :]
        if not torch.version.hip and torch.cuda.get_device_capability(index) < _OLDEST_CARD:
            notes.append(f"{name} is too old for the fast kernels, which need a GTX 16 or RTX 20 series card or newer.")
            paths = ["reference"]
        elif torch.version.hip or index >= wp.get_cuda_device_count():
            notes.append(
                f"The fast GPU kernels need an NVIDIA card with driver 580 or newer, so {name} cannot use them."
            )
            paths = ["reference"]
        return [Runtime(card, path, threads, name) for path in paths]
    if kind in ("cuda", "mps"):
        raise KilnError(f"There is no {device} device that torch can use here. Choose the device auto or cpu.")
    if kind == "auto" and shutil.which("nvidia-smi"):
        notes.append(
            "This machine has NVIDIA's tools, but torch sees no card. Update the driver, or install torch's CUDA build."
        )
    return []

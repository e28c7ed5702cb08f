"""Compiles native/ with the Clang inside Warp, so that users need no compiler, and calls it on many threads."""

import ctypes
import enum
import functools
import sys
from dataclasses import dataclass

from nerfkiln.compute.runtime import NativeBuild
from nerfkiln.compute.threads import run_together
from nerfkiln.compute.warp_setup import wp
from nerfkiln.methods.hashgrid import constants
from nerfkiln.methods.hashgrid.cpu.job import NATIVE, Job


class Operation(enum.IntEnum):
    DESCRIBE = 0
    PACK_NETWORK = 1
    PACK_OCCUPANCY = 2
    RENDER_VIEW = 3
    RENDER_RAYS = 4
    QUERY = 5
    TRAIN = 6


@wp.func_native("kiln::run(address, operation, thread);")
def _run(address: wp.uint64, operation: int, thread: int): ...  # type: ignore[no-untyped-def]


def _enter(address: wp.uint64, operation: int, thread: int):  # type: ignore[no-untyped-def]
    _run(address, operation, thread)


class Library:
    def __init__(self, levels: int, build: NativeBuild) -> None:
        preamble = f"#define KILN_LEVELS {levels}\n#define KILN_FLOAT32 {int(build.float32)}\n"
        preamble += f'{constants.header()}#include "entry.h"\n'
        sources = wp.ModuleBuildOptions(
            extra_cpu_include_dirs=[str(NATIVE)],
            extra_cpu_preamble=preamble,
            extra_build_dependencies=[str(path) for path in sorted(NATIVE.glob("*.h"))],
        )
        options = {"extra_build_options": sources, "optimization_level": 3, "cpu_compiler_flags": build.flags}
        self._kernel = wp.kernel(_enter, module="unique", module_options=options)
        job = Job()
        self.bind(job, 1).run(Operation.DESCRIBE)
        job_bytes, self.network_bytes, self.skipping_bytes, self.workspace_bytes, self.chunk_bytes = job.sizes[:5]
        self.lanes, self.bfloat16 = job.sizes[5], job.sizes[6] == 2
        assert job_bytes == ctypes.sizeof(Job)

    def bind(self, job: Job, threads: int) -> "Runner":
        if sys.platform == "win32":
            sleep, job.rest_time = ctypes.windll.kernel32.Sleep, 0  # its shortest real sleep is a whole step long
        else:
            sleep, job.rest_time = ctypes.CDLL(None).usleep, 20
        job.rest = ctypes.cast(sleep, ctypes.c_void_p)
        arguments = [[ctypes.addressof(job), 0, thread] for thread in range(threads)]
        return Runner(job, [wp.launch(self._kernel, 1, inputs, device="cpu", record_cmd=True) for inputs in arguments])


@dataclass
class Runner:
    job: Job
    launches: list[wp.Launch]

    def run(self, operation: Operation) -> None:
        shared = operation >= Operation.RENDER_VIEW
        launches = self.launches if shared else self.launches[:1]
        self.job.claimed = self.job.finished = 0
        for launch in launches:
            launch.set_param_at_index_from_ctype(1, int(operation))
        run_together([launch.launch for launch in launches])


@functools.cache
def library(levels: int, build: NativeBuild) -> Library:
    return Library(levels, build)

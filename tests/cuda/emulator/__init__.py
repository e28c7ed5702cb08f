"""A card that is not there. The product's own `Card` drives it, through a stand-in for the driver's library.

In place of NVRTC, g++ builds the very same source with this folder's ptx.h. Tensors stay on the host. To check every
access to them too, run the tests with LD_PRELOAD=$(g++ -print-file-name=libasan.so) and ASAN_OPTIONS=detect_leaks=0.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

from nerfkiln.compute.cuda.driver import Card
from nerfkiln.compute.cuda.nvrtc import Compiled
from nerfkiln.compute.runtime import Runtime

_FOLDER = Path(__file__).parent
_BUILD = ("g++", "-std=c++17", "-shared", "-fPIC")
_FLAGS = ("-O2", "-march=x86-64-v3", "-fno-strict-aliasing", "-fno-math-errno", "-fvisibility=hidden")
# A card faults on these, or does something other than what the CPU would.
_CHECKS = ("-fsanitize=alignment,bounds,shift-exponent,float-cast-overflow", "-fsanitize-undefined-trap-on-error")
_ADDRESS_CHECKS = ("-fsanitize=address", "--param=asan-stack=0")  # the sanitiser does not know the fibres' stacks

CAN_EMULATE = (
    sys.platform == "linux"
    and platform.machine() == "x86_64"
    and shutil.which("g++") is not None
    and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
)


class HostCompiler:
    def __init__(self):
        self._flags = (*_FLAGS, *_CHECKS, *_ADDRESS_CHECKS * ("libasan" in os.environ.get("LD_PRELOAD", "")))
        self._files = {name: (_FOLDER / name).read_text() for name in ("ptx.h", "threads.h", "module.cpp")}
        self.identity = hashlib.sha256(repr((self._flags, self._files)).encode()).hexdigest()

    def target_for(self, architecture):
        return f"emulated_{architecture}"

    def compile(self, source, target):
        macros = (f"-D__CUDA_ARCH__={target.split('_')[1]}0", f'-DMAIN_FILE="{source.main}"')
        with tempfile.TemporaryDirectory() as folder:
            for name, text in {**source.files, **self._files}.items():
                Path(folder, name).write_text(text)
            subprocess.run([*_BUILD, *self._flags, *macros, "module.cpp", "-o", "module.so"], cwd=folder, check=True)
            return Compiled(Path(folder, "module.so").read_bytes(), "")


@functools.cache
def emulated_driver():
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*_BUILD, _FOLDER / "driver.cpp", "-o", f"{folder}/driver.so", "-ldl"], check=True)
        return ctypes.CDLL(f"{folder}/driver.so")


def setting(name):
    """One of the driver's `emulated_...` numbers, to be read or set through `value`."""
    return ctypes.c_int.in_dll(emulated_driver(), f"emulated_{name}")


@contextlib.contextmanager
def without_barrier(file, line):
    removed = (ctypes.c_char * 64).in_dll(emulated_driver(), "emulated_removed_barrier")
    removed.raw = struct.pack("60si", file.encode(), line)
    try:
        yield
    finally:
        removed.raw = bytes(64)


class EmulatedRuntime(Runtime):
    """Its tensors are on the host, but its fused kernels are the card's."""

    @property
    def backend(self):
        return "fused-cuda" if self.kernels == "fused" else self.kernels


class EmulatedCard(Card):
    def __init__(self, architecture=90, compiler=None):
        setting("architecture").value = architecture
        super().__init__(torch.device("cpu"), emulated_driver(), compiler or HostCompiler())

    def stream(self):
        return ctypes.c_void_p.in_dll(emulated_driver(), "emulated_stream").value

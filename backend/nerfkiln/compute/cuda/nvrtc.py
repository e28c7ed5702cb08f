"""NVIDIA's run-time compiler, which every CUDA build of torch installs."""

import ctypes
import functools
import sys
from collections.abc import Iterable, Mapping
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_void_p
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from nerfkiln.core.errors import KilnError

OLDEST_ARCHITECTURE = 75  # Turing, the first with `mma` tiles of 16 rows
# The last lets kernels share headers with the CPU's, which mark no function as `__device__`.
_OPTIONS = ("--std=c++17", "--use_fast_math", "--device-as-default-execution-space")
_CUDA_VERSIONS = (13, 12)
_SIGNATURES = {
    "nvrtcVersion": (POINTER(c_int), POINTER(c_int)),
    "nvrtcGetNumSupportedArchs": (POINTER(c_int),),
    "nvrtcGetSupportedArchs": (POINTER(c_int),),
    "nvrtcCreateProgram": (POINTER(c_void_p), c_char_p, c_char_p, c_int, POINTER(c_char_p), POINTER(c_char_p)),
    "nvrtcCompileProgram": (c_void_p, c_int, POINTER(c_char_p)),
    "nvrtcDestroyProgram": (POINTER(c_void_p),),
    **{f"nvrtcGet{product}Size": (c_void_p, POINTER(c_size_t)) for product in ("CUBIN", "PTX", "ProgramLog")},
    **{f"nvrtcGet{product}": (c_void_p, c_char_p) for product in ("CUBIN", "PTX", "ProgramLog")},
}


@dataclass(frozen=True)
class Source:
    """A program's text. It can include nothing but its own files."""

    main: str  # the file to compile
    files: Mapping[str, str]  # text by name


@dataclass(frozen=True)
class Compiled:
    image: bytes  # for the driver to load
    log: str  # for machine code, with each kernel's registers and spills


class Nvrtc:
    def __init__(self, library: Path, builtins: Path) -> None:
        # NVRTC asks the system for its builtins by name alone, which finds them only if they are already loaded.
        self._builtins = ctypes.CDLL(str(builtins))
        self._library = ctypes.CDLL(str(library))
        self._library.nvrtcGetErrorString.restype = c_char_p
        for name, arguments in _SIGNATURES.items():
            getattr(self._library, name).argtypes = arguments
        major, minor, count = c_int(), c_int(), c_int()
        self._call("nvrtcVersion", byref(major), byref(minor))
        self.version = f"{major.value}.{minor.value}"
        # Patch releases report the same version, but differ in size.
        self.identity = f"NVRTC {self.version}, {library.stat().st_size} bytes, {' '.join(_OPTIONS)}"
        self._call("nvrtcGetNumSupportedArchs", byref(count))
        known = (c_int * count.value)()
        self._call("nvrtcGetSupportedArchs", known)
        self.architectures: list[int] = [each for each in known if each >= OLDEST_ARCHITECTURE]

    def target_for(self, architecture: int) -> str:
        """Machine code if this compiler knows the card; otherwise PTX, which the card's own driver finishes."""
        if architecture in self.architectures:
            return f"sm_{architecture}"
        return f"compute_{max(each for each in self.architectures if each < architecture)}"

    def compile(self, source: Source, target: str) -> Compiled:
        """`target` is such as "sm_86" for machine code, or "compute_75" for PTX."""
        is_machine_code = target.startswith("sm_")
        options = [*_OPTIONS, f"--gpu-architecture={target}", *["--ptxas-options=-v"] * is_machine_code]
        headers = {name: text for name, text in source.files.items() if name != source.main}
        program = c_void_p()
        main = source.files[source.main].encode(), source.main.encode()
        included = len(headers), _strings(headers.values()), _strings(headers)
        self._call("nvrtcCreateProgram", byref(program), *main, *included)
        try:
            failure = self._library.nvrtcCompileProgram(program, len(options), _strings(options))
            log = self._product(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
            if failure:
                raise KilnError(
                    f"NVRTC {self.version} could not compile {source.main} for {target} ({self._name(failure)}). "
                    f"Reinstall torch, or use the CPU.\n{log}"
                )
            return Compiled(self._product(program, "CUBIN" if is_machine_code else "PTX"), log)
        finally:
            self._call("nvrtcDestroyProgram", byref(program))

    def _product(self, program: c_void_p, kind: str) -> bytes:
        size = c_size_t()
        self._call(f"nvrtcGet{kind}Size", program, byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        self._call(f"nvrtcGet{kind}", program, buffer)
        return buffer.raw

    def _call(self, function: str, *arguments: Any) -> None:
        if failure := getattr(self._library, function)(*arguments):
            raise KilnError(f"{function} failed with {self._name(failure)}. Reinstall torch, or use the CPU.")

    def _name(self, failure: int) -> str:
        return str(self._library.nvrtcGetErrorString(failure).decode())


def _strings(texts: Iterable[str]) -> ctypes.Array[c_char_p]:
    encoded = [text.encode() for text in texts]
    return (c_char_p * len(encoded))(*encoded)


def find_nvrtc(package_folders: Iterable[Path], versions: Iterable[int], windows: bool) -> tuple[Path, Path] | None:
    """The library and its builtins, for the first of these major versions of CUDA that is installed."""
    roots = list(package_folders)
    for version in versions:
        if windows:
            folders = ("torch/lib", f"nvidia/cu{version}/bin/x86_64", "nvidia/cuda_nvrtc/bin")
            library, builtins = f"nvrtc64_{version}0_0.dll", f"nvrtc-builtins64_{version}*.dll"
        else:
            folders = (f"nvidia/cu{version}/lib", "nvidia/cuda_nvrtc/lib", "torch/lib")
            library, builtins = f"libnvrtc.so.{version}", f"libnvrtc-builtins.so.{version}.*"
        for folder in (root / name for root in roots for name in folders):
            if (folder / library).is_file() and (found := sorted(folder.glob(builtins))):
                return folder / library, found[-1]
    return None


@functools.cache
def installed_nvrtc() -> Nvrtc:
    """That of torch's own version of CUDA, whose code any driver that runs torch accepts."""
    versions = (int(torch.version.cuda.split(".")[0]),) if torch.version.cuda else _CUDA_VERSIONS
    folders = [Path(torch.__file__).parents[1], *map(Path, sys.path)]
    found = find_nvrtc(folders, versions, sys.platform == "win32")
    if found is None:
        raise KilnError("NVIDIA's compiler, NVRTC, was not found beside torch. Install torch's CUDA build with pip.")
    try:
        return Nvrtc(*found)
    except OSError as error:
        raise KilnError(f"NVIDIA's compiler could not be loaded ({error}). Reinstall torch's CUDA build.") from error

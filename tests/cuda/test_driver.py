"""Finding NVRTC, the cache, and the calls to the driver, whose stand-in refuses any that the real one would."""

import ctypes
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch

from nerfkiln.compute.cuda.nvrtc import Compiled, Source, find_nvrtc, installed_nvrtc
from nerfkiln.core.errors import KilnError
from tests.cuda import emulator, probes


class CountingCompiler:
    """Hands out one image, whatever the source."""

    identity = "first"

    def __init__(self, image):
        self.image, self.compilations = image, 0

    def target_for(self, architecture):
        return f"sm_{architecture}"

    def compile(self, source, target):
        self.compilations += 1
        return Compiled(self.image, "")


@pytest.fixture(scope="module")
def image(emulated):
    return emulator.HostCompiler().compile(probes.SOURCE, emulated.target).image


@pytest.fixture
def compiler(image, tmp_path, monkeypatch):
    monkeypatch.setenv("NERFKILN_CACHE", str(tmp_path / "cache"))
    return CountingCompiler(image)


def load(compiler, architecture=90, source=probes.SOURCE):
    """As a new process would."""
    return emulator.EmulatedCard(architecture, compiler).load(source, {"echo": 32})


def test_a_launch_from_any_thread_passes_its_sizes_and_every_field(card):
    results = torch.zeros(200, device=card.device)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(probes.run, card, "echo", 3, 64, results=results, count=150, large=7 << 40, scale=0.5).result()
    assert torch.equal(results.cpu(), torch.cat([0.5 * torch.arange(150) + 7, torch.zeros(50)]))


def test_a_source_is_compiled_again_only_when_something_has_changed(compiler):
    load(compiler)
    load(compiler)
    assert compiler.compilations == 1
    load(compiler, architecture=86)
    load(compiler, source=replace(probes.SOURCE, files={**probes.SOURCE.files, "ptx.h": ""}))
    compiler.identity = "second"
    load(compiler)
    emulator.setting("version").value += 10
    try:
        load(compiler)
    finally:
        emulator.setting("version").value -= 10
    assert compiler.compilations == 5


def test_a_cached_image_that_was_cut_short_never_reaches_the_driver(compiler, tmp_path):
    load(compiler)
    (path,) = (tmp_path / "cache" / "cuda").iterdir()
    path.write_bytes(path.read_bytes()[:1000])
    load(compiler)
    load(compiler)
    assert compiler.compilations == 2


def test_kernels_load_where_no_cache_can_be_written(compiler, tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    assert load(compiler)["echo"].resident_blocks == emulator.setting("multiprocessors").value


def test_failures_are_named_and_leave_the_thread_as_it_was(compiler, emulated):
    with pytest.raises(KilnError, match=r"cuModuleLoadData failed .* CUDA_ERROR_INVALID_IMAGE"):
        load(CountingCompiler(b"not a module"), architecture=80)
    with pytest.raises(KilnError, match=r"cuModuleGetFunction failed .* CUDA_ERROR_NOT_FOUND"):
        emulated.load(probes.SOURCE, {"absent": 32})
    with pytest.raises(KilnError, match=r"cuLaunchKernel of echo failed .* CUDA_ERROR_INVALID_VALUE"):
        probes.run(emulated, "echo", 0, 32)
    with pytest.raises(KilnError, match=r"compute capability 6\.1.* 7\.5"):
        load(compiler, architecture=61)
    context = ctypes.c_void_p(1)
    emulator.emulated_driver().cuCtxGetCurrent(ctypes.byref(context))
    assert context.value is None


@pytest.mark.parametrize(
    "tensor",
    [torch.zeros(8, dtype=torch.float64), torch.zeros(8)[::2], torch.zeros(8)[1:], torch.zeros(8, device="meta")],
    ids=["type", "strided", "misaligned", "elsewhere"],
)
def test_a_tensor_that_a_kernel_would_misread_is_refused(tensor):
    with pytest.raises(TypeError, match="results must be"):
        probes.Job(torch.device("cpu")).assign(results=tensor)


@pytest.mark.parametrize(
    ("version", "windows", "folder", "names"),
    [
        (13, False, "nvidia/cu13/lib", ("libnvrtc.so.13", "libnvrtc-builtins.so.13.0", "libnvrtc.alt.so.13")),
        (12, False, "nvidia/cuda_nvrtc/lib", ("libnvrtc.so.12", "libnvrtc-builtins.so.12.6")),
        (13, True, "torch/lib", ("nvrtc64_130_0.dll", "nvrtc-builtins64_130.dll", "nvrtc64_130_0.alt.dll")),
        (12, True, "torch/lib", ("nvrtc64_120_0.dll", "nvrtc-builtins64_126.dll")),
        (13, True, "nvidia/cu13/bin/x86_64", ("nvrtc64_130_0.dll", "nvrtc-builtins64_130.dll")),
        (12, True, "nvidia/cuda_nvrtc/bin", ("nvrtc64_120_0.dll", "nvrtc-builtins64_129.dll")),
    ],
)
def test_nvrtc_is_found_where_each_wheel_puts_it(tmp_path, version, windows, folder, names):
    (tmp_path / folder).mkdir(parents=True)
    for name in names:
        (tmp_path / folder / name).touch()
    roots = [tmp_path / "absent", tmp_path]
    assert find_nvrtc(roots, [version], windows) == (tmp_path / folder / names[0], tmp_path / folder / names[1])
    assert find_nvrtc(roots, [25 - version], windows) is None


@pytest.mark.skipif(sys.platform == "darwin", reason="NVRTC is not built for macOS")
def test_nvrtc_gives_machine_code_or_ptx_or_its_complaint():
    nvrtc = installed_nvrtc()
    assert nvrtc.target_for(86) == "sm_86"
    assert nvrtc.compile(probes.SOURCE, "sm_86").image.startswith(b"\x7fELF")
    assert nvrtc.target_for(990) == f"compute_{max(nvrtc.architectures)}"
    ptx = nvrtc.compile(probes.SOURCE, nvrtc.target_for(990)).image
    assert b".entry echo" in ptx
    assert ptx.endswith(b"\0")
    with pytest.raises(KilnError, match=r"(?s)could not compile bad\.cu for sm_75.*bad\.cu\(1\).*nonsense"):
        nvrtc.compile(Source("bad.cu", {"bad.cu": "nonsense x;"}), "sm_75")

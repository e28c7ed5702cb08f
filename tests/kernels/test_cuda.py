"""CUDA: what can be compiled without a card, and what needs one."""

import pytest
import torch

from nerfkiln.compute.runtime import Runtime
from nerfkiln.compute.warp import wp
from nerfkiln.devices import self_check
from nerfkiln.radiance.kernels.portable import MODULES
from tests.runs import finish, held_out_psnr, start

ARCHITECTURES = [75, 120]  # the oldest and the newest: these kernels have no code of their own for any card
needs_a_card = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs an NVIDIA card, and torch's CUDA build")


@pytest.mark.skipif(not wp.get_cuda_supported_archs(), reason="this platform's Warp has no CUDA compiler")
@pytest.mark.parametrize("module", MODULES)
def test_every_kernel_compiles_for_every_supported_card(module, tmp_path):
    wp.compile_aot_module(module, arch=ARCHITECTURES, module_dir=tmp_path, use_ptx=False)
    binaries = [path.read_bytes() for path in tmp_path.rglob("*.cubin")]
    kernels = [kernel.func.__name__.encode() for kernel in wp.get_module(module).kernels.values()]
    assert kernels
    assert len(binaries) == len(ARCHITECTURES)
    assert all(kernel in binary for binary in binaries for kernel in kernels)


@needs_a_card
@pytest.mark.parametrize("kernels", ["fused", "portable", "reference"])
def test_the_card_passes_the_self_check_with_nothing_given_up(kernels):
    assert self_check.examine(Runtime(torch.device("cuda", 0), kernels, 1)).notes == []


@needs_a_card
def test_the_card_trains_through_a_graph(ball_dataset):
    trainer = finish(start(ball_dataset, Runtime(torch.device("cuda", 0), "portable", 1), steps=300))
    assert held_out_psnr(trainer, ball_dataset) > 28
    assert trainer.model.runtime.notes == []

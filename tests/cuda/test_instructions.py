"""The tensor cores' layouts, and the emulator's own promises.

The emulator follows the PTX manual's formulas. The layouts here are a second account of the same facts: those of
NVIDIA's CUTLASS (cute/atom/mma_traits_sm80.hpp). On a real card, these tests hold both to the hardware.
"""

import numpy as np
import pytest
import torch

from nerfkiln.core.errors import KilnError
from tests.cuda import emulator, probes

# Sizes and strides: two for the lane, the rest for the value. They index a matrix by columns, and B is given as (N, K).
ROWS_16_BY_8 = (4, 8, 2, 2), (32, 1, 16, 8)
ROWS_8_BY_8 = (4, 8, 2), (16, 1, 8)
OPERANDS = {
    8: (ROWS_16_BY_8, ROWS_8_BY_8),
    16: (((4, 8, 2, 2, 2), (32, 1, 16, 8, 128)), ((4, 8, 2, 2), (16, 1, 8, 64))),
}


def fragments(matrix, layout, width=None):
    """(lanes, values), padded to `width`."""
    sizes, strides = layout
    places = np.tensordot(strides, np.indices(sizes), 1).reshape(32, -1, order="F")
    values = matrix.T.flatten()[torch.from_numpy(places)]
    return torch.nn.functional.pad(values, (0, (width or values.shape[1]) - values.shape[1])).contiguous()


def whole_numbers(*shape):
    return torch.randint(-20, 20, shape, generator=torch.Generator().manual_seed(sum(shape))).float()


@pytest.mark.parametrize(("path", "inner"), [("oldest_card", 8), ("newest_card", 16)])
def test_mma_multiplies_fragments_laid_out_as_cutlass_has_them(request, path, inner):
    card = request.getfixturevalue(path)
    if inner == 16 and card.architecture < 80:
        pytest.skip("this card has only the shorter product")
    a, b, c = whole_numbers(16, inner), whole_numbers(8, inner), whole_numbers(16, 8).flip(0)
    left, right = fragments(a, OPERANDS[inner][0], 8), fragments(b, OPERANDS[inner][1], 4)
    results = fragments(c, ROWS_16_BY_8).to(card.device)
    operands = {"a": left.half().to(card.device), "b": right.half().to(card.device)}
    probes.run(card, "multiply", 1, 32, results=results, count=inner, **operands)
    assert torch.equal(results.cpu(), fragments(a @ b.T + c, ROWS_16_BY_8))


def test_movmatrix_transposes_and_halves_keep_their_order(card):
    matrix = torch.arange(64.0).view(8, 8)
    results = fragments(matrix, ROWS_8_BY_8).to(card.device)
    probes.run(card, "transpose", 1, 32, results=results)
    assert torch.equal(results.cpu(), fragments(matrix.T, ROWS_8_BY_8))


def test_the_emulator_orders_threads_by_its_seed(emulated):
    def turns(seed):
        results = torch.zeros(1 + 4 * 128)
        emulator.setting("seed").value = seed
        probes.run(emulated, "take_turns", 4, 128, results=results)
        return results[1:].view(4, 4, 32)

    first, second = turns(1), turns(2)
    assert torch.equal(first, turns(1))
    assert torch.equal(first.flatten().sort().values, torch.arange(512.0))
    for part in (np.s_[:, 0, 0], np.s_[0, :, 0], np.s_[0, 0, :]):  # blocks, warps, lanes
        assert not torch.equal(first[part].argsort(), second[part].argsort())


@pytest.mark.parametrize(
    ("name", "complaint"), [("lose_a_lane", "lanes of a warp"), ("lose_a_warp", "warps of a block")]
)
def test_the_emulator_refuses_threads_that_part_ways(emulated, name, complaint):
    with pytest.raises(KilnError, match=f"cuLaunchKernel of {name} .* CUDA_ERROR_LAUNCH_FAILED .*{complaint}"):
        probes.run(emulated, name, 1, 64, results=torch.zeros(64))

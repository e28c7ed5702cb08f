"""`card` is the GPU if there is one, and otherwise the emulator. Either way it takes its newest and its oldest path."""

import copy

import pytest
import torch

from nerfkiln.compute.cuda.driver import card_of
from tests.cuda import emulator


def emulated_card(architecture):
    if not emulator.CAN_EMULATE:
        pytest.skip("the emulator needs Linux, g++ and AVX2")
    return emulator.EmulatedCard(architecture)


@pytest.fixture(scope="session")
def emulated():
    return emulated_card(90)


@pytest.fixture(scope="session")
def newest_card(request):
    return card_of(torch.device("cuda")) if torch.cuda.is_available() else request.getfixturevalue("emulated")


@pytest.fixture(scope="session")
def oldest_card():
    if not torch.cuda.is_available():
        return emulated_card(75)
    card = copy.copy(card_of(torch.device("cuda")))
    card.target = "compute_75"
    return card


@pytest.fixture(params=["newest_card", "oldest_card"])
def card(request):
    return request.getfixturevalue(request.param)

"""A short run of benchmarks/fuzz.py."""

import importlib
import random

import pytest


@pytest.mark.parametrize(
    ("parser", "seeds", "choice"),
    [("datasets", 30, {}), ("messages", 300, {}), ("models", 60, {"methods": ["hashgrid"]})],
)
def test_spoilt_input_is_read_or_clearly_refused(tmp_path, parser, seeds, choice):
    cases = importlib.import_module(f"tests.fuzzing.{parser}").cases(tmp_path, **choice)
    outcomes = [case(random.Random(seed)) for case in cases.values() for seed in range(seeds)]
    assert 0.1 < sum(outcomes) / len(outcomes) < 0.9

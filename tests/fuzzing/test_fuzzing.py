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
    accepted = {name: sum(case(random.Random(seed)) for seed in range(seeds)) for name, case in cases.items()}
    assert 0.1 < sum(accepted.values()) / (seeds * len(cases)) < 0.9
    # A case that is always refused, or never, does not reach far into its parser.
    assert all(0 < count < seeds for count in accepted.values()), accepted

"""Quality for a fixed number of steps stays where it was recorded."""

from statistics import fmean

import pytest

from tests.quality.baseline import CASES, TOLERANCE, read_record


@pytest.mark.parametrize("name", CASES)
def test_held_out_psnr_is_as_recorded(name, tmp_path):
    case, recorded = CASES[name], read_record()[name]["psnr"]
    scores = [case.psnr(seed, tmp_path) for seed in range(case.seeds)]
    summary = f"{fmean(scores):.2f} dB against {recorded}, from {[round(each, 2) for each in scores]}"
    print(summary)
    assert fmean(scores) > recorded - TOLERANCE, f"Quality fell: {summary}"
    # A gain that is not on record could be lost again unnoticed.
    assert fmean(scores) < recorded + TOLERANCE, f"Quality rose: {summary}. Record it, as baseline.py says."

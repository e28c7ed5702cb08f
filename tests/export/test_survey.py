import numpy as np
import pytest

from nerfkiln.export.survey import sightings, survey
from tests.export.solids import Ball, Box, Solids, around

FLOOR = Box((0, 0, -0.6), (3, 3, 0.1))
CRATE = Box((0, 0, -0.15), (0.45, 0.45, 0.35))  # its flat top fills much of each picture
ABOVE = around(48, 2.0)[:20]


def surveyed(solids):
    return survey(solids.model, list(sightings(solids.model)))


@pytest.mark.parametrize(("scale", "offset"), [(1, (0, 0, 0)), (0.01, (40, -25, 3))])
def test_the_floor_is_told_from_the_subject_and_from_a_stray_thing(scale, offset):
    solids = Solids((FLOOR, CRATE, Ball((0.85, 0.85, -0.4), 0.1)), scale, offset, eyes=ABOVE)
    found = surveyed(solids)
    (floor,) = found.backdrops
    np.testing.assert_allclose(floor.normal, [0, 0, 1], atol=0.005)
    assert solids.to_own(floor.point)[2] == pytest.approx(-0.5, abs=0.005)
    subject = solids.to_own(found.subject)
    np.testing.assert_allclose([subject.min(0), subject.max(0)], [[-0.45, -0.45, -0.5], [0.45, 0.45, 0.2]], atol=0.02)


def test_a_lone_object_has_no_backdrop():
    assert surveyed(Solids((CRATE,), eyes=ABOVE)).backdrops == []

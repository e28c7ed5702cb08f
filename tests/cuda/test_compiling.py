"""Every kernel compiles for every card, within the registers and shared memory that its launch counts on."""

import re
import sys

import pytest

from nerfkiln.compute.cuda.nvrtc import installed_nvrtc
from nerfkiln.methods.dynamic import cuda as moving
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.design import LEVELS, LONG_LEVELS
from nerfkiln.methods.splats import cuda as splats
from nerfkiln.shading import cuda as shading
from nerfkiln.shading.poses import POSE_ROWS

pytestmark = pytest.mark.skipif(sys.platform == "darwin", reason="NVRTC is not built for macOS")
# NVRTC 13 also knows 87, 88, 89, 103, 110 and 121, which take the same source as their neighbours.
ARCHITECTURES = (75, 80, 86, 90, 100, 120)
# Bytes of stack. The compiler overlaps loads until the registers run out, and may overshoot by four words. An array
# that has landed in memory is larger.
_OVERSHOOT = 16
# The shader's lighting fills the registers, so as it learns from carried points it may spill the size of a pose.
_POSE_BYTES = 8 * POSE_ROWS
_USAGE = re.compile(
    r"Function properties for (?P<name>\w+)\s+.*?(?P<stack>\d+) bytes stack frame, (?P<spills>\d+) bytes spill stores"
    r".*\s+.*Used (?P<registers>\d+) registers(?:.* (?P<shared>\d+) bytes smem)?"
)


def usages_of(source, architecture, title, capsys):
    nvrtc = installed_nvrtc()
    if architecture not in nvrtc.architectures:
        pytest.skip(f"NVRTC {nvrtc.version} is older than this card")
    log = nvrtc.compile(source, f"sm_{architecture}").log
    usages = {match["name"]: match for match in _USAGE.finditer(log)}
    with capsys.disabled():
        counts = (f"{name} {each['registers']}/{each['spills']}" for name, each in sorted(usages.items()))
        print(f"\nsm_{architecture}, {title}, registers/bytes spilled: {', '.join(counts)}")
    assert "warning" not in log
    for name, usage in usages.items():
        assert int(usage["shared"] or 0) <= 32 * 1024, f"two blocks of {name} no longer fit a Turing multiprocessor"
    return usages


@pytest.mark.parametrize(
    ("architecture", "levels"), [*((each, LONG_LEVELS) for each in ARCHITECTURES), (75, LEVELS), (75, 16)]
)
def test_every_kernel_compiles_and_fits(architecture, levels, capsys):
    usages = usages_of(program.source(levels), architecture, f"{levels} levels", capsys)
    assert usages.keys() == program.KERNEL_THREADS.keys()
    allowed = _OVERSHOOT if architecture >= 100 else 0
    for name, usage in usages.items():
        assert levels > LONG_LEVELS or int(usage["stack"]) <= allowed, f"{name} keeps registers in memory"


@pytest.mark.parametrize("architecture", [ARCHITECTURES[0], ARCHITECTURES[-1]])
@pytest.mark.parametrize("kind", ["shader", "carried shader"])
def test_the_shader_compiles_and_fits(kind, architecture, capsys):
    usages = usages_of(shading.source(kind != "shader"), architecture, kind, capsys)
    assert usages.keys() == shading.KERNEL_THREADS.keys()
    for name, usage in usages.items():
        allowed = _OVERSHOOT + _POSE_BYTES * ((kind, name) == ("carried shader", "learn_from_points"))
        assert int(usage["stack"]) <= allowed, f"{name} keeps registers in memory"


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_splats_compile_and_fit(architecture, capsys):
    usages = usages_of(splats.source(), architecture, "splats", capsys)
    assert usages.keys() == splats.KERNEL_THREADS.keys()
    for name, usage in usages.items():
        assert int(usage["stack"]) <= _OVERSHOOT, f"{name} keeps registers in memory"


def check_moving_field(architecture, capsys):
    usages = usages_of(moving.source(LEVELS), architecture, "moving field", capsys)
    assert usages.keys() == moving.KERNEL_THREADS.keys()
    for name, usage in usages.items():
        assert int(usage["stack"]) <= _OVERSHOOT, f"{name} keeps registers in memory"


def test_the_moving_field_compiles_and_fits(capsys):
    check_moving_field(ARCHITECTURES[0], capsys)


@pytest.mark.parametrize("architecture", ARCHITECTURES[1:])
def test_the_moving_field_does_for_newer_cards_too(architecture, capsys):
    check_moving_field(architecture, capsys)

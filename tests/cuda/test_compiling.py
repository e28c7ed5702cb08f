"""Every kernel compiles for every card, within the registers and shared memory that its launch counts on."""

import re
import sys

import pytest

from nerfkiln.compute.cuda.nvrtc import installed_nvrtc
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.design import LEVELS

pytestmark = pytest.mark.skipif(sys.platform == "darwin", reason="NVRTC is not built for macOS")
# NVRTC 13 also knows 87, 88, 89, 103, 110 and 121, which take the same source as their neighbours.
ARCHITECTURES = (75, 80, 86, 90, 100, 120)
_USAGE = re.compile(
    r"Function properties for (?P<name>\w+)\s+.*?(?P<stack>\d+) bytes stack frame, (?P<spills>\d+) bytes spill stores"
    r".*\s+.*Used (?P<registers>\d+) registers(?:.* (?P<shared>\d+) bytes smem)?"
)


@pytest.mark.parametrize(("architecture", "levels"), [*((each, LEVELS) for each in ARCHITECTURES), (75, 16)])
def test_every_kernel_compiles_and_fits(architecture, levels, capsys):
    nvrtc = installed_nvrtc()
    if architecture not in nvrtc.architectures:
        pytest.skip(f"NVRTC {nvrtc.version} is older than this card")
    log = nvrtc.compile(program.source(levels), f"sm_{architecture}").log
    usages = {match["name"]: match for match in _USAGE.finditer(log)}
    with capsys.disabled():
        counts = (f"{name} {each['registers']}/{each['spills']}" for name, each in sorted(usages.items()))
        print(f"\nsm_{architecture}, {levels} levels, registers/bytes spilled: {', '.join(counts)}")
    assert "warning" not in log
    assert usages.keys() == program.KERNEL_THREADS.keys()
    for name, usage in usages.items():
        assert int(usage["shared"] or 0) <= 32 * 1024, f"two blocks of {name} no longer fit a Turing multiprocessor"
        # The compiler overlaps loads until the registers run out, and for Blackwell overshoots by four words.
        # An array that has landed in memory is larger.
        allowed = 16 if architecture >= 100 else 0
        assert levels != LEVELS or int(usage["stack"]) <= allowed, f"{name} keeps registers in memory"

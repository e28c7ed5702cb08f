"""The kernels under AddressSanitizer and UndefinedBehaviorSanitizer. sanitised.py has what is done to them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.native.builds import CLANG, SANITISED
from tests.native.rigs import SCENES

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the sanitiser is preloaded in Linux's way")
ADVICE = "The sanitisers are missing. On Debian: apt-get install clang-19 libclang-rt-19-dev"


def run_sanitised(program, root):
    assert shutil.which(CLANG), ADVICE
    asking = [CLANG, f"-print-file-name=libclang_rt.asan-{os.uname().machine}.so"]
    runtime = subprocess.run(asking, capture_output=True, text=True, check=True).stdout.strip()
    assert Path(runtime).is_file(), ADVICE
    # Python never frees everything. Recording where each block was allocated would slow torch several times.
    settings = {"ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0", "UBSAN_OPTIONS": "print_stacktrace=1"}
    return subprocess.run(
        [sys.executable, "-m", program, root],
        env=os.environ | settings | {"LD_PRELOAD": runtime, "OMP_NUM_THREADS": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=1200,
    )


@pytest.fixture(scope="module")
def child(scene_named):
    """One process for all the builds, since starting torch under the sanitiser is slow."""
    (root,) = {scene_named(name).path.parents[1] for name in SCENES}
    return run_sanitised("tests.native.sanitised", root)


@pytest.mark.parametrize("name", [*SANITISED, "the shader", "the splats"])
def test_the_sanitisers_find_nothing(child, name):
    assert f"clean: {name}" in child.stdout.splitlines(), child.stderr[:8000]


def test_they_would_find_an_overrun_of_one_number(child):
    assert "heap-buffer-overflow" in child.stderr and "0 bytes after 4092-byte region" in child.stderr


def test_they_find_nothing_in_a_moving_field(tmp_path):
    done = run_sanitised("tests.methods.dynamic.sanitised", tmp_path)
    assert done.stdout.splitlines()[-1:] == ["clean"], done.stderr[:8000]

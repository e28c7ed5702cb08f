"""The backend as pip installs it, away from the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

import build


@pytest.mark.parametrize("source", ["wheel", "git URL"])
def test_an_installed_backend_trains(source, tmp_path, ball_dataset):
    pip = [sys.executable, "-I", "-m", "pip", "--quiet"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, build.ROOT], check=True)
        (package,) = tmp_path.glob("*.whl")
    elif (build.ROOT / ".git").exists():
        package = f"git+{build.ROOT.as_uri()}"
    else:
        pytest.skip("This is not a git checkout.")

    # It borrows our large packages, but not the .pth file that would lead it back to the checkout.
    home = tmp_path / "environment"
    venv.create(home, symlinks=os.name != "nt")
    python = build.tool("python", home)
    subprocess.run([*pip, "--python", python, "install", "--no-deps", "--no-compile", package], check=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    def run(*command):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True, check=True
        ).stdout

    assert run(python, "-c", "import nerfkiln; print(nerfkiln.__file__)").startswith(str(packages))
    report = run(build.tool("nerfkiln", home), "train", ball_dataset, "-o", "ball.nerf", "--steps", "20", "--json")
    assert json.loads(report)["steps"] == 20
    assert (tmp_path / "ball.nerf").stat().st_size > 0

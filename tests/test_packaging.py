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

PIP = [sys.executable, "-I", "-m", "pip", "--quiet"]


def install(package, home):
    """Into a new environment, whose folder of packages is returned."""
    venv.create(home, symlinks=os.name != "nt")
    python = build.tool("python", home)
    subprocess.run([*PIP, "--python", python, "install", "--no-deps", "--no-compile", package], check=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    # It borrows our large packages, but not the .pth file that would lead it back to the checkout.
    (packages / "borrowed.pth").write_text(str(Path(pytest.__file__).parents[1]))
    return packages


def run(folder, *command):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout


def test_an_installed_wheel_trains(tmp_path, ball_dataset):
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", tmp_path, build.ROOT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    home = tmp_path / "environment"
    packages = install(wheel, home)
    origin = run(tmp_path, build.tool("python", home), "-c", "import nerfkiln; print(nerfkiln.__file__)")
    assert origin.startswith(str(packages))
    report = run(tmp_path, build.tool("nerfkiln", home), "train", ball_dataset, "-oball.nerf", "--steps=20", "--json")
    assert json.loads(report)["steps"] == 20
    assert (tmp_path / "ball.nerf").stat().st_size > 0


@pytest.mark.skipif(not (build.ROOT / ".git").exists(), reason="This is not a git checkout.")
def test_a_git_url_installs_the_command_and_every_file(tmp_path):
    home = tmp_path / "environment"
    packages = install(f"git+{build.ROOT.as_uri()}", home)
    assert "train" in run(tmp_path, build.tool("nerfkiln", home), "--help")
    committed = run(build.ROOT / "backend", "git", "ls-tree", "-r", "--name-only", "HEAD", "nerfkiln").splitlines()
    assert any(name.endswith(".h") for name in committed)
    assert [name for name in committed if not (packages / name).is_file()] == []

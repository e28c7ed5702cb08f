"""Builds, sets up, demonstrates and tests NeRF Kiln, with the standard library alone.

python build.py          dist/nerfkiln-VERSION.zip, the Blender extension, with the wheels that it needs
python build.py setup    make .venv, which holds the `nerfkiln` command and Blender as a Python module
python build.py demo     set up, then the whole loop on a built-in scene; the results go to demo/
python build.py lint     set up, then style, types and the direction of imports
python build.py test     set up, then lint and the tests; with --long, the longest ones too

python build.py gpu DATASET    check and time the CUDA kernels on this machine's card, with no set-up; see its --help
python build.py gpu-wheels     gather the small wheels that `gpu` needs on a machine with no network
"""

from __future__ import annotations

import argparse
import ctypes
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import tomllib
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import IO

ROOT = Path(__file__).resolve().parent
ADDON = ROOT / "blender_addon"
MANIFEST = ADDON / "blender_manifest.toml"
VENV = ROOT / ".venv"
NEWEST_VENV = VENV / "newest-blender"
VIEWER = "nerfkiln/splats/files/page/viewer.json.gz"  # in the wheel; hatch_build.py puts it there
NO_VIEWER = "npm could not fetch the viewer for web pages of splats. Install Node.js, and check `npm view three`."

TORCH = "torch==2.13.0"
LTS_PYTHON, LTS_PACKAGES = "3.11", ["bpy>=4.5,<4.6", "fake-bpy-module-4.5"]
# The Blender tests need no torch of their own: the add-on starts the backend in .venv.
NEWEST_PYTHON = "3.13"
NEWEST_PACKAGES = [
    "bpy>=5.1,<6",
    "pytest",
    "hypothesis",
    "imagecodecs",
    "imageio",
    "OpenEXR",
    "psutil",
    "scipy",
    "trimesh",
]

# Each part is one run of pytest. They start in this order, after the tests that are in none of them. The longest come
# first, so that all end at about the same time.
TEST_PARTS = (
    ("tests/blender",),
    ("tests/blender/capture",),
    ("tests/native",),
    ("tests/quality",),
    ("tests/cuda", "tests/devices", "tests/kernels", "tests/training"),
    ("tests/released", "tests/model"),
    ("tests/batch",),
)
# Left out without --long, to keep a run on two cores well under half an hour. Each has a shorter relative that stays.
LONG_TESTS = (
    "tests/carrying/test_training.py::test_the_field_learns_only_what_is_loose",
    "tests/carrying/test_training.py::test_a_capture_without_materials_is_carried_and_its_light_may_change",
    "tests/cuda/test_compiling.py::test_the_shader_compiles_and_fits[carried shader-120]",
    "tests/places/test_serving.py",
    "tests/places/test_scenery.py::test_workers_give_the_same_bytes",
    "tests/places/test_scenery.py::test_a_field_learns_what_is_left_out_or_is_not_where_the_dataset_says[False]",
    "tests/places/test_training.py::test_workers_give_the_same_bytes_even_if_one_dies",
    "tests/places/test_training.py::test_a_run_resumes_at_its_block_and_ends_with_the_same_bytes[False]",
    "tests/places/test_training.py::test_more_training_improves_every_block",
    "tests/places/test_training.py::test_without_materials_the_fields_learn_the_colours",
    "tests/blender/test_round_trip.py",
    "tests/blender/test_animations.py::test_a_rebake_takes_the_action_as_it_is_now_and_delete_leaves_nothing",
    "tests/blender/test_animations.py::test_without_true_motion_a_flipbook_plays_and_the_shutter_still_blurs",
    "tests/blender/test_animations.py::test_limbs_and_their_shadows_blur_as_the_sources_do[START-False]",
    "tests/export/test_sequences.py::test_each_frames_splats_lie_on_its_own_pose",
    "tests/blender/test_places.py::test_a_rebake_trains_only_the_blocks_of_an_edit_and_a_failed_one_changes_nothing",
    "tests/blender/test_working_space.py::test_a_wide_colour_outlasts_a_change_of_working_space[smoke]",
    "tests/batch/test_batch.py::test_an_hdri_lights_the_asset_and_training_follows",
    "tests/blender/test_splat_objects.py::test_eevee_shows_them_too",
    "tests/blender/test_splats.py::test_bakes_splats_are_swapped_in_and_follow_a_rebake_until_they_are_edited",
    "tests/blender/test_splats.py::test_a_file_of_splats_is_packed_and_rendered_like_any_nerf",
    "tests/blender/test_splats.py::test_a_nerf_is_distilled_to_light_for_blender_and_to_the_artists_colours_for_a_file",
    "tests/splats/test_page.py::test_it_fits_a_phone_and_obeys_fingers",
    "tests/cuda/test_training.py::test_a_short_run_learns_as_the_cpu_does_and_can_move_to_it",
    "tests/devices/test_gpu_report.py::test_a_rehearsal_without_warp_writes_a_folder_that_names_nobody",
    "tests/cuda/test_compiling.py::test_the_moving_field_does_for_newer_cards_too",
    "tests/cuda/test_moving.py::test_so_does_an_unbounded_one_on_the_oldest_path",
    "tests/methods/dynamic/test_kernels.py::test_so_it_does_in_every_other_build",
    "tests/native/test_sanitisers.py::test_they_find_nothing_in_a_moving_field",
    "tests/quality/test_baseline.py::test_held_out_psnr_is_as_recorded[dynamic]",
    "tests/methods/splats/test_training.py::test_it_learns_from_sparse_points_through_any_lens[fisheye]",
    "tests/methods/splats/test_training.py::test_without_depth_it_starts_from_a_nerf[None-30]",
    "tests/released/test_models.py::test_it_resumes_with_its_optimiser_state[hashgrid-unbounded-wild]",
)
# These then run on the LTS Blender alone. On the newest, test_swap and test_extension still go from Bake to a render.
LONG_ON_NEWEST = (
    "animations",
    "assets",
    "export",
    "objects",
    "render",
    "results",
    "sequences",
    "stand_ins",
    "training",
)
PARTS_AT_ONCE = 3  # CI has two cores, and a part often waits for a child process or a time-out
FIRST_SCREEN = 100  # Xvfb's number. Parts that start at the same moment would find the same free one
TEST_ENVIRONMENT = {
    # Idle threads would spin on cores that another part needs.
    "OMP_WAIT_POLICY": "passive",
    "OPENBLAS_NUM_THREADS": "1",
    # glibc hands each large tensor's memory back to the system. In a virtual machine, faulting it in again takes a
    # quarter of the time of torch's kernels. So keep it, in huge pages.
    "GLIBC_TUNABLES": ":".join(
        f"glibc.malloc.{setting}" for setting in ("hugetlb=1", f"mmap_threshold={2**30}", f"trim_threshold={2**30}")
    ),
}

# What the bpy module loads on Linux, and the Debian package of each.
SYSTEM_LIBRARIES = {
    "libXi.so.6": "libxi6",
    "libXxf86vm.so.1": "libxxf86vm1",
    "libXfixes.so.3": "libxfixes3",
    "libXrender.so.1": "libxrender1",
    "libGL.so.1": "libgl1",
    "libEGL.so.1": "libegl1 libgl1-mesa-dri",
    "libSM.so.6": "libsm6",
    "libxkbcommon.so.0": "libxkbcommon0",
}


class BuildError(Exception):
    """A step failed. The message says which."""


def run(*command: str | Path, output: IO[bytes] | None = None) -> None:
    words = [str(word) for word in command]
    line = subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
    os.write((output or sys.stdout).fileno(), f"$ {line}\n".encode())
    if code := subprocess.run(words, cwd=ROOT, stdout=output, stderr=output, check=False).returncode:
        raise BuildError(f"{line} failed with exit code {code}.")


def tool(name: str, venv: Path = VENV) -> Path:
    return venv / "Scripts" / f"{name}.exe" if os.name == "nt" else venv / "bin" / name


def bundled_libraries() -> list[str]:
    """A pinned requirement for each wheel that the manifest lists beside our own."""
    wheels = [Path(wheel).name.split("-") for wheel in tomllib.loads(MANIFEST.read_text("utf-8"))["wheels"]]
    return [f"{name}=={version}" for name, version, *_ in wheels if name != "nerfkiln"]


def build_extension(folder: Path, strict: bool = False) -> Path:
    """Write the extension's zip into `folder`."""
    version = (ROOT / "backend" / "nerfkiln" / "_version.py").read_text().split('"')[1]
    manifest = MANIFEST.read_text("utf-8")
    manifest = re.sub(r'(?m)(^version = "|/wheels/nerfkiln-)[0-9][^"-]*', rf"\g<1>{version}", manifest)
    sources = sorted(path for path in ADDON.rglob("*") if path.suffix == ".py" or path.name == "LICENSE")
    folder.mkdir(parents=True, exist_ok=True)
    target = folder / f"nerfkiln-{version}.zip"
    unfinished = target.with_suffix(".part")
    with tempfile.TemporaryDirectory() as scratch:
        python = tool("python") if tool("python").exists() else sys.executable
        run(python, "-I", "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", scratch, ROOT)
        with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as ours:
            if VIEWER not in ours.namelist():
                if strict:
                    raise BuildError(NO_VIEWER)
                print(f"Warning: {NO_VIEWER} This zip does all else.", file=sys.stderr)
        # Pure Python alone, so that one zip serves every system and every Blender's Python.
        pure = ["--only-binary=:all:", "--platform=any", "--implementation=py"]
        run(python, "-I", "-m", "pip", "download", "--quiet", "--no-deps", *pure, "-d", scratch, *bundled_libraries())
        with zipfile.ZipFile(unfinished, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("blender_manifest.toml", manifest)
            for wheel in map(Path, tomllib.loads(manifest)["wheels"]):
                archive.write(Path(scratch) / wheel.name, wheel.as_posix())
            for path in sources:
                archive.write(path, path.relative_to(ADDON).as_posix())
    return unfinished.replace(target)


def find_python(version: str) -> str | None:
    """An interpreter of this version: ours, or one that PATH, the Windows launcher, pyenv or uv offers."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    managed = [
        *pyenv.glob(f"versions/{version}.*/bin/python"),
        *Path.home().glob(f".local/share/uv/python/cpython-{version}.*/bin/python"),
        *Path(os.environ.get("APPDATA", ROOT)).glob(f"uv/python/cpython-{version}.*/python.exe"),
    ]
    report = "import sys; print('%d.%d' % sys.version_info[:2], sys.executable)"
    for command in [[sys.executable], [f"python{version}"], ["py", f"-{version}"], *([str(p)] for p in managed)]:
        try:
            asked = subprocess.run([*command, "-X", "utf8", "-c", report], capture_output=True, check=False)
        except OSError:
            continue
        if (answer := asked.stdout.decode(errors="replace")).startswith(f"{version} "):
            return answer.strip().split(" ", 1)[1]
    return None


def make_environment(venv: Path, version: str, *installs: list[str]) -> None:
    """Create `venv` and give pip each list of arguments, unless that was done for this pyproject.toml."""
    stamp = venv / "installed.txt"
    recipes = [(ROOT / name).read_bytes() for name in ("pyproject.toml", "hatch_build.py")]
    wanted = hashlib.sha256(repr((ROOT, installs, recipes)).encode()).hexdigest()
    if tool("python", venv).exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    if not (tool("python", venv).exists() and tool("pip", venv).exists()):
        python = find_python(version)
        if python is None:
            raise BuildError(
                f"Blender's module needs Python {version}. Install it, as by `uv python install {version}`."
            )
        run(python, "-m", "venv", venv)
    for arguments in installs:
        run(tool("python", venv), "-I", "-m", "pip", "install", "--quiet", "--no-compile", *arguments)
    stamp.write_text(wanted)


def is_loadable(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def install_system_packages(display: bool, others: Sequence[str]) -> None:
    """Install what bpy needs on Linux, and `others`, where that takes no password, else give the line that does."""
    if sys.platform != "linux":
        return
    missing = {library: names for library, names in SYSTEM_LIBRARIES.items() if not is_loadable(library)}
    if display and not os.environ.get("DISPLAY") and not (shutil.which("xvfb-run") and shutil.which("xauth")):
        missing["xvfb-run"] = "xvfb xauth libgl1-mesa-dri"
    missing |= {name: name for name in others}
    if not missing:
        return
    if not shutil.which("apt-get"):
        raise BuildError(f"Blender needs {', '.join(missing)}. Install them with this system's package manager.")
    install = ["apt-get", "install", "-y", "-qq", "--no-install-recommends", *" ".join(missing.values()).split()]
    as_root = [*([] if os.geteuid() == 0 else ["sudo", "-n"]), "env", "DEBIAN_FRONTEND=noninteractive"]
    try:
        run(*as_root, "apt-get", "update", "-qq")
        run(*as_root, *install)
    except (BuildError, OSError) as error:
        line = f"sudo apt-get update && sudo {shlex.join(install)}"
        raise BuildError(f"Blender needs some system libraries. Run this, then try again:\n{line}") from error


def set_up(display: bool = False, packages: Sequence[str] = ()) -> None:
    with ThreadPoolExecutor() as pool:
        system = pool.submit(install_system_packages, display, packages)
        make_environment(VENV, LTS_PYTHON, [TORCH, *LTS_PACKAGES, *bundled_libraries(), "--editable", ".[dev]"])
        run(tool("python"), "-I", "-c", "import nerfkiln.cli, nerfkiln.training")  # so that the first start is quick
        system.result()


def set_up_newest_blender() -> None:
    packages = [*NEWEST_PACKAGES, *bundled_libraries()]
    make_environment(NEWEST_VENV, NEWEST_PYTHON, packages, ["--no-deps", "--editable", "."])


def lint(output: IO[bytes] | None = None) -> None:
    run(tool("ruff"), "check", output=output)
    run(tool("ruff"), "format", "--check", output=output)
    run(tool("mypy"), "backend", "blender_addon", "build.py", output=output)
    run(tool("lint-imports"), output=output)


def pytest(venv: Path, arguments: Sequence[str], screen: int, output: IO[bytes]) -> None:
    headless = sys.platform == "linux" and not os.environ.get("DISPLAY")  # Workbench and EEVEE draw with OpenGL
    xvfb = ["xvfb-run", f"--server-num={screen}", "--auto-servernum"] if headless else []
    options = ["-q", "--durations=15", "-p", "no:cacheprovider"]
    run(*xvfb, tool("python", venv), "-X", "utf8", "-m", "pytest", *options, *arguments, output=output)


_printing = threading.Lock()


def run_quietly(job: Callable[[IO[bytes]], None]) -> None:
    """Print the job's output in one piece, when it has ended."""
    with tempfile.TemporaryFile() as log:
        try:
            job(log)
        finally:
            log.seek(0)
            with _printing:
                sys.stdout.buffer.write(log.read())
                sys.stdout.flush()


def parts_within(part: Sequence[str]) -> list[str]:
    """Options of pytest that leave out the other parts' folders."""
    prefixes = tuple(f"{folder}/" for folder in part)
    return [f"--ignore={folder}" for other in TEST_PARTS for folder in other if folder.startswith(prefixes)]


def test(strict: bool, packages: Sequence[str], long: bool) -> None:
    left_out = [] if long else [f"--deselect={name}" for name in LONG_TESTS]
    left_out_on_newest = [] if long else [f"--ignore=tests/blender/test_{name}.py" for name in LONG_ON_NEWEST]
    runs = [(VENV, [*part, *parts_within(part), *left_out]) for part in (("tests",), *TEST_PARTS)]
    VENV.mkdir(exist_ok=True)  # or the two environments would race to make it
    with ThreadPoolExecutor(PARTS_AT_ONCE) as pool:
        jobs = []
        if strict or find_python(NEWEST_PYTHON):
            jobs.append(pool.submit(set_up_newest_blender))
            runs.insert(1, (NEWEST_VENV, ["tests/blender", *left_out, *left_out_on_newest]))
        else:
            print(f"Blender 5 is not tested: it needs Python {NEWEST_PYTHON}, which was not found.", flush=True)
        set_up(display=True, packages=packages)
        for job in jobs:
            job.result()
        os.environ.update(TEST_ENVIRONMENT)
        jobs.append(pool.submit(run_quietly, lint))
        # Otherwise each of the first parts would compile the same kernels.
        run(tool("python"), "-I", "-c", "from nerfkiln.devices import choose_runtime; choose_runtime('cpu')")
        for index, (venv, arguments) in enumerate(runs):
            jobs.append(pool.submit(run_quietly, partial(pytest, venv, arguments, FIRST_SCREEN + 10 * index)))
    if failures := [str(error) for job in jobs if (error := job.exception())]:
        raise BuildError("\n".join(failures))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("command", nargs="?", choices=["setup", "demo", "lint", "test"])
    parser.add_argument("--strict", action="store_true", help="fail if Blender 5 or the web viewer is missing")
    parser.add_argument("--long", action="store_true", help="also run the longest tests")
    parser.add_argument("--install", nargs="*", default=[], metavar="PACKAGE", help="of Debian's, for the tests")
    # Modules are compiled as they are first used. Unless that is kept, every start of torch takes seconds longer.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if sys.argv[1:2] in (["gpu"], ["gpu-wheels"]):  # they have options of their own
        from benchmarks.gpu import runner, wheels

        sys.exit((runner.main if sys.argv[1] == "gpu" else wheels.main)(sys.argv[2:]))
    options = parser.parse_args()
    try:
        if options.command is None:
            print(build_extension(ROOT / "dist", options.strict))
        elif options.command == "test":
            test(options.strict, options.install, options.long)
        else:
            set_up()
            if options.command == "lint":
                lint()
            elif options.command == "demo":
                run(tool("python"), ROOT / "examples" / "demo.py", ROOT / "demo")
    except BuildError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()

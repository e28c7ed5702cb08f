"""Runs a scenario in a real Blender window, on a screen of its own, with the extension installed in a clean profile.

python tests/window/launch.py [--no-events] BLENDER SCENARIO.py OUTPUT_FOLDER [ARGUMENT ...]

A scenario that measures time wants --no-events: it can then neither click nor press keys.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WIDTH, HEIGHT = 1400, 900


@contextlib.contextmanager
def screen(folder):
    """Yield the display's name. Its pixels are in `folder`, as an X window dump."""
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-nocursor"]
    command += ["-fbdir", folder, "-screen", "0", f"{WIDTH}x{HEIGHT}x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            yield f":{server.stdout.readline().strip()}"
        finally:
            server.terminate()


def run_scenario(blender, extension, scenario, output, *arguments, timeout=600, events=True):
    """Return the finished process. A scenario that fails makes Blender exit with 1."""
    output = Path(output).resolve()
    output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, screen(scratch) as display:
        environment = {
            **os.environ,
            "DISPLAY": display,
            "BLENDER_USER_RESOURCES": f"{scratch}/profile",
            "NERFKILN_HOME": str(output / "home"),
            "PATH": os.pathsep.join([os.environ["PATH"], str(Path(sys.executable).parent)]),
            "WINDOW_PIXELS": f"{scratch}/Xvfb_screen0",
            "WINDOW_OUTPUT": str(output),
        }
        Path(scratch, "profile").mkdir()
        options = {"env": environment, "text": True, "timeout": timeout}
        install = [blender, "--command", "extension", "install-file", "--repo", "user_default", "--enable", extension]
        subprocess.run(install, check=True, stdout=subprocess.DEVNULL, **options)
        window = ["--window-geometry", "0", "0", str(WIDTH), str(HEIGHT), "-noaudio"]
        if events:  # Blender then never sleeps, and takes a whole core
            window.append("--enable-event-simulate")
        helpers = [str(ROOT / folder) for folder in ("tests/window", "tests", "examples")]
        prelude = f"import sys; sys.path += {helpers!r}"
        script = ["--python-exit-code", "1", "--python-expr", prelude, "--python", Path(scenario).resolve()]
        command = [blender, *window, *script, "--", *arguments]
        return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False, **options)


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT))
    from build import build_extension

    blender, *words = (word for word in sys.argv[1:] if word != "--no-events")
    with tempfile.TemporaryDirectory() as folder:
        finished = run_scenario(blender, build_extension(Path(folder)), *words, events="--no-events" not in sys.argv)
    print(finished.stdout)
    sys.exit(finished.returncode)

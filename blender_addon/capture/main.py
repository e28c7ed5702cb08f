"""The worker's entry, a script: `python main.py JOB.json`, or `blender -b --python main.py -- JOB.json`.

JOB.json is a `job.Job`. Beside it, JOB.events gets one line of JSON for each piece of news: {"report": ...} as
views finish, and at the end {"done": ...} or {"error": "..."}. Blender's own chatter goes to standard output.
"""

import importlib
import importlib.util
import json
import os
import sys
import threading
import traceback
from dataclasses import asdict
from pathlib import Path
from types import ModuleType

_PACKAGE = "nerfkiln_worker"


def load(name: str) -> ModuleType:
    """A module of this package, whatever the add-on's folder is called and whether or not it is enabled."""
    if _PACKAGE not in sys.modules:
        spec = importlib.util.spec_from_file_location(_PACKAGE, Path(__file__).with_name("__init__.py"))
        assert spec is not None
        sys.modules[_PACKAGE] = importlib.util.module_from_spec(spec)
    return importlib.import_module(f"{_PACKAGE}.{name}")


def _leave_with_parent() -> None:
    """The parent holds our standard input open. If it crashes, nobody is waiting for these views."""
    while os.read(0, 1024):
        pass
    os._exit(1)


def _run(path: Path) -> int:
    fields = json.loads(path.read_bytes())
    if library := fields.pop("library", None):  # the folder that holds `nerfkiln`
        sys.path.append(library)
    if fields.pop("attached", False):
        threading.Thread(target=_leave_with_parent, daemon=True).start()
    from nerfkiln.core.errors import KilnError

    with path.with_suffix(".events").open("w", encoding="utf-8") as events:

        def send(**news: object) -> None:
            print(json.dumps(news), file=events, flush=True)

        try:
            worker, job = load("worker"), load("job").Job.from_json(fields)
            worker.open_blend(job)
            send(done=asdict(worker.capture(job, lambda report: send(report=asdict(report)))))
        except KilnError as error:
            send(error=str(error))
            return 2
        except OSError as error:
            send(error=f"The capture could not use {error.filename}: {error.strerror}. Check the folder and the disk.")
            return 2
    return 0


if __name__ == "__main__":
    status = 1
    try:
        status = _run(Path(sys.argv[-1]))
    except Exception:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)  # the bpy module can hang as the interpreter shuts down

"""A Blender as users have it: with numpy, and with none of the backend's packages."""

import importlib.metadata
import sys

# After the worker's script has set up its imports, and as it leaves, this notes what it had and could have had.
_PROGRAM = """#!{python} -IS
import importlib.util, os, runpy, sys
sys.path.append({packages!r})
leave = os._exit

def note_and_leave(status):
    files = [getattr(module, "__file__", None) or "" for module in list(sys.modules.values())]
    compiled = [file for file in files if "charset_normalizer" in file and not file.endswith(".py")]
    reachable = [name for name in ("PIL", "OpenEXR", "psutil", "scipy") if importlib.util.find_spec(name)]
    with open({notes!r}, "a") as notes:
        notes.writelines(name + "\\n" for name in compiled + reachable)
    leave(status)

os._exit = note_and_leave
runpy.run_path(sys.argv[-2], run_name="__main__")
"""


def make_bare_blender(folder):
    """A program that stands for a Python with bpy, and the file in which it lists any binary package of ours."""
    packages = folder / "blenders-own"
    packages.mkdir()
    for name in ("bpy", "numpy"):
        (packages / name).symlink_to(importlib.metadata.distribution(name).locate_file(name))
    program, notes = folder / "python-of-blender", folder / "exposed.txt"
    program.write_text(_PROGRAM.format(python=sys.executable, packages=str(packages), notes=str(notes)))
    program.chmod(0o755)
    return program, notes


def write_untidy_cameras(path):
    """A transforms file with one camera, whose reading takes every shared package: it has a comment, in cp1252."""
    pose = "[[1, 0, 0, 0], [0, 0, -1, -6], [0, 1, 0, 0], [0, 0, 0, 1]]"
    frame = f'{{"file_path": "a.png", "transform_matrix": {pose}}}'
    path.write_bytes(f'{{"w": 12, "h": 8, "fl_x": 10, // caméra à café\n "frames": [{frame},]}}'.encode("cp1252"))
    return path

"""Makes splats of a baked NeRF, and scores them where they are meant to be seen: in Cycles, and as a web page.

    .venv/bin/python -m benchmarks.shots ASSET.glb --hdri interior --work FOLDER
    .venv/bin/python -m benchmarks.splat_bakes cycles MODEL TRUTH.json --work FOLDER
    .venv/bin/python -m benchmarks.splat_bakes page MODEL --work FOLDER

The first command bakes MODEL, and leaves TRUTH.json: a transforms file of true views under Blender's default view
transform. `cycles` presses Import Splats and saves a .blend, which a Blender without the add-on then renders. Give
--blender the Python of .venv/newest-blender for native splats. Each leaves a sheet in FOLDER, and exits with 1 if a
figure misses its target.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from nerfkiln import images
from nerfkiln.datasets.readers import read_cameras

MOST_LOSS = 1.5  # dB, of the splats against the NeRF
LEAST_PAGE_PSNR = 30
MOST_PAGE_MEGABYTES = 10
PAGE_SIZE = (800, 600)


def import_splats(options):
    """In Blender, with the add-on: a .blend that holds the splats, and a camera marker for each true view."""
    import bpy

    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.ops.preferences.addon_enable(module="blender_addon")
    from blender_addon.capture.scene.cameras import apply_camera

    scene = bpy.context.scene
    scene.nerfkiln.folder = str(options.work / "kiln")
    scene.nerfkiln.splat_seconds = options.seconds
    bpy.ops.nerfkiln.add_nerf(filepath=str(options.model))
    (nerf,) = scene.objects
    scene.nerfkiln.mesh_placement = "IN_PLACE"
    bpy.ops.nerfkiln.import_splats()
    bpy.data.objects.remove(nerf)
    for frame, camera in enumerate(read_cameras(options.truth), 1):
        obj = bpy.data.objects.new("Truth", bpy.data.cameras.new("Truth"))
        scene.collection.objects.link(obj)
        apply_camera(camera, obj, scene.render)
        obj.data.clip_start = 1e-3
        scene.timeline_markers.new("Truth", frame=frame).camera = scene.camera = obj
        scene.frame_end = frame
    scene.render.engine = "CYCLES"
    scene.render.film_transparent = True
    scene.render.filepath = str(options.work / "cycles-")
    scene.cycles.samples = options.samples
    scene.cycles.use_denoising = not options.noisy
    bpy.ops.wm.save_as_mainfile(filepath=str(options.work / "splats.blend"))
    return True


def render_on_a_farm(options):
    import bpy

    bpy.ops.wm.open_mainfile(filepath=str(options.work / "splats.blend"))
    assert not hasattr(bpy.types.Object, "nerfkiln")
    bpy.ops.render.render(animation=True)
    return True


def score_in_cycles(options):
    from nerfkiln import load_model

    seconds = {}
    for stage in ("import", "farm"):
        started = time.perf_counter()
        subprocess.run([options.blender, "-m", __spec__.name, stage, *sys.argv[2:]], check=True, stdout=sys.stderr)
        seconds[f"{stage}_seconds"] = round(time.perf_counter() - started)
    model = load_model(options.model)
    frames = json.loads(options.truth.read_text())["frames"]
    truths = [images.read_rgba(options.truth.parent / frame["file_path"]) for frame in frames]
    nerfs = [model.encoding.to_display(model.render(camera).rgba) for camera in read_cameras(options.truth)]
    splats = [images.read_rgba(options.work / f"cycles-{number:04}.png") for number in range(1, len(frames) + 1)]
    rgba = np.array([truths, nerfs, splats])
    on_white = 1 + (rgba[..., :3] - 1) * rgba[..., 3:]
    images.write_png(options.work / "cycles.png", np.vstack([np.hstack(row) for row in on_white]))
    scores = {}
    for row, name in ((1, "nerf"), (2, "splats")):
        covered = rgba[[0, row], ..., 3].max(0) > 0.5
        errors = np.square(on_white[0] - on_white[row]).mean(-1).mean((1, 2), where=covered)
        scores[name] = round(float(np.mean(-10 * np.log10(errors))), 2)
    print(json.dumps(scores | seconds))
    return scores["splats"] >= scores["nerf"] - MOST_LOSS


def score_page(options):
    """Against our own render of the splats that went into it, before any rounding."""
    from nerfkiln import load_model
    from nerfkiln.splats.files import page, read_splats
    from tests.splats import browser

    whole = options.work / "display.ply"
    path = options.work / "page.html"
    timing = ["--seconds", str(options.seconds)] if options.seconds else []
    subprocess.run(["nerfkiln", "splats", options.model, "-o", whole, *timing], check=True, stdout=sys.stderr)
    subprocess.run(["nerfkiln", "splats", whole, "-o", path], check=True, stdout=sys.stderr)
    cloud = read_splats(whole)
    ours = load_model(whole).render(browser.opening_camera(page.framing_of(cloud), *PAGE_SIZE), antialias=False).rgba
    with browser.chromium() as chromium:
        tab = browser.new_tab(chromium, *PAGE_SIZE)
        assert browser.visit(tab, path) == "ready"
        shown = browser.screenshot(tab)
    images.write_png(options.work / "page.png", np.hstack([browser.over_background(ours), shown]))
    errors = np.square(browser.over_background(ours) - shown).mean(-1)
    psnr = float(-10 * np.log10(errors[ours[..., 3] > 0.5].mean()))
    megabytes = path.stat().st_size / 1e6
    print(json.dumps({"splats": len(cloud), "megabytes": round(megabytes, 1), "psnr_where_covered": round(psnr, 2)}))
    return psnr >= LEAST_PAGE_PSNR and megabytes < MOST_PAGE_MEGABYTES


def main():
    stages = {"cycles": score_in_cycles, "page": score_page, "import": import_splats, "farm": render_on_a_farm}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stage", choices=stages, help="`cycles` itself runs `import` and `farm`")
    parser.add_argument("model", type=lambda text: Path(text).resolve())
    parser.add_argument("truth", type=Path, nargs="?")
    parser.add_argument("--work", type=lambda text: Path(text).resolve(), required=True)
    parser.add_argument("--blender", default=sys.executable, help="a Python that has bpy")
    parser.add_argument("--seconds", type=float, default=0, help="of distilling, in place of the default")
    parser.add_argument("--samples", type=int, default=64, help="of Cycles")
    parser.add_argument("--noisy", action="store_true", help="do not denoise, though the truth is denoised")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    os.environ["PATH"] = os.pathsep.join([os.environ["PATH"], str(Path(sys.executable).parent)])
    return stages[options.stage](options)


if __name__ == "__main__":
    passed = main()
    sys.stdout.flush()
    os._exit(not passed)  # bpy can hang in a normal exit

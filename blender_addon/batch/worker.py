"""One asset from its file to a dataset: import it without running anything that it holds, light it, centre and
scale it, and capture it. This replaces the open file, so it belongs in a Blender of its own.
"""

import math
import os
import re
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from nerfkiln.core.errors import KilnError

from ..capture.choice.choose import Choice, choose
from ..capture.choice.parts import survey_scene
from ..capture.job import CaptureJob, DevicePreferences
from ..capture.options import CaptureOptions
from ..capture.render.device import read_saved_preferences
from ..capture.scene.shapes import box_of
from ..capture.scene.stage import bring_back_swapped, new_material
from ..capture.scene.subject import read_as_rendered, read_subject
from ..capture.worker import capture
from .lighting import relight

_IMPORTERS = {
    **dict.fromkeys((".glb", ".gltf"), "import_scene.gltf"),
    **dict.fromkeys((".usd", ".usda", ".usdc", ".usdz"), "wm.usd_import"),
    ".obj": "wm.obj_import",
    ".fbx": "import_scene.fbx",
    ".stl": "wm.stl_import",
    ".ply": "wm.ply_import",
    ".abc": "wm.alembic_import",
}
_OBJ_HEAD_BYTES = 1 << 16  # exporters name the material library before any geometry
_EMPTY = "It is empty: it has no surface that shows in renders."

_MOST_DRIFT = 0.02  # of the size. Bounds that end up further off show that a constraint or simulation stayed behind


def fulfil(request: dict[str, Any]) -> dict[str, Any]:
    """What capture/main.py calls for a batch's order.

    Without an "asset", it only checks the capture settings, fills in their defaults and reads the preferences.
    """
    options = CaptureOptions.from_json(request["capture"])
    if "asset" not in request:
        devices = asdict(read_saved_preferences())
        return {"capture": options.to_json(), "blender": bpy.app.version_string, "devices": devices}
    started = time.perf_counter()
    scene = _load(Path(request["asset"]))
    imported = time.perf_counter()
    used, missing = _linked_files(Path(request["asset"]))
    if request["size"] is not None and bpy.data.libraries:
        bpy.ops.object.make_local(type="ALL")  # a linked object cannot take a new parent
    choice = _choose(scene, options)  # now, while it has its own lamps and its true size
    options = choice.options
    warnings = choice.warnings + [f"Left out of the subject: {choice.left_out_words}."] * bool(choice.left_out)
    if request["lighting"]["kind"] != "own":
        if options.rig.kind == "ROOM" and bpy.data.lights:
            warnings.append("It is a room, which no light from outside would reach, so it keeps its own lamps.")
        elif options.is_place and bpy.data.lights:
            warnings.append("It is a place, whose rooms no light from outside would reach, so it keeps its own lamps.")
        else:
            relight(scene, request["lighting"], request["name"])
            options = replace(options, surroundings=False) if choice.is_indoors else options
    matrix, drift = _place(scene, options, request["size"])
    if request["threads"]:
        scene.render.threads_mode = "FIXED"
        scene.render.threads = request["threads"]
    artists = DevicePreferences(**request["devices"])
    job = CaptureJob(
        request["folder"], options, tuple(request["shard"]), warn_of_missing_textures=False, devices=artists
    )
    ticks: list[float] = []  # before the first view, and after each
    report = capture(job, lambda _: ticks.append(time.perf_counter()))
    return {
        "transform": matrix.tolist(),
        "used_files": sorted({*used, *report.files}),
        "missing_files": missing,
        "warnings": list(dict.fromkeys(warnings + drift + report.warnings)),
        "device": report.device,
        "seconds": {"import": imported - started, "render": ticks[-1] - ticks[0]},
    }


def _load(path: Path) -> Any:
    """Replace the open file with the asset, and return its scene."""
    suffix = path.suffix.lower()
    outcome: Any
    try:
        if suffix == ".blend":
            outcome = bpy.ops.wm.open_mainfile(filepath=str(path), load_ui=False, use_scripts=False)
        else:
            bpy.ops.wm.read_homefile(use_empty=True, use_factory_startup=True)
            group, name = _IMPORTERS[suffix].split(".")
            outcome = getattr(getattr(bpy.ops, group), name)(filepath=str(path))
    except RuntimeError as error:
        # An importer that is written in Python reports its whole traceback.
        lines = [line for line in str(error).splitlines() if line.strip() and not line.startswith("Location:")]
        cause = lines[-1].removeprefix("Error: ").replace(str(path), path.name).strip(" .")
        raise KilnError(f"Blender cannot import it ({cause}). Is the file truncated or damaged?") from error
    if "FINISHED" not in outcome:
        raise KilnError("Blender cannot import it. Is the file truncated or damaged?")
    scene: Any = bpy.context.scene
    scene.cycles.shading_system = False  # Open Shading Language is a script too
    if suffix != ".blend":
        scene.render.engine = "CYCLES"
        if spans := [action.frame_range for action in bpy.data.actions]:
            scene.frame_start = max(math.floor(min(span[0] for span in spans)), 0)
            scene.frame_end = math.ceil(max(span[1] for span in spans))
        scene.frame_set(scene.frame_start)
        _show_vertex_colours()
    return scene


def _show_vertex_colours() -> None:
    """Blender renders a mesh that has no material grey, though a scan's colours are in its vertices."""
    materials: dict[str, Any] = {}  # by the name of the attribute that they show
    meshes: Any = bpy.data.meshes
    for mesh in meshes:
        if mesh.color_attributes and not any(mesh.materials):
            name = mesh.color_attributes.default_color_name or mesh.color_attributes[0].name
            if name not in materials:
                materials[name] = new_material("Vertex colours")
                tree = materials[name].node_tree
                colours = tree.nodes.new("ShaderNodeVertexColor")
                colours.layer_name = name
                tree.links.new(colours.outputs["Color"], tree.nodes["Principled BSDF"].inputs["Base Color"])
            mesh.materials.clear()
            mesh.materials.append(materials[name])


def _choose(scene: Any, options: CaptureOptions) -> Choice:
    layer = bpy.context.view_layer
    camera = scene.camera
    bring_back_swapped(scene)
    survey = read_as_rendered(scene, layer, lambda rendered: survey_scene(rendered, camera, options))
    if not survey.parts:
        has_points = any(len(mesh.vertices) for mesh in bpy.data.meshes if not mesh.polygons)
        raise KilnError("It has points but no faces. Make a mesh of them first." if has_points else _EMPTY)
    return choose(scene, layer, survey, options)


def _linked_files(asset: Path) -> tuple[list[str], list[str]]:
    """The other files that the asset uses, and the names of those among them that are missing or unreadable."""
    used = {Path(bpy.path.abspath(library.filepath)) for library in bpy.data.libraries}
    if asset.suffix.lower() == ".obj":  # Blender only prints that a material library is missing
        with asset.open("rb") as file:
            names = re.findall(rb"(?m)^mtllib[ \t]+(.*\S)", file.read(_OBJ_HEAD_BYTES))
        used |= {asset.parent / os.fsdecode(name).strip('"').replace("\\", "/") for name in names}
    missing = {path.name for path in used if not path.exists()}
    if asset.suffix.lower() == ".obj" and asset.with_suffix(".mtl").exists():  # Blender falls back on this one
        used.add(asset.with_suffix(".mtl"))
        missing.clear()
    if asset.suffix.lower() == ".gltf":
        used.add(asset.with_suffix(".bin"))
    images: Any = bpy.data.images
    for image in images:
        if image.users and image.source in ("FILE", "TILED"):
            path = Path(bpy.path.abspath(image.filepath, library=image.library))
            if not image.packed_file:
                used.add(path)
            if not image.size[0]:  # asking for the size loads it
                missing.add(path.name or image.name)
            image.buffers_free()
    if emptied := _materials_without_their_image():
        missing |= {f"a texture of the material {name}" for name in emptied}
        used.add(asset.parent / "textures")  # USD's usual place, so that a rerun notices when they arrive
    return sorted(map(str, used)), sorted(missing)


def _materials_without_their_image() -> list[str]:
    """Where a file is missing, the USD importer leaves an image node with no image."""
    materials: Any = bpy.data.materials
    return [
        material.name
        for material in materials
        if material.users and material.node_tree
        for node in material.node_tree.nodes
        if node.type == "TEX_IMAGE" and not (node.image or node.mute) and any(o.is_linked for o in node.outputs)
    ]


def _place(scene: Any, options: CaptureOptions, size: float | None) -> tuple[np.ndarray, list[str]]:
    """Centre the asset's bounds and make their longest side `size`, or with None leave it where it is.

    Returns the (4, 4) matrix from the imported asset to the dataset, and warnings.
    """
    matrix = np.eye(4)
    if size is None:
        return matrix, []
    box = _measure(scene, options)
    scale = size / float(np.ptp(box, axis=0).max())
    matrix[:3] = np.column_stack([np.eye(3), -box.mean(0)]) * scale
    _move_everything(scene, Matrix(matrix.tolist()))
    if options.is_place:  # whose viewers shrink with it
        scene.unit_settings.scale_length /= scale
    lights: Any = bpy.data.lights
    for light in lights:
        if light.type != "SUN":
            light.energy *= scale**2  # light falls off with the square of distance
    if np.abs(_measure(scene, options) - (box - box.mean(0)) * scale).max() > _MOST_DRIFT * size:
        return matrix, ["Parts of it did not follow when it was centred and scaled. Try normalise = false."]
    return matrix, []


def _measure(scene: Any, options: CaptureOptions) -> np.ndarray:
    """(2, 3) bounds of what shows in renders."""
    subject = read_as_rendered(scene, bpy.context.view_layer, lambda rendered: read_subject(rendered, options))
    if not subject.shapes or not np.ptp(subject.hull, axis=0).any():
        raise KilnError(_EMPTY)
    return box_of(subject.hull).astype(float)


def _move_everything(scene: Any, matrix: Matrix) -> None:
    items = list(bpy.data.objects)
    root = bpy.data.objects.new("NeRF Kiln placement", None)
    root.matrix_world = matrix
    scene.collection.objects.link(root)
    for item in items:
        if item.parent is None:
            item.parent = root
        if item.instance_type == "COLLECTION" and item.instance_collection:
            item.instance_collection = _moved_back(item.instance_collection, matrix)


def _moved_back(collection: Any, matrix: Matrix) -> Any:
    """A collection's objects get the new parent, and so does the empty that instances it, so the instance would move
    twice. This returns a collection that shows the same objects with one of those moves undone."""
    undo = bpy.data.objects.new(collection.name, None)
    undo.instance_type = "COLLECTION"
    undo.instance_collection = collection
    offset = Matrix.Translation(collection.instance_offset)
    undo.matrix_world = offset.inverted() @ matrix.inverted() @ offset
    wrapper = bpy.data.collections.new(collection.name)
    wrapper.objects.link(undo)
    return wrapper

"""Opens an asset of any supported type, without running anything that it holds."""

import math
import os
import re
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError

_IMPORTERS = {
    **dict.fromkeys((".glb", ".gltf"), "import_scene.gltf"),
    **dict.fromkeys((".usd", ".usda", ".usdc", ".usdz"), "wm.usd_import"),
    ".obj": "wm.obj_import",
    ".fbx": "import_scene.fbx",
}
_OBJ_HEAD_BYTES = 1 << 16  # exporters name the material library before any geometry


def load(path: Path) -> Any:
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
    return scene


def linked_files(asset: Path) -> tuple[list[str], list[str]]:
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
